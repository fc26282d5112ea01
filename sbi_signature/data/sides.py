"""The two sides of a match, `x_o` and some runs, with a name for each of their columns."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from sbi_signature.data.names import find, folded, listed
from sbi_signature.data.roles import (
    TIME_NAMES,
    Options,
    Vocabulary,
    counts_steps,
    has_dates,
    is_time_word,
    marks_trials,
)
from sbi_signature.data.table import Column, Table

RUN = "the simulator's series"


@dataclass(frozen=True)
class Sides:
    """The runs have the same columns, and the longest comes first.

    Attributes:
        naming: Gives the columns of a plain array the names that the other side has.
        is_named: Whether either side came with names.
        is_vector: Whether a run is a plain vector, with one value for each row of a long `x_o`.
    """

    x_o: Table
    runs: list[Table]
    options: Options
    naming: Vocabulary
    is_named: bool
    runs_are_named: bool
    is_vector: bool

    @classmethod
    def of(cls, x_o: Table, runs: list[Table], options: Options) -> "Sides":
        naming = Vocabulary(channels_first=options.channels_first)
        ours, theirs = naming.named(x_o, "x_o"), naming.named(runs[0], RUN)
        has_one_column = runs[0].array is not None and len(theirs.fields) == 1
        is_vector = has_one_column and _is_long(ours, theirs.num_rows, options)
        model = ours if x_o.is_named and not runs[0].is_named else theirs
        naming = replace(naming, orders=_orders(model, time_index(ours), options))
        sides = cls(
            x_o=naming.named(x_o, "x_o"),
            runs=[naming.named(one, RUN) for one in runs],
            options=options,
            naming=naming,
            is_named=x_o.is_named or runs[0].is_named,
            runs_are_named=runs[0].is_named,
            is_vector=is_vector,
        )
        if not is_vector:
            sides._check_width(runs[0], sides.run)
        has_labels = any(one.kind == "text" for one in x_o.columns)
        if not (has_labels and sides.runs_are_named):  # Those may name the runs' columns.
            sides._check_width(x_o, sides.x_o)
        _check_headers(x_o, runs[0])
        return sides

    @property
    def run(self) -> Table:
        """The longest. A plain vector has the columns of `x_o`."""
        return self.x_o if self.is_vector else self.runs[0]

    @cached_property
    def runs_differ(self) -> bool:
        """Until they do, a column of values is as fixed as one of times or labels."""
        return len({one.digest for one in self.runs}) > 1

    def is_shared(self, name: str | None) -> bool:
        return bool(self.x_o.get(name) and self.run.get(name))

    def is_fixed(self, column: Column, time: Sequence[Column] = ()) -> bool:
        """Whether a column of the longest run depends on neither theta nor the seed.

        Another run may have other times, but then no other entries.
        """
        for run in self.runs[1:]:
            other = run.names.get(column.name)
            if other is None or not other.entries <= column.entries:
                return False
            has_same_rows = other.shape == column.shape and all(
                _are_alike(one, run.names.get(one.name)) for one in time
            )
            if has_same_rows and not _are_alike(column, other):
                return False
        return True

    def _check_width(self, given: Table, named: Table) -> None:
        orders = self.naming.orders
        has_title = find(given.title, {name for order in orders for name in order})
        if given.is_named or has_title or tuple(one.name for one in named.fields) in orders:
            return
        ours, theirs = _width(self.x_o), _width(self.run)
        raise ValueError(
            f"x_o has {ours} channel(s), but the simulations have {theirs}. Name the columns "
            f"on both sides, or pass (T, {theirs}), or (n, T, {theirs}) for n independent "
            f"trials. If x_o has columns to spare among {listed(self.x_o.names)}, name its "
            "time and those that the simulator gives in columns={'time': ..., 'values': [...]}."
        )


def possible_labels(table: Table, words: Vocabulary, options: Options) -> list[Column]:
    """The columns that may be labels by their kind alone: text, trial numbers and indexes."""
    time = replace(words, series=(), constants={}).roles_of(table, "the table").time
    taken = (*time, *words.clocks(table), *options.given(table, "values"))
    return [
        one
        for one in table.columns
        if one.name is not None and one.shape == (table.num_rows,) and one not in taken
        if one.kind == "text" or marks_trials(one) or (one.is_index and not has_dates(one))
    ]


def series_length(table: Table) -> int:
    """The rows of its time, or else of its longest column. 0 for single numbers alone."""
    columns = [one for one in table.columns if one.shape]
    for one in columns:
        if one.is_index or one.kind == "times" or folded(one.name) in TIME_NAMES:
            return one.shape[0]
    return table.num_rows if columns else 0


def time_index(table: Table) -> str | None:
    """Of the levels of its index, the one that is time: by dates or name, or the last."""
    levels = [one for one in table.columns if one.is_index and not marks_trials(one)]
    timed = list(filter(counts_steps, levels))
    timed = timed or [one for one in levels if one.is_numeric and is_time_word(one.name)]
    timed = timed or [one for one in levels if one.is_numeric]
    return timed[-1].name if timed else None


def is_unnamed(column: Column) -> bool:
    """Whether pandas named it, since its file had no header there."""
    return str(column.name).startswith("Unnamed: ")


def ends_in_empty_column(table: Table) -> bool:
    """Whether its last header has nothing under it."""
    return any(one.name and one.is_empty and not is_unnamed(one) for one in table.fields[-1:])


def _is_long(x_o: Table, run_length: int, options: Options) -> bool:
    """Whether a run of one column can only hold one value for each row of `x_o`."""
    names = (*options.names("time"), *TIME_NAMES, time_index(x_o))
    words = Vocabulary(time=tuple(filter(None, names)))
    if (times := words.roles_of(x_o, "x_o").times("x_o")) is None:
        return False
    times_repeat = pd.Index(times.local).dropna().has_duplicates
    labels = possible_labels(x_o, words, options)
    if run_length == x_o.num_rows:
        return times_repeat or bool(labels)
    series = [c for c in labels if not (marks_trials(c) or c in options.given(x_o, "trial"))]
    return times_repeat and any(len(one.entries) > 1 for one in series)


def _orders(model: Table, index: str | None, options: Options) -> tuple[tuple[str, ...], ...]:
    """What the columns of a plain array may stand for, among those of a named table.

    That is the given values, or its numbers with or without its time and its empty columns.
    Error bars and columns with no header count only if the array is as wide as all together.
    """
    chosen = list(options.given(model, "values"))
    every = [
        one
        for one in model.fields
        if one.kind == "numbers" and one.shape == (series_length(model),)
        if not (marks_trials(one) or one in options.given(model, "series", "trial"))
    ]
    times = (*options.names("time"), index)
    if len(every) > 1:
        times += tuple(one.name for one in every if folded(one.name) in TIME_NAMES)
    numbers = [one for one in every if not (is_unnamed(one) or one.name in options.bars)]
    clocks = Vocabulary(time=tuple(filter(None, times))).clocks(model)
    timeless = [one for one in numbers if one not in clocks]
    filled = [one for one in timeless if not one.is_empty]
    orders = filter(None, [chosen, numbers, timeless, filled, every])
    return tuple(dict.fromkeys(tuple(str(one.name) for one in order) for order in orders))


def _check_headers(x_o: Table, run: Table) -> None:
    """Columns that are headed by numbers count by position, so they must be in one order."""
    if x_o.headers != run.headers and set(x_o.headers) & set(run.headers):
        raise ValueError(
            f"The columns of x_o are headed {listed(x_o.headers)}, and those of a run "
            f"{listed(run.headers)}. Numbers are not matched as names are. Put both in the "
            "same order, or make them text, as with rename(columns=str)."
        )


def _width(table: Table) -> int:
    return sum(one.kind == "numbers" for one in table.fields)


def _are_alike(one: Column, other: Column | None) -> bool:
    """Whether they have the same entries, as often and in any order."""
    return other is not None and np.array_equal(np.sort(one.words), np.sort(other.words))
