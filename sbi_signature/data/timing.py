"""Refuse a match in which the values could slide along the run, since a time was misread."""

from typing import NoReturn

import numpy as np
import pandas as pd

from sbi_signature.data.clock import Clock
from sbi_signature.data.dates import Times
from sbi_signature.data.guessing import Guess
from sbi_signature.data.keys import has_whole_numbers, is_sorted, known, rises
from sbi_signature.data.names import folded, listed
from sbi_signature.data.observation import refuse_other_unit
from sbi_signature.data.reading import Labelled
from sbi_signature.data.resampling import Lookup
from sbi_signature.data.roles import (
    TIME_NAMES,
    UNITS,
    has_dates,
    is_time_word,
    refuse_other_dates,
)
from sbi_signature.data.sides import RUN, is_unnamed
from sbi_signature.data.table import Column

HOURS = frozenset(map(str, range(25)))
# Spreadsheets count days from this one. Numbers within ten years of the runs' may be such.
SERIAL_ZERO, SERIAL_REACH = np.datetime64("1899-12-30"), 3650


def check_time(guess: Guess, x_o: Labelled, run: Labelled) -> None:
    sides = guess.sides
    ours, theirs = guess.ours.times("x_o"), guess.theirs.times(RUN)
    if ours and theirs and guess.shares_time:
        refuse_other_unit("time", guess.ours.time[0].unit, guess.theirs.time[0].unit, RUN)
        _check_zones(guess.words.clock, ours, theirs)
        if theirs.ends is not None:
            _check_periods_of_run(x_o, run)
    if ours and ours.is_numbers and not guess.shares_time and guess.words.clock.unit != "rows":
        _check_numbers_against_run(guess, x_o.times, theirs)
    if "time" in sides.options.columns:
        return
    refuse_other_dates(sides.x_o, guess.ours, guess.words, "x_o")
    refuse_other_dates(sides.run, guess.theirs, guess.words, RUN)
    _check_named_times(guess)
    if ours and theirs and guess.shares_time and ours.are_days and not theirs.are_days:
        _check_hours(guess)
    if not ours:
        _check_spare_columns(guess, is_as_long=len(x_o.times) == len(run.times))
        _check_parts_of_dates(guess)
        _check_even_runs(guess)
    if not (ours or theirs) and sides.runs_differ:
        _check_times_among_values(guess)


def _check_zones(clock: Clock, ours: Times, theirs: Times) -> None:
    """A side with no zone is taken to be in UTC only if more of its times then agree."""
    zoned = [one for one in (ours, theirs) if one.utc is not None]
    if clock.unit != "seconds" or len(zoned) != 1:
        return
    is_utc = np.array_equal(zoned[0].local, np.asarray(zoned[0].utc), equal_nan=True)
    local = Clock("local seconds", clock.origin)
    if not is_utc and clock.num_agreeing(ours, theirs) == local.num_agreeing(ours, theirs):
        raise ValueError(
            "Only one of x_o and the runs has a time zone, so it is unclear which clock the "
            "other's times are on. Give it its zone, as with tz_localize."
        )


def _check_periods_of_run(x_o: Labelled, run: Labelled) -> None:
    """A value that covers a period cannot be interpolated."""
    if Lookup.of(run.times, x_o.times).is_between.any():
        raise ValueError(
            "The times of the runs are periods, and some times of x_o lie inside them. Give "
            "x_o the same periods, as with to_period."
        )


def _check_numbers_against_run(guess: Guess, times: np.ndarray, dates: Times | None) -> None:
    """x_o has numbers as its time, and would go by position, though the run may have one."""
    ours = guess.ours.time[0]
    if dates is not None and dates.local.dtype.kind == "M":
        serials = (dates.local - SERIAL_ZERO) / np.timedelta64(1, "D")
        is_near = np.abs(times - np.nanmedian(serials)) < SERIAL_REACH
        if is_near.all() and times[0] != np.nanmin(serials):
            _refuse_unread(ours)
    for one in guess.theirs.unused(guess.sides.run):
        is_named = one.name is None or is_time_word(one.name)
        if not (is_named and rises(steps := known(one), strictly=True)):
            continue
        if len(steps) != len(times) or not np.allclose(steps, times):
            names = [ours.name, one.name or "time"]
            raise ValueError(
                f"The runs state no time, but {one.label} could be one, and differs from "
                f"{ours.label} of x_o. If it is, give both the same name, or pass "
                f"{guess.sides.options.with_columns(time=list(dict.fromkeys(names)))}. If the "
                f"rows match by position, pass {guess.sides.options.with_columns(time=[])}."
            )


def _check_named_times(guess: Guess) -> None:
    """A column that is named like the runs' time must have been read as that."""
    ours, theirs = guess.ours.time[:1], guess.theirs.time[:1]
    names = {"date", *(folded(one.name) for one in theirs)}
    if not ours:
        unused = guess.ours.unused(guess.sides.x_o)
        unread = [one for one in unused if folded(one.name) in {*names, *TIME_NAMES}]
    elif theirs and has_dates(theirs[0]) and not has_dates(ours[0]):
        unread = [c for c in (*ours, *guess.spare) if folded(c.name) in names - {*TIME_NAMES}]
    else:
        unread = []
    for one in (one for one in unread if one.name and one.shape):
        _refuse_unread(one)


def _refuse_unread(time: Column) -> NoReturn:
    if time.is_empty:
        raise ValueError(f"Column {time.name!r} of x_o is empty. Fill it in, or drop it.")
    raise ValueError(
        f"Column {time.name!r} of x_o seems to be its time, but entries such as "
        f"{str(time.words[0])!r} and {str(time.words[-1])!r} cannot be read as the runs' "
        "times are. Write dates as 2024-01-31, and parse durations with pandas.to_timedelta. "
        "For a spreadsheet's serial dates, use pandas.to_datetime(column, unit='D', "
        "origin='1899-12-30')."
    )


def _check_hours(guess: Guess) -> None:
    """x_o has only days, where the runs have times of day, so it is read at midnight."""
    for one in (one for one in guess.spare if one.shape):
        are_hours = len(one.entries) > 1 and one.entries <= HOURS and not one.is_index
        are_durations = isinstance(one.values, Times) and one.values.local.dtype.kind == "m"
        is_named = folded(one.name) in ("time", "hour", "hours")
        if one.name and (is_named or are_durations or (are_hours and one in guess.unexplained)):
            raise ValueError(
                f"Column {one.name!r} of x_o, with entries such as {str(one.words[0])!r}, "
                "seems to be its time of day. Write that as 09:30, or add it to the dates. If "
                "the values are those of midnight, drop it."
            )


def _check_spare_columns(guess: Guess, is_as_long: bool) -> None:
    """x_o states no time, and would be laid on the first steps of a run."""
    options, stated = guess.sides.options, _stated_steps(guess)
    if is_as_long and stated is None and not guess.theirs.time:
        return
    columns = [one for one in guess.spare if one.shape]
    for one in sorted(columns, key=lambda column: column.is_index):
        if one.is_numeric:
            series = _by_series(one, guess.ours.labels).values()
            could_be_time = any(_could_be_time(x, one, stated, is_as_long) for x in series)
        else:
            could_be_time = one in guess.unexplained and _text_could_be_time(one, is_as_long)
        if could_be_time:
            raise ValueError(
                f"x_o states no time, but {one.label}, which holds "
                f"{listed(one.words[:3].tolist())} and so on, could be one. If it is, "
                f"{options.advice('time', one)}, and have the simulator return its times too. "
                f"If it marks trials, {options.advice('trial', one)}. If x_o holds the first "
                f"steps of a run, pass {options.with_columns(time=[])}."
            )


def _check_parts_of_dates(guess: Guess) -> None:
    """Columns such as "year" and "month" may show that the rows are not in the runs' order."""
    numbers = [one for one in guess.spare if one.is_numeric and one.shape]
    named = {folded(one.name).removesuffix("s"): one for one in numbers}
    parts = [named[unit] for unit in reversed(UNITS) if unit in named]
    if not (parts and guess.theirs.time):
        return
    by_part = [_by_series(one, (*guess.ours.labels, *guess.ours.trial)) for one in parts]
    for series in by_part[0]:
        dates = pd.MultiIndex.from_arrays([one[series] for one in by_part]).dropna()
        if dates.is_unique and not dates.is_monotonic_increasing:
            raise ValueError(
                "x_o states no time, and its rows are not in the order of "
                f"{listed(one.name for one in parts)}. Give it the runs' kind of time, as "
                "pandas.to_datetime makes dates from their parts. If the rows do match by "
                f"position, pass {guess.sides.options.with_columns(time=[])}."
            )


def _stated_steps(guess: Guess) -> np.ndarray | None:
    """The numbers that the run has as its time, or else as an index with no name."""
    index = guess.sides.run.names.get(None)
    numbers = [one for one in (*guess.theirs.time, index) if one and one.is_numeric]
    return pd.unique(known(numbers[0])) if numbers else None


def _could_be_time(
    values: np.ndarray, column: Column, stated: np.ndarray | None, is_as_long: bool
) -> bool:
    """Whether they are ordered or among the run's times, and not simply its first steps."""
    steps = np.flatnonzero(~np.isnan(values))
    values = values[steps]
    if np.array_equal(values, steps if stated is None else stated.take(steps, mode="clip")):
        return False
    if column.is_index or is_unnamed(column):  # pandas' own numbers of the rows, perhaps.
        numbers = known(column)
        counts_rows = numbers[0] in (0, 1) and (np.diff(numbers) == 1).all()
        if counts_rows or (is_as_long and column.is_index and has_whole_numbers(column)):
            return False
    is_distinct = len(set(values)) == len(values) > 2
    is_shuffled = is_distinct and stated is not None and np.isin(values, stated).all()
    return bool(is_shuffled) or is_sorted(values, strictly=is_as_long)


def _text_could_be_time(column: Column, is_as_long: bool) -> bool:
    """Such as "day 3". In a shorter `x_o`, any text that varies might place its rows."""
    if not is_as_long:
        return len(column.entries) > 1
    is_distinct = len(column.entries) == len(column.words)
    return is_distinct and all(any(map(str.isdigit, word)) for word in column.entries)


def _check_even_runs(guess: Guess) -> None:
    """Position means nothing if each run has its own times, as a solver's steps are."""
    if not guess.theirs.time or guess.sides.is_vector:
        return
    name = guess.theirs.time[0].name
    first, *others = (np.unique(known(run.names[name])) for run in guess.sides.runs)
    steps = [np.diff(one[: len(first)]) for one in others]
    if not all(np.allclose(one, np.diff(first)[: len(one)], 1e-3, 0) for one in steps):
        raise ValueError(
            f"x_o states no time, and {guess.theirs.time[0].label} differs from run to run. "
            "Give x_o its times, or have the simulator return just those. If the rows do "
            f"match by position, pass {guess.sides.options.with_columns(time=[])}."
        )


def _check_times_among_values(guess: Guess) -> None:
    """Neither side states a time, but a column that was taken for values may be one."""
    options = guess.sides.options
    if len(guess.theirs.values) < 2:
        return
    for name, theirs in guess.theirs.values.items():
        ours = guess.ours.values.get(name)
        if ours is None or options.names("values"):
            continue
        runs = [known(run.names[theirs.name]) for run in guess.sides.runs]
        if _is_other_grid(ours, theirs, guess) or _are_own_steps(name, known(ours), runs):
            raise ValueError(
                f"Column {name!r} looks like time, and differs between x_o and the runs, whose "
                "rows would be matched by position. If it is time, "
                f"{options.advice('time', ours)}. If it is a channel, pass "
                f"{options.with_columns(time=[])}."
            )


def _is_other_grid(ours: Column, theirs: Column, guess: Guess) -> bool:
    """Whether all runs have one grid in it, and `x_o` has a grid that is not its start."""
    if len(theirs.entries) < 3 or not guess.sides.is_fixed(theirs):
        return False
    step = np.median(np.diff(np.unique(known(theirs))))
    grids = _by_series(theirs, guess.theirs.series)
    for label, measured in _by_series(ours, guess.ours.series).items():
        grid = grids.get(label, measured)
        count = min(len(measured), len(grid))
        if not (np.abs(measured[:count] - grid[:count]) > step / 4).any():
            continue
        are_sorted = is_sorted(measured[~np.isnan(measured)]) and is_sorted(grid)
        if are_sorted or ours.entries <= theirs.entries:
            return True
    return False


def _are_own_steps(name: str, ours: np.ndarray, runs: list[np.ndarray]) -> bool:
    """Whether each run crosses one span in a number of steps of its own, as a solver does."""
    if not all(rises(one, strictly=True) for one in (ours, *runs)):
        return False
    are_prefixes = all(np.array_equal(one, runs[0][: len(one)]) for one in runs)
    has_one_span = len({(one[0], one[-1]) for one in runs}) == 1
    return len(set(map(len, runs))) > 1 and not are_prefixes and (has_one_span or name == "t")


def _by_series(column: Column, labels: tuple[Column, ...]) -> dict[tuple[str, ...], np.ndarray]:
    found: dict[tuple[str, ...], list[float]] = {}
    for value, *words in zip(column.numbers("x_o"), *(c.words for c in labels), strict=False):
        found.setdefault(tuple(map(folded, words)), []).append(value)
    return {label: np.array(values) for label, values in found.items()}
