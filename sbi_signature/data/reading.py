"""Read a table into one labelled, masked array. Every row with a value has a cell in it."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from sbi_signature.data.arrays import name_rows
from sbi_signature.data.clock import Clock, regular_step
from sbi_signature.data.names import find
from sbi_signature.data.roles import Roles, Vocabulary
from sbi_signature.data.table import Column, Table
from sbi_signature.runtime.saving import saved


@saved("Channel")
class Channel(NamedTuple):
    """One series, or one entry of a value that is no series.

    Attributes:
        quantity: The column that holds it, or in a long table the text that stands for one.
        labels: Its entry in each of the columns of labels.
        repeat: Values that stand at one time are dealt to channels 0, 1 and so on.
        entry: Its place in a value that is no series, which is laid on the first step.
    """

    name: str
    quantity: str
    labels: tuple[str, ...] = ()
    repeat: int = 0
    entry: int | None = None

    @property
    def key(self) -> tuple[str, tuple[str, ...], int | None]:
        """What the repeats of a series share, in any table."""
        return self.quantity, self.labels, self.entry


@dataclass(frozen=True)
class Labelled:
    """n trials of d channels, on the T times that any row has.

    Attributes:
        values: `(n, T, d)`, NaN where there is none.
        rows: `(n, T, d)` the row of the table that each cell has, or -1.
        times: `(T,)` rising, on the clock that it was read by.
        units: By quantity, where the table states one.
    """

    values: np.ndarray
    rows: np.ndarray
    times: np.ndarray
    channels: tuple[Channel, ...]
    units: dict[str, str]

    @cached_property
    def places(self) -> dict[tuple[str, tuple[str, ...], int | None], list[int]]:
        """The channels that hold each series, one for each repeat."""
        found: dict[tuple[str, tuple[str, ...], int | None], list[int]] = {}
        for place, channel in enumerate(self.channels):
            found.setdefault(channel.key, []).append(place)
        return found


class _Cells(NamedTuple):
    """The rows of one channel in one table, each with its trial, time and value."""

    trials: np.ndarray
    times: np.ndarray
    values: np.ndarray
    rows: np.ndarray


def read(
    tables: Sequence[Table], vocabulary: Vocabulary, clock: Clock, where: str, is_run: bool
) -> Labelled:
    """One run, or the trials of an observation.

    In a run NaN is a value, which may fail it. In an observation it is a gap, with no cell.
    """
    cells: dict[Channel, list[_Cells]] = {}
    every, units, num_trials = [], {}, 0
    for table in tables:
        table = vocabulary.named(table, where)
        roles = vocabulary.roles_of(table, where)
        values = {name: one.numbers(where) for name, one in roles.values.items()}
        count = _common_length(roles, where) if values else table.num_rows
        has_value = ~np.isnan([np.full(count, np.nan), *values.values()]).all(axis=0)
        has_value = np.asarray(has_value)
        trials = _trials(() if is_run else roles.trial, has_value, where) + num_trials
        labels, owners = _groups(roles.labels, count, vocabulary)
        times = _times(roles, clock, owners + len(labels) * trials, has_value, where)
        every.append(times[~np.isnan(times)] if values else np.zeros(0))
        for group, words in enumerate(labels if values else ()):
            own = np.flatnonzero((owners == group) & ~np.isnan(times) & (trials >= num_trials))
            for name, column in values.items():
                rows = own if is_run else own[~np.isnan(column[own])]
                key = (name, words) if roles.variable is None else (words[-1], words[:-1])
                found = _Cells(trials[rows], times[rows], column[rows], rows)
                cells.setdefault(Channel("", *key), []).append(found)
                units[key[0]] = roles.values[name].unit
        for name, one in roles.constants.items():
            units[name] = one.unit
            for entry, found in enumerate(_entries(one, vocabulary.constants[name], trials)):
                cells.setdefault(Channel("", name, entry=entry), []).append(found)
        num_trials = int(trials.max(initial=num_trials)) + 1
    times = np.unique(np.concatenate(every))
    return _filled(cells, times if len(times) else np.zeros(1), num_trials, units)


def _common_length(roles: Roles, where: str) -> int:
    columns = [*roles.time, *roles.labels, *roles.values.values()]
    if len(shapes := {one.shape for one in columns}) > 1 or len(columns[0].shape) != 1:
        raise ValueError(
            f"The columns {[one.name for one in columns][:8]} of {where} have the shapes "
            f"{sorted(shapes)}. Expected all of shape (T,): give each channel a column."
        )
    return columns[0].shape[0]


def _groups(
    columns: Sequence[Column], count: int, vocabulary: Vocabulary
) -> tuple[list[tuple[str, ...]], np.ndarray]:
    """The distinct rows of these labels, in their known spelling, and the group of each row."""
    if not columns:
        return [()], np.zeros(count, int)
    spelled, known = [], set(vocabulary.words + vocabulary.quantities)
    for column in columns:
        words, places = np.unique(column.words, return_inverse=True)
        spelled.append(np.array([find(w, known) or w.strip() for w in words.tolist()])[places])
    labels, owners = np.unique(np.stack(spelled, 1), axis=0, return_inverse=True)
    return list(map(tuple, labels.tolist())), owners.ravel()


def _trials(columns: Sequence[Column], has_value: np.ndarray, where: str) -> np.ndarray:
    """Each row's trial from 0, or -1 for an empty row."""
    trials = _groups(columns, len(has_value), Vocabulary())[1]
    for column in columns:
        is_blank = np.char.strip(column.words) == ""
        _refuse_blanks(column, is_blank & has_value, where, "trial")
        trials = np.where(is_blank, -1, trials)
    return np.unique(np.r_[-1, trials], return_inverse=True)[1][1:] - 1


def _times(
    roles: Roles, clock: Clock, series: np.ndarray, has_value: np.ndarray, where: str
) -> np.ndarray:
    """Each row's time. On a clock of rows, that is its step from 0."""
    given = roles.times(where)
    if clock.unit != "rows" and (given is None or given.is_numbers == clock.has_dates):
        raise ValueError(f"{where} does not keep time as x_o and the other runs do.")
    if given is None:
        order = np.argsort(series, kind="stable")
        ranks = np.arange(len(order)) - np.searchsorted(series[order], series[order])
        return ranks[np.argsort(order)].astype(float)
    own = clock if clock.unit != "rows" or given.is_numbers else Clock.of(given)
    times = own.count(given)
    if np.isnan(times).all() and own.unit == "months":
        raise ValueError(f"The dates of {where} are not whole months apart, as the others are.")
    _refuse_blanks(roles.time[0], np.isnan(times) & has_value, where, "time")
    if clock.unit != "rows":
        return times
    distinct = np.unique(times[~np.isnan(times)])
    if not given.is_numbers and (step := regular_step([distinct])):
        return ((times - distinct[0]) / step).round()  # Absent dates are gaps.
    return np.where(np.isnan(times), np.nan, np.searchsorted(distinct, times))


def _refuse_blanks(column: Column, rows: np.ndarray, where: str, role: str) -> None:
    if rows.any():
        raise ValueError(
            f"{where} has no {role} in row(s) {name_rows(rows)}, where {column.label} is "
            f"missing beside a value. Give each value its {role}, or drop those rows."
        )


def _entries(column: Column, size: int, trials: np.ndarray) -> list[_Cells]:
    """Of a value that is no series. A table may hold a single number in all rows of a trial."""
    values = np.atleast_1d(column.numbers("the table"))
    if size == 1 and values.shape == trials.shape:
        rows = np.flatnonzero(~np.isnan(values)) if np.isfinite(values).any() else np.arange(1)
        pairs, first = np.unique(np.c_[trials, values][rows], axis=0, return_index=True)
        if len(pairs) == len(set(trials[rows])):
            rows = rows[first]
            return [_Cells(trials[rows], np.full(len(rows), -np.inf), values[rows], rows)]
    if values.shape != (size,):
        raise ValueError(
            f"{column.name!r} has shape {column.shape}, where a run has {size} value(s) and no "
            "series. For several trials, pass a list with a dict for each."
        )
    first_step = np.array([-np.inf])
    return [_Cells(trials[:1], first_step, values[[k]], np.array([k])) for k in range(size)]


def _filled(
    cells: dict[Channel, list[_Cells]], grid: np.ndarray, num_trials: int, units: dict[str, str]
) -> Labelled:
    """A series that has k values at one time becomes k channels."""
    channels, parts = [], []
    for channel, found in cells.items():
        trials, times, values, rows = map(np.concatenate, zip(*found, strict=True))
        places = trials * len(grid) + np.searchsorted(grid, times)
        repeats = np.zeros(len(places), int)
        if (np.diff(places) <= 0).any():
            order = np.lexsort([_scrambled(values), places])
            places, values, rows = places[order], values[order], rows[order]
            repeats = np.arange(len(places)) - np.searchsorted(places, places)
        for repeat in range(repeats.max(initial=0) + 1):
            channels.append(channel._replace(repeat=repeat))
            parts.append([one[repeats == repeat] for one in (places, values, rows)])
    shape = num_trials * len(grid), len(channels)
    values, rows = np.full(shape, np.nan), np.full(shape, -1)
    for c, (places, own_values, own_rows) in enumerate(parts):
        values[places, c], rows[places, c] = own_values, own_rows
    values, rows = (one.reshape(num_trials, len(grid), len(channels)) for one in (values, rows))
    return Labelled(values, rows, grid, tuple(channels), units)


def _scrambled(values: np.ndarray) -> np.ndarray:
    """Keys that order replicates neither by their rows nor by which is larger."""
    with np.errstate(over="ignore"):
        return values.astype(np.float32).view(np.uint32) * np.uint32(2_654_435_761)
