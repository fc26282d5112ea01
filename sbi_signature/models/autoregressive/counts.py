"""Counts and binary series: a generalised linear model of each step, smooth in z.

A normal curve cannot say how much a zero tells. Counts take a Poisson or a negative
binomial quasi-likelihood, with a dispersion for each step, and binary values a Bernoulli.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import softplus

from sbi_signature.data.batch import SeriesBatch
from sbi_signature.data.grid import choose_grid, on_grid
from sbi_signature.data.scaling import grains
from sbi_signature.models.autoregressive import overdispersion
from sbi_signature.models.basis import SmoothBasis, relevance, ridge
from sbi_signature.models.likelihood import (
    CrossFit,
    Kind,
    Likelihood,
    Runs,
    Unsuited,
    inner,
)
from sbi_signature.runtime import linalg
from sbi_signature.runtime.saving import saved
from sbi_signature.runtime.threads import stop_if_abandoned

MAX_VALUES, MAX_PARAMETERS, NUM_CURVED = 400, 12, 30  # Each value has its own regression.
MAX_MEMORY = 0.6  # Of the residuals. Steps that depend more on each other need other models.
NUM_STEPS, NUM_FOLD_STEPS = 14, 3  # Of Newton's method, from a rough start and a near one.
NUM_POISSON_STEPS = 5  # By then the means are near enough to show overdispersion.
STIFFNESSES = (0.1, 3.0, 100.0, 3e3, 1e5, 3e6)  # Up to about a parabola in time.
MAX_LOG_MEAN = 25.0  # Keeps extrapolated means finite.


@saved("CountLikelihood")
@dataclass(frozen=True)
class CountLikelihood:
    """Values are `origin` + `grain` × count, for each channel.

    Attributes:
        coefficients: `(D, F)`, from features of z to each value's log mean or log odds.
        dispersion: `(D,)` variances, relative to those of the distribution.
        shapes: `(F, d)`, from features to each channel's log k, for a negative binomial.
    """

    grid: np.ndarray
    origin: np.ndarray
    grain: np.ndarray
    is_binary: bool
    basis: SmoothBasis
    coefficients: Tensor
    dispersion: Tensor
    shapes: Tensor | None = None

    def read(self, series: SeriesBatch) -> tuple[Tensor, Tensor]:
        """The counts `(n, D)`, and which of them were observed."""
        gridded = on_grid((series.values - self.origin) / self.grain, series.times, self.grid)
        counts = torch.from_numpy(gridded.values).clamp(0, 1 if self.is_binary else None)
        return counts.flatten(1), torch.from_numpy(gridded.weights == 1).flatten(1).double()

    def encode(self, series: SeriesBatch) -> Tensor:
        counts, seen = self.read(series)
        weights = seen / self.dispersion
        parts = [counts * weights, -weights]
        if self.shapes is not None:
            parts.append(overdispersion.summarise(*map(self.by_channel, (counts, weights))))
        return torch.cat(parts, 1)

    def log_likelihood(self, z: Tensor, codes: Tensor) -> Tensor:
        features = self.basis(z)
        natural = (features @ self.coefficients.T).clamp(max=MAX_LOG_MEAN)
        if self.shapes is None:
            partition = softplus(natural) if self.is_binary else natural.exp()
            return inner(codes, torch.cat([natural, partition], -1))
        log_shape = self.log_shape(features)
        each = log_shape.tile(len(self.grid))
        excess = softplus(natural - each)
        parts = [natural - excess, each.exp() * excess, overdispersion.polynomials(log_shape)]
        return inner(codes, torch.cat(parts, -1))

    def by_channel(self, values: Tensor) -> Tensor:
        return values.unflatten(-1, (len(self.grid), -1))

    def log_shape(self, features: Tensor) -> Tensor:
        assert self.shapes is not None
        return (features @ self.shapes).clamp(overdispersion.LOW, overdispersion.HIGH)

    def moments(self, natural: Tensor, features: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The mean, its slope, and the variance over that slope."""
        mean = natural.sigmoid() if self.is_binary else natural.clamp(max=MAX_LOG_MEAN).exp()
        if self.shapes is None:
            return mean, mean * (1 - mean) if self.is_binary else mean, torch.ones_like(mean)
        return mean, mean, 1 + mean / self.log_shape(features).exp().tile(len(self.grid))


def _lattice(values: np.ndarray) -> tuple[np.ndarray, np.ndarray, bool] | None:
    """Each channel's origin and grain, if all its values are whole steps apart."""
    steps, filled = grains(values), np.ma.masked_invalid(values.astype(np.float64))
    low, span = (np.ma.filled(part, 0) for part in (filled.min((0, 1)), filled.ptp((0, 1))))
    if ((steps == 0) & (span > 0)).any():
        return None
    return low, np.where(steps > 0, steps, 1), bool((span <= 1.5 * steps).all())


@dataclass(frozen=True)
class _Table:
    """The runs' counts `(N, D)`, which of them were seen, and their features of z."""

    counts: Tensor
    seen: Tensor
    features: Tensor

    @cached_property
    def outer(self) -> Tensor:
        return (self.features[:, :, None] * self.features[:, None]).flatten(1)

    def step(
        self, model: CountLikelihood, natural: Tensor, weights: Tensor, variances: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Of Newton's method, for the coefficients."""
        stop_if_abandoned()
        mean, slope, widening = model.moments(natural, self.features)
        errors, weights = self.counts - mean, self.seen * weights / widening
        # A count far above its mean would throw a plain Newton step too far.
        curvature = torch.maximum(slope, errors.abs() / 4)
        gram = ((weights * curvature).T @ self.outer).unflatten(1, (variances.shape[1], -1))
        moment = (weights * (curvature * natural + errors)).T @ self.features
        return ridge(gram, moment, variances)

    def dispersion(self, model: CountLikelihood, natural: Tensor) -> Tensor:
        """Pearson's, with weight by the variance, and near 1 where there is little."""
        mean, slope, widening = model.moments(natural, self.features)
        variance = slope * widening
        damped = self.seen / (variance + variance.mean(0) + 1e-9)
        squares = (self.counts - mean).square()
        ratio = (squares * damped).sum(0) / ((variance * damped).sum(0) + 1e-9)
        evidence = (variance.clamp(max=1) * self.seen).sum(0)
        shrunk = (ratio * evidence + 10) / (evidence + 10)
        return shrunk.clamp(0.3 if model.shapes is None else 1, 1 if model.is_binary else 1e12)

    def reshaped(
        self, model: CountLikelihood, natural: Tensor, rows: np.ndarray | slice = slice(None)
    ) -> CountLikelihood:
        """After a step for log k on these rows. A Poisson stays one if it is wide enough."""
        parts = self.counts, natural.clamp(max=MAX_LOG_MEAN), self.seen
        counts = overdispersion.Counts(*(model.by_channel(part[rows]) for part in parts))
        features = self.features[rows]
        start = counts.best_constant() if model.shapes is None else model.log_shape(features)
        if start is None:
            return model
        return replace(model, shapes=counts.regress(features, model.basis.groups, start))


def fit_counts(runs: Runs, may_overdisperse: bool = True) -> CrossFit | Unsuited:
    series = runs.series
    if series.values[0].size > MAX_VALUES or runs.z.shape[1] > MAX_PARAMETERS:
        return Unsuited(f"there are over {MAX_VALUES} values or {MAX_PARAMETERS} parameters")
    if (lattice := _lattice(series.values)) is None:
        return Unsuited("the values are not counts")
    basis, nothing = SmoothBasis.of(runs.z, NUM_CURVED), torch.zeros(0)
    model = CountLikelihood(choose_grid(series), *lattice, basis, nothing, nothing)
    table = _Table(*model.read(series), basis(torch.from_numpy(runs.z)))
    counts, features = table.counts, table.features
    if _memory(model.by_channel(counts.sqrt()), features) > MAX_MEMORY:
        return Unsuited("each count depends too much on the last")
    variances = torch.ones(counts.shape[1], features.shape[1], dtype=torch.float64)
    variances[:, 0] = 25
    natural = 2 * counts - 1 if model.is_binary else (counts + 0.5).log()
    weights = torch.ones_like(counts[0])
    may_overdisperse &= not model.is_binary
    for done in range(NUM_STEPS):
        coefficients, factor = table.step(model, natural, weights, variances)
        natural = features @ coefficients.T
        if done % 2:
            if may_overdisperse and (done == NUM_POISSON_STEPS or model.shapes is not None):
                model = table.reshaped(model, natural)
            weights = 1 / table.dispersion(model, natural).clamp(1)
        if done:
            variances = _shared_relevance(coefficients, factor, variances, basis.groups)
    solutions = [table.step(model, natural, weights, variances)[0]]
    for fold in runs.folds:
        own, kept = natural, weights * torch.from_numpy(~fold)[:, None]
        for _ in range(NUM_FOLD_STEPS):
            coefficients = table.step(model, own, kept, variances)[0]
            own = features @ coefficients.T
        solutions.append(coefficients)
    _, slope, widening = model.moments(natural, features)
    information = (table.seen * weights * slope / widening).median(0).values
    solutions = _smoothed(replace(model, dispersion=1 / weights), solutions, information, runs)
    held_out = natural.clone()
    for fold, coefficients in zip(runs.folds, solutions[1:], strict=True):
        held_out[fold] = features[fold] @ coefficients.T
    shaped = [model] * len(solutions)
    if model.shapes is not None:
        model = table.reshaped(model, held_out)
        subsets = [np.ones(len(counts), bool), *(~fold for fold in runs.folds)]
        shaped = [table.reshaped(model, held_out, rows) for rows in subsets]
    dispersion = table.dispersion(model, held_out)
    models: list[Likelihood] = [
        replace(one, coefficients=coefficients, dispersion=dispersion)
        for one, coefficients in zip(shaped, solutions, strict=True)
    ]
    return CrossFit(models[0], models[1:])


def _shared_relevance(
    coefficients: Tensor, factor: Tensor, variances: Tensor, groups: np.ndarray
) -> Tensor:
    """MacKay's update of variances that are a factor of the step times one of the group.

    All folds share them. A variance for each pair would learn the held-out runs.
    """
    wanted, spent = relevance(coefficients, factor, variances, groups)
    by_group = (wanted.sum(0) + 0.01) / (spent.sum(0) + 0.05)
    by_step = ((wanted / by_group)[:, 1:].sum(1) + 1) / (spent[:, 1:].sum(1) + 1)
    change = by_step[:, None] * by_group
    change[:, 0] = 1  # The constant stays free.
    return (variances * change[:, groups]).clamp(1e-14, 1e6)


def _smoothed(
    model: CountLikelihood, solutions: list[Tensor], information: Tensor, runs: Runs
) -> list[Tensor]:
    """Smooth the coefficients over time, as far as the held-out runs favour it.

    Each step's own error would otherwise add up, most of all at the design's edge.
    """
    trust = model.by_channel(information).T
    trust = (trust / (trust.mean(1, keepdim=True) + 1e-30) + 1e-3).diag_embed()
    differences = torch.eye(len(model.grid), dtype=torch.float64).diff(3, 0)
    z, codes = torch.from_numpy(runs.z)[:, None], model.encode(runs.series)

    def smooth(stiffness: float) -> list[Tensor]:
        smoother = linalg.solve(trust + stiffness * differences.T @ differences, trust)
        by_channel = (model.by_channel(one.T).permute(2, 1, 0) for one in solutions)
        return [(smoother @ one).transpose(0, 1).flatten(0, 1) for one in by_channel]

    def held_out(candidate: list[Tensor]) -> float:
        return sum(
            float(replace(model, coefficients=one).log_likelihood(z[fold], codes[fold]).sum())
            for one, fold in zip(candidate[1:], runs.folds, strict=True)
        )

    return max([solutions, *map(smooth, STIFFNESSES)], key=held_out)


def _memory(values: Tensor, features: Tensor) -> float:
    """The lag-1 correlation of what a quick regression leaves of `(N, T, d)`."""
    flat, gram = values.flatten(1), features.T @ features
    solution = linalg.solve(gram + 0.1 * torch.eye(len(gram)), features.T @ flat)
    rest = (flat - features @ solution).view(values.shape)
    return float((rest[:, 1:] * rest[:, :-1]).sum() / (rest.square().sum() + 1e-30))


KIND = Kind("counts", "counts around a mean", fit_counts)
