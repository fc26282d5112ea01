"""Read a table into one labelled, masked array. Every row with a value has a cell in it."""

from collections.abc import Iterator, Sequence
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

Key = tuple[str, tuple[str, ...], int | None]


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
    def key(self) -> Key:
        """What the repeats of a series share, in any table."""
        return self.quantity, self.labels, self.entry


@dataclass(frozen=True)
class Labelled:
    """n trials of d channels, on the T times that any row has.

    Attributes:
        values: `(n, T, d)`, NaN where there is none.
        rows: `(n, T, d)` the row of the table that each cell has, or -1.
        is_stated: `(T, d)` whether a channel has a row at that time, if only with a gap.
        times: `(T,)` rising, on the clock that it was read by.
        units: By quantity, where the table states one.
    """

    values: np.ndarray
    rows: np.ndarray
    is_stated: np.ndarray
    times: np.ndarray
    channels: tuple[Channel, ...]
    units: dict[str, str]

    @cached_property
    def places(self) -> dict[Key, list[int]]:
        """The channels that hold each series, one for each repeat."""
        found: dict[Key, list[int]] = {}
        for place, channel in enumerate(self.channels):
            found.setdefault(channel.key, []).append(place)
        return found

    @cached_property
    def is_series(self) -> np.ndarray:
        return np.array([one.entry is None for one in self.channels], bool)

    def select(self, places: list[int]) -> "Labelled":
        """Only these channels."""
        values, rows, is_stated = (
            a[..., places] for a in (self.values, self.rows, self.is_stated)
        )
        channels = tuple(self.channels[c] for c in places)
        return Labelled(values, rows, is_stated, self.times, channels, self.units)


class _Cells(NamedTuple):
    """The rows of one channel in one table, each with its trial, time and value."""

    trials: np.ndarray
    times: np.ndarray
    values: np.ndarray
    rows: np.ndarray

    def subset(self, chosen: np.ndarray) -> "_Cells":
        return _Cells(*(part[chosen] for part in self))


def read(
    tables: Sequence[Table], vocabulary: Vocabulary, clock: Clock, where: str, is_run: bool
) -> Labelled:
    """One run, or the trials of an observation.

    In a run NaN is a value, which may fail it. In an observation it is a gap, with no cell.
    """
    cells: dict[Channel, list[_Cells]] = {}
    units, num_trials = {}, 0
    for table in tables:
        table = vocabulary.named(table, where)
        roles = vocabulary.roles_of(table, where)
        has_value = _rows_with_values(table, roles, where)
        trials = _trials(() if is_run else roles.trial, has_value, where)
        found = [
            *_series(roles, vocabulary, clock, trials, has_value, where),
            *_constants(roles, vocabulary, trials),
        ]
        for channel, column, own in found:
            cells.setdefault(channel, []).append(own._replace(trials=own.trials + num_trials))
            units[channel.quantity] = column.unit
        num_trials += int(trials.max(initial=0)) + 1
    return _filled(cells, num_trials, units, is_run)


def in_order(channels: tuple[Channel, ...], columns: list[str]) -> list[int]:
    """By their labels and then as the run has them, with the values that are no series last."""
    places = {name: place for place, name in enumerate(columns)}

    def key(c: int) -> tuple[object, ...]:
        _, quantity, labels, repeat, entry = channels[c]
        return entry is not None, labels, places.get(quantity, 0), quantity, entry or 0, repeat

    return sorted(range(len(channels)), key=key)


def named_channels(
    channels: tuple[Channel, ...], shown: list[int] | None = None
) -> list[Channel]:
    """Each by its labels, and by its quantity unless that is the only one of those `shown`."""
    chosen = channels if shown is None else [channels[c] for c in shown]
    quantities = {one.quantity for one in chosen if one.entry is None}
    vectors = {one.quantity for one in channels if one.entry}
    named = []
    for one in channels:
        labels_suffice = one.labels and quantities == {one.quantity}
        name = " / ".join(one.labels if labels_suffice else (*one.labels, one.quantity))
        if one.quantity in vectors:
            name += f"[{one.entry}]"
        if one.repeat:
            name += f" ({one.repeat + 1})"
        named.append(one._replace(name=name))
    return named


def _series(
    roles: Roles,
    vocabulary: Vocabulary,
    clock: Clock,
    trials: np.ndarray,
    has_value: np.ndarray,
    where: str,
) -> Iterator[tuple[Channel, Column, _Cells]]:
    """One for each column of values and each combination of labels."""
    if not roles.values:
        return
    labels, groups = _groups(roles.labels, len(trials), vocabulary)
    series = trials if vocabulary.counts_rows else groups + len(labels) * trials
    times = _times(roles, clock, series, has_value, where)
    is_placed = ~np.isnan(times) & (trials >= 0)
    for name, column in roles.values.items():
        values = column.numbers(where)
        for group, words in enumerate(labels):
            rows = np.flatnonzero((groups == group) & is_placed)
            key = (name, words) if roles.variable is None else (words[-1], words[:-1])
            yield (
                Channel("", *key),
                column,
                _Cells(trials[rows], times[rows], values[rows], rows),
            )


def _constants(
    roles: Roles, vocabulary: Vocabulary, trials: np.ndarray
) -> Iterator[tuple[Channel, Column, _Cells]]:
    for name, column in roles.constants.items():
        for entry, cells in enumerate(_entries(column, vocabulary.constants[name], trials)):
            yield Channel("", name, entry=entry), column, cells


def _rows_with_values(table: Table, roles: Roles, where: str) -> np.ndarray:
    if not roles.values:
        return np.zeros(table.num_rows, bool)
    columns = [*roles.time, *roles.labels, *roles.values.values()]
    if len(shapes := {one.shape for one in columns}) > 1:
        raise ValueError(
            f"The columns {[one.name for one in columns][:8]} of {where} have the shapes "
            f"{sorted(shapes)}. Expected all of shape (T,): give each channel a column."
        )
    is_gap = [np.isnan(one.numbers(where)) for one in roles.values.values()]
    return ~np.logical_and.reduce(is_gap)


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
    cells: dict[Channel, list[_Cells]], num_trials: int, units: dict[str, str], is_run: bool
) -> Labelled:
    """A series that has k values at one time becomes k channels."""
    joined = {
        c: _Cells(*map(np.concatenate, zip(*own, strict=True))) for c, own in cells.items()
    }
    stated = [own.times for channel, own in joined.items() if channel.entry is None]
    grid = np.unique(np.concatenate(stated)) if any(map(len, stated)) else np.zeros(1)
    parts: dict[Channel, _Cells] = {}
    for channel, own in joined.items():
        kept = own if is_run else own.subset(~np.isnan(own.values))
        for repeat, part in enumerate(_dealt(kept, grid)):
            parts[channel._replace(repeat=repeat)] = part
    shape = num_trials, len(grid), len(parts)
    values, rows = np.full(shape, np.nan), np.full(shape, -1)
    is_stated = np.zeros(shape[1:], bool)
    for c, (channel, part) in enumerate(parts.items()):
        places = part.trials, np.searchsorted(grid, part.times), c
        values[places], rows[places] = part.values, part.rows
        is_stated[np.searchsorted(grid, joined[channel._replace(repeat=0)].times), c] = True
    return Labelled(values, rows, is_stated, grid, tuple(parts), units)


def _dealt(cells: _Cells, grid: np.ndarray) -> list[_Cells]:
    """The first value at each time of each trial, then the second, and so on."""
    places = cells.trials * len(grid) + np.searchsorted(grid, cells.times)
    if (np.diff(places) > 0).all():
        return [cells]
    order = np.lexsort([_scrambled(cells.values), places])
    repeats = np.arange(len(order)) - np.searchsorted(places[order], places[order])
    return [cells.subset(order[repeats == repeat]) for repeat in range(repeats.max() + 1)]


def _scrambled(values: np.ndarray) -> np.ndarray:
    """Keys that order replicates neither by their rows nor by which is larger."""
    with np.errstate(over="ignore"):
        return values.astype(np.float32).view(np.uint32) * np.uint32(2_654_435_761)
