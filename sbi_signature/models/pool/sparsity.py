"""Trust a fit less for a series that few runs are like.

The few runs of a rare regime cannot show how wrong the regressions are there. So the log ratio
is multiplied by

    α = max(R / 1.5, 1)^-0.35,    R = Π_k (1 + max(d_k - high_k, 0) / range_k),

where d_k is the distance to the k-th nearest run, for k = 2 and 20, and most runs have one
between low_k and high_k. The range is their difference, or `LEAST_RANGES` if that is more.
This makes the posterior wider, and above all its tails heavier.

The likelihoods are smooth in z, so they carry the common regime into a rare one, and are sharp
and wrong there. With d a series' isolation and d_0 the usual one, their weights are multiplied
by

    β = (1 + slope max(d / d_0 - 1, 0))⁻².
"""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from sbi_signature.data.batch import SeriesBatch
from sbi_signature.models.typicality import Typicality
from sbi_signature.runtime.saving import saved

USUAL_SHARE = 0.85  # Of the runs, which keep their full weights.
MAX_WIDENING = 4.0
ORDINARY, POWER = 1.5, 0.35
RANKS = (2, 20)  # A series may lie beyond all runs, or among too few.
# In squared typical distances. Closely packed runs must not make ordinary tails look remote.
LEAST_RANGES = (0.01, 0.08)


@saved("UsualDistances")
@dataclass(frozen=True)
class UsualDistances:
    """From a run to its neighbours of each rank."""

    ranks: np.ndarray
    low: np.ndarray
    high: np.ndarray

    @classmethod
    def of(cls, likeness: np.ndarray) -> "UsualDistances":
        """From the runs' kernel table, in which each is its own nearest."""
        ranks = np.minimum(RANKS, max(likeness.shape[1] // 4, 1))
        distances = _distances(likeness[: likeness.shape[1]], ranks + 1)
        return cls(ranks, *np.quantile(distances, [1 - USUAL_SHARE, USUAL_SHARE], 0))

    def trust(self, likeness: np.ndarray) -> Tensor:
        """α, `(n,)`."""
        excess = (_distances(likeness, self.ranks) - self.high).clip(0)
        remoteness = (1 + excess / np.maximum(self.high - self.low, LEAST_RANGES)).prod(1)
        return torch.from_numpy((remoteness / ORDINARY).clip(1) ** -POWER)


def _distances(likeness: np.ndarray, ranks: np.ndarray) -> np.ndarray:
    return -np.log(np.sort(likeness, 1)[:, -ranks].astype(float).clip(max=1))


@saved("Sparsity")
@dataclass(frozen=True)
class Sparsity:
    typicality: Typicality
    usual: float
    slope: float

    @classmethod
    def of(cls, series: SeriesBatch, groups: np.ndarray) -> tuple["Sparsity", np.ndarray]:
        """With no slope yet, and the isolation of these runs."""
        typicality = Typicality.of(series, groups)
        isolation = typicality.isolation(series)
        return cls(
            typicality, float(np.quantile(isolation, USUAL_SHARE)) + 1e-9, 0.0
        ), isolation

    def __call__(self, series: SeriesBatch) -> Tensor:
        """β, `(n,)`."""
        return self.trust(self.typicality.isolation(series))

    def trust(self, isolation: np.ndarray) -> Tensor:
        widening = 1 + self.slope * (isolation / self.usual - 1).clip(0)
        return torch.from_numpy(widening.clip(max=MAX_WIDENING) ** -2.0)
