"""Lift a series to a short path in a static kernel's feature space."""

from dataclasses import dataclass

import numpy as np

from sbi_signature.data.grid import GridSeries, pool
from sbi_signature.models.ratio.nystrom import nystrom_projection, rbf
from sbi_signature.runtime import linalg
from sbi_signature.runtime.saving import saved


@saved("LiftSettings")
@dataclass(frozen=True)
class LiftSettings:
    """One path of the bank.

    Attributes:
        lag: The point at t is (x_t, ..., x_(t - lag)).
        bandwidth: Of the RBF static kernel, relative to the points' total variance.
        whitening: 0 keeps the points' shape; 1 magnifies changes to the size of levels.
        with_time: Whether time is one of the point's coordinates.
        num_segments: Straight pieces in the path.
        num_features: Dimension of the path.
    """

    lag: int
    bandwidth: float
    whitening: float
    with_time: bool
    num_segments: int
    num_features: int


@saved("Lift")
@dataclass(frozen=True)
class Lift:
    """The velocity, segment by segment, of the integral of the lifted delay embedding.

    Nyström features make the static kernel explicit. Averaging them over a few
    segments keeps the fine scale, at a cost that is linear in the number of steps.
    """

    settings: LiftSettings
    stride: int
    mean: np.ndarray
    rotation: np.ndarray
    centres: np.ndarray
    projection: np.ndarray

    @classmethod
    def fit(
        cls,
        sample: GridSeries,
        settings: LiftSettings,
        stride: int,
        rng: np.random.Generator,
    ) -> "Lift":
        points, weights = _embed(sample, settings, stride)
        points = points[weights > 0] if (weights > 0).sum() > 1 else np.vstack(list(points))
        covariance = np.atleast_2d(np.cov(points.T))
        variances, axes = linalg.eigh(covariance)
        gains = (variances.clip(0) + 1e-6) ** (-settings.whitening / 2)
        total = np.sum(variances * gains**2) + 1e-12
        rotation = axes * gains / np.sqrt(total * settings.bandwidth)
        mean = points.mean(0)
        centres = (rng.choice(points, 2 * settings.num_features) - mean) @ rotation
        projection = nystrom_projection(rbf(centres, centres), settings.num_features, 1e-7)
        return cls(settings, stride, mean, rotation, centres, projection)

    def __call__(self, series: GridSeries) -> np.ndarray:
        """`(N, segments, features)`."""
        points, weights = _embed(series, self.settings, self.stride)
        rotated = (points - self.mean).reshape(-1, points.shape[2]) @ self.rotation
        lifted = rbf(rotated, self.centres).reshape(*weights.shape, -1)
        lifted *= (weights / (weights.mean(1, keepdims=True) + 1e-12))[..., None]
        return pool(lifted, self.settings.num_segments) @ self.projection


def _embed(
    series: GridSeries, settings: LiftSettings, stride: int
) -> tuple[np.ndarray, np.ndarray]:
    points, weights = series.delays(settings.lag, stride)
    if settings.with_time:
        time = np.linspace(-(3**0.5), 3**0.5, weights.shape[1])
        points = np.dstack([points, np.broadcast_to(time, weights.shape)])
    return points, weights
