"""The exact noise around an emulator, for a simulator whose own noise is negligible."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
import torch

from sbi_signature.data.batch import SeriesBatch
from sbi_signature.kernels import K2Kernel, SignatureKernel
from sbi_signature.models.curve.comparison import Comparison
from sbi_signature.models.curve.judging import judge
from sbi_signature.models.curve.measured import CautiousHeight, MeasuredCurve
from sbi_signature.models.curve.neighbourhood import Neighbourhood
from sbi_signature.models.decisions import Part
from sbi_signature.models.failures import FlatModel
from sbi_signature.models.interface import FitResult, TrainingSet
from sbi_signature.models.pool.stack import StackedModel
from sbi_signature.models.ratio.marginal import Marginal
from sbi_signature.noise.model import Noise
from sbi_signature.runtime.progress import Progress

PART = Part("curve", "an emulator of the output, under the exact noise", 1.0)
NUM_DRAWS = 24  # Rough ones from the posterior, which settle the form of the noise.
NUM_STARTS = 8  # Of the search for the best curve.
MIN_ERROR_RUNS = 30  # For the covariance of the emulator's errors.
REACH = 0.9  # The share of those runs whose uncertainty counts as noise, and costs no penalty.


def around_best_curve(comparison: Comparison) -> Neighbourhood:
    """Fit around the best run.

    Unknown noise is then settled anew, by the best emulated curve.
    """
    near = Neighbourhood.around(comparison, int(comparison.misfits(True).argmin()))
    starts = comparison.v[comparison.misfits(True).argsort()[:NUM_STARTS]]
    optima = near.optima(starts, 1.0, True)
    best = near.outputs(optima[near.misfits(optima, True).argmin()])[0]
    settled = comparison.with_curve(comparison.space.inverse(best))
    if not comparison.local.follows_curve:
        return replace(near, comparison=settled)
    return Neighbourhood.around(settled, int(settled.misfits(True).argmin()))


def plausible_noise(near: Neighbourhood, rng: np.random.Generator) -> Noise:
    """Without the forms and the sizes that the observation rules out."""
    comparison, ones = near.comparison, torch.ones(NUM_DRAWS, dtype=torch.float64)
    if comparison.noise.is_known:
        return comparison.noise
    v = near.draw(near.good_starts(NUM_DRAWS, rng), ones, ones, True, rng)
    mapped, uncertainty = near.outputs(v)
    curves = torch.cat([comparison.space.inverse(mapped), comparison.curve[None]])
    heights = torch.cat([uncertainty, uncertainty.min()[None]])
    return _blurred(comparison.noise, near).narrowed(comparison.codes, curves, heights)


def _blurred(noise: Noise, near: Neighbourhood) -> Noise:
    count, comparison = max(near.num_near, MIN_ERROR_RUNS), near.comparison
    means = comparison.space.inverse(near.fitted.means[:count])
    uncertainty = near.fitted.uncertainty[:count]
    # A run whose error is wild counts as that much more uncertain.
    errors = (comparison.targets[near.rows] - near.fitted.means)[:count].square().sum(1)
    heights = uncertainty.maximum(errors / (4 * near.error + 1e-300))
    return noise.blurred(comparison.outputs[near.rows[:count]], means, heights)


@dataclass(frozen=True)
class DeterministicRecipe:
    """It was fitted to all runs, near and far, as it was chosen.

    Attributes:
        kernel: Of the recipe that it stands in for.
        local_theta: The runs that a problem holds. Those that a fit is not given are left out.
    """

    kernel: SignatureKernel | K2Kernel
    near: Neighbourhood
    noise: Noise
    local_theta: np.ndarray
    allows_emulator: ClassVar[bool] = True

    def prepared(
        self, series: SeriesBatch, read: Callable[[Any], SeriesBatch]
    ) -> "DeterministicRecipe":
        return self

    def fit(self, data: TrainingSet, rng: np.random.Generator, progress: Progress) -> FitResult:
        near, comparison = self.near, self.near.comparison
        is_subset = len(data.theta) < len(self.local_theta)
        if is_subset:
            rows = ~_is_among(comparison.theta.numpy(), self.local_theta)
            rows |= _is_among(comparison.theta.numpy(), data.theta)
            fewer = replace(
                comparison, theta=comparison.theta[rows], outputs=comparison.outputs[rows]
            )
            near = Neighbourhood.around(fewer, int(fewer.misfits(True).argmin()))
        is_local = _is_among(near.comparison.theta[near.rows].numpy(), data.theta)
        reach = float(
            near.fitted.uncertainty[is_local | (np.arange(len(is_local)) == 0)].quantile(REACH)
        )
        height = CautiousHeight(reach, near.error / 2)
        model = MeasuredCurve(
            near.fitted.emulator,
            near.comparison.space,
            _blurred(self.noise, near),
            height,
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
        logits = model.log_likelihood(
            comparison.scores(torch.from_numpy(few.theta))[None], model.encode(few.series[:32])
        )
        # Its runs are fitted all but exactly, held out or not.
        loss = float((logits.logsumexp(1) - logits.diagonal()).mean() - np.log(len(few.theta)))
        selected = {"stack_weights": {PART.name: 1.0}, "emulator_error": near.usual_error**0.5}
        # A verdict compares the last runs with those before, which a subset may not hold.
        verdict = None if is_subset else judge(near)
        return FitResult(
            stack, loss, loss, selected, model, (PART,), comparison.scores, verdict
        )


def _is_among(rows: np.ndarray, others: np.ndarray) -> np.ndarray:
    known = {row.tobytes() for row in others}
    return np.array([row.tobytes() in known for row in rows])
