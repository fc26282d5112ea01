"""The fit of a stochastic simulator, by the default recipe or by the paper's."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from sbi_signature.data.batch import SeriesBatch
from sbi_signature.models.autoregressive.forwards import run_forwards
from sbi_signature.models.interface import shuffled_rows
from sbi_signature.models.kinds import STEPWISE
from sbi_signature.models.likelihood import Runs
from sbi_signature.models.preparing import stochastic_problem
from sbi_signature.models.problem import Problem
from sbi_signature.noise.blocks import Choice
from sbi_signature.parameters.priors import snap
from sbi_signature.runs.selection import usable_runs
from sbi_signature.runtime.progress import unwatched
from sbi_signature.study.checks import bands, settling
from sbi_signature.study.design.coverage import is_inside
from sbi_signature.study.design.targeting import around_posterior, scattered
from sbi_signature.study.fits.fit import DrawnNoise, Fit, History, Misses
from sbi_signature.study.prediction.canvas import Canvas
from sbi_signature.study.prediction.continuing import Known, WholeOutput
from sbi_signature.study.prediction.evidence import Evidence
from sbi_signature.study.prediction.measuring import add_noise

MAX_PLANNING_RUNS = 300  # A fit that only chooses runs gains little from more.
MIN_STEPWISE_WEIGHT = 0.1  # From there up, a model of each step is known to suit the series.


class StochasticFit(Fit):
    num_rounds = 10
    has_exact_likelihood = False
    can_plan = True

    def problem(self) -> Problem:
        return stochastic_problem(self.setting.problem, self.setting.observed)

    def next_runs(self, count: int, rng: np.random.Generator) -> tuple[Tensor, np.ndarray]:
        """Around the posterior. It draws from torch's generator, which the planner seeds."""
        store, prior = self.setting.store, self.setting.required_prior
        if not hasattr(self, "model"):
            problem = self.problem()
            problem = replace(problem, data=replace(problem.data, is_planning=True))
            rows = shuffled_rows(problem.data, np.random.default_rng(problem.seed))
            with torch.enable_grad():
                self.train(problem, unwatched, rows[:MAX_PLANNING_RUNS])

        def log_valid(theta: Tensor) -> Tensor:
            return self.model.log_valid(snap(prior, theta))

        theta, belief = around_posterior(
            self.log_posterior, log_valid, prior, count, store.num_valid
        )
        every, recent = store.design(), self.setting.observed.recent
        every = every[is_inside(prior, every)]
        before = torch.from_numpy(every if recent is None else recent).float()
        return scattered(theta, before, torch.from_numpy(every[:100]), prior), belief

    def unfinished(self, history: History) -> str:
        assert self.model.caveats.decisions is not None
        too_few = settling.too_few(
            self.model.caveats.decisions.num_valid, *self.model.theta_shape
        )
        return too_few or settling.still_on_its_way(history, self.nearest.theta)

    def is_still_moving(self, history: History) -> bool | None:
        return settling.is_still_moving(list(history.values()))

    def misses(self, samples: Tensor) -> Misses:
        """Against the band of the nearest runs, each with a draw of any noise that is known."""
        runs, decisions = self.nearest.series, self.model.caveats.decisions
        noise, values = self.noise_of(samples[: len(runs)]), runs.values.astype(np.float64)
        if not noise and decisions and decisions.noise != "none":
            return {}
        for c, one in noise.items():
            steps = min(values.shape[1], one.errors.shape[1])
            values[:, :steps, c] += one.errors[:, :steps]
        return bands.outside_the_runs(values, self.x_o)

    def evidence(self, canvas: Canvas, theta: Tensor) -> Evidence:
        return Evidence.of(usable_runs(self.setting.store), canvas, theta, is_smooth=False)

    def outputs(
        self,
        canvas: Canvas,
        evidence: Evidence,
        theta: Tensor,
        noise: DrawnNoise | None,
        rng: np.random.Generator,
    ) -> Tensor:
        z, known = evidence.scores(theta), self._known(canvas, evidence.values, noise, rng)
        samples = self._by_steps(canvas, evidence, z, rng) if noise is None else None
        if samples is None:
            output = WholeOutput.of(evidence.z, evidence.values, evidence.far)
            samples = output.noisy_draws(z, rng.integers(evidence.num_near, size=len(z)), known)
        samples = evidence.like_the_runs(samples)
        for one in known if noise is None else ():
            samples[:, one.steps, one.channel] = one.values
        return samples

    def _known(
        self,
        canvas: Canvas,
        values: np.ndarray,
        noise: DrawnNoise | None,
        rng: np.random.Generator,
    ) -> list[Known]:
        """Several trials are other runs than the one to come, so they tell nothing."""
        runs, observed = torch.from_numpy(values), self.setting.match.observation.values
        if noise is not None:
            rows = rng.integers(len(noise[1][0].laws), size=len(runs))
            choices = [Choice(one.laws[rows], one.sizes[rows]) for one in noise[1]]
            runs = add_noise(runs, canvas, noise[0], choices, None, rng)
        known = {}
        for c, place in enumerate(canvas.sources.tolist() if len(observed) == 1 else ()):
            seen = np.flatnonzero(~np.isnan(observed[0, :, c]))
            steps, first = np.unique(canvas.steps_of(c)[seen], return_index=True)
            if place >= 0 and place not in known:
                measured = torch.from_numpy(observed[0, seen[first], c])
                known[place] = Known(place, steps, measured, runs[:, steps, place])
        return list(known.values())

    def _by_steps(
        self, canvas: Canvas, evidence: Evidence, z: Tensor, rng: np.random.Generator
    ) -> Tensor | None:
        """Step by step, if the fit trusted such models and the data are the whole start."""
        decisions, values = self.model.caveats.decisions, evidence.values
        observed = self.setting.match.observation.values
        is_start = np.array_equal(canvas.steps, np.arange(len(canvas.steps)))
        is_whole = sorted(canvas.sources) == list(range(values.shape[2]))
        weights = decisions.weights if decisions else {}
        is_trusted = sum(weights.get(kind.name, 0) for kind in STEPWISE) >= MIN_STEPWISE_WEIGHT
        if (
            not (is_trusted and is_start and is_whole and len(observed) == 1)
            or np.isnan(observed).any()
        ):
            return None
        series = SeriesBatch(values, np.tile(canvas.clock, (len(values), 1)))
        runs = Runs(evidence.z.numpy(), series, series, np.arange(len(values)))
        return run_forwards(runs, observed[0][:, np.argsort(canvas.sources)], z, rng)
