"""Hold the prior, the observation and the runs. Plan the next runs, and fit."""

import os
from dataclasses import dataclass, field, replace
from itertools import compress
from typing import Any, NamedTuple

import numpy as np
import torch
from torch.distributions import Distribution

from sbi_signature.data.arrays import digest
from sbi_signature.data.format import SeriesFormat, raw_observations
from sbi_signature.data.reading import RawSeries
from sbi_signature.data.theta import label_parameters
from sbi_signature.models.curve.comparison import Comparison
from sbi_signature.models.curve.twins import find_twins, may_search, wanted_twin
from sbi_signature.models.interface import Fit, Recipe, shuffled_rows
from sbi_signature.models.preparing import (
    Observed,
    checked_problem,
    compared,
    comparison_of,
    prepare_problem,
    stochastic_problem,
)
from sbi_signature.models.problem import Problem
from sbi_signature.noise.building import build_noise, refuse_early
from sbi_signature.noise.stating import Measured, check_noise
from sbi_signature.parameters.priors import names_of, prepare_prior
from sbi_signature.plugin.estimators.ratio import KernelRatioEstimator
from sbi_signature.runs.folder import Record, RunsFolder
from sbi_signature.runs.ledger import Ledger
from sbi_signature.runs.selecting import SelectingStore
from sbi_signature.runs.store import Selection, SimulationStore, read_runs
from sbi_signature.runtime.limits import MIN_SIMULATIONS, check_size, require_count
from sbi_signature.runtime.progress import Progress, unwatched
from sbi_signature.runtime.seeding import draw_seed
from sbi_signature.runtime.threads import single_threaded
from sbi_signature.runtime.warning import warn_user
from sbi_signature.study.design.coverage import explored_boxes, is_inside, is_new, new_share
from sbi_signature.study.design.planner import Guide, plan_round, recent_theta
from sbi_signature.study.diagnostics.cross_validation import diagnose
from sbi_signature.study.diagnostics.report import Report
from sbi_signature.study.state import fields_of, state_of

MAX_PLANNING_RUNS = 300  # A fit that only chooses runs gains little from more.


class Trained(NamedTuple):
    """An estimator, with what its recipe reported and the loss on its own runs."""

    estimator: KernelRatioEstimator
    fit: Fit
    training_loss: float


@dataclass(eq=False, repr=False)
class Study:
    """It knows nothing of sbi's trainers, or of how a simulator is called.

    Attributes:
        noise: As `check_noise` returns it.
        first_round: Runs of earlier rounds were left out of the latest fit.
        observed_like: The observation that the latest fit cropped the runs to, if any.
    """

    prior: Distribution | None
    recipe: Recipe
    ledger: Ledger
    noise: Any = None
    seed: int | None = None
    first_round: int = 0
    observed_like: Any = None
    # What planned the last round serves again until more runs are back.
    _guide: tuple[int, Guide] = field(default=(-1, Guide()), init=False)

    @classmethod
    def open(
        cls,
        prior: Any,
        recipe: Recipe,
        series_format: SeriesFormat,
        x_o: Any = None,
        noise: Any = None,
        seed: int | None = None,
        runs: str | os.PathLike[str] | None = None,
    ) -> "Study":
        """Check what the user gave, and read any runs that the folder holds."""
        require_count("seed", 0 if seed is None else seed, 0)
        store: SimulationStore | SelectingStore = SimulationStore(series_format)
        noise = check_noise(noise, x_o)
        if x_o is not None:
            store = SelectingStore(series_format, raw_observations(x_o))
            refuse_early(noise, store.x_o, series_format)
        store.parameter_names = names_of(prior)
        study = cls(
            None if prior is None else prepare_prior(prior),
            recipe,
            Ledger(store),
            noise,
            None if seed is None else int(seed),
        )
        if runs is not None:
            size = study.required_prior("runs").event_shape.numel()
            study.ledger.folder = RunsFolder(runs, size, names_of(prior))
            study.ledger.sync()
        return study

    def __getstate__(self) -> dict[str, Any]:
        return state_of(self)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(vars(Study(**fields_of(state))))

    @property
    def store(self) -> SimulationStore | SelectingStore:
        return self.ledger.store

    @property
    def x_o(self) -> list[RawSeries] | None:
        return self.store.x_o if isinstance(self.store, SelectingStore) else None

    @property
    def parameter_names(self) -> tuple[str, ...]:
        size = 0 if self.prior is None else self.prior.event_shape.numel()
        return label_parameters(self.store.parameter_names, self.store.num_parameters or size)

    @property
    def observation(self) -> Any:
        """`x_o` as it was read. A plain array's axes are told apart only by the simulations."""
        is_array = self.x_o is not None and len(self.x_o) == 1 and self.x_o[0].is_plain
        return self.x_o[0].values if self.x_o and is_array else self.x_o

    @property
    def pending(self) -> list[Record]:
        """Proposed and not back. Any that a narrower prior has ruled out are left out."""
        waiting = self.ledger.pending
        if self.prior is None or not waiting:
            return waiting
        return list(
            compress(waiting, is_inside(self.prior, np.array([r.theta for r in waiting])))
        )

    def unexplored_share(self) -> float:
        """Of a prior that has changed since the finished runs were chosen."""
        results = list(self.ledger.results.values())
        if self.prior is None or not (boxes := explored_boxes(results)):
            return 0.0
        given = np.array([one.theta for one in results if not one.proposal])
        if (
            len(given)
            and is_new(self.prior, torch.tensor(given), boxes).sum() >= MIN_SIMULATIONS
        ):
            return 0.0  # The user has been there with runs of their own.
        return new_share(self.prior, boxes)

    def required_prior(self, purpose: str) -> Distribution:
        if self.prior is None:
            raise ValueError(f"{purpose} needs a prior. Pass one when you build the trainer.")
        return self.prior

    def append(self, theta: Any, x: Any, exclude_invalid: bool, round_: int) -> None:
        """Store runs that were made elsewhere. A refusal keeps those stored before."""
        size = None if self.prior is None else self.prior.event_shape.numel()
        size, layout = self.store.num_parameters or size, self.store.format.channels_first
        theta, names, series = read_runs(theta, x, self.store.parameter_names, size, layout)
        self.ledger.append(theta, series, exclude_invalid, round_)
        self.store.parameter_names = names

    def check_size(self, budget: int) -> None:
        """Refuse at once what `x_o` and the prior show to be past the limits."""
        # Its axes, and which of its columns are measured, are told only by a run.
        steps = (
            max(self.x_o[0].values.shape[-2:], default=1)
            if self.x_o and self.x_o[0].is_plain
            else 1
        )
        check_size((budget, steps, 1), len(self.parameter_names))

    def check_observation(self, budget: int) -> None:
        """Hold `x_o` and its noise against the runs so far, however few they are."""
        if isinstance(store := self.store, SelectingStore):
            check_size((budget, *store.match.observation.values.shape[1:]))
            is_reached = store.check_reach(is_final=False)
            if not isinstance(self.noise, str | None):
                build_noise(self.noise, Measured.of_match(store.match))
            if (summaries := getattr(self.recipe, "summaries", None)) and is_reached:
                selection = store.selection(0)
                series = selection.format.to_batch(selection.runs.x[~selection.runs.failed])
                summaries.laid_out(selection.format, selection.x_shape).raw(series)

    def selection(
        self, first_round: int, observed_like: Any
    ) -> tuple[Selection, Measured | None]:
        """The runs as a fit sees them, and the values of any observation that selected them."""
        store = self.store
        if observed_like is not None:
            options, runs = store.returned()
            store = SelectingStore(
                options, raw_observations(observed_like), runs, store.parameter_names
            )
        if isinstance(store, SimulationStore):
            return store.selection(first_round), None
        measured, noise_sd = Measured.of_match(store.match), None
        if not isinstance(self.noise, str | None):
            noise_sd = build_noise(self.noise, measured).usual_sd()
        selection = store.selection(first_round, noise_sd)
        if observed_like is not None:  # To crop them is what the user asked for.
            kept = tuple(one for one in selection.warnings if one != store.match.assumed)
            selection = selection._replace(warnings=kept)
        return selection, measured

    def plan(self, count: int) -> list[Record]:
        """Propose a round. The caller holds the ledger's lock "proposing"."""
        prior = self.required_prior("propose")
        records = plan_round(
            self.ledger, prior, count, self._next_seed(), self.guide(), self.observation
        )
        self.ledger.propose(records)
        return records

    @single_threaded()
    def guide(self) -> Guide:
        """What is to choose the next runs."""
        self.ledger.sync()
        if self.x_o is None or not self._is_explored():
            return Guide()
        if self._guide[0] != self.store.num_runs:
            self._guide = self.store.num_runs, self._new_guide()
        return self._guide[1]

    def comparison(self) -> Comparison:
        """The runs against `x_o`, under its noise or else under noise that is inferred."""
        selection, observed, _ = self._observed(self.first_round, self.observed_like)
        problem = checked_problem(selection, self.prior, self.recipe, self._next_seed())
        return compared(problem, self.required_prior("predict"), observed)

    def _new_guide(self) -> Guide:
        selection, observed, target = self._observed(self.first_round, self.observed_like)
        problem = replace(
            checked_problem(selection, self.prior, self.recipe, self._next_seed()),
            target=target,
        )
        twin = None
        if (comparison := comparison_of(problem, self.prior, observed)) is not None:
            twins = find_twins(comparison)
            twin = wanted_twin(comparison) if twins is None else None
            if may_search(comparison, twins, not observed.is_auto):
                return (
                    Guide(comparison, target, twin)
                    if comparison.has_enough_runs
                    else Guide(twin=twin)
                )
        problem = stochastic_problem(problem, observed)
        problem = replace(problem, data=replace(problem.data, is_planning=True))
        rows = shuffled_rows(problem.data, np.random.default_rng(problem.seed))
        fit = problem.fit(unwatched, rows[:MAX_PLANNING_RUNS])
        return Guide(KernelRatioEstimator.of(problem, fit), target, twin)

    def fit(self, progress: Progress, discard_first: bool, observed_like: Any) -> Trained:
        """Fit from scratch. Later plans and diagnoses keep to the same options."""
        self.ledger.sync()
        first_round = int(discard_first and self.store.last_round > 0)
        problem = self._prepare(first_round, observed_like)
        for message in problem.warnings():
            warn_user(message)
        fit = problem.fit(progress)
        self.first_round, self.observed_like = first_round, observed_like
        estimator = KernelRatioEstimator.of(problem, fit)
        return Trained(estimator, fit, problem.training_loss(fit))

    def diagnose(self, x_o: Any, progress: Progress) -> Report:
        prior = self.required_prior("diagnose")
        self.ledger.sync()
        problem = self._prepare(self.first_round, self.observed_like)
        x_o = self.observation if x_o is None else x_o
        is_own = bool(problem.target) and problem.target == digest(problem.arrays_of(x_o))
        return diagnose(problem, prior, x_o, is_own, progress)

    def _is_explored(self) -> bool:
        """Whether the runs cover this prior well enough for a fit to choose the next."""
        prior = self.required_prior("propose")
        if self.store.num_valid < MIN_SIMULATIONS or self.unexplored_share():
            return False
        theta, failed = self.store.design()
        if isinstance(self.store, SelectingStore) and not self.store.check_reach(
            is_final=False
        ):
            return False
        enough = max(len(theta) // 50, MIN_SIMULATIONS // 2)
        return bool(
            np.ptp(theta[~failed], axis=0).all() and is_inside(prior, theta).sum() >= enough
        )

    def _target(self, series_format: SeriesFormat, num_channels: int) -> str:
        """A name for `x_o` that does not depend on its container. Empty if there is none."""
        if self.x_o is None:
            return ""
        return digest(series_format.read_observations(self.observation, num_channels))

    def _next_seed(self) -> int:
        return draw_seed() if self.seed is None else int(self.seed)

    def _observed(
        self, first_round: int, observed_like: Any
    ) -> tuple[Selection, Observed, str]:
        selection, measured = self.selection(first_round, observed_like)
        target = self._target(selection.format, selection.runs.x.shape[2])
        recent = recent_theta(self.ledger, target, self.prior)
        is_targeted = any(one.target for one in self.ledger.results.values())
        return (
            selection,
            Observed(self.observation, self.noise, recent, measured, is_targeted),
            target,
        )

    def _prepare(self, first_round: int, observed_like: Any) -> Problem:
        selection, observed, target = self._observed(first_round, observed_like)
        problem = prepare_problem(
            selection, self.prior, self.recipe, self._next_seed(), observed
        )
        return replace(problem.decided(unexplored_share=self.unexplored_share()), target=target)
