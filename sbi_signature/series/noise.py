"""What may separate a measured series from the simulator's output."""

from typing import Any, NamedTuple

import numpy as np
import scipy.signal

from sbi_signature.series.batch import SeriesBatch
from sbi_signature.series.tables import match_names

# Unknown noise is log-uniform, from this share of a channel's spread up to twice it.
SMALLEST_SHARE, LARGEST_SHARE = 1e-3, 2.0
DRIFT_SIZES = np.array([1.0, 1.0, 0.6, 0.3, 0.1])  # Of the slowest cosines, from a constant up.


class NoiseShape(NamedTuple):
    """Unit-variance noise: an autoregression with `memory`, and a share of slow `drift`."""

    memory: float
    drift: float
    prior: float

    def covariance(self, steps: np.ndarray, length: int) -> np.ndarray:
        slow = _cosines(length)[steps]
        quick = self.memory ** np.abs(steps[:, None] - steps)
        return (1 - self.drift) * quick + self.drift * slow @ slow.T

    def sample(self, length: int, rng: np.random.Generator) -> np.ndarray:
        shocks = rng.normal(size=length)
        shocks[1:] *= np.sqrt(1 - self.memory**2)
        quick = scipy.signal.lfilter([1], [1, -self.memory], shocks)
        slow = _cosines(length) @ rng.normal(size=len(DRIFT_SIZES))
        return np.sqrt(1 - self.drift) * quick + np.sqrt(self.drift) * slow


# Half of the prior is on drift, since parameters can absorb a small one unseen.
SHAPES = (
    NoiseShape(0.0, 0.0, 0.25),
    NoiseShape(0.5, 0.0, 0.1),
    NoiseShape(0.8, 0.0, 0.1),
    NoiseShape(0.95, 0.0, 0.07),
    NoiseShape(0.0, 0.5, 0.18),
    NoiseShape(0.0, 0.9, 0.22),
    NoiseShape(0.0, 0.993, 0.08),
)


def _cosines(length: int) -> np.ndarray:
    waves = (
        np.cos(np.pi * np.linspace(0, 1, length)[:, None] * np.arange(len(DRIFT_SIZES)))
        * DRIFT_SIZES
    )
    return waves / np.sqrt(np.square(waves).sum(1).mean())


def check_noise(noise: Any) -> Any:
    """Return None, "auto", "infer", or standard deviations as an array or by name."""
    if noise is None or (isinstance(noise, str) and noise in ("auto", "infer")):
        return noise
    try:
        sd = np.array(list(noise.values()) if isinstance(noise, dict) else noise, np.float64)
    except (TypeError, ValueError):
        sd = np.array(np.nan)
    if (
        isinstance(noise, bool | str)
        or sd.ndim > 1
        or not sd.size
        or not (np.isfinite(sd) & (sd >= 0)).all()
    ):
        raise ValueError(
            'noise must be None, "auto", "infer", or a standard deviation from 0 up: '
            f"one number, or one for each channel. Got {noise!r}."
        )
    return dict(noise) if isinstance(noise, dict) else sd


def noise_per_channel(noise: Any, names: list[str] | None, num_channels: int) -> np.ndarray:
    if isinstance(noise, dict):
        if not names:
            raise ValueError(
                "noise is given by name, but the series have no names. Pass a list."
            )
        noise = np.array(list(noise.values()), float)[
            match_names(list(noise), names, "noise", "channel")
        ]
    if noise.size not in (1, num_channels):
        raise ValueError(
            f"noise has {noise.size} values, but the series have {num_channels} channel(s) "
            "of values. Pass one number, or one for each."
        )
    return np.broadcast_to(noise, num_channels)


def spread_of(series: SeriesBatch) -> np.ndarray:
    """How much each channel varies, for the size of unknown noise: `(d,)`."""
    spreads = []
    for channel in np.moveaxis(series.values[:500].astype(np.float64), 2, 0):
        seen = channel[~np.isnan(channel)]
        offsets = np.abs(seen - np.median(seen)) if len(seen) else np.zeros(1)
        spreads.append(np.quantile(offsets, 0.7) or offsets.mean() or 1.0)
    return np.array(spreads)


def add_known_noise(
    series: SeriesBatch, sd: np.ndarray, rng: np.random.Generator
) -> SeriesBatch:
    return SeriesBatch(series.values + sd * rng.normal(size=series.values.shape), series.times)


def add_unknown_noise(
    series: SeriesBatch, spread: np.ndarray, rng: np.random.Generator
) -> SeriesBatch:
    """Each channel of each run gets its own size and shape. Half scale with the signal."""
    values = series.values.astype(np.float64)
    for row, channel in np.ndindex(len(values), values.shape[2]):
        shape = SHAPES[rng.choice(len(SHAPES), p=[s.prior for s in SHAPES])]
        column = values[row, :, channel]
        # Runs are few, so they are spent on the sizes at which noise is plain to see.
        share = np.exp(rng.uniform(np.log(3 * SMALLEST_SHARE), np.log(LARGEST_SHARE / 3)))
        errors = spread[channel] * share * shape.sample(len(column), rng)
        size = np.sqrt(np.nansum(column**2) / len(column))
        if rng.random() < 0.5 and size > 0:
            column *= np.exp((errors / size).clip(-2, 2))
        else:
            column += errors
    return SeriesBatch(values, series.times)
