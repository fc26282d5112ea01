"""Trust the likelihoods less for a series that few runs are like.

They are smooth in z, so they carry the common regime into a rare one, and are sharp and wrong
there. With d a series' isolation and d_0 the usual one, their weights are multiplied by

    β = (1 + slope max(d / d_0 - 1, 0))⁻².
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from sbi_signature.features.typicality import Typicality
from sbi_signature.likelihoods.interface import Runs
from sbi_signature.runtime.saving import saved
from sbi_signature.series.batch import SeriesBatch

USUAL_SHARE = 0.85  # Of the runs, which keep their full weights.
SLOPES, MAX_WIDENING = (0.0, 0.5, 1.0, 2.0, 4.0, 8.0), 4.0
BENEFIT_OF_DOUBT = 1.5  # Nats over all runs. A dozen cannot show that caution is needless.


@saved("Sparsity")
@dataclass(frozen=True)
class Sparsity:
    typicality: Typicality
    usual: float
    slope: float

    def __call__(self, series: SeriesBatch) -> Tensor:
        """β, `(n,)`."""
        return self.trust(self.typicality.isolation(series))

    def trust(self, isolation: np.ndarray) -> Tensor:
        widening = 1 + self.slope * (isolation / self.usual - 1).clip(0)
        return torch.from_numpy(widening.clip(max=MAX_WIDENING) ** -2.0)


def fit_sparsity(runs: Runs, count: int, loss: Callable[[Tensor], float]) -> Sparsity | None:
    """The steepest slope that the first `count` runs allow.

    `loss` sums theirs, given each β.
    """
    typicality = Typicality.of(runs.series[:count], runs.groups[:count])
    isolation = typicality.isolation(runs.series[:count])
    flat = Sparsity(typicality, float(np.quantile(isolation, USUAL_SHARE)) + 1e-9, 0.0)
    losses = [loss(replace(flat, slope=slope).trust(isolation)) for slope in SLOPES]
    slope = max(
        s
        for s, one in zip(SLOPES, losses, strict=True)
        if one <= min(losses) + BENEFIT_OF_DOUBT
    )
    return replace(flat, slope=slope) if slope else None
