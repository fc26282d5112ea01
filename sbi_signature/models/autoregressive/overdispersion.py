"""Negative binomial counts, of variance μ + μ² / k, where log k is smooth in z."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import softplus

from sbi_signature.models.basis import regress_relevant

LOW, HIGH = -3.0, 9.0  # Of log k: from wild counts to nearly Poisson ones.
NUM_NODES = 48  # The Chebyshev series is then exact to about 1e-10.
ANGLES = torch.pi * (torch.arange(NUM_NODES, dtype=torch.float64) + 0.5) / NUM_NODES
MIN_ADVANTAGE = 10.0  # Over the Poisson, in nats over all runs.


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


class Counts(NamedTuple):
    """Values `(n, T, d)`, their log means, and which of them were seen."""

    values: Tensor
    natural: Tensor
    seen: Tensor

    def log_prob(self, log_shape: Tensor) -> Tensor:
        """`(n, d)`, up to a term in the values, for log k that broadcasts to `(n, d)`."""
        log_shape = log_shape.expand_as(self.values[:, 0])[:, None]
        excess = (self.values + log_shape.exp()) * softplus(self.natural - log_shape)
        terms = _without_mean(self.values, log_shape) + self.values * self.natural - excess
        return (terms * self.seen).sum(1)

    def best_constant(self) -> Tensor | None:
        """Each channel's log k, or None if no channel is clearly wider than a Poisson."""
        choices = torch.linspace(LOW, HIGH, 13, dtype=torch.float64)
        scores = torch.stack([self.log_prob(choice).sum(0) for choice in choices])
        best, index = scores.max(0)
        return choices[index] if (best - scores[-1] > MIN_ADVANTAGE).any() else None

    def regress(self, features: Tensor, groups: np.ndarray, log_shape: Tensor) -> Tensor:
        """`(F, d)`, from features of z to log k: one Newton step from `log_shape`."""
        below, at, above = (self.log_prob(log_shape + step) for step in (-0.1, 0, 0.1))
        slope, curvature = (above - below) / 0.2, (2 * at - above - below) / 0.01
        curvature = torch.maximum(curvature, slope.abs() / 1.5).clamp(0.02)
        channels = zip((log_shape + slope / curvature).T, curvature.T, strict=True)
        return torch.stack([regress_relevant(features, groups, *one)[0] for one in channels], 1)


def _without_mean(counts: Tensor, log_shape: Tensor) -> Tensor:
    return (counts + log_shape.exp()).lgamma() - log_shape.exp().lgamma() - counts * log_shape
