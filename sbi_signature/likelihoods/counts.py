"""Counts and binary series: a generalised linear model of each step, smooth in z.

A normal curve cannot say how much a zero tells. Counts take a Poisson quasi-likelihood
with a dispersion for each step, and binary values a Bernoulli likelihood.
"""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from sbi_signature.likelihoods.basis import SmoothBasis, relevance_step, ridge
from sbi_signature.likelihoods.interface import CrossFit, Likelihood, Runs, inner
from sbi_signature.runtime.threads import stop_if_abandoned
from sbi_signature.series.batch import SeriesBatch
from sbi_signature.series.grid import choose_grid, on_grid

MAX_VALUES, MAX_PARAMETERS, NUM_CURVED = 400, 12, 30  # Each value has its own regression.
MAX_MEMORY = 0.6  # Of the residuals. Steps that depend more on each other need other models.
NUM_STEPS, NUM_FOLD_STEPS = 14, 3  # Of Newton's method, from a rough start and a near one.
MAX_LOG_MEAN = 25.0  # Keeps extrapolated means finite.


@dataclass(frozen=True)
class CountLikelihood:
    """Values are `origin` + `grain` × count, for each channel.

    Attributes:
        coefficients: `(D, F)`, from features of z to each value's log mean or log odds.
        dispersion: `(D,)` variances, relative to the Poisson's or the Bernoulli's.
    """

    grid: np.ndarray
    origin: np.ndarray
    grain: np.ndarray
    is_binary: bool
    basis: SmoothBasis
    coefficients: Tensor
    dispersion: Tensor

    def read(self, series: SeriesBatch) -> tuple[Tensor, Tensor]:
        """The counts `(n, D)`, and which of them were observed."""
        gridded = on_grid((series.values - self.origin) / self.grain, series.times, self.grid)
        counts = torch.from_numpy(gridded.values).clamp(0, 1 if self.is_binary else None)
        return counts.flatten(1), torch.from_numpy(gridded.weights == 1).flatten(1).double()

    def encode(self, series: SeriesBatch) -> Tensor:
        counts, seen = self.read(series)
        return torch.cat([counts * seen, -seen], 1) / self.dispersion.repeat(2)

    def log_likelihood(self, z: Tensor, codes: Tensor) -> Tensor:
        natural = (self.basis(z) @ self.coefficients.T).clamp(max=MAX_LOG_MEAN)
        partition = torch.nn.functional.softplus(natural) if self.is_binary else natural.exp()
        return inner(codes, torch.cat([natural, partition], -1))

    def moments(self, natural: Tensor) -> tuple[Tensor, Tensor]:
        mean = natural.sigmoid() if self.is_binary else natural.clamp(max=MAX_LOG_MEAN).exp()
        return mean, mean * (1 - mean) if self.is_binary else mean


def _lattice(values: np.ndarray) -> tuple[np.ndarray, np.ndarray, bool] | None:
    """Each channel's origin and grain, if all its values are whole steps apart."""
    origins, grains, is_binary = [], [], True
    for channel in np.moveaxis(values, 2, 0):
        levels = np.unique(channel[~np.isnan(channel)]).astype(np.float64)
        levels = levels if len(levels) else np.zeros(1)
        grain = np.diff(levels).min(initial=np.ptp(levels) or 1)
        counts = (levels[:1000] - levels[0]) / grain
        if 2 * len(levels) > channel.size or np.abs(counts - counts.round()).max() > 0.02:
            return None
        origins.append(levels[0])
        grains.append(grain)
        is_binary &= len(levels) <= 2
    return np.array(origins), np.array(grains), is_binary


def fit_counts(runs: Runs) -> CrossFit | None:
    series = runs.series
    if series.values[0].size > MAX_VALUES or runs.z.shape[1] > MAX_PARAMETERS:
        return None
    if (lattice := _lattice(series.values)) is None:
        return None
    basis, nothing = SmoothBasis.of(runs.z, NUM_CURVED), torch.zeros(0)
    model = CountLikelihood(choose_grid(series), *lattice, basis, nothing, nothing)
    (counts, seen), features = model.read(series), basis(torch.from_numpy(runs.z))
    if _memory(counts.sqrt().view(len(counts), len(model.grid), -1), features) > MAX_MEMORY:
        return None
    outer = (features[:, :, None] * features[:, None]).flatten(1)
    variances = torch.ones(counts.shape[1], features.shape[1], dtype=torch.float64)
    variances[:, 0] = 25

    def step(natural: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
        stop_if_abandoned()
        mean, variance = model.moments(natural)
        # A count far above its mean would throw a plain Newton step too far.
        curvature = torch.maximum(variance, (counts - mean).abs() / 4)
        gram = ((weights * curvature).T @ outer).unflatten(1, (features.shape[1], -1))
        return ridge(
            gram, (weights * (curvature * natural + counts - mean)).T @ features, variances
        )

    def dispersion_of(natural: Tensor, weights: Tensor) -> Tensor:
        """Pearson's, with weight by the variance, and near 1 where there is little."""
        mean, variance = model.moments(natural)
        damped = weights / (variance + variance.mean(0) + 1e-9)
        ratio = ((counts - mean).square() * damped).sum(0) / ((variance * damped).sum(0) + 1e-9)
        evidence = (variance.clamp(max=1) * weights).sum(0)
        return ((ratio * evidence + 10) / (evidence + 10)).clamp(
            0.3, 1 if model.is_binary else 1e12
        )

    natural = 2 * counts - 1 if model.is_binary else (counts + 0.5).log()
    dispersion = torch.ones_like(counts[0])
    for done in range(NUM_STEPS):
        coefficients, factor = step(natural, seen / dispersion)
        natural = features @ coefficients.T
        if done % 2:
            dispersion = dispersion_of(natural, seen).clamp(1)
            variances = relevance_step(coefficients, factor, variances, basis.groups)
            # Neighbouring steps share what they learn of each feature's size.
            variances = variances.lerp(variances.log().mean(0).exp(), 0.3)
    held_out, solutions = natural.clone(), [step(natural, seen / dispersion)[0]]
    for fold in runs.folds:
        own, weights = natural, seen / dispersion * torch.from_numpy(~fold)[:, None]
        for _ in range(NUM_FOLD_STEPS):
            coefficients = step(own, weights)[0]
            own = features @ coefficients.T
        held_out[fold] = own[fold]
        solutions.append(coefficients)
    dispersion = dispersion_of(held_out, seen)
    models: list[Likelihood] = [
        replace(model, coefficients=c, dispersion=dispersion) for c in solutions
    ]
    return CrossFit(models[0], models[1:])


def _memory(values: Tensor, features: Tensor) -> float:
    """The lag-1 correlation of what a quick regression leaves of `(N, T, d)`."""
    flat, gram = values.flatten(1), features.T @ features
    solution = torch.linalg.solve(gram + 0.1 * torch.eye(len(gram)), features.T @ flat)
    rest = (flat - features @ solution).view(values.shape)
    return float((rest[:, 1:] * rest[:, :-1]).sum() / (rest.square().sum() + 1e-30))
