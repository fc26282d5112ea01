"""Hold the prior, the observation and the runs. Plan the next runs, and fit."""

import os
import warnings
from dataclasses import dataclass, field, replace
from itertools import compress
from typing import Any, NamedTuple

import numpy as np
import torch
from torch.distributions import Distribution

from sbi_signature.design.coverage import explored_boxes, is_inside, is_new, new_share
from sbi_signature.design.planner import plan_round, recent_theta
from sbi_signature.diagnostics.cross_validation import diagnose
from sbi_signature.diagnostics.report import Report
from sbi_signature.estimators.ratio import KernelRatioEstimator
from sbi_signature.fitting.interface import Fit, Recipe, shuffled_rows
from sbi_signature.fitting.preparing import Observed, prepare_problem
from sbi_signature.fitting.problem import Problem
from sbi_signature.parameters.priors import names_of, prepare_prior
from sbi_signature.runtime.limits import MIN_SIMULATIONS, check_size, require_count
from sbi_signature.runtime.progress import Progress, unwatched
from sbi_signature.runtime.seeding import draw_seed
from sbi_signature.series.format import SeriesFormat, raw_observations
from sbi_signature.series.noise import check_noise
from sbi_signature.series.reading import RawSeries, digest
from sbi_signature.simulations.folder import Record, RunsFolder
from sbi_signature.simulations.ledger import Ledger
from sbi_signature.simulations.selecting import SelectingStore
from sbi_signature.simulations.store import Selection, SimulationStore, read_runs
from sbi_signature.simulations.theta import label_parameters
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
    # The fit that planned the last round serves again until more runs are back.
    _planner: tuple[int, KernelRatioEstimator | None] = field(default=(0, None), init=False)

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
        if x_o is not None:
            store = SelectingStore(series_format, raw_observations(x_o))
        store.parameter_names = names_of(prior)
        study = cls(
            None if prior is None else prepare_prior(prior),
            recipe,
            Ledger(store),
            check_noise(noise),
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
            store.check_reach(is_final=False)
            if not isinstance(self.noise, str | None):
                store.noise_sd(self.noise)

    def selection(self, first_round: int, observed_like: Any) -> tuple[Selection, Any]:
        """The runs as a fit sees them, and the noise with its sizes by their channels."""
        store = self.store
        if observed_like is not None:
            options, runs = store.returned()
            store = SelectingStore(
                options, raw_observations(observed_like), runs, store.parameter_names
            )
        if isinstance(store, SimulationStore):
            return store.selection(first_round), self.noise
        noise = self.noise if isinstance(self.noise, str | None) else store.noise_sd(self.noise)
        selection = store.selection(first_round, noise)
        if observed_like is not None:  # To crop them is what the user asked for.
            kept = tuple(one for one in selection.warnings if one != store.match.assumed)
            selection = selection._replace(warnings=kept)
        return selection, noise

    def plan(self, count: int) -> list[Record]:
        """Propose a round. The caller holds the ledger's lock "proposing"."""
        prior, seed, estimator = self.required_prior("propose"), self._next_seed(), None
        self.ledger.sync()
        if self.x_o is not None and self._is_explored():
            known, estimator = self._planner
            if known != self.store.num_runs:
                problem = self._prepare(self.first_round, self.observed_like)
                rows = shuffled_rows(problem.data, np.random.default_rng(seed))
                fit = problem.fit(unwatched, rows[:MAX_PLANNING_RUNS])
                estimator = KernelRatioEstimator.of(problem, fit)
                self._planner = self.store.num_runs, estimator
        records = plan_round(self.ledger, prior, count, seed, estimator, self.observation)
        self.ledger.propose(records)
        return records

    def fit(self, progress: Progress, discard_first: bool, observed_like: Any) -> Trained:
        """Fit from scratch. Later plans and diagnoses keep to the same options."""
        self.ledger.sync()
        first_round = int(discard_first and self.store.last_round > 0)
        problem = self._prepare(first_round, observed_like)
        for message in problem.decisions.warnings():
            warnings.warn(message, stacklevel=3)
        fit = problem.fit(progress)
        self.first_round, self.observed_like = first_round, observed_like
        estimator = KernelRatioEstimator.of(problem, fit)
        return Trained(estimator, fit, problem.training_loss(fit))

    def diagnose(self, x_o: Any, progress: Progress) -> Report:
        prior = self.required_prior("diagnose")
        self.ledger.sync()
        problem = self._prepare(self.first_round, self.observed_like)
        return diagnose(problem, prior, self.observation if x_o is None else x_o, progress)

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

    def _prepare(self, first_round: int, observed_like: Any) -> Problem:
        selection, noise = self.selection(first_round, observed_like)
        target = self._target(selection.format, selection.runs.x.shape[2])
        observed = Observed(
            self.observation, noise, recent_theta(self.ledger, target, self.prior)
        )
        problem = prepare_problem(
            selection, self.prior, self.recipe, self._next_seed(), observed
        )
        return replace(problem.decided(unexplored_share=self.unexplored_share()), target=target)
