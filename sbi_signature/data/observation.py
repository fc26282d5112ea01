"""The measured values with their names and times, and one operation: take them from a run."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from sbi_signature.data.clock import Clock
from sbi_signature.data.dates import Times
from sbi_signature.data.periods import Periods
from sbi_signature.data.reading import Channel, Labelled, read
from sbi_signature.data.resampling import Lookup, Sampled, at_times, over_periods
from sbi_signature.data.roles import Vocabulary
from sbi_signature.data.table import Table
from sbi_signature.runtime.saving import saved

BY_POSITION = Clock("rows")
STAMPS_END_PERIODS = (
    " A plain stamp ends its period: if yours start theirs, give x_o periods, as to_period "
    "does."
)


class Taken(NamedTuple):
    """What a run gives a fit.

    Attributes:
        values: `(T, d)`, NaN where it gives nothing.
        is_invalid: `(d,)` whether a channel holds NaN or Inf in place of a value.
        num_after: The measured values that come after it has ended.
        is_padded: Whether it ended with rows of NaN.
        errors: `(d,)` of interpolating between its steps.
        is_rough: Whether it was interpolated through noise or jumps.
    """

    values: np.ndarray
    is_invalid: np.ndarray
    num_after: int = 0
    is_padded: bool = False
    errors: np.ndarray = np.zeros(1)
    is_rough: bool = False


@saved("Measurements")
@dataclass(frozen=True)
class Observation:
    """n independent trials of d channels, on the T times that any of them has.

    Attributes:
        values: `(n, T, d)`, NaN where nothing was measured.
        rows: `(n, T, d)` the row that each value had in the user's table, or -1.
        times: `(T,)` on the vocabulary's clock.
        positions: `(T,)` the step of a run that each time is laid on, unless that goes by time.
        num_rows: If runs are plain vectors, their length: the rows of the user's table.
        stamp_place: If the times are uneven, the channel that holds them in a fit's arrays.
        stamps: `(T,)` what that channel holds.
        units: By quantity, where they are stated.
    """

    vocabulary: Vocabulary
    channels: tuple[Channel, ...]
    values: np.ndarray
    rows: np.ndarray
    times: np.ndarray
    positions: np.ndarray | None = None
    num_rows: int = 0
    stamp_place: int | None = None
    stamps: np.ndarray | None = None
    periods: Periods | None = None
    units: dict[str, str] = field(default_factory=dict)

    @property
    def clock(self) -> Clock:
        return self.vocabulary.clock

    @property
    def is_measured(self) -> np.ndarray:
        return self.rows >= 0

    @property
    def wanted(self) -> np.ndarray:
        """`(T,)` where a run is read: at these times, or at these steps."""
        return self.times if self.positions is None else self.positions

    def read_run(self, run: Table, where: str) -> Labelled:
        clock = self.clock if self.positions is None else BY_POSITION
        return read([run], self.vocabulary, clock, where, is_run=True)

    def take(
        self, run: Table, where: str, is_padded: bool = False, is_strict: bool = True
    ) -> Taken:
        """With `is_padded`, NaN at the end of a run means that it had ended.

        Unless `is_strict`, a run may lack channels and start late, and gives NaN there.
        """
        if self.num_rows and run.array is not None:
            return self._take_vector(run.array, where)
        labelled = self.read_run(run, where)
        count = len(labelled.times)
        if is_padded:
            count = self._steps_with_values(run, labelled, where)
        values = np.full(self.values.shape[1:], np.nan)
        is_invalid, errors = np.zeros(len(self.channels), bool), np.zeros(len(self.channels))
        num_after, is_rough, lookups = 0, False, dict[bytes, Lookup]()
        for c, (channel, steps) in enumerate(zip(self.channels, self._steps, strict=True)):
            if not is_strict and channel.key not in labelled.places:
                continue
            times, series = self._series(labelled, channel, count, where)
            if channel.entry is not None:
                values[steps, c], is_invalid[c] = series[0], not np.isfinite(series[0])
                continue
            found = self._sample(c, times, series, lookups)
            if is_strict:
                self._check_span(c, found, where)
                _hold_last_value(found, series)
            values[steps, c], is_invalid[c] = found.values, found.is_invalid.any()
            errors[c], is_rough = found.error, is_rough or found.is_rough
            num_after += int(found.is_after.sum())
        was_padded = count < len(labelled.times)
        return Taken(values, is_invalid, num_after, was_padded, errors, is_rough)

    def arrange(self, other: Table) -> list[np.ndarray]:
        """Each trial of another observation, as a fit's array."""
        if other.array is not None and self.num_rows:
            return [self.stamped(self._take_vector(other.array, "x_o").values)]
        named = self.vocabulary.named(other, "x_o")
        given = self.vocabulary.roles_of(named, "x_o").times("x_o")
        clock, wanted = self.clock, self.times
        if given is None or not self._shares_time(given):
            clock, wanted = BY_POSITION, np.arange(len(wanted), dtype=float)
        labelled = read([named], self.vocabulary, clock, "x_o", is_run=False)
        last = labelled.times[(labelled.rows >= 0).any((0, 2))].max(initial=-np.inf)
        if last > wanted[-1] + (np.diff(wanted).min() / 2 if len(wanted) > 1 else 0):
            raise ValueError(
                "This x goes on after the observation that the fit was made for. Crop it, or "
                "fit again with it as x_o: the same runs will serve."
            )
        values = np.full((len(labelled.values), *self.values.shape[1:]), np.nan)
        lookup = Lookup.of(labelled.times, wanted)
        for c, (channel, steps) in enumerate(zip(self.channels, self._steps, strict=True)):
            places = self._places(labelled, channel, "x_o")
            if channel.entry is not None:
                values[:, steps, c] = labelled.values[:, :1, places[0]]
            elif channel.repeat < len(places):
                steps = steps[lookup.is_exact[steps]]
                series = labelled.values[..., places[channel.repeat]]
                values[:, steps, c] = series[:, lookup.rows[steps]]
        return list(self.stamped(values))

    def stamped(self, values: np.ndarray) -> np.ndarray:
        """`(..., T, d)` with the stamps among the channels, if the times are uneven."""
        if self.stamp_place is None or self.stamps is None:
            return values
        return np.insert(values, self.stamp_place, self.stamps, -1)

    @cached_property
    def _steps(self) -> list[np.ndarray]:
        """For each channel, those at which any trial has a value."""
        return [np.flatnonzero(one.any(1)) for one in self.is_measured.T]

    def _sample(
        self, c: int, times: np.ndarray, series: np.ndarray, lookups: dict[bytes, Lookup]
    ) -> Sampled:
        """A run's series as channel c measured it. Most channels share one of the `lookups`."""
        steps, periods = self._steps[c], self.periods
        if periods is not None and (way := periods.ways[c]):
            return over_periods(times, series, periods.bounds[:, steps, c], periods.closed, way)
        if (key := times.tobytes()) not in lookups:
            lookups[key] = Lookup.of(times, self.wanted)
        lookup = Lookup(*(part[steps] for part in lookups[key]))
        return at_times(times, series, self.wanted[steps], lookup)

    def _check_span(self, c: int, found: Sampled, where: str) -> None:
        """Refuse a run that cannot give what was measured, however long it lasts."""
        name = self.channels[c].name
        if found.is_before.any():
            hint = STAMPS_END_PERIODS if self.periods and self.periods.closed == "right" else ""
            raise ValueError(
                f"x_o starts before {where} does, in {name!r}. Use the same origin and unit of "
                f"time, crop x_o, or simulate its whole span.{hint}"
            )
        is_steady = np.isinf(self.wanted[self._steps[c]])
        if is_steady.any() and np.array_equal(is_steady, found.is_after):
            raise ValueError(
                f"x_o has a steady state of {name!r}, at the time inf, and {where} has none. "
                "Have the simulator return a row with that time."
            )

    def _shares_time(self, given: Times) -> bool:
        """Where the runs state no time, an observation at other times goes by position too."""
        if self.clock.unit == "rows" or given.is_numbers == self.clock.has_dates:
            return False
        counts = self.clock.count(given)
        counts = counts[~np.isnan(counts)]
        return self.positions is None or bool(len(counts) and np.isin(counts, self.times).all())

    def _places(self, labelled: Labelled, channel: Channel, where: str) -> list[int]:
        if channel.key not in labelled.places:
            raise ValueError(f"{where} lacks the channel {channel.name!r}.")
        ours, theirs = self.units.get(channel.quantity), labelled.units.get(channel.quantity)
        refuse_other_unit(repr(channel.name), ours, theirs, where)
        return labelled.places[channel.key]

    def _series(
        self, run: Labelled, channel: Channel, count: int, where: str
    ) -> tuple[np.ndarray, np.ndarray]:
        """Its times and values, in the first `count` steps. Repeats are dealt out in turn."""
        places = np.array(self._places(run, channel, where))
        numbers = (run.rows[0][:, places] >= 0).sum(1)
        steps = np.flatnonzero(numbers[:count])
        steps = steps if len(steps) else np.flatnonzero(numbers)
        if not len(steps):
            raise ValueError(f"{where} has no row with a time in {channel.name!r}.")
        return run.times[steps], run.values[0, steps, places[channel.repeat % numbers[steps]]]

    def _steps_with_values(self, run: Table, labelled: Labelled, where: str) -> int:
        """Up to the last in which any column has one, measured or not."""
        table = self.vocabulary.named(run, where)
        keys = table.pick((*self.vocabulary.time, *self.vocabulary.series))
        is_filled = np.zeros(table.num_rows, bool)
        for one in table.fields:
            if one.is_numeric and one.shape == is_filled.shape and one not in keys:
                is_filled |= ~np.isnan(one.numbers(where))
        rows = labelled.rows[0]
        has_value = ~np.isnan(labelled.values[0]) | (rows >= 0) & is_filled.take(
            rows, mode="clip"
        )
        return len(has_value) - int(has_value.any(1)[::-1].argmax())

    def _take_vector(self, vector: np.ndarray, where: str) -> Taken:
        if vector.size != self.num_rows or vector.size not in vector.shape:
            raise ValueError(
                f"{where} has shape {vector.shape}. Expected one value for each of the "
                f"{self.num_rows} rows of x_o, or a table with the same labels."
            )
        rows = self.rows.max(0)
        values = np.where(rows >= 0, vector.ravel()[rows].astype(np.float64), np.nan)
        return Taken(values, ((rows >= 0) & ~np.isfinite(values)).any(0))


def _hold_last_value(found: Sampled, series: np.ndarray) -> None:
    """A series needs two values, even if it ends before them. Its length still shows that."""
    if found.is_after.any() and (~found.is_after).sum() < 2:
        found.values[:2], found.is_invalid[:2] = series[-1], not np.isfinite(series[-1])


def refuse_other_unit(what: str, ours: str | None, theirs: str | None, where: str) -> None:
    if ours and theirs and ours != theirs:
        raise ValueError(
            f"The unit of {what} is {ours!r} in the observation and {theirs!r} in {where}. "
            "Convert one of them, or spell both units alike."
        )
