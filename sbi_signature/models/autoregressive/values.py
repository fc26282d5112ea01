"""The scale on which a channel is modelled, and the interval that each value stands for.

A channel is mapped by y = asinh((x - anchor) / width), standardised. A large width is the
linear scale, and a small one is the logarithm. The width is the one under which a linear
autoregression gives the runs the highest density. A count stands for the interval between its
neighbours' midpoints. A bound that many values lie on, such as no rain, stands for all that is
beyond it.
"""

from dataclasses import dataclass, replace

import numpy as np
import torch

from sbi_signature.data.scaling import grains
from sbi_signature.models.curve.spaces import MIN_LOG_ADVANTAGE, Space
from sbi_signature.runtime import linalg
from sbi_signature.runtime.saving import saved

FINEST_ERROR = 1e-3  # Of a channel's spread. Below it float32 would round the errors away.
MIN_SHARE_AT_BOUND = 0.01
BEYOND = 1e6  # Stands for infinity.


@saved("ValueScale")
@dataclass(frozen=True)
class ValueScale:
    """Maps values `(..., d)`.

    Attributes:
        grain: `(d,)` the step between a channel's values, or 0 if they are continuous.
        bounds: `(2, d)` the lowest and the highest value where many lie on it, or else
            infinite.
        line: `(1 + lags d, d)` the linear autoregression of y, from `lagged`.
        unit: `(d,)` the usual size of its errors.
    """

    space: Space
    mean: np.ndarray
    sd: np.ndarray
    grain: np.ndarray
    bounds: np.ndarray
    line: np.ndarray
    unit: np.ndarray

    @classmethod
    def of(cls, values: np.ndarray, num_lags: int) -> "ValueScale":
        """From runs `(N, T, d)`, with NaN for a gap."""
        grain, linear = grains(values), Space.linear(values)
        bounds, logarithmic = _bounds(values, grain), Space.logarithmic(values)
        narrow = logarithmic.width.maximum(torch.from_numpy(grain))
        middle = narrow.maximum(torch.from_numpy(np.nanquantile(np.abs(values), 0.4, (0, 1))))
        best, score = linear, _fitted(linear, values, grain, bounds, num_lags)[1]
        score[np.nanmin(values, (0, 1)) < 0] = np.inf
        for width in (middle, narrow):
            space = replace(logarithmic, width=width)
            other = _fitted(space, values, grain, bounds, num_lags)[1] - MIN_LOG_ADVANTAGE
            best, score = best.where(torch.from_numpy(score >= other), space), score.clip(other)
        return _fitted(best, values, grain, bounds, num_lags)[0]

    def __call__(self, values: np.ndarray) -> np.ndarray:
        anchor, width, gain = (part.numpy() for part in vars(self.space).values())
        return (np.arcsinh((values - anchor) / width) * gain - self.mean) / self.sd

    def inverse(self, y: np.ndarray) -> np.ndarray:
        """The value whose interval holds y."""
        values = self.space.inverse(torch.from_numpy(y * self.sd + self.mean)).numpy()
        origin, grain = self.bounds[2], np.where(self.grain > 0, self.grain, np.nan)
        rounded = origin + ((values - origin) / grain).round() * grain
        return np.where(self.grain > 0, rounded, values).clip(*self.bounds[:2])

    @property
    def num_lags(self) -> int:
        return (len(self.line) - 1) // len(self.unit)

    @property
    def has_intervals(self) -> bool:
        return bool((self.grain > 0).any() or np.isfinite(self.bounds[:2]).any())

    def log_slopes(self, values: np.ndarray) -> np.ndarray:
        return self.space.log_slope(torch.from_numpy(values)).numpy() - np.log(self.sd)

    def intervals(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each value's ends in y, and what turns the log of their mass into the value's own.

        That is a probability for a count or a bound, and otherwise a density. Where float32
        could not resolve an interval, a wider one stands in for it.
        """
        low, high = self(values - self.grain / 2), self(values + self.grain / 2)
        own = np.where(self.grain > 0, high - low, np.exp(self.log_slopes(values)))
        width, centre = np.maximum(high - low, self.unit / 100), (low + high) / 2
        is_lowest, is_highest = values <= self.bounds[0], values >= self.bounds[1]
        correction = np.where(is_lowest | is_highest, 0, np.log(own / width))
        low = np.where(is_lowest, -BEYOND, centre - width / 2)
        return low, np.where(is_highest, BEYOND, centre + width / 2), correction


def carried_forward(values: np.ndarray) -> np.ndarray:
    """`(n, T, d)` with each gap holding the last value before it, or else 0."""
    is_seen = ~np.isnan(values)
    if is_seen.all():
        return values
    latest = np.maximum.accumulate(is_seen * np.arange(values.shape[1])[:, None], 1)
    return np.nan_to_num(np.take_along_axis(values, latest, 1))


def delayed(values: np.ndarray, lag: int) -> np.ndarray:
    """Along axis 1. Zeros stand in for the past that the first steps lack."""
    found = np.zeros_like(values)
    found[:, lag:] = values[:, : max(values.shape[1] - lag, 0)]
    return found


def lagged(y: np.ndarray, num_lags: int) -> np.ndarray:
    """A constant, and the values of the last steps: `(n, T, 1 + lags d)`."""
    pasts = [delayed(y, lag) for lag in range(1, num_lags + 1)]
    return np.concatenate([np.ones_like(y[..., :1]), *pasts], 2)


def _bounds(values: np.ndarray, grain: np.ndarray) -> np.ndarray:
    """The two bounds, and below them the lowest value, from which a lattice is counted."""
    ends = np.stack([np.nanmin(values, (0, 1)), np.nanmax(values, (0, 1))])
    counts = (values == ends[:, None, None]).sum((1, 2))
    is_common = counts > np.maximum(MIN_SHARE_AT_BOUND * (~np.isnan(values)).sum((0, 1)), 4)
    is_common[0] |= (grain > 0) & (ends[0] == 0)
    return np.r_[np.where(is_common, ends, [[-np.inf], [np.inf]]), ends[:1]]


def _fitted(
    space: Space, values: np.ndarray, grain: np.ndarray, bounds: np.ndarray, num_lags: int
) -> tuple[ValueScale, np.ndarray]:
    """Also each channel's log density for a value, if each run had its own size of errors."""
    mapped, is_seen = space(torch.from_numpy(values)).numpy(), ~np.isnan(values)
    standard = Space.linear(mapped, 1.0)
    mean, sd = standard.anchor.numpy(), standard.width.numpy()
    y = carried_forward((mapped - mean) / sd)
    lags = lagged(y, num_lags)
    # Wild steps would set the line, so each counts by the inverse of its size.
    trust = is_seen.any(2) / (1 + np.square(lags).mean(2) / 4)
    trust[:, 0] *= 1e-3
    weighted = (lags * trust[..., None]).reshape(-1, lags.shape[2]).T / trust.sum()
    gram = weighted @ lags.reshape(-1, lags.shape[2]) + 1e-8 * np.eye(lags.shape[2])
    line = linalg.solve(gram, weighted @ y.reshape(-1, y.shape[2]))
    counts, errors = is_seen.sum(1).clip(1), np.where(is_seen, y - lags @ line, 0)
    sizes = np.abs(errors).sum(1) / counts
    unit = 1.25 * np.maximum(np.median(sizes, 0), 0.3 * sizes.mean(0)) + FINEST_ERROR
    scale = ValueScale(space, mean, sd, grain, bounds, line, unit)
    slopes = np.where(is_seen, scale.log_slopes(values), 0).sum(1) / counts
    # What all runs share, such as a small start, is no error of the model that follows.
    sizes = np.abs((errors - np.median(errors, 0)) * is_seen).sum(1) / counts
    return scale, np.mean(slopes - np.log(sizes + 0.05 * unit), 0)
