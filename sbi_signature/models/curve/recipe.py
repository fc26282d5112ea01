"""The exact noise around an emulator, for a simulator whose own noise is negligible."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
import torch

from sbi_signature.data.batch import SeriesBatch
from sbi_signature.kernels import K2Kernel, SignatureKernel
from sbi_signature.models.curve.comparison import Comparison
from sbi_signature.models.curve.judging import RoughDraws, judge
from sbi_signature.models.curve.measured import FixedHeight, MeasuredCurve
from sbi_signature.models.curve.neighbourhood import Neighbourhood
from sbi_signature.models.decisions import Part
from sbi_signature.models.failures import FlatModel
from sbi_signature.models.interface import FitResult, TrainingSet
from sbi_signature.models.pool.stack import StackedModel
from sbi_signature.models.ratio.marginal import Marginal
from sbi_signature.noise.model import Noise
from sbi_signature.runtime.progress import Progress

PART = Part("curve", "an emulator of the output, under the exact noise", 1.0)
NUM_NOISE_DRAWS = 24  # Rough ones from the posterior, which settle the form of the noise.
MAX_SCORED_VALUES = 100_000  # Of the series whose loss is reported.
MIN_ERROR_RUNS = 30  # For the covariance of the emulator's errors.


def around_best_curve(comparison: Comparison) -> Neighbourhood:
    """Fit around the best run. The best emulated curve then settles any unknown noise."""
    near = _around_best_run(comparison)
    best = near.outputs(near.optimum(1.0))[0]
    settled = comparison.with_curve(comparison.space.inverse(best))
    if comparison.local.follows_curve:
        return _around_best_run(settled)
    return replace(near, comparison=settled)


def _around_best_run(comparison: Comparison) -> Neighbourhood:
    return Neighbourhood.around(comparison, int(comparison.misfits(True).argmin())).exact()


def plausible_noise(draws: RoughDraws) -> Noise:
    """Without the forms and the sizes that the observation rules out."""
    near, comparison = draws.near, draws.near.comparison
    if comparison.noise.is_known:
        return comparison.noise
    curves = comparison.space.inverse(near.outputs(draws.v[:NUM_NOISE_DRAWS]))
    curves = torch.cat([curves, comparison.curve[None]])
    heights = torch.full_like(curves[:, 0], _height(draws).height)
    return _blurred(comparison.noise, near).narrowed(comparison.codes, curves, heights)


def _height(draws: RoughDraws) -> FixedHeight:
    """The emulator is trusted wherever most draws lie, or its error is within the noise."""
    near = draws.near
    per_unit = near.error * near.fitted.emulator.unit
    usual, high = float(np.median(draws.errors)), draws.high_error
    # A squared error E lowers the expected log likelihood by E / 2.
    return FixedHeight(
        usual / per_unit, max(high, near.overdispersion) / per_unit, per_unit / 2
    )


def _blurred(noise: Noise, near: Neighbourhood) -> Noise:
    count, comparison = max(near.num_near, MIN_ERROR_RUNS), near.comparison
    means = comparison.space.inverse(near.fitted.means[:count])
    # A run whose error is wild counts as that much more uncertain.
    wild = near.left_out_errors[:count] / (4 * near.error * near.fitted.emulator.unit)
    heights = near.fitted.uncertainty[:count].maximum(torch.from_numpy(wild))
    return noise.blurred(comparison.outputs[near.rows[:count]], means, heights)


@dataclass(frozen=True)
class DeterministicRecipe:
    """It was fitted to all runs, near and far, as it was chosen.

    Attributes:
        kernel: Of the recipe that it stands in for.
        local_theta: The runs that a problem holds. Those that a fit is not given are left out.
    """

    kernel: SignatureKernel | K2Kernel
    draws: RoughDraws
    noise: Noise
    local_theta: np.ndarray
    allows_emulator: ClassVar[bool] = True

    def prepared(
        self, series: SeriesBatch, read: Callable[[Any], SeriesBatch]
    ) -> "DeterministicRecipe":
        return self

    def fit(self, data: TrainingSet, rng: np.random.Generator, progress: Progress) -> FitResult:
        draws, comparison = self.draws, self.draws.near.comparison
        is_subset = len(data.theta) < len(self.local_theta)
        if is_subset:
            rows = ~is_among(comparison.theta.numpy(), self.local_theta)
            rows |= is_among(comparison.theta.numpy(), data.theta)
            fewer = replace(
                comparison, theta=comparison.theta[rows], outputs=comparison.outputs[rows]
            )
            draws = RoughDraws.of(_around_best_run(fewer), rng, NUM_NOISE_DRAWS)
        near = draws.near
        model = MeasuredCurve(
            near.fitted.emulator,
            near.comparison.space,
            _blurred(self.noise, near),
            _height(draws),
            shares_sizes=True,
        )
        pool = comparison.scores(
            torch.from_numpy(data.prior_draws[:2000] if data.follows_prior else data.theta)
        )
        sizes = 1, model.encode(data.series[:1]).shape[1]
        marginal = Marginal.fit(pool.numpy(), True, rng).flattened(0.0)
        stack = StackedModel(
            FlatModel(),
            (model,),
            (0.0, 1.0),
            sizes,
            (0.0,),
            comparison.scores,
            pool.float(),
            marginal,
        )
        few = data[rng.permutation(len(data.theta))[:100]]
        count = int(np.clip(MAX_SCORED_VALUES // comparison.num_values, 1, 32))
        logits = model.log_likelihood(
            comparison.scores(torch.from_numpy(few.theta))[None],
            model.encode(few.series[:count]),
        )
        # Its runs are fitted all but exactly, held out or not.
        loss = float((logits.logsumexp(1) - logits.diagonal()).mean() - np.log(len(few.theta)))
        error = float(np.median(draws.errors)) ** 0.5
        selected = {"stack_weights": {PART.name: 1.0}, "emulator_error": error}
        verdict = None if is_subset else judge(draws)
        return FitResult(
            stack, loss, loss, selected, model, (PART,), comparison.scores, verdict
        )


def is_among(rows: np.ndarray, others: Iterable[np.ndarray]) -> np.ndarray:
    known = {row.tobytes() for row in others}
    return np.array([row.tobytes() in known for row in rows])
