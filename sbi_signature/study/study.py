"""Hold the prior, the observation and the runs. Plan the next runs, and fit."""

import os
import time
from dataclasses import dataclass, field, replace
from itertools import compress
from typing import Any, Literal, NamedTuple

import numpy as np
import torch
from torch.distributions import Distribution

from sbi_signature.data.arrays import rounded_digest
from sbi_signature.data.converting import as_trials
from sbi_signature.data.matching import refuse_infinite
from sbi_signature.data.roles import Options
from sbi_signature.data.selecting import ObservedPart, Selector, WholeRuns
from sbi_signature.data.table import Table
from sbi_signature.data.theta import label_parameters, read_runs
from sbi_signature.models.interface import FitResult, Recipe
from sbi_signature.models.model import Model
from sbi_signature.models.problem import Problem
from sbi_signature.noise.building import hold_against_data, refuse_early
from sbi_signature.noise.stating import Measured, bar_columns, check_names, check_noise
from sbi_signature.parameters.priors import names_of, prepare_prior
from sbi_signature.runs.folder import RunsFolder
from sbi_signature.runs.record import Record
from sbi_signature.runs.selection import reaches_the_end, select, usable_runs
from sbi_signature.runs.store import RunStore
from sbi_signature.runtime.limits import MIN_SIMULATIONS, check_size, require_count
from sbi_signature.runtime.progress import Progress, unwatched
from sbi_signature.runtime.saving import PicklesByName
from sbi_signature.runtime.seeding import draw_seed
from sbi_signature.runtime.threads import single_threaded
from sbi_signature.runtime.warning import warn_user
from sbi_signature.study.design.coverage import explored_boxes, is_inside, is_new, new_share
from sbi_signature.study.design.planner import Guide, plan_round
from sbi_signature.study.diagnostics.cross_validation import diagnose
from sbi_signature.study.diagnostics.report import Report
from sbi_signature.study.fits.choosing import choose_fit, fit_of
from sbi_signature.study.fits.fit import Fit
from sbi_signature.study.fits.setting import Setting
from sbi_signature.study.prediction.bars import with_bars_of
from sbi_signature.study.state import fields_of, state_of


class Trained(NamedTuple):
    """A fit, with what its recipe reported, the loss on its own runs and the time it took."""

    fit: Fit
    result: FitResult
    training_loss: float
    seconds: float


@dataclass(eq=False, repr=False)
class Study(PicklesByName):
    """It knows nothing of sbi's trainers, or of how a simulator is called.

    Attributes:
        noise: As `check_noise` returns it.
        first_round: Runs of earlier rounds were left out of the latest fit.
        observed_like: The observation that the latest fit cropped the runs to, if any.
        start: The user's first guesses of theta.
    """

    prior: Distribution | None
    recipe: Recipe
    store: RunStore
    noise: Any = None
    seed: int | None = None
    first_round: int = 0
    observed_like: Any = None
    start: tuple[np.ndarray, ...] = ()
    # What planned the last round serves again until more runs are back.
    _guide: tuple[int, Guide] = field(default=(-1, Guide()), init=False)

    @classmethod
    def open(
        cls,
        prior: Any,
        recipe: Recipe,
        options: Options,
        x_o: Any = None,
        noise: Any = None,
        seed: int | None = None,
        runs: str | os.PathLike[str] | Literal[False] | None = None,
    ) -> "Study":
        """Check what the user gave, and read any runs that the folder holds."""
        require_count("seed", 0 if seed is None else seed, 0)
        if not (runs is False or isinstance(runs, str | os.PathLike | None)):
            raise TypeError(f"runs must be the path of a folder, None or False; got {runs!r}.")
        noise = check_noise(noise, x_o)
        selector = _selector(options, x_o, noise)
        prepared = None if prior is None else prepare_prior(prior)
        store = RunStore(selector, names_of(prior))
        check_names(noise, store.parameter_names)
        seed = None if seed is None else int(seed)
        study = cls(prepared, recipe, store, noise, seed)
        if runs is not None and runs is not False:
            store.folder = study.folder_at(runs)
            store.sync()
        return study

    def __getstate__(self) -> dict[str, Any]:
        return state_of(self)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(vars(Study(**fields_of(state))))

    @property
    def x_o(self) -> list[Table] | None:
        selector = self.store.selector
        return selector.x_o if isinstance(selector, ObservedPart) else None

    @property
    def parameter_names(self) -> tuple[str, ...]:
        size = 0 if self.prior is None else self.prior.event_shape.numel()
        return label_parameters(self.store.parameter_names, self.store.num_parameters or size)

    @property
    def observation(self) -> Any:
        """`x_o` as it was kept. A plain array's axes are told apart only by the simulations."""
        is_array = self.x_o is not None and len(self.x_o) == 1 and self.x_o[0].array is not None
        return self.x_o[0].array if self.x_o and is_array else self.x_o

    @property
    def pending(self) -> list[Record]:
        """Proposed and not back. Any that a narrower prior has ruled out are left out."""
        waiting = self.store.pending
        if self.prior is None or not waiting:
            return waiting
        theta = np.array([one.theta for one in waiting])
        return list(compress(waiting, is_inside(self.prior, theta)))

    def unexplored_share(self) -> float:
        """Of a prior that has changed since the finished runs were chosen."""
        results = list(self.store.results.values())
        if self.prior is None or not (boxes := explored_boxes(results)):
            return 0.0
        given = np.array([one.theta for one in results if not one.proposal])
        num_new = is_new(self.prior, torch.tensor(given), boxes).sum() if len(given) else 0
        if num_new >= MIN_SIMULATIONS:
            return 0.0  # The user has been there with runs of their own.
        return new_share(self.prior, boxes)

    def required_prior(self, purpose: str) -> Distribution:
        if self.prior is None:
            raise ValueError(f"{purpose} needs a prior. Pass one when you build the trainer.")
        return self.prior

    def folder_at(self, path: str | os.PathLike[str]) -> RunsFolder:
        size = self.required_prior("runs").event_shape.numel()
        return RunsFolder(path, size, self.store.parameter_names)

    def append(self, theta: Any, x: Any, exclude_invalid: bool, round_: int) -> None:
        """Store runs that were made elsewhere. A refusal keeps those stored before."""
        size, store = None if self.prior is None else self.prior.event_shape.numel(), self.store
        size, layout = store.num_parameters or size, store.selector.options.channels_first
        theta, names, tables = read_runs(theta, x, store.parameter_names, size, layout)
        store.append(theta, tables, exclude_invalid, round_)
        store.parameter_names = names

    def check_size(self, budget: int) -> None:
        """Refuse at once what `x_o` and the prior show to be past the limits."""
        # Its axes, and which of its columns are measured, are told only by a run.
        steps = max(getattr(self.observation, "shape", ())[-2:], default=1)
        check_size((budget, steps, 1), len(self.parameter_names))

    def check_observation(self, budget: int) -> None:
        """Hold `x_o` and its noise against the runs so far, however few they are."""
        if not isinstance(selector := self.store.selector, ObservedPart):
            return
        check_size((budget, *selector.required_match.observation.values.shape[1:]))
        is_reached = reaches_the_end(self.store, is_final=False)
        if not isinstance(self.noise, str | None):
            hold_against_data(self.noise, Measured.of_match(selector.required_match))
        if (summaries := getattr(self.recipe, "summaries", None)) and is_reached:
            found = select(self.store)
            series = found.format.to_batch(found.x[~found.failed])
            summaries.laid_out(found.format, found.x_shape).raw(series)

    def setting(self) -> Setting:
        """The runs as they are now, under the options of the latest fit."""
        options = self._next_seed(), self.first_round, self.observed_like, self.start
        return Setting(self.store, self.prior, self.recipe, self.noise, *options)

    def plan(self, count: int) -> list[Record]:
        """Propose a round. The caller holds the store's lock "proposing"."""
        prior = self.required_prior("propose")
        with single_threaded():
            seed = self._next_seed()
            records = plan_round(self.store, prior, count, seed, self.guide(), self.start)
        self.store.propose(records)
        return records

    @single_threaded()
    def guide(self) -> Guide:
        """What is to choose the next runs."""
        self.store.sync()
        if self.x_o is None or not self._is_explored():
            return Guide()
        if self._guide[0] != self.store.num_runs:
            fit, replicates = choose_fit(self.setting(), is_planning=True)
            self._guide = self.store.num_runs, Guide(fit if fit.can_plan else None, replicates)
        return self._guide[1]

    @single_threaded()
    def is_settled(self) -> bool:
        """Whether more runs would leave the posterior as it is. It costs a fit."""
        if self.guide().fit is None:
            return False
        fit, problem = self._prepared(self.setting())
        fit.train(problem, unwatched)
        return fit.is_settled()

    def problem(self) -> Problem:
        """What `fit` would train on."""
        return self._prepared(self.setting())[1]

    def fit(
        self, progress: Progress, discard_first: bool = False, observed_like: Any = None
    ) -> Trained:
        """Fit from scratch. Later plans and diagnoses keep to the same options."""
        started = time.perf_counter()
        self.store.sync()
        first_round = int(discard_first and self.store.last_round > 0)
        setting = replace(self.setting(), first_round=first_round, observed_like=observed_like)
        fit, problem = self._prepared(setting)
        for message in problem.warnings():
            warn_user(message)
        result = fit.train(problem, progress)
        if (wider := fit.wider_problem(problem)) is not None:
            problem, result = wider, fit.train(wider, unwatched)
        self.first_round, self.observed_like = first_round, observed_like
        loss = problem.training_loss(result)
        return Trained(fit, result, loss, time.perf_counter() - started)

    def given(self, x_o: Any) -> "Study":
        """A study of the same runs for another observation. It has no folder."""
        self.store.sync()
        noise = self.noise
        if self.x_o is not None:
            noise = with_bars_of(noise, self.x_o[0], as_trials(x_o)[0])
        selector = _selector(self.store.selector.options, x_o, noise)
        store = RunStore(selector, self.store.parameter_names, results=self.store.since())
        return Study(self.prior, self.recipe, store, noise, self.seed or 0)

    def fit_of(self, model: Model) -> Fit:
        """A model that was trained on all the runs for `x_o`, with those that there are now."""
        setting = Setting(self.store, self.prior, self.recipe, self.noise, self.seed or 0)
        return fit_of(setting, model)

    def diagnose(self, x_o: Any, progress: Progress) -> Report:
        prior = self.required_prior("diagnose")
        self.store.sync()
        fit, problem = self._prepared(self.setting())
        x_o = self.observation if x_o is None else x_o
        is_own = bool(problem.target) and problem.target == rounded_digest(
            problem.envelope.read(x_o, problem.format)
        )
        return diagnose(problem, prior, x_o, is_own and fit.has_exact_likelihood, progress)

    @single_threaded()
    def _prepared(self, setting: Setting) -> tuple[Fit, Problem]:
        fit = choose_fit(setting).fit
        return fit, fit.problem().decided(unexplored_share=self.unexplored_share())

    def _is_explored(self) -> bool:
        """Whether the runs cover this prior well enough for a fit to choose the next."""
        prior, runs = self.required_prior("propose"), usable_runs(self.store)
        has_enough = self.store.num_valid >= MIN_SIMULATIONS
        if not (has_enough and reaches_the_end(self.store, is_final=False)):
            return False
        if len(runs) < MIN_SIMULATIONS or self.unexplored_share():
            return False
        every = self.store.design()
        is_varied = np.ptp([one.theta for one in runs], axis=0).all()
        needed = max(len(every) // 50, MIN_SIMULATIONS // 2)
        return bool(is_varied and is_inside(prior, every).sum() >= needed)

    def _next_seed(self) -> int:
        return draw_seed() if self.seed is None else int(self.seed)


def _selector(options: Options, x_o: Any, noise: Any) -> Selector:
    if x_o is None:
        return WholeRuns.of(options)
    trials = as_trials(x_o)
    refuse_infinite(trials)
    selector = ObservedPart(replace(options, bars=bar_columns(noise, trials[0])), trials)
    refuse_early(noise, selector)
    return selector
