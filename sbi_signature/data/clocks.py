"""Find the time that an observation and a run have in common, if they have one."""

from typing import NamedTuple

import numpy as np

from sbi_signature.data.calendar import UNITS, count_in
from sbi_signature.data.frame import CLOCK_NAMES, Frame


class Clock(NamedTuple):
    """The observation's time: its unit, and the columns of numbers that are no channels.

    Attributes:
        is_shared: Whether the run keeps time in the same way.
        is_given: Whether `time_channel` named it.
    """

    unit: str
    names: tuple[str, ...]
    is_shared: bool
    is_given: bool = False


def common_clock(x_o: Frame, run: Frame, time_channel: str | None) -> Clock:
    """`time_channel` is the name of a column of numbers, if the user gave one."""
    if time_channel is not None:
        ours = [time_channel] if time_channel in x_o.numbers else _clocks(x_o, run)
        if not ours:
            raise ValueError(f"time_channel is {time_channel!r}, but x_o has no such column.")
        return Clock("numbers", tuple(dict.fromkeys([time_channel, *ours])), True, True)
    ours, theirs = _clocks(x_o, run), _clocks(run, x_o)
    # A column that is a channel of the run is one of x_o too, even if it happens to rise.
    ours = [name for name in ours if name in theirs or name not in run.numbers]
    ours += [name for name in theirs if name in x_o.numbers | x_o.spoiled and name not in ours]
    names = tuple(
        sorted(dict.fromkeys(ours + theirs), key=lambda n: not (n in ours and n in theirs))
    )
    _refuse_unread_time(x_o, run, bool(ours))
    if x_o.dates is not None and run.dates is not None:
        return Clock(_date_unit(x_o.dates, run.dates), names, True)
    if ours and (theirs or x_o.dates is None):
        return Clock("numbers", names, bool(theirs))
    if x_o.dates is not None:
        return Clock(_date_unit(x_o.dates, x_o.dates), names, False)
    return Clock("rows", names, False)


def _clocks(frame: Frame, other: Frame) -> list[str]:
    """The columns of numbers that may be its time, the likeliest first."""
    found = []
    for word in CLOCK_NAMES if len(frame.numbers | frame.spoiled) > 1 else ():
        for name in (name for name in frame.columns if name.strip().lower() == word):
            column, theirs = frame.numbers[name], other.numbers.get(name)
            column = column[~np.isnan(column)]
            rises = (np.diff(column) >= 0).all() and len(np.unique(column)) > 1
            # Rows may come in any order, if the other side lacks this channel or has its times.
            is_grid = other.index == name or (
                len(frame.columns) > len(other.columns) and not other.is_named
                if theirs is None
                else np.isin(theirs[~np.isnan(theirs)], column).all()
            )
            if rises or frame.text or is_grid or (theirs is None and other.index):
                found.append(name)
    found += [name for name in (frame.index, other.index) if name and name in frame.numbers]
    return list(dict.fromkeys(found))


def _date_unit(ours: np.ndarray, theirs: np.ndarray) -> str:
    """Months if both are monthly. Otherwise the clock on which more of the dates agree."""
    ours, theirs = (np.unique(one[:, ~np.isnan(one[0])], axis=1) for one in (ours, theirs))
    if all(
        one.shape[1] > 1 and (np.diff(count_in(one, "months")) > 0).all()
        for one in (ours, theirs)
    ):
        return "months"
    agreeing = [
        np.isin(count_in(ours, unit), count_in(theirs, unit)).sum() for unit in UNITS[1:3]
    ]
    is_daily = not (np.diff(ours[1]) % 86_400).any() and (np.diff(ours[1]) > 0).all()
    return UNITS[1] if agreeing[0] + is_daily > agreeing[1] else UNITS[2]


def _refuse_unread_time(x_o: Frame, run: Frame, has_clock: bool) -> None:
    """A time that went unread would let the series slide to the run's start."""
    if x_o.dates is not None or has_clock:
        return
    for name, column in (
        x_o.text | x_o.spoiled | (x_o.numbers if run.dates is not None else {})
    ).items():
        word = name.strip().lower()
        is_time = word in ("date", run.date_name.lower() or "date") and name not in run.numbers
        if is_time or (word in CLOCK_NAMES and name not in x_o.numbers):
            raise ValueError(
                f"Column {name!r} of x_o seems to be its time, but entries such as "
                f"{str(column[0])!r} and {str(column[-1])!r} cannot all be read as dates or "
                "numbers. Write dates as 2024-01-31, or parse them yourself."
            )
