"""The region in which a calibration has lately spent its runs.

Far runs would set every scale of a fit, and spoil it where it matters. So it sees only
the runs in the region. They are chosen by theta alone, which leaves the likelihood as it is.
The fit knows nothing outside, so there its ratio falls off:

    log r(θ, x) = log r_inside(θ, x) - P (STEEPNESS max(d(θ) - 1, 0))² / 2

P counts the parameters, and d is the Mahalanobis distance from the centre of the recent
runs, scaled to be 1 at the region's edge.
"""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from sbi_signature.data.batch import SeriesBatch
from sbi_signature.models.basis import decorrelation
from sbi_signature.models.interface import RatioModel
from sbi_signature.parameters.maps import NormalScores
from sbi_signature.runtime.saving import saved

MIN_RUNS, RUNS_PER_PARAMETER = 40, 12  # The region grows until a fit has enough for its slopes.
RECENT_SHARE, MARGIN = 0.97, 1.1  # It holds nearly all recent runs, so even a faint mode's.
STEEPNESS = 8.0  # Of the fall outside: slow enough for later runs to move the region.
MAX_KEPT = 300  # Of its runs' theta, from which samplers start.


@saved("Region")
@dataclass(frozen=True)
class Region:
    """An ellipsoid: the z whose `distance` is at most 1."""

    scores: NormalScores
    centre: Tensor
    whitening: Tensor

    @classmethod
    def around(
        cls, recent: np.ndarray, valid: np.ndarray, prior_scores: NormalScores
    ) -> "Region":
        scores = prior_scores.near(recent, valid)
        z = scores.of_array(recent)
        # A whole number may be the same in all recent runs.
        floor = 0.05 * scores.of_array(valid).std(0) * (z.std(0) < 1e-9)
        whitening = decorrelation(z + floor * (-1.0) ** np.arange(len(z))[:, None])
        region = cls(scores, torch.tensor(z.mean(0)), torch.tensor(whitening))
        own, every = (
            region.distance(torch.from_numpy(theta)).numpy()
            for theta in (recent, np.unique(valid, axis=0))
        )
        count = min(max(MIN_RUNS, RUNS_PER_PARAMETER * z.shape[1]), len(every))
        radius = max(MARGIN * np.quantile(own, RECENT_SHARE), 1.001 * np.sort(every)[count - 1])
        return cls(scores, region.centre, region.whitening / radius)

    def widened(self, factor: float) -> "Region":
        return Region(self.scores, self.centre, self.whitening / factor)

    def distance(self, theta: Tensor) -> Tensor:
        return torch.linalg.vector_norm(
            (self.scores(theta) - self.centre) @ self.whitening, dim=-1
        )

    def holds(self, theta: np.ndarray) -> np.ndarray:
        return self.distance(torch.from_numpy(theta)).numpy() <= 1

    def log_gate(self, theta: Tensor) -> Tensor:
        return (
            -(STEEPNESS * (self.distance(theta) - 1).clamp(0)).square() * len(self.centre) / 2
        )


@saved("FocusedModel")
@dataclass(frozen=True)
class FocusedModel:
    """A model of the runs in a region, cut off softly outside. `theta` are some of theirs."""

    local_model: RatioModel
    region: Region
    theta: Tensor

    def encode(self, series: SeriesBatch) -> Tensor:
        return self.local_model.encode(series)

    def log_ratio(self, theta: Tensor, codes: Tensor) -> Tensor:
        return self.local_model.log_ratio(theta, codes) + self.region.log_gate(theta)

    def log_ratio_of_trials(self, theta: Tensor, codes: Tensor) -> Tensor:
        return self.local_model.log_ratio_of_trials(theta, codes) + self.region.log_gate(theta)
