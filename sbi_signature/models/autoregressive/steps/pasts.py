"""What the model of a step sees of the series before it.

Values are mapped to a linear or a logarithmic scale, whichever a line through the last few
predicts better. The target is the error of that line. Its inputs are those values, and
averages of the level, of the size of the errors and of their squares that fade at three rates.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import scipy.signal
import torch
from torch import Tensor

from sbi_signature.data.batch import SeriesBatch
from sbi_signature.data.scaling import grains
from sbi_signature.models.curve.spaces import MIN_LOG_ADVANTAGE, Space
from sbi_signature.runtime import linalg
from sbi_signature.runtime.saving import saved

RATES = (0.5, 0.8, 0.95)
MAX_LAG, MAX_PAST_VALUES, NUM_RECENT = 4, 8, 2
MAX_VALUES = 500  # Of one series, that are scored. A longer one gives evenly spread steps.
STRAIGHT = 30.0  # In spreads: where a linear scale starts to bend.
BEND_GRAINS = 3.0
GRAIN_SHARE, FINEST = 0.4, 1e-2  # The least spread: of a lattice's step, or of the usual error.


class Pasts(NamedTuple):
    """For n series, at S steps. Weights are 0 for a value that is absent.

    Attributes:
        context: `(n, S, C)` bounded inputs.
        linear: `(n, S, L)` a constant, the whitened past values, and this step's targets.
        targets: `(n, S, d)`, with their least spreads `floors`.
    """

    context: Tensor
    linear: Tensor
    targets: Tensor
    floors: Tensor
    weights: Tensor


@saved("PastReader")
@dataclass(frozen=True)
class PastReader:
    """`space` and then `standard` map the values.

    Attributes:
        line: `(1 + lag d, d)` from a constant and the past values to the next.
        whitening: Of those same inputs.
        unit: `(d,)` the usual size of that line's errors.
        grain: `(d,)` the step between a channel's values, or 0 if they lie on no lattice.
        span: The first time, the length of a series and its usual step.
    """

    space: Space
    standard: Space
    lag: int
    line: np.ndarray
    whitening: np.ndarray
    unit: np.ndarray
    grain: np.ndarray
    span: np.ndarray
    stride: int = 1
    num_steps: int = 0

    def mapped(self, values: np.ndarray) -> np.ndarray:
        return self.standard(self.space(torch.from_numpy(values).double())).numpy()

    def log_slopes(self, values: np.ndarray) -> np.ndarray:
        x = torch.from_numpy(values).double()
        return (self.space.log_slope(x) + self.standard.log_slope(self.space(x))).numpy()

    def lags(self, held: np.ndarray) -> np.ndarray:
        """`(n, T, 1 + lag d)`. Zeros stand in for the past that the first steps lack."""
        padded, steps = np.pad(held, ((0, 0), (self.lag, 0), (0, 0))), held.shape[1]
        pasts = [padded[:, self.lag - k :][:, :steps] for k in range(1, self.lag + 1)]
        return np.dstack([np.ones(held.shape[:2]), *pasts])

    def __call__(self, series: SeriesBatch, steps: np.ndarray | None = None) -> Pasts:
        if steps is None:
            steps = np.arange(self.num_steps) * self.stride
            size = max(200_000 // series.values[0].size, 1)
            chunks = (
                self(series[row : row + size], steps) for row in range(0, len(series), size)
            )
            return Pasts(*map(torch.cat, zip(*chunks, strict=True)))
        values, times = _packed(series, int(steps[-1]) + 1)
        is_seen, mapped = ~np.isnan(values), self.mapped(values)
        held = _held(mapped, is_seen)
        lags = self.lags(held)
        errors = np.where(is_seen, held - lags @ self.line, 0) / self.unit
        later = errors * (np.arange(errors.shape[1]) > 0)[:, None]  # The first has no line.
        start, length, spacing = self.span
        clock = np.nan_to_num(2 * (times[:, steps] - start) / length - 1)
        gaps = np.nan_to_num(
            np.diff(times, prepend=times[:, :1] - spacing)[:, steps] / spacing, nan=1
        )
        recent = [_before(np.arcsinh(later), k) for k in range(1, NUM_RECENT + 1)]
        recent += [_before(np.arcsinh(held), k) for k in range(1, NUM_RECENT + 1)]
        recent += [np.log(np.abs(_before(later, 1)) + 0.2), 1.0 * _before(~is_seen, 1)]
        recent = [part[:, steps] for part in recent]
        for rate in RATES:
            level, size, square = (
                _fading(one, rate)[:, steps] for one in (held, np.abs(later), later**2)
            )
            recent += [np.arcsinh(level), np.log(size + 0.05), np.log(square + 0.01) / 2]
        timing = [
            clock,
            3 * clock**2 - 1,
            np.log(gaps + 0.05),
            0 * clock + 3 * (steps == 0),
            0 * clock + 2 / (1 + steps),
        ]
        floors = (
            GRAIN_SHARE
            * self.grain
            * np.exp(self.log_slopes(np.nan_to_num(values[:, steps])))
            / self.unit
        )
        parts = (
            np.dstack([*recent, *timing]),
            np.dstack([lags[:, steps] @ self.whitening, errors[:, steps, :-1]]),
            errors[:, steps],
            floors.clip(FINEST),
            is_seen[:, steps],
        )
        return Pasts(
            *(torch.from_numpy(np.ascontiguousarray(part, np.float32)) for part in parts)
        )


def _packed(series: SeriesBatch, length: int) -> tuple[np.ndarray, np.ndarray]:
    """With no empty rows before the end, so that a gap is a longer step."""
    is_empty = np.isnan(series.values).all(2)
    values, times = series.values.astype(np.float64), np.where(is_empty, np.nan, series.times)
    if is_empty.any():
        order = np.argsort(is_empty, 1, kind="stable")
        values = np.take_along_axis(values, order[..., None], 1)
        times = np.take_along_axis(times, order, 1)
    lacking = ((0, 0), (0, max(length - values.shape[1], 0)))
    return np.pad(values, (*lacking, (0, 0)), constant_values=np.nan), np.pad(
        times, lacking, constant_values=np.nan
    )


def _held(values: np.ndarray, is_seen: np.ndarray) -> np.ndarray:
    if is_seen.all():
        return values
    latest = np.maximum.accumulate(is_seen * np.arange(values.shape[1])[:, None], 1)
    return np.nan_to_num(np.take_along_axis(values, latest, 1))


def _before(values: np.ndarray, lag: int) -> np.ndarray:
    return np.pad(values, ((0, 0), (lag, 0), (0, 0)))[:, :-lag]


def _fading(values: np.ndarray, rate: float) -> np.ndarray:
    """The weighted mean of all earlier steps."""
    sums = scipy.signal.lfilter([0, 1 - rate], [1, -rate], values, 1)
    return sums / (1 - rate ** np.arange(values.shape[1])).clip(1 - rate)[:, None]


def fit_reader(series: SeriesBatch) -> PastReader:
    length, channels = series.values.shape[1:]
    few = series[: max(40_000 // (length * channels), 10)]
    values, times = _packed(few, 0)
    spacing = np.nanmedian(np.diff(times)) or 1.0
    span = np.array([np.nanmin(times), np.nanmax(times) - np.nanmin(times), spacing])
    lag, none = max(min(MAX_LAG, MAX_PAST_VALUES // channels, length // 5), 1), np.zeros(0)
    stride = -(-length * channels // MAX_VALUES)
    grain, bent = grains(values), Space.logarithmic(values)
    # A scale that bends within one step of a lattice would make a density of its lowest value.
    width = bent.width.maximum(torch.from_numpy(BEND_GRAINS * grain))
    spaces = Space.linear(values, STRAIGHT), replace(bent, width=width)

    def fitted(space: Space) -> tuple[PastReader, np.ndarray]:
        standard = Space.linear(space(torch.from_numpy(values)).numpy(), 1e6)
        reader = PastReader(
            space,
            standard,
            lag,
            none,
            none,
            none,
            grain,
            span,
            stride,
            -(-length // stride),
        )
        return _with_line(reader, values)

    plain, logarithmic = (fitted(space)[1] for space in spaces)
    is_plain = (logarithmic < plain + MIN_LOG_ADVANTAGE) | (np.nanmin(values, (0, 1)) < 0)
    return fitted(spaces[0].where(torch.from_numpy(is_plain), spaces[1]))[0]


def _with_line(reader: PastReader, values: np.ndarray) -> tuple[PastReader, np.ndarray]:
    """Also each channel's log density for a value, if each run had its own size of errors."""
    is_seen = ~np.isnan(values)
    held = _held(reader.mapped(values), is_seen)
    lags = reader.lags(held)
    # Wild steps would set the line, so each counts by the inverse of its size.
    trust = (
        is_seen.any(2)
        * (np.arange(held.shape[1]) > 0)
        / (1 + np.square(lags[..., 1:]).mean(2) / 4)
    )
    rows, targets = (np.vstack(list(one * np.sqrt(trust)[..., None])) for one in (lags, held))
    gram = rows.T @ rows / trust.sum() + 1e-8 * np.eye(rows.shape[1])
    line = linalg.solve(gram, rows.T @ targets / trust.sum())
    errors = np.abs(np.where(is_seen, held - lags @ line, 0))[:, 1:]
    sizes = errors.sum(1) / is_seen[:, 1:].sum(1).clip(1)
    unit = 1.25 * np.maximum(np.median(sizes, 0), 0.3 * sizes.mean(0)) + 1e-9
    slopes = np.where(is_seen, reader.log_slopes(values), 0).sum(1) / is_seen.sum(1).clip(1)
    scores = np.mean(slopes - np.log(sizes + 0.05 * unit), 0)
    whitening = linalg.inverse(linalg.cholesky(gram)).T
    return replace(reader, line=line, whitening=whitening, unit=unit), scores
