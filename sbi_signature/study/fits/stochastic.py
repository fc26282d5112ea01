"""The fit of a stochastic simulator, by the default recipe or by the paper's."""

import numpy as np
import torch
from torch import Tensor

from sbi_signature.models.interface import shuffled_rows
from sbi_signature.models.kinds import STEPWISE
from sbi_signature.models.preparing import stochastic_problem
from sbi_signature.models.problem import Problem
from sbi_signature.parameters.priors import snap
from sbi_signature.runs.selection import usable_runs
from sbi_signature.runtime.progress import unwatched
from sbi_signature.study.checks import bands, settling
from sbi_signature.study.design.coverage import is_inside
from sbi_signature.study.design.targeting import around_posterior, scattered
from sbi_signature.study.fits.fit import Fit, History, Misses
from sbi_signature.study.prediction.canvas import Canvas
from sbi_signature.study.prediction.continuing import stochastic_outputs
from sbi_signature.study.prediction.evidence import Evidence
from sbi_signature.study.prediction.known import Known

MAX_PLANNING_RUNS = 300  # A fit that only chooses runs gains little from more.
MIN_STEPWISE_WEIGHT = 0.1  # From there up, a model of each step is known to suit the series.


class StochasticFit(Fit):
    num_rounds = 10
    has_exact_likelihood = False
    is_random = True
    can_plan = True

    def problem(self) -> Problem:
        return stochastic_problem(self.setting.problem, self.setting.observed)

    def next_runs(self, count: int, rng: np.random.Generator) -> tuple[Tensor, np.ndarray]:
        """Around the posterior. It draws from torch's generator, which the planner seeds."""
        store, prior = self.setting.store, self.setting.required_prior
        if not hasattr(self, "model"):
            problem = stochastic_problem(self.setting.problem, self.setting.observed, True)
            rows = shuffled_rows(problem.data, np.random.default_rng(problem.seed))
            with torch.enable_grad():
                self.train(problem, unwatched, rows[:MAX_PLANNING_RUNS])

        def log_valid(theta: Tensor) -> Tensor:
            return self.model.log_valid(snap(prior, theta))

        every, recent = store.design(), self.setting.observed.recent
        every = every[is_inside(prior, every)]
        before = torch.from_numpy(every if recent is None else recent).float()
        theta, belief = around_posterior(
            self.log_posterior, log_valid, prior, before, count, store.num_valid, len(self.x_o)
        )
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
        known: list[Known],
        rng: np.random.Generator,
    ) -> tuple[np.ndarray, np.ndarray]:
        samples = stochastic_outputs(canvas, evidence, theta, known, self._is_stepwise, rng)
        return samples, np.zeros(
            len(canvas.names), bool
        )  # At worst they are as wide as the runs.

    @property
    def _is_stepwise(self) -> bool:
        """Whether an autoregressive model is known to suit the series."""
        decisions = self.model.caveats.decisions
        weights = decisions.weights if decisions else {}
        return sum(weights.get(name, 0) for name in STEPWISE) >= MIN_STEPWISE_WEIGHT
