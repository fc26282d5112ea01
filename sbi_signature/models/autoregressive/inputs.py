"""What the model of a value sees of the series before it.

The inputs are the last values of every channel, averages of their level and of the size of
their errors that fade at several rates, signatures of the recent past, functions of time and
of the season, the runs' mean curve, and this step's values of the channels that come earlier. A
value that is the same in every run is a known input: it is not scored, and every channel sees
it. A few values with no order in time are read as one step of as many channels, so that each
gets its own regression.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.signal
import torch
from scipy.ndimage import gaussian_filter1d
from torch import Tensor

from sbi_signature.data.batch import SeriesBatch
from sbi_signature.data.grid import choose_grid, on_grid
from sbi_signature.models.autoregressive.seasons import Seasons
from sbi_signature.models.autoregressive.signatures import recent_signatures
from sbi_signature.models.autoregressive.values import (
    ValueScale,
    carried_forward,
    delayed,
    lagged,
)
from sbi_signature.runtime.saving import saved

MIN_STEPS, MAX_CHANNELS = 12, 40  # A shorter series is read as a vector, if it is this small.
MAX_VALUES, BLOCK = 2000, 50  # A longer series is scored in evenly spread blocks of steps.
RATES, MEMORIES = (0.5, 0.8, 0.95), (0.3, 0.8)  # Of the averages, and of the signatures.
NUM_KNOTS = (3, 5, 9, 17)


class Steps(NamedTuple):
    """n series at S steps, as float32.

    Attributes:
        inputs: `(n, U, S)`.
        values: `(n, d, S)` on the model's scale, and `low` and `high` their intervals.
        is_scored: `(n, d, S)`, 1 or 0.
        log_jacobian: `(n, d, S)` from the model's scale to the data's own units.
    """

    inputs: Tensor
    values: Tensor
    low: Tensor
    high: Tensor
    is_scored: Tensor
    log_jacobian: Tensor

    def rows(self, rows: np.ndarray | slice) -> "Steps":
        return Steps(*(part[rows] for part in self))


class Group(NamedTuple):
    """Inputs `(n, S, k)` of one kind, and who may use them.

    Attributes:
        outputs: How many of the density's outputs, from the location on.
        is_context: Whether the network of features sees them.
        is_own: Whether input j serves only channel j, counted round the channels.
    """

    values: np.ndarray
    outputs: int
    is_context: bool = False
    is_own: bool = False


@saved("InputReader")
@dataclass(frozen=True)
class InputReader:
    """The first inputs are those of the scale's line, and the last are this step's values.

    Attributes:
        varies: `(T, d)` which values differ between the runs, and are new within a run.
        is_vector: Whether those are read as one step.
        grid: The runs' times, at which `curves` `(G, 3 d)` are given.
    """

    varies: np.ndarray
    is_vector: bool
    scale: ValueScale
    grid: np.ndarray
    curves: np.ndarray
    rates: tuple[float, ...] = RATES
    memories: tuple[float, ...] = MEMORIES
    num_knots: tuple[int, ...] = NUM_KNOTS
    max_values: int = MAX_VALUES
    block: int = BLOCK
    seasons: Seasons | None = None

    @classmethod
    def of(cls, series: SeriesBatch) -> "InputReader | None":
        """None if no value differs between the runs."""
        values, times = _packed(series)
        varies = np.fmax.reduce(values) > np.fmin.reduce(values)
        is_level = ~(np.fmax.reduce(values, 1) > np.fmin.reduce(values, 1)).any(0)
        varies[1:, is_level] &= varies[:-1, is_level].cumsum(0) == 0
        if not varies.any():
            return None
        is_shared = bool((times == times[0]).all())
        is_vector = is_shared and len(varies) < MIN_STEPS and varies.sum() <= MAX_CHANNELS
        few = SeriesBatch(values, times)[: max(40_000 // varies.size, 20)]
        if is_vector:
            few = SeriesBatch(values[:, None, varies], times[:, :1])
        steps, channels = few.values.shape[1:]
        is_absent = np.isnan(few.values).all((0, 1))
        scale = ValueScale.of(
            np.where(is_absent, 0, few.values), min(max(8 // channels, 2), 4, steps // 5)
        )
        grid = choose_grid(few)
        y = on_grid(scale(few.values), few.times, grid).values
        seasons, mean = Seasons.of(y - lagged(y, scale.num_lags) @ scale.line), y.mean(0)
        smooth = gaussian_filter1d(mean, 2, 0, mode="nearest")
        changes = mean - smooth, smooth - delayed(smooth[None], 1)[0]
        changes[1][0] = changes[1][min(1, len(grid) - 1)]
        curves = np.hstack([mean, *(one / (one.std(0) + 1e-9) for one in changes)])
        return cls(varies, is_vector, scale, grid, curves, seasons=seasons)

    @property
    def num_channels(self) -> int:
        return len(self.scale.unit)

    @property
    def steps(self) -> np.ndarray:
        """Those that are scored."""
        count = 1 if self.is_vector else len(self.varies)
        num_blocks = max(self.max_values // self.num_channels // self.block, 2)
        if count <= num_blocks * self.block:
            return np.arange(count)
        starts = np.linspace(0, count - self.block, num_blocks).astype(int)
        return (starts[:, None] + np.arange(self.block)).ravel()

    @property
    def scores_every_step(self) -> bool:
        return self.is_vector or len(self.steps) == len(self.varies)

    def __call__(self, series: SeriesBatch) -> Steps:
        size = max(100_000 // self.varies.size, 1)
        chunks = (self._laid_out(series[i : i + size]) for i in range(0, len(series), size))
        parts = [self.at(values, times, self.steps) for values, times in chunks]
        return Steps(*map(torch.cat, zip(*parts, strict=True)))

    def _laid_out(self, series: SeriesBatch) -> tuple[np.ndarray, np.ndarray]:
        values, times = _packed(series, len(self.varies))
        if self.is_vector:
            return values[:, None, self.varies], times[:, :1]
        return values, times

    def at(
        self, values: np.ndarray, times: np.ndarray, steps: np.ndarray, skipped: int = 0
    ) -> Steps:
        """Some rows of values `(n, T, d)`, before which `skipped` rows were cut off."""
        groups = self._groups(values, times, steps, skipped)
        inputs = np.concatenate([one.values.mT for one in groups], 1, dtype=np.float32)
        is_scored = ~np.isnan(values[:, steps])
        if not self.is_vector:
            is_scored &= self.varies[steps + skipped]
        is_scored[:, 1:] &= (np.diff(steps) == 1)[:, None]  # It starts the feedback afresh.
        own = np.nan_to_num(values[:, steps])
        if self.scale.has_intervals:
            low, high, log_jacobian = self.scale.intervals(own)
        else:
            low, high, log_jacobian = own[..., :0], own[..., :0], self.scale.log_slopes(own)
        parts = self.scale(own) * is_scored, low, high, is_scored, log_jacobian
        tables = inputs, *(part.mT for part in parts)
        return Steps(*(torch.from_numpy(np.ascontiguousarray(t, np.float32)) for t in tables))

    def uses(self) -> tuple[np.ndarray, np.ndarray]:
        """How many of a channel's outputs may use each input `(d, U)`, and the context."""
        channels = self.num_channels
        blank = np.zeros((1, 1, channels)), np.zeros((1, 1)), np.zeros(1, int)
        outputs, is_context = [], []
        for group in self._groups(*blank, 0):
            owners = np.arange(group.values.shape[2]) % channels
            may_use = (owners == np.arange(channels)[:, None]) | (not group.is_own)
            outputs.append(group.outputs * may_use)
            is_context += [group.is_context] * len(owners)
        is_known = np.zeros(channels, bool) if self.is_vector else ~self.varies.any(0)
        outputs[-1] *= np.tri(channels, k=-1, dtype=bool) | is_known
        return np.hstack(outputs), np.r_[is_context[:-channels], is_known].astype(bool)

    def _groups(
        self, values: np.ndarray, times: np.ndarray, steps: np.ndarray, skipped: int
    ) -> list[Group]:
        y = carried_forward(self.scale(values))
        lags = lagged(y, self.scale.num_lags)
        groups = [Group(lags[:, steps, :1], 5), Group(lags[:, steps, 1:], 1)]
        if self.is_vector:
            return [*groups, Group(y, 5)]
        groups += self._of_time(times[:, steps], steps + skipped) + self._of_past(
            values, y, lags, steps
        )
        groups += self._of_spacing(values, times, lags, steps)
        return [*groups, Group(y[:, steps], 2)]

    def _of_time(self, times: np.ndarray, steps: np.ndarray) -> list[Group]:
        stamps, is_shared = np.nan_to_num(times), (times == times[0]).all()
        stamps = stamps[:1] if is_shared else stamps
        clock = ((stamps - self.grid[0]) / np.ptp(self.grid))[..., None]
        tents = [(1 - abs(clock * (k - 1) - np.arange(k))).clip(0) for k in self.num_knots]
        start = 0 * clock + np.c_[steps == 0, steps == 1, 1 / (1 + steps)]
        curves = np.dstack([np.interp(stamps, self.grid, one) for one in self.curves.T])
        groups = [
            Group(3 * start, 5, is_context=True),
            Group(np.dstack([2 * clock - 1, 12 * clock * (clock - 1) + 2]), 2, is_context=True),
            Group(2 * np.dstack(tents[:2]), 2),
            Group(2 * np.dstack(tents[2:]), 1),
            Group(curves, 2, is_own=True),
        ]
        if self.seasons is not None:
            places = np.interp(stamps, self.grid, np.arange(len(self.grid)))
            groups.append(Group(2 * self.seasons(places), 2))
        shape = len(times), len(steps)
        return [
            one._replace(values=np.broadcast_to(one.values, (*shape, one.values.shape[2])))
            for one in groups
        ]

    def _of_past(
        self, values: np.ndarray, y: np.ndarray, lags: np.ndarray, steps: np.ndarray
    ) -> list[Group]:
        errors = np.where(np.isnan(values), 0, y - lags @ self.scale.line) / self.scale.unit
        errors[:, 0] = 0  # The first step has no line.
        raw = carried_forward(values)
        recent = [delayed(np.arcsinh(one), lag) for one in (errors, y) for lag in (1, 2)]
        levels = [_fading(y, rate) for rate in self.rates]
        # The map of an average is not the average of the map, and sums of counts need both.
        averages = [self.scale(_fading(raw, rate)) for rate in self.rates]
        for one in averages:
            one[:, 0] = 0
        sizes = [np.log(_fading(np.abs(errors), rate) + 0.2) for rate in (0.0, *self.rates)]
        sizes += [np.log(_fading(errors**2, rate) + 0.01) / 2 for rate in self.rates]
        signatures = [recent_signatures(np.arcsinh(y), rate, steps) for rate in self.memories]
        return [
            Group(np.dstack(signatures), 5, is_own=True),
            Group(np.dstack(recent)[:, steps], 2, is_context=True, is_own=True),
            Group(np.arcsinh(np.dstack(levels)[:, steps] / 3) * 3, 2, True, is_own=True),
            Group(np.dstack(averages)[:, steps], 1),
            Group(np.dstack(sizes)[:, steps], 2, is_context=True, is_own=True),
        ]

    def _of_spacing(
        self, values: np.ndarray, times: np.ndarray, lags: np.ndarray, steps: np.ndarray
    ) -> list[Group]:
        """The age of each channel's last value, and how far that value has faded."""
        stamps = np.where(np.isnan(values), np.nan, times[..., None] - self.grid[0])
        ages = times[..., None] - self.grid[0] - delayed(carried_forward(stamps), 1)
        ages = np.nan_to_num(ages / np.median(np.diff(self.grid)), nan=1)
        ages[:, 0] = 1
        ages, last = ages[:, steps], lags[:, steps, 1 : 1 + values.shape[2]]
        faded = [rate**ages / rate - 1 for rate in self.rates[:2]]
        return [
            Group(np.dstack([np.log(ages + 0.05) - np.log(1.05), *faded]), 2, True, True),
            Group(np.dstack([one * last for one in faded]), 1, is_own=True),
        ]


def _packed(series: SeriesBatch, length: int | None = None) -> tuple[np.ndarray, np.ndarray]:
    """With no empty rows before the end, so that a gap is a longer step."""
    is_empty = np.isnan(series.values).all(2)
    values, times = series.values.astype(np.float64), np.where(is_empty, np.nan, series.times)
    if is_empty.any():
        order = np.argsort(is_empty, 1, kind="stable")
        values = np.take_along_axis(values, order[..., None], 1)
        times = np.take_along_axis(times, order, 1)
    length = length or int((~is_empty).sum(1).max())
    lacking = ((0, 0), (0, max(length - values.shape[1], 0)))
    values = np.pad(values[:, :length], (*lacking, (0, 0)), constant_values=np.nan)
    return values, np.pad(times[:, :length], lacking, constant_values=np.nan)


def _fading(values: np.ndarray, rate: float) -> np.ndarray:
    """The exponentially weighted mean of all earlier steps."""
    sums = scipy.signal.lfilter([0, 1 - rate], [1, -rate], values, 1)
    return sums / (1 - rate ** np.arange(values.shape[1])).clip(1 - rate)[:, None]
