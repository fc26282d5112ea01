"""Describe each series once, in the forms that the bank's kernels compare."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from sbi_signature.data.batch import SeriesBatch
from sbi_signature.data.grid import GridSeries, choose_grid, on_grid
from sbi_signature.data.scaling import ChannelScaling
from sbi_signature.models.ratio import dynamics
from sbi_signature.models.ratio.lifts import Lift, LiftSettings
from sbi_signature.runtime import linalg
from sbi_signature.runtime.saving import saved
from sbi_signature.runtime.threads import run_tasks

Descriptions = dict[str, np.ndarray]
"""Keyed "<family>/<variant>". The family decides how two series are compared."""

MAX_JOINT_CHANNELS = 5  # Joint features grow with the square of the channels.
MAX_BAG_POINTS = 128  # The K2 kernel's cost is their square.
MIN_STRETCHED_STEPS = 240  # Shorter stretches would show little but chance.
STEPS_PER_CHUNK = 4000  # A chunk's lifted points stay in the cache.
# Coarse and fine, of levels and of changes: each suited some development task best.
LIFTS = {
    "signature/log, smooth": LiftSettings(1, 4.0, 0.0, True, 8, 24),
    "signature/linear, sharp": LiftSettings(1, 0.5, 0.5, True, 8, 32),
    "signature/log, changes": LiftSettings(1, 2.0, 1.0, False, 2, 48),
    "signature/linear, long": LiftSettings(3, 4.0, 0.5, False, 2, 48),
}


def _fit_scalings(series: SeriesBatch) -> dict[str, ChannelScaling]:
    return {
        "linear": ChannelScaling.fit(series.values, compress=False),
        "log": ChannelScaling.fit(series.values, compress=True),
    }


def describe_in_chunks(
    describe: Callable[[SeriesBatch], Descriptions], series: SeriesBatch
) -> Descriptions:
    """Bound the working memory, however many or long the series are."""
    size = max(STEPS_PER_CHUNK // series.values.shape[1], 1)
    chunks = run_tasks(
        lambda row: describe(series[row : row + size]), range(0, len(series), size)
    )
    return {name: np.concatenate([chunk[name] for chunk in chunks]) for name in chunks[0]}


@saved("PathDescriber")
@dataclass(frozen=True)
class PathDescriber:
    """SignatuRE's descriptions: lifted paths, and vectors of the series' dynamics."""

    scalings: dict[str, ChannelScaling]
    grid: np.ndarray
    principal_axes: dict[str, np.ndarray]
    lifts: dict[str, Lift]

    @classmethod
    def fit(cls, series: SeriesBatch, rng: np.random.Generator) -> "PathDescriber":
        describer = cls(_fit_scalings(series), choose_grid(series), {}, {})
        sample = series[: max(50_000 // len(describer.grid), 20)]
        for scale, gridded in describer._on_grid(sample).items():
            if gridded.values.shape[2] > MAX_JOINT_CHANNELS:
                covariance = np.cov(np.vstack(list(gridded.values)).T)
                variances, axes = linalg.eigh(covariance)
                axes = (axes / np.sqrt(variances[-1] + 1e-12))[:, -MAX_JOINT_CHANNELS:]
                describer.principal_axes[scale] = axes.copy()
            joint = describer._joint(gridded, scale)
            for name, settings in LIFTS.items():
                if name.startswith(f"signature/{scale}") and settings.lag + 2 <= len(
                    describer.grid
                ):
                    stride = describer._stride if settings.lag > 1 else 1
                    describer.lifts[name] = Lift.fit(joint, settings, stride, rng)
        return describer

    def __call__(self, series: SeriesBatch) -> Descriptions:
        out = {}
        for scale, gridded in self._on_grid(series).items():
            joint = self._joint(gridded, scale)
            for name, lift in self.lifts.items():
                if name.startswith(f"signature/{scale}"):
                    out[name] = lift(joint)
            out[f"values/{scale}"] = dynamics.aligned_values(gridded)
            out[f"variation/{scale}"] = dynamics.variation(gridded, 1)
            out[f"autoregression/{scale}"] = dynamics.autoregression(joint, 1)
            if joint is not gridded:
                out[f"moments/{scale}"] = dynamics.channel_moments(gridded)
            if scale == "linear":
                out["timing/all"] = dynamics.timing(gridded)
                out["variation/by quarter"] = dynamics.variation(joint, 4)
            if scale == "linear" and len(self.grid) >= MIN_STRETCHED_STEPS:
                out["stretches/all"] = dynamics.stretches(joint)
            if scale == "linear" and len(self.grid) > 20:
                out["autoregression/long"] = dynamics.autoregression(joint, 3, self._stride)
                out["spectrum/cepstrum"] = dynamics.cepstrum(joint)
                out["spectrum/cumulative"] = dynamics.cumulative_spectrum(joint)
        return out

    @property
    def _stride(self) -> int:
        """Long series are often finely sampled, so the longer lags reach further."""
        return max(len(self.grid) // 200, 1)

    def _on_grid(self, series: SeriesBatch) -> dict[str, GridSeries]:
        return {
            scale: on_grid(scaling(series.values), series.times, self.grid)
            for scale, scaling in self.scalings.items()
        }

    def _joint(self, series: GridSeries, scale: str) -> GridSeries:
        """At most a few channels, for descriptions that grow with their square."""
        if scale not in self.principal_axes:
            return series
        values = series.values @ self.principal_axes[scale]
        return GridSeries(values, np.broadcast_to(series.step_weights[..., None], values.shape))


@saved("BagDescriber")
@dataclass(frozen=True)
class BagDescriber:
    """K2RE's descriptions: each series' points, with their order erased."""

    scalings: dict[str, ChannelScaling]
    num_points: int

    @classmethod
    def fit(cls, series: SeriesBatch, rng: np.random.Generator) -> "BagDescriber":
        return cls(_fit_scalings(series), min(series.values.shape[1], MAX_BAG_POINTS))

    def __call__(self, series: SeriesBatch) -> Descriptions:
        shape = len(series), self.num_points, series.values.shape[2]
        bags = np.full(shape, np.nan)
        for bag, points in zip(bags, series.values, strict=True):
            points = points[~np.isnan(points).all(1)]
            points = points[np.lexsort(points.T[::-1])]
            count = min(len(points), self.num_points)
            bag[:count] = points[((np.arange(count) + 0.5) * len(points) / count).astype(int)]
        out = {}
        for scale, scaling in self.scalings.items():
            scaled = scaling(bags)
            seen = ~np.isnan(scaled)
            # Bridging a gap would use order, so it takes its channel's mean instead.
            mean = np.nansum(scaled, 1, keepdims=True) / seen.sum(1, keepdims=True).clip(1)
            out[f"k2/{scale}"] = np.where(~seen & seen.any(2, keepdims=True), mean, scaled)
        return out
