"""The fit of a deterministic simulator: the exact noise around an emulator."""

from dataclasses import replace
from functools import cached_property

import numpy as np
from torch import Tensor

from sbi_signature.models.curve.judging import RoughDraws, Verdict
from sbi_signature.models.curve.measured import MeasuredCurve
from sbi_signature.models.curve.neighbourhood import Neighbourhood
from sbi_signature.models.curve.recipe import (
    DeterministicRecipe,
    around_best_curve,
    is_among,
    plausible_noise,
)
from sbi_signature.models.focus import Region
from sbi_signature.models.preparing import with_noise
from sbi_signature.models.problem import Problem
from sbi_signature.parameters.priors import finite_log_prob, snap
from sbi_signature.runs.selection import usable_runs
from sbi_signature.samplers.bridge import Estimate, bridge
from sbi_signature.study.checks.own_error import OwnError
from sbi_signature.study.design.searching import search
from sbi_signature.study.fits.fit import Fit, Misses
from sbi_signature.study.prediction.canvas import Canvas
from sbi_signature.study.prediction.emulating import WholeOutput
from sbi_signature.study.prediction.known import Known
from sbi_signature.study.prediction.near_runs import NearRuns
from sbi_signature.study.prediction.roughness import Roughness

MIN_LOCAL_RUNS = 40
MARGIN = 1.5  # Around the near runs. The emulator's own caution acts well within it.
EXACT = 3e-3  # Of the data's spread: a misfit under it needs no word of explanation.
NO_OWN_NOISE = (
    "the simulator is deterministic, or nearly so, and no curve of it passes through x_o"
)
MAX_ERROR, MAX_LATE_GAIN = 0.5, 5.0  # Nats, as a `Verdict` gives them.
MAX_SHIFT, MAX_STRETCH = 0.5, 1.5
# The emulator's squared error at the outer draws, and as a factor on the usual draw's.
WALL_ERROR, STEEP_RISE = 0.05, 100.0
SETTLED_SHARE = 0.3  # Of those limits, under which a loop may stop.
MAX_ERROR_SHARE = 0.5  # Of a channel's variance, beyond which its band is mostly ignorance.


class DeterministicFit(Fit):
    num_rounds = 25  # Each is also one step of a descent.
    has_exact_likelihood = True
    is_random = False

    @cached_property
    def near(self) -> Neighbourhood:
        return around_best_curve(self.setting.comparison)

    def problem(self) -> Problem:
        problem = self.setting.problem
        observed = self.setting.observed
        comparison = self.near.comparison
        draws = RoughDraws.of(self.near, np.random.default_rng(problem.seed))
        noise = plausible_noise(draws)
        data = problem.data
        if observed.is_targeted:
            misfits, size = comparison.misfits(True), data.theta.shape[1]
            count = int((misfits < misfits.min() + 4 * size + 20).sum())
            rows = misfits.argsort().numpy()
            local, outer = np.split(rows, [max(count, MIN_LOCAL_RUNS, 3 * size)])
            problem = replace(problem, outer_theta=data.theta[outer])
            data = data[np.sort(local)]
            region = Region.around(
                np.vstack([data.theta, draws.theta]), data.theta, data.scores
            )
            problem = replace(problem, data=data, region=region.widened(MARGIN))
        errors = (comparison.curve - comparison.x).square().mean().sqrt()
        is_noisy = observed.is_auto and bool(errors > EXACT * comparison.x.std())
        problem = problem.decided(
            num_used=len(data.theta),
            is_deterministic=True,
            inferred_because=NO_OWN_NOISE * is_noisy,
        )
        recipe = DeterministicRecipe(problem.recipe.kernel, draws, noise, data.theta)
        return with_noise(replace(problem, recipe=recipe), noise)

    @property
    def can_plan(self) -> bool:
        return self.setting.comparison.has_enough_runs

    def next_runs(self, count: int, rng: np.random.Generator) -> tuple[Tensor, np.ndarray]:
        setting = self.setting
        return search(setting.comparison, setting.required_prior, count, rng, self._may_lead)

    @property
    def _may_lead(self) -> np.ndarray:
        """The descent goes on from a user's `start`, even if other first runs are better."""
        comparison, results = self.setting.comparison, self.setting.store.results.values()
        theta = comparison.theta.float().numpy()
        if not (is_start := is_among(theta, self.setting.start)).any():
            return np.ones(len(theta), bool)
        may_lead = is_among(theta, (one.theta for one in results if one.target))
        may_lead[np.where(is_start, comparison.misfits(False), np.inf).argmin()] = True
        return may_lead

    def unfinished(self) -> str:
        verdict = self._verdict
        if verdict.error > MAX_ERROR:
            return f"The emulator still errs by about {verdict.error:.2g} in the log likelihood"
        if verdict.late_gain > MAX_LATE_GAIN:
            return "The search was still finding a clearly better fit"
        if verdict.has_rival:
            return (
                "The search met several local optima, and the best leaves a trend in the "
                "residuals, so there may be a better one, which start= could point to"
            )
        shifts, stretches, _ = self.own_error()
        if (shift := shifts.max()) > MAX_SHIFT:
            return f"Other runs could move a median by {shift:.2g} standard deviations"
        if (stretch := stretches.max()) > MAX_STRETCH:
            return f"Other runs could change an interval's width {stretch:.2g}-fold"
        if self._ends_with_the_runs:
            return "The posterior ends where the runs do, and may go on along a ridge"
        return ""

    @property
    def _ends_with_the_runs(self) -> bool:
        """Past the last run the emulator's error rises so steeply that it acts as a wall."""
        near = self.near
        errors = near.predicted(near.comparison.transform(self.samples.double()).numpy())[1]
        usual, outer = np.quantile(errors / near.overdispersion, [0.5, 0.95])
        return bool(outer > max(WALL_ERROR, STEEP_RISE * usual))

    def is_settled(self) -> bool:
        """A curve that does not fit may be a local optimum, however well it is known."""
        verdict, (shifts, stretches, _) = self._verdict, self.own_error()
        shares = shifts.max() / MAX_SHIFT, np.log(stretches.max()) / np.log(MAX_STRETCH)
        is_precise = max(verdict.error / MAX_ERROR, *shares) < SETTLED_SHARE
        is_sound = self._is_unchallenged and not verdict.misses
        return is_precise and is_sound and not self.unfinished()

    @property
    def _is_unchallenged(self) -> bool:
        """A trend in the residuals calls for restarts, for twice the runs that it took."""
        comparison, curve = self.near.comparison, self.model.caveats.noise_model
        assert isinstance(curve, MeasuredCurve)
        best = int(self.near.rows[0])
        if comparison.is_plausible(best) and not curve.noise.has_inferred_memory:
            return True
        return not comparison.differs(np.arange(len(comparison.v) // 3), best).all()

    def log_evidence(self, samples: Tensor) -> Estimate | str:
        """Its error is that of the bridge sampler and that of the emulator."""
        model, prior = self.model, self.setting.required_prior
        curve, scores = model.caveats.noise_model, model.caveats.scores
        assert self._verdict.evidence_error is not None
        assert isinstance(curve, MeasuredCurve) and scores is not None
        codes = curve.encode(self.x_o)

        def log_joint(theta: Tensor) -> Tensor:
            snapped = snap(prior, theta)
            trials = curve.log_likelihood_of_trials(scores(snapped)[None], codes)
            log_valid = model.log_valid(snapped) + model.log_valid_share
            return trials.sum(0) + log_valid + finite_log_prob(prior, theta)

        value, error = bridge(log_joint, prior, samples)
        return Estimate(value, float(np.hypot(error, self._verdict.evidence_error)))

    def own_error(self) -> OwnError:
        shifts, stretches = self._verdict.shifts, self._verdict.stretches
        assert shifts is not None and stretches is not None
        return OwnError(shifts, stretches, float(np.linalg.norm(shifts)))

    def misses(self, samples: Tensor) -> Misses:
        return dict(self._verdict.misses)

    @property
    def best_run(self) -> Tensor:
        comparison = self.setting.comparison
        return comparison.theta[
            (comparison.outputs - comparison.curve).abs().nansum(1).argmin()
        ]

    def near_runs(self, canvas: Canvas, theta: Tensor) -> NearRuns:
        return NearRuns.of(usable_runs(self.setting.store), canvas, theta, is_smooth=True)

    def outputs(
        self,
        canvas: Canvas,
        near_runs: NearRuns,
        theta: Tensor,
        known: list[Known],
        rng: np.random.Generator,
    ) -> tuple[np.ndarray, np.ndarray]:
        output = WholeOutput.of_deterministic(
            near_runs.z, near_runs.values, near_runs.distances
        )
        samples, shares = output.smooth_draws(near_runs.scores(theta), rng)
        return samples.numpy(), (shares > MAX_ERROR_SHARE).numpy() & ~_is_precise(samples)

    @cached_property
    def roughness(self) -> Roughness | None:
        if not (self._verdict.misses or self.setting.comparison.noise.is_inferred):
            return None
        comparison, observed = self.near.comparison, self.setting.match.observation.values
        local, noise, shape = comparison.local, comparison.noise, observed.shape[1:]
        x = local.centre.where(local.sd.isfinite(), np.nan).view(shape).numpy()
        inferred = set((noise.cells[~local.is_stated] % noise.num_channels).tolist())
        curve, missed = comparison.curve.view(shape).numpy(), set(dict(self._verdict.misses))
        return Roughness(observed, x, curve, self._curve_until, missed, inferred)

    def _curve_until(self, share: float) -> np.ndarray:
        """The emulated outputs `(T_o, d_o)` that best fit this first share of the data."""
        comparison = self.near.comparison
        early = comparison.until(share)
        start = int(early.misfits(True).argmin())
        best = Neighbourhood.around(early, start).exact().optimum(0.1)
        curve = comparison.space.inverse(self.near.outputs(best)[0])
        return curve.view(-1, comparison.noise.num_channels).numpy()

    @property
    def _hints(self) -> Tensor:
        assert self._verdict.draws is not None
        return self._verdict.draws

    @property
    def _verdict(self) -> Verdict:
        assert self.model.caveats.verdict is not None
        return self.model.caveats.verdict


def _is_precise(samples: Tensor) -> np.ndarray:
    """Whether a channel's band is a small part of its values, whatever it is made of."""
    low, median, high = np.quantile(samples, [0.05, 0.5, 0.95], 0)
    return (high - low).mean(0) <= 0.02 * np.abs(median).mean(0)
