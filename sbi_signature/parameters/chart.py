"""Coordinates v in which a prior is roughly a standard normal, and has no bounds."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from scipy import stats
from torch import Tensor
from torch.distributions import Distribution

from sbi_signature.parameters.transforms import unconstraining
from sbi_signature.runtime import linalg
from sbi_signature.runtime.seeding import seeded

QUARTILES = torch.tensor([0.16, 0.5, 0.84], dtype=torch.float64)  # Heavy tails have no sd.
FARTHEST = 25.0  # In v, for a run on a bound or beyond it.


@dataclass(frozen=True)
class Chart:
    """θ = transform⁻¹(centre + v root')."""

    transform: Any
    centre: Tensor
    root: Tensor

    @classmethod
    def of(cls, prior: Distribution, draws: np.ndarray) -> "Chart":
        with seeded(0):
            transform = unconstraining(prior)
        points = transform(torch.from_numpy(draws[:4000])).nan_to_num().clamp(-1e30, 1e30)
        low, centre, high = points.quantile(QUARTILES, 0)
        sd = torch.where(high > low, (high - low) / 2, 1.0)
        scores = stats.norm.ppf(stats.rankdata(points, axis=0) / (len(points) + 1))
        correlation = np.nan_to_num(np.atleast_2d(np.corrcoef(scores.T)))
        # What sampling error alone can give is no dependence.
        correlation = np.where(np.abs(correlation).clip(max=1) < 0.07, 0, correlation)
        values, vectors = linalg.eigh(correlation)
        root = torch.from_numpy((vectors * np.sqrt(values.clip(1e-4))) @ vectors.T)
        return cls(transform, centre, sd[:, None] * root)

    def theta(self, v: Tensor) -> Tensor:
        points = (self.centre + v @ self.root.T).reshape(-1, v.shape[-1])
        return self.transform.inv(points).double().reshape(*v.shape[:-1], -1)

    def place(self, theta: Tensor) -> Tensor:
        """A θ that lies outside the prior's bounds has NaN, or a far place."""
        offsets = self.transform(theta).double() - self.centre
        return linalg.solve(self.root, offsets.nan_to_num(0, 1e30, -1e30).T).T.clamp(
            -FARTHEST, FARTHEST
        )
