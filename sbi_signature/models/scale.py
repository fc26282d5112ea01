"""The size of a series' errors: a smooth function of z, times a random factor."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from sbi_signature.models.basis import regress_relevant
from sbi_signature.runtime.saving import saved

# From a size that varies wildly between runs to one that z fixes.
DEGREES = (1.5, 3.0, 6.0, 12.0, 30.0, 100.0, 1000.0)
FACTORS = tuple(np.exp(np.linspace(-1.5, 1.5, 121)))


@saved("Scale")
@dataclass(frozen=True)
class Scale:
    """A variance, log-linear in features, and the degrees of a Student-t around it."""

    weights: Tensor
    low: float
    high: float
    degrees: float = math.inf

    def __call__(self, features: Tensor) -> Tensor:
        return (features @ self.weights).clamp(self.low, self.high).exp()

    def adjusted(self, factor: float, degrees: float) -> "Scale":
        """The first feature is the constant."""
        weights, shift = self.weights.clone(), math.log(factor)
        weights[0] += shift
        return Scale(weights, self.low + shift, self.high + shift, degrees)


def fit_scale(
    features: Tensor, groups: np.ndarray, mean_squares: Tensor
) -> tuple[Scale, Tensor]:
    """Regress the log of each run's mean square. Also returns held-out variances."""
    target = (mean_squares + 1e-4 * mean_squares.median() + 1e-30).log()
    weights, held_out, _ = regress_relevant(features, groups, target)
    fitted = features @ weights
    low, high = float(fitted.min()) - 1, float(fitted.max()) + 3
    return Scale(weights, low, high), held_out.clamp(low, high).exp()


def log_student(distance: Tensor, size: Any, degrees: float) -> Tensor:
    """A Student-t's log density at a squared distance, without its constant."""
    return (distance / degrees).log1p() * (-(degrees + size) / 2)


def fit_shape(
    distances: Tensor, sizes: Tensor, max_degrees: float = math.inf
) -> tuple[float, float, float]:
    """The best summed log density of these squared distances, its factor and its degrees."""
    factors = torch.tensor(FACTORS, dtype=torch.float64)[:, None]
    candidates = []
    for degrees in (value for value in DEGREES if value <= max_degrees):
        constant = ((degrees + sizes) / 2).lgamma() - math.lgamma(degrees / 2)
        kernel = log_student(distances / factors, sizes, degrees)
        best, index = (constant + kernel - sizes / 2 * (degrees * factors).log()).sum(1).max(0)
        candidates.append((float(best), float(factors[index, 0]), degrees))
    return max(candidates)
