"""The fit of a stochastic simulator, by the default recipe or by the paper's."""

from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from sbi_signature.models.autoregressive.fitting import KIND as AUTOREGRESSION
from sbi_signature.models.interface import shuffled_rows
from sbi_signature.models.kinds import STEPWISE
from sbi_signature.models.likelihood import CrossFit
from sbi_signature.models.pool.refits import Refit
from sbi_signature.models.preparing import stochastic_problem
from sbi_signature.models.problem import Problem
from sbi_signature.models.ratio.trials import HIDDEN_RUNS, worth
from sbi_signature.parameters.priors import finite_log_prob, snap
from sbi_signature.runs.selection import usable_runs
from sbi_signature.runtime.progress import unwatched
from sbi_signature.samplers.bridge import Estimate
from sbi_signature.study.checks import bands
from sbi_signature.study.checks.evidence import integrated
from sbi_signature.study.checks.own_error import MAX_TOTAL, OwnError, jackknife
from sbi_signature.study.checks.residuals import odd_residuals
from sbi_signature.study.design.coverage import is_inside
from sbi_signature.study.design.targeting import around_posterior, scattered
from sbi_signature.study.fits.fit import Fit, Misses
from sbi_signature.study.prediction.canvas import Canvas
from sbi_signature.study.prediction.continuing import stochastic_outputs
from sbi_signature.study.prediction.known import Known
from sbi_signature.study.prediction.near_runs import NearRuns

MAX_PLANNING_RUNS = 300  # A fit that only chooses runs gains little from more.
MIN_STEPWISE_WEIGHT = 0.1  # From there up, a model of each step is known to suit the series.
MIN_EVIDENCE_WEIGHT = 0.2  # Below it, that model's density errs by several nats.
MIN_REGION_GAIN = 0.1  # Nats. A region of 1.3 times the posterior's width gives 0.26.
NUM_JUDGED = 1000  # Draws from the posterior.
SETTLED_SHARE = 0.4  # Of the error that counts as unfinished, under which a loop may stop.


class StochasticFit(Fit):
    num_rounds = 10
    has_exact_likelihood = False
    is_random = True
    can_plan = True

    def problem(self) -> Problem:
        return stochastic_problem(self.setting.problem, self.setting.observed)

    def wider_problem(self, problem: Problem) -> Problem | None:
        """If the series cannot tell a region's runs apart, the region would be the posterior.

        That happens after a round that was planned as if the simulator were deterministic.
        """
        is_informed = not self.result.parts or -self.result.validation_loss > MIN_REGION_GAIN
        if problem.region is None or is_informed:
            return None
        observed = replace(self.setting.observed, recent=None)
        wider = stochastic_problem(self.setting.problem, observed)
        return wider.decided(unexplored_share=problem.decisions.unexplored_share)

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

    def unfinished(self) -> str:
        assert self.model.caveats.decisions is not None
        if said := self.model.caveats.decisions.too_many_trials(len(self.x_o)):
            return said
        if (total := self.own_error().total) <= MAX_TOTAL:
            return ""
        return f"Other runs would move the posterior by about {total:.1f} standard deviations"

    def is_settled(self) -> bool:
        return not self.unfinished() and self.own_error().total < SETTLED_SHARE * MAX_TOTAL

    def own_error(self) -> OwnError:
        return self._own_error

    @cached_property
    @torch.no_grad()
    def _own_error(self) -> OwnError:
        decisions, theta = self.model.caveats.decisions, self.samples[:NUM_JUDGED]
        assert decisions is not None
        refits = [] if self.result.refits is None else self.result.refits.by_name.values()
        each = worth(len(self.x_o), decisions.shared_error)
        changes = [
            each * one.weight * self._changes(one.fit, theta) for one in refits if one.weight
        ]
        pooled = sum(one.weight for one in refits)
        ratios_share = 1 - pooled / (sum(decisions.weights.values()) or 1)
        error = len(self.x_o) * each * HIDDEN_RUNS / decisions.num_used
        return jackknife(theta.numpy(), changes, ratios_share * min(error, 1))

    def log_evidence(self, samples: Tensor) -> Estimate | str:
        refit, prior = self._autoregression, self.setting.required_prior
        if refit is None or refit.weight_alone < MIN_EVIDENCE_WEIGHT:
            return "the model of each value given the past suits these runs too roughly"
        density: Any = refit.fit.model
        if not density.reader.scores_every_step:
            return "the series is so long that only stretches of it are scored"
        codes, focus = density.encode(self.x_o), self.model.focus

        def log_joint(theta: Tensor) -> Tensor:
            snapped = snap(prior, theta)
            total = density.log_likelihood(self._z(snapped)[None], codes).sum(0)
            total += self.model.log_valid(snapped) + self.model.log_valid_share
            total += 0 if focus is None else focus.region.log_gate(snapped)
            return total + finite_log_prob(prior, theta)

        count = len(self.setting.problem.data.theta)
        bias = len(self.x_o) * len(density.regression.weights) / count / 2
        return integrated(log_joint, partial(self._changes, refit.fit), bias, prior, samples)

    @torch.no_grad()
    def odd_residuals(self) -> dict[int, str]:
        if not self._has_steps:
            return {}
        fit, runs = self._autoregression.fit, self.result.refits.runs  # type: ignore[union-attr]
        return odd_residuals(fit, runs, self.x_o, self._z(self.samples))

    @property
    def _autoregression(self) -> Refit | None:
        return self.result.refits and self.result.refits.by_name.get(AUTOREGRESSION.name)

    @property
    def _has_steps(self) -> bool:
        refit: Any = self._autoregression
        return refit is not None and not refit.fit.model.reader.is_vector

    def _z(self, theta: Tensor) -> Tensor:
        assert self.result.scores is not None
        return self.result.scores(theta)

    def _changes(self, fit: CrossFit, theta: Tensor) -> np.ndarray:
        """`(K, S)`: how leaving out each fold changes the log likelihood of all trials."""
        z = self._z(snap(self.setting.required_prior, theta))[None]
        whole, *others = (
            one.log_likelihood(z, one.encode(self.x_o)).sum(0).numpy()
            for one in (fit.model, *fit.without_fold)
        )
        return np.array(others) - whole

    def misses(self, samples: Tensor) -> Misses:
        """Against the band of the nearest runs, each with a draw of any noise that is known.

        A series with a long memory strays from the band for long, so its residuals judge it.
        """
        if self._has_steps:
            return {}
        runs, decisions = self.nearest.series, self.model.caveats.decisions
        noise, values = self.noise_of(samples[: len(runs)]), runs.values.astype(np.float64)
        if not noise and decisions and decisions.noise != "none":
            return {}
        for c, one in noise.items():
            steps = min(values.shape[1], one.errors.shape[1])
            values[:, :steps, c] += one.errors[:, :steps]
        return bands.outside_the_runs(values, self.x_o)

    def near_runs(self, canvas: Canvas, theta: Tensor) -> NearRuns:
        return NearRuns.of(usable_runs(self.setting.store), canvas, theta, is_smooth=False)

    def outputs(
        self,
        canvas: Canvas,
        near_runs: NearRuns,
        theta: Tensor,
        known: list[Known],
        rng: np.random.Generator,
    ) -> tuple[np.ndarray, np.ndarray]:
        samples = stochastic_outputs(canvas, near_runs, theta, known, self._is_stepwise, rng)
        # No channel is weak, since at worst a band is as wide as the runs.
        return samples, np.zeros(len(canvas.names), bool)

    @property
    def _is_stepwise(self) -> bool:
        """Whether an autoregressive model is known to suit the series."""
        decisions = self.model.caveats.decisions
        weights = decisions.weights if decisions else {}
        return sum(weights.get(name, 0) for name in STEPWISE) >= MIN_STEPWISE_WEIGHT
