"""The measured values with their names and times, and one operation: take them from a run."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sbi_signature.data.arrays import name_rows
from sbi_signature.data.calendar import Calendar, count_in
from sbi_signature.data.frame import Frame
from sbi_signature.data.reading import RawSeries
from sbi_signature.data.resampling import Lookup, in_no_order, interpolate
from sbi_signature.runtime.saving import saved


@saved("Channel")
class Channel(NamedTuple):
    """One measured series.

    Attributes:
        quantity: The column that holds it, or in a long table the text that stands for one.
        labels: Its entry in each of the observation's `label_names`.
        repeat: Values that were measured at one time are dealt to channels 0, 1 and so on.
    """

    name: str
    quantity: str
    labels: tuple[str, ...] = ()
    repeat: int = 0


@saved("Vocabulary")
@dataclass(frozen=True)
class Vocabulary:
    """The names by which a series is found in a table, of the observation or of a run.

    Attributes:
        unit: One of the calendar's `UNITS`, or "rows" if the observation has no time.
        clocks: The columns of numbers that are time, the preferred first.
        label_names: The columns of text that tell series apart.
        orders: The names that the columns of a plain array may have, by their number.
        is_any_column: Whether a long table's one column of values may have any name.
    """

    unit: str
    clocks: tuple[str, ...]
    label_names: tuple[str, ...]
    orders: tuple[tuple[str, ...], ...]
    channels_first: bool
    is_any_column: bool = False

    def frame(self, series: RawSeries, where: str) -> Frame:
        frame = Frame.of(series, self.channels_first, where)
        titled = [(frame.title,)] if any(frame.title in order for order in self.orders) else []
        return frame.named(*titled, *self.orders)  # type: ignore[arg-type]

    def times(self, frame: Frame) -> np.ndarray | None:
        """Of each row, in this unit. None if the table does not keep time in that way."""
        if self.unit == "numbers":
            found = (name for name in self.clocks if name in frame.numbers | frame.spoiled)
            return next(map(frame.column, found), None)
        if self.unit == "rows" or frame.dates is None:
            return None
        return count_in(frame.dates, self.unit)

    def trials(self, frame: Frame, channels: Sequence[Channel]) -> list[np.ndarray]:
        """The rows of each. A marker that the runs carry too names series, and not trials."""
        marks = frame.text.get(frame.marker or "") if frame.marker is not None else None
        if marks is None or frame.marker in self.label_names or channels[0].quantity in marks:
            return [np.arange(len(frame))]
        return [np.flatnonzero(marks == mark) for mark in sorted(set(marks) - {"", "nan"})]

    def find(self, frame: Frame, channel: Channel) -> tuple[np.ndarray | None, str] | None:
        """The rows that hold a series, None for all, and its column. None if it is absent."""
        wanted, column = (
            dict(zip(self.label_names, channel.labels, strict=True)),
            channel.quantity,
        )
        if (
            column not in frame.numbers
            and column not in frame.spoiled
            and column not in frame.text
        ):
            naming = (n for n, text in frame.text.items() if n not in wanted and column in text)
            if (name := next(naming, None)) is None and not self.is_any_column:
                return None
            wanted |= {} if name is None else {name: column}
            column = frame.value_column(self.clocks)
        if not wanted:
            return None, column
        if not wanted.keys() <= frame.text.keys():
            return None
        rows = np.flatnonzero(
            np.all([frame.text[n] == label for n, label in wanted.items()], 0)
        )
        return (rows, column) if len(rows) else None


class Taken(NamedTuple):
    """What a run gives at the observation's times.

    Attributes:
        values: `(T, d)`, NaN where it gives nothing.
        is_invalid: `(T, d)`, where it holds NaN or Inf in place of a value.
        is_after: `(T, d)`, where it had already ended.
        errors: `(d,)` of interpolating between its steps.
        is_rough: Whether it was interpolated through noise or jumps.
    """

    values: np.ndarray
    is_invalid: np.ndarray
    is_after: np.ndarray
    errors: np.ndarray
    is_rough: bool


@saved("Observation")
@dataclass(frozen=True)
class Observation:
    """n independent trials of d channels, on the T times that any of them has.

    Attributes:
        values: `(n, T, d)`, NaN where nothing was measured.
        rows: `(n, T, d)` the row that each value had in the user's table, or -1.
        times: `(T,)` in the vocabulary's unit.
        positions: `(T,)` the row of a run that each time is laid on, unless that goes by time.
        num_rows: If runs are plain vectors, their length: the rows of the user's table.
        stamp_place: If the times are uneven, the channel that holds them in a fit's arrays.
        stamps: `(T,)` what that channel holds.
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

    @property
    def is_measured(self) -> np.ndarray:
        return self.rows >= 0

    def take(self, run: RawSeries, is_padded: bool = False, where: str = "the run") -> Taken:
        """With `is_padded`, NaN at the end of a series means that it had ended."""
        if self.num_rows and run.is_plain:
            return self._take_vector(run.values, where)
        frame = self.vocabulary.frame(run, where)
        times = self.vocabulary.times(frame)
        if self.positions is not None:
            return self._take(frame, _positions_of(frame, times), self.positions, is_padded)
        if times is None:
            raise ValueError(f"{where} does not keep time as x_o and the other runs do.")
        return self._take(frame, times, self.times, is_padded)

    def arrange(self, other: RawSeries) -> list[np.ndarray] | None:
        """Each trial of another observation as a fit's array. None if it is already one."""
        if other.is_plain and self.num_rows and other.values.shape == (self.num_rows,):
            return [self.stamped(self._take_vector(other.values, "x_o").values)]
        if other.is_plain:
            return None
        frame = self.vocabulary.frame(other, "x_o")
        return [
            self._arrange(frame[rows]) for rows in self.vocabulary.trials(frame, self.channels)
        ]

    def _arrange(self, frame: Frame) -> np.ndarray:
        times, wanted = self.vocabulary.times(frame), self.times
        if times is None or (self.positions is not None and not np.isin(times, wanted).all()):
            times, wanted = _positions_of(frame, times), np.arange(len(wanted), dtype=float)
        if np.nanmax(times) > wanted[-1] + np.diff(wanted).min() / 2:
            raise ValueError(
                "This x goes on after the observation that the fit was made for. Crop it, or "
                "fit again with it as x_o: the same runs will serve."
            )
        return self.stamped(
            self._take(frame, times, wanted, True, may_interpolate=False).values
        )

    def stamped(self, values: np.ndarray) -> np.ndarray:
        """`(..., T, d)` with the stamps among the channels, if the times are uneven."""
        if self.stamp_place is None or self.stamps is None:
            return values
        return np.insert(values, self.stamp_place, self.stamps, -1)

    def _take_vector(self, vector: np.ndarray, where: str) -> Taken:
        if vector.size != self.num_rows or vector.size not in vector.shape:
            raise ValueError(
                f"{where} has shape {vector.shape}. Expected one value for each of the "
                f"{self.num_rows} rows of x_o, or a table with the same labels."
            )
        rows = self.rows.max(0)
        values = np.where(rows >= 0, vector.ravel()[rows], np.nan)
        never, errors = np.zeros(rows.shape, bool), np.zeros(rows.shape[1])
        return Taken(values, (rows >= 0) & ~np.isfinite(values), never, errors, False)

    def _take(
        self,
        frame: Frame,
        times: np.ndarray,
        wanted: np.ndarray,
        is_padded: bool,
        may_interpolate: bool = True,
    ) -> Taken:
        measured = np.asarray(self.is_measured.any(0))
        values, errors = np.full(measured.shape, np.nan), np.zeros(len(self.channels))
        is_invalid, is_after = np.zeros((2, *measured.shape), bool)
        is_rough, shared = False, None
        for c, channel in enumerate(self.channels):
            if (found := self.vocabulary.find(frame, channel)) is None:
                raise ValueError(f"{frame.where} lacks the channel {channel.name!r}.")
            column = frame.column(found[1])
            if found[0] is not None or shared is None:
                rows = self._timed_rows(frame, times, found[0], is_padded)
                lookup = Lookup.of(times[rows], wanted)
                shared = (rows, lookup) if found[0] is None else shared
            else:
                rows, lookup = shared
            own, series = times[rows], column[rows]
            is_wanted = measured[:, c] & ~lookup.is_after
            if may_interpolate and (is_wanted & lookup.is_before).any():
                raise ValueError(
                    f"x_o starts before {frame.where} does, in {channel.name!r}. Use the same "
                    "origin and unit of time, crop x_o, or simulate its whole span."
                )
            is_exact = is_wanted & (lookup.number > 0)
            values[is_exact, c] = series[lookup.first[is_exact]]
            for step in np.flatnonzero(is_exact & (lookup.number > 1)):
                same = series[lookup.first[step] :][: lookup.number[step]]
                values[step, c] = same[in_no_order(same)[channel.repeat % len(same)]]
            is_invalid[:, c] = is_exact & ~np.isfinite(values[:, c])
            is_after[:, c] = measured[:, c] & lookup.is_after
            between, known = is_wanted & ~is_exact, np.isfinite(series)
            if may_interpolate and between.any():
                sides = lookup.first[:, None] + [-1, 0]
                is_invalid[:, c] |= between & ~known[sides.clip(0, len(rows) - 1)].all(1)
                if known.any():
                    guess = interpolate(own[known], series[known], wanted[between])
                    # Noise cannot be interpolated, so a few absent steps stay gaps.
                    if not guess.is_rough or between.sum() > is_exact.sum():
                        values[between, c], errors[c] = guess.values, guess.error
                        is_rough |= guess.is_rough
            if may_interpolate and is_after[:, c].any() and is_wanted.sum() < 2:
                # A series needs two values. Its length still shows that it had ended.
                values[np.flatnonzero(measured[:, c])[:2], c] = series[-1]
                is_invalid[np.flatnonzero(measured[:, c])[:2], c] = not known[-1]
        return Taken(values, is_invalid, is_after, errors, is_rough)

    def _timed_rows(
        self, frame: Frame, times: np.ndarray, rows: np.ndarray | None, is_padded: bool
    ) -> np.ndarray:
        """The rows of a series in the order of time, without any padding."""
        rows = np.arange(len(times)) if rows is None else rows
        has_time = ~np.isnan(times[rows])
        if is_padded or not has_time.all():
            columns = [
                frame.numbers[n] for n in frame.columns if n not in self.vocabulary.clocks
            ]
            has_value = ~np.isnan(np.array(columns).reshape(-1, len(times))[:, rows]).all(0)
            if (has_value & ~has_time).any():
                raise ValueError(
                    f"The time of {frame.where} is missing in row(s) "
                    f"{name_rows(has_value & ~has_time)}. Give each value a time."
                )
            last = times[rows][has_value].max(initial=-np.inf) if is_padded else np.inf
            rows = rows[times[rows] <= last] if last > -np.inf else rows[has_time]
        if not len(rows):
            raise ValueError(f"{frame.where} has no row with a time.")
        return rows[np.argsort(times[rows], kind="stable")]


def _positions_of(frame: Frame, times: np.ndarray | None) -> np.ndarray:
    """Each row's step from 0, for a table that is matched by position."""
    if times is None and frame.dates is not None:
        calendar = Calendar.of([np.unique(frame.dates, axis=1)])
        times = calendar.steps(frame.dates)
        if calendar.is_regular:
            return times.round()  # Absent dates are gaps.
    if times is None:
        return np.arange(len(frame), dtype=float)
    return np.where(np.isnan(times), np.nan, np.unique(times, return_inverse=True)[1])
