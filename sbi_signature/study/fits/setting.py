"""What every fit starts from: the prior, the selected runs, the observation and its noise."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from torch.distributions import Distribution

from sbi_signature.data.arrays import digest, rounded_digest
from sbi_signature.data.converting import as_trials
from sbi_signature.data.matching import Match
from sbi_signature.data.selecting import ObservedPart
from sbi_signature.models.curve.comparison import Comparison
from sbi_signature.models.interface import Recipe
from sbi_signature.models.preparing import Observed, checked_problem, compared
from sbi_signature.models.problem import Problem
from sbi_signature.noise.building import build_noise
from sbi_signature.noise.stating import Measured
from sbi_signature.runs.selection import Selection, select
from sbi_signature.runs.store import RunStore
from sbi_signature.study.design.history import recent_theta


@dataclass(frozen=True)
class Setting:
    """Each part is worked out when it is first asked for.

    Attributes:
        noise: As `check_noise` returns it.
        first_round: Runs of earlier rounds are left out.
        observed_like: An observation that selects from the runs in place of the store's own.
        start: The user's first guesses of theta.
    """

    store: RunStore
    prior: Distribution | None
    recipe: Recipe
    noise: Any
    seed: int
    first_round: int = 0
    observed_like: Any = None
    start: tuple[np.ndarray, ...] = ()

    @property
    def required_prior(self) -> Distribution:
        assert self.prior is not None
        return self.prior

    @property
    def match(self) -> Match:
        assert self.selection.match is not None
        return self.selection.match

    @cached_property
    def selection(self) -> Selection:
        store, noise_sd = self.store, None
        if self.observed_like is not None:
            selector = ObservedPart(store.selector.options, as_trials(self.observed_like))
            store = RunStore(selector, store.parameter_names, results=store.since())
        if isinstance(store.selector, ObservedPart) and not isinstance(self.noise, str | None):
            measured = Measured.of_match(store.selector.required_match)
            noise_sd = build_noise(self.noise, measured).usual_sd()
        found = select(store, self.first_round, noise_sd)
        if self.observed_like is not None and found.match is not None:
            # To crop the runs is what the user asked for.
            kept = tuple(one for one in found.warnings if one != found.match.assumed)
            return found._replace(warnings=kept)
        return found

    @cached_property
    def x_o(self) -> np.ndarray | None:
        """The store's own observation, as a fit's array `(n, T, d)`."""
        selector, found = self.store.selector, self.selection
        if not isinstance(selector, ObservedPart):
            return None
        if self.observed_like is None:
            return found.x_o
        return found.format.read_observations(selector.x_o, found.x.shape[2])

    @cached_property
    def target(self) -> str:
        """A name for `x_o` that does not depend on its container. Empty if there is none."""
        return "" if self.x_o is None else digest(self.x_o)

    @cached_property
    def observed(self) -> Observed:
        found = self.selection
        return Observed(
            None if self.x_o is None else found.format.to_batch(self.x_o),
            self.noise,
            recent_theta(self.store, self.target, self.prior),
            None if found.match is None else Measured.of_match(found.match),
            any(one.target for one in self.store.results.values()),
        )

    @cached_property
    def problem(self) -> Problem:
        """All valid runs, as the simulator gave them."""
        problem = checked_problem(self.selection, self.prior, self.recipe, self.seed)
        return replace(problem, target="" if self.x_o is None else rounded_digest(self.x_o))

    @cached_property
    def comparison(self) -> Comparison:
        """The runs against `x_o`, under its noise or else under noise that is inferred."""
        return compared(self.problem, self.required_prior, self.observed)
