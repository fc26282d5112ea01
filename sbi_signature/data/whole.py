"""What a fit sees of each run if there is no observation: all of it."""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from sbi_signature.data.arrays import EVENTS, name_rows, pad_series
from sbi_signature.data.calendar import Calendar
from sbi_signature.data.dates import Times
from sbi_signature.data.format import SeriesFormat
from sbi_signature.data.names import find
from sbi_signature.data.observation import Taken
from sbi_signature.data.roles import Options, Vocabulary, has_dates
from sbi_signature.data.table import Table
from sbi_signature.data.verdicts import UNREADABLE, Fault, Verdict, fault_of
from sbi_signature.runtime.warning import warn_user

NUM_TRIED = 20  # Of the first runs, to find one that shows the shape of a series.


@dataclass(frozen=True, eq=False)
class WholeRuns:
    """The first runs settle the `format`. One that cannot be read is refused in its turn.

    Attributes:
        shape: Of the first run that had values, as it was given. Empty until there is one.
    """

    options: Options
    format: SeriesFormat
    shape: tuple[int, ...] = ()

    @classmethod
    def of(cls, options: Options) -> "WholeRuns":
        if options.aggregate:
            raise ValueError(
                "aggregate needs an observation, whose periods it fills. Pass x_o."
            )
        plain = options.time_channel, options.allow_missing, options.channels_first
        return cls(options, SeriesFormat(*plain, columns=options.columns))

    @property
    def width(self) -> int:
        return self.shape[1] if len(self.shape) > 1 else 1

    def learned(self, tables: list[Table]) -> "WholeRuns":
        """The names come from the first table, and the calendar from the first batch."""
        tables = [one for one in tables if one.has_data]
        named = next((one for one in tables if one.is_named), None)
        if not tables or (self.shape and (self.format.names or named is None)):
            return self
        layout = self.format if self.shape else _with_calendar(self.format, tables)
        layout = _with_names(layout, named)
        return replace(self, format=layout, shape=self.shape or _first_shape(layout, tables))

    def reads_like(self, other: object) -> bool:
        return other is self

    def take(self, table: Table, where: str) -> Verdict:
        if table.array is not None and table.array.shape == (0,):
            raise ValueError(f"{where} is empty. {EVENTS}")
        if not table.has_data and table.size <= 1:
            return Fault.EMPTY
        taken = self.format.read_whole(table, where, is_run=True)[0][0]
        length, width = taken.values.shape
        if self.format.is_single and length > 1:
            raise ValueError(f"{where} is a series, but the earlier runs were single numbers.")
        if self.shape and width != self.width and table.size > 1 and table.has_data:
            raise ValueError(
                f"{where} has {width} channel(s), but the earlier simulations have "
                f"{self.width}. Give all the same channels; if they are shaped (channels, "
                "steps), pass channels_first=True."
            )
        count = self.format.observed_steps(taken.values).sum() if table.size > 1 else 1
        return (
            fault_of(taken, count, self.format.min_steps, self.options.allow_missing) or taken
        )

    def check_batch(self, tables: list[Table], verdicts: list[Verdict]) -> None:
        """What only shows in several runs, or is named by their rows."""
        arrays = [one.array for one in tables if one.array is not None and one.has_data]
        is_short = np.array([one is Fault.SHORT for one in verdicts])
        if _look_like_events(arrays):
            if is_short.any():
                rows = name_rows(is_short)
                raise ValueError(f"x has fewer than 2 values in row(s) {rows}. {EVENTS}")
            warn_user(f"The series only rise, and differ in length. {EVENTS}")
        axis = -1 if self.format.channels_first else 0
        steps = max((one.shape[axis] for one in arrays if one.ndim), default=2)
        if steps < 2 and is_short.all() and len(tables) > 1:
            raise ValueError(
                f"x holds series of one step (shape {(len(tables), *arrays[0].shape)}). "
                "Expected (N, T) or (N, T, d) with T >= 2, or (N, 1) for single numbers. For "
                "(N, d, T), pass channels_first=True."
            )
        if arrays and self.width > max(steps, 10) and not self.format.channels_first:
            warn_user(
                f"x is read as {steps} steps (axis 1) of {self.width} channels (axis 2). If "
                "axis 1 holds the channels, pass channels_first=True."
            )
        if self.format.time_channel is not None and any(isinstance(v, Taken) for v in verdicts):
            self.format.check_stamps(self.arrays(verdicts), "x")

    def arrays(self, verdicts: list[Verdict]) -> np.ndarray:
        """`(N, T, d)`, with NaN for a failed run."""
        blank = np.full((0, self.width), np.nan, np.float32)
        return pad_series([v.values if isinstance(v, Taken) else blank for v in verdicts], "x")


def _with_calendar(layout: SeriesFormat, tables: list[Table]) -> SeriesFormat:
    timed = []
    for one in tables:
        with suppress(*UNREADABLE):
            if one.array is None and (times := _times_of(one, layout)):
                timed.append(times)
    if not timed:
        return replace(layout, is_single=all(map(_has_no_series, tables)))
    calendar = Calendar.of([one for one in timed if one.is_numbers == timed[0].is_numbers])
    if calendar.is_regular and layout.time_channel is None:
        return replace(layout, calendar=calendar)
    return replace(layout, calendar=replace(calendar, is_regular=False), time_channel=0)


def _times_of(table: Table, layout: SeriesFormat) -> Times | None:
    """None if it has none, or if `time_channel` puts a column of numbers in their place."""
    table, channel = Vocabulary().named(table, "x"), layout.time_channel
    words = layout.vocabulary(table)
    roles, stamps = words.roles_of(table, "x"), None
    if isinstance(channel, str):
        stamps = table.get(channel)
    elif channel is not None and len(words.quantities) > 1:
        stamps = table.fields[channel % len(table.fields)]
    is_replaced = stamps is not None and not has_dates(stamps) and stamps not in roles.time
    return None if is_replaced else roles.times("x")


def _has_no_series(table: Table) -> bool:
    if table.array is None:
        return not any(one.shape for one in table.columns)
    return table.array.shape in ((), (1,))


def _with_names(layout: SeriesFormat, named: Table | None) -> SeriesFormat:
    """And with the place of a `time_channel` that was given by name."""
    if named is not None and not layout.names:
        with suppress(*UNREADABLE):
            layout = replace(layout, names=layout.read_whole(named, "x", is_run=True)[1])
    channel, names = layout.time_channel, layout.names or ()
    if not isinstance(channel, str):
        return layout
    if (name := find(channel, names)) is None:
        raise ValueError(
            f"time_channel={channel!r}, but x has the columns {layout.names}. Name one, or "
            "give its index."
        )
    return replace(layout, time_channel=names.index(name))


def _first_shape(layout: SeriesFormat, tables: list[Table]) -> tuple[int, ...]:
    # A single number may be a code for an error, so it is tried last.
    for one in sorted(tables[:NUM_TRIED], key=lambda table: table.size == 1):
        with suppress(*UNREADABLE):
            shape = layout.read_whole(one, "x", is_run=True)[0][0].values.shape
            return shape[:1] if one.array is not None and one.array.ndim < 2 else shape
    return ()


def _look_like_events(series: list[np.ndarray]) -> bool:
    """One channel that only rises, in series whose lengths differ widely."""
    lengths = np.array([one.size for one in series])
    if not series or lengths.std() <= 0.2 * lengths.mean():
        return False
    return all(
        one.ndim and one.size == len(one) and (np.diff(one.ravel()) > 0).all() for one in series
    )
