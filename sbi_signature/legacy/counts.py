"""The likelihood of counts in formats 2 and 3: a generalised linear model of each step."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import softplus

from sbi_signature.data.batch import SeriesBatch
from sbi_signature.data.grid import on_grid
from sbi_signature.models.basis import SmoothBasis
from sbi_signature.models.likelihood import inner
from sbi_signature.runtime.saving import saved

MAX_LOG_MEAN = 25.0  # Keeps extrapolated means finite.
LOW, HIGH = -3.0, 9.0  # Of log k: from wild counts to nearly Poisson ones.
NUM_NODES = 48  # The Chebyshev series is then exact to about 1e-10.
ANGLES = torch.pi * (torch.arange(NUM_NODES, dtype=torch.float64) + 0.5) / NUM_NODES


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
            parts.append(summarise(*map(self.by_channel, (counts, weights))))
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
        parts = [natural - excess, each.exp() * excess, polynomials(log_shape)]
        return inner(codes, torch.cat(parts, -1))

    def by_channel(self, values: Tensor) -> Tensor:
        return values.unflatten(-1, (len(self.grid), -1))

    def log_shape(self, features: Tensor) -> Tensor:
        assert self.shapes is not None
        return (features @ self.shapes).clamp(LOW, HIGH)


def summarise(counts: Tensor, weights: Tensor) -> Tensor:
    """`(n, d × nodes)`: the part of the likelihood without μ, as a series in log k.

    `counts` and `weights` are `(n, T, d)`. The series' terms are `polynomials`.
    """
    nodes = LOW + (HIGH - LOW) * (1 + ANGLES.cos()) / 2
    sums = torch.stack([(_without_mean(counts, node) * weights).sum(1) for node in nodes], 2)
    orders = torch.arange(NUM_NODES)
    transform = (ANGLES[:, None] * orders).cos() * torch.where(orders == 0, 1, 2) / NUM_NODES
    return (sums @ transform).flatten(1)


def polynomials(log_shape: Tensor) -> Tensor:
    """`(..., d) -> (..., d × nodes)`."""
    position = (2 * (log_shape - LOW) / (HIGH - LOW) - 1).clamp(-1 + 1e-9, 1 - 1e-9)
    return (position.acos()[..., None] * torch.arange(NUM_NODES)).cos().flatten(-2)


def _without_mean(counts: Tensor, log_shape: Tensor) -> Tensor:
    return (counts + log_shape.exp()).lgamma() - log_shape.exp().lgamma() - counts * log_shape
