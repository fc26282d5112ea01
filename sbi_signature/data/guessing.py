"""Guess the roles that the user left out, from the names and values of both sides."""

from dataclasses import replace
from itertools import combinations

import numpy as np

from sbi_signature.data.clock import Clock
from sbi_signature.data.dates import Times
from sbi_signature.data.names import find, folded, listed, spelled_like
from sbi_signature.data.roles import (
    STEP_NAMES,
    TIME_NAMES,
    Options,
    Vocabulary,
    has_dates,
    marks_trials,
)
from sbi_signature.data.table import Column, Table

MAX_LABEL_SHARE = 0.7  # Of the rows. Text with more distinct entries is a remark.


class Guesser:
    """It holds `x_o` against some runs with the same columns, the longest first.

    Attributes:
        is_vector: Whether a run is a plain vector, with one value for each row of a long `x_o`.
        stamps: The column of numbers that `time_channel` names, if it does.
        is_shared: Whether both sides keep time in the same way.
    """

    def __init__(self, x_o: Table, runs: list[Table], options: Options) -> None:
        self.options, self.given = options, options.columns
        self.taken = [name for names in self.given.values() for name in names]
        self.is_named = x_o.is_named or runs[0].is_named
        base = Vocabulary(channels_first=options.channels_first)
        ours, theirs = base.named(x_o, "x_o"), base.named(runs[0], "the simulator's series")
        is_lone = runs[0].array is not None and len(theirs.fields) == 1
        self.is_vector = is_lone and self._is_long(ours, theirs.num_rows)
        named = ours if x_o.is_named and not runs[0].is_named else theirs
        base = replace(base, orders=self._orders(named, ours))
        self.x_o = base.named(x_o, "x_o")
        self.runs = [base.named(one, "the simulator's series") for one in runs]
        self.run = self.x_o if self.is_vector else self.runs[0]
        self._refuse_other_widths(x_o, runs[0], base)
        self.stamps = self._stamps_name()
        base = replace(base, constants=self._constants(), trial=self.given.get("trial", ()))
        base = replace(base, time=self._time_names(runs[0].is_named, base))
        base = replace(base, series=self._text_labels(base))
        clock, self.is_shared = self._clock(base)
        base = replace(base, clock=clock)
        base = replace(base, series=tuple(sorted(base.series + self._numeric_labels(base))))
        self.vocabulary = self._with_quantities(base)

    def _is_long(self, x_o: Table, length: int) -> bool:
        """Whether a run of one column can only be one value for each row."""
        names = (*self.given.get("time", ()), *TIME_NAMES, time_index(x_o))
        words = Vocabulary(time=tuple(filter(None, names)))
        if (times := words.roles_of(x_o, "x_o").times("x_o")) is None:
            return False
        stamps = times.local[times.local == times.local]
        repeats, labels = len(np.unique(stamps)) < len(stamps), self._labels_of(x_o, words)
        if length == x_o.num_rows:
            return repeats or bool(labels)
        labels = [
            c
            for c in labels
            if not marks_trials(c) and not find(c.name, self.given.get("trial", ()))
        ]
        return repeats and any(len(set(one.words)) > 1 for one in labels)

    def _labels_of(self, table: Table, words: Vocabulary) -> list[Column]:
        """The columns that may be labels, by their kind alone."""
        time = replace(words, series=(), constants={}).roles_of(table, "the table").time
        return [
            one
            for one in table.columns
            if one.name is not None and one.shape == (table.num_rows,) and one not in time
            if not find(one.name, (*words.time, *self.given.get("values", ())))
            if one.kind == "text" or marks_trials(one) or (one.is_index and not has_dates(one))
        ]

    def _orders(self, named: Table, x_o: Table) -> tuple[tuple[str, ...], ...]:
        """Plain arrays count by position: with the named side's time, or without it."""
        fields = [c for c in named.fields if c.kind == "numbers" and not marks_trials(c)]
        fields = [one for one in fields if one.shape == (series_length(named),)]
        keys = [*self.given.get("series", ()), *self.given.get("trial", ())]
        fields = [one for one in fields if not find(one.name, keys)]
        clocks = [*self.given.get("time", ()), time_index(x_o)]
        clocks += [c.name for c in fields if folded(c.name) in TIME_NAMES and len(fields) > 1]
        timeless = [one for one in fields if not find(one.name, clocks)]
        spare = [
            c for c in timeless if c.is_empty or c.name in self.options.bars or is_unnamed(c)
        ]
        orders = [fields, timeless, [one for one in timeless if one not in spare]]
        if chosen := [c for name in self.given.get("values", ()) if (c := named.get(name))]:
            orders = [chosen, *orders]
        return tuple(dict.fromkeys(tuple(str(one.name) for one in order) for order in orders))

    def _refuse_other_widths(self, x_o: Table, run: Table, base: Vocabulary) -> None:
        known = {name for order in base.orders for name in order}
        for table, named in ((x_o, self.x_o), (run, self.run))[: 2 - self.is_vector]:
            has_labels = table is x_o and any(one.kind == "text" for one in table.columns)
            is_fitting = tuple(one.name for one in named.fields) in base.orders
            if not (table.is_named or has_labels or is_fitting or find(table.title, known)):
                ours, theirs = (
                    sum(one.kind == "numbers" for one in side.fields)
                    for side in (self.x_o, self.run)
                )
                raise ValueError(
                    f"x_o has {ours} channel(s), but the simulations have {theirs}. Name the "
                    f"columns on both sides, or pass (T, {theirs}), or (n, T, {theirs}) for n "
                    "independent trials. If x_o has columns to spare, name those that the "
                    "simulator gives in columns={'values': [...]}."
                )
        for name in self.taken:
            if not (self.x_o.get(name) or self.run.get(name)):
                raise ValueError(
                    f"columns names {name!r}, but x_o has {listed(self.x_o.names)}, and a run "
                    f"has {listed(self.run.names)}."
                )

    def _stamps_name(self) -> str | None:
        channel, fields = self.options.time_channel, self.run.fields
        if channel is None:
            return None
        if isinstance(channel, str):
            column = self.run.get(channel) or self.x_o.get(channel)
        else:
            column = (
                fields[channel]
                if len(fields) > 1 and -len(fields) <= channel < len(fields)
                else None
            )
        if column is not None:
            return None if has_dates(column) else column.name
        if any(map(has_dates, self.run.columns)) and (
            isinstance(channel, str) or len(fields) == 1
        ):
            return None
        raise ValueError(
            f"time_channel={channel!r}, but the series have the channel(s) "
            f"{[one.name for one in fields]}. Expected the stamps beside at least one channel "
            "of values."
        )

    def _constants(self) -> dict[str, int]:
        """What both sides have that is not as long as the run's series."""
        length, chosen = series_length(self.run), self.given.get("values")
        return {
            str(one.name): int(np.prod(one.shape))
            for one in self.run.fields
            if one.kind == "numbers" and one.shape != (length,) and self.x_o.get(one.name)
            if chosen is None or find(one.name, chosen)
        }

    def _time_names(self, is_run_named: bool, base: Vocabulary) -> tuple[str, ...]:
        """Those given, then those that both sides have, and then the others."""
        guessed = []
        for word in TIME_NAMES:
            for table in (self.x_o, self.run):
                for one in (c for c in table.fields if folded(c.name) == word):
                    is_alone = len(table.fields) == 1 and table.fields[0].kind == "numbers"
                    theirs = self.run.get(one.name)
                    if not is_alone and (
                        not is_run_named or theirs is None or self._is_time(theirs)
                    ):
                        guessed.append(one.name)
        guessed += [time_index(self.x_o), time_index(self.run)]
        guessed += [c.name for c in self.x_o.columns if has_dates(c) and self.run.get(c.name)]
        guessed = [n for n in guessed if n and not find(n, (*self.taken, *base.constants))]
        guessed.sort(key=lambda name: not (self.x_o.get(name) and self.run.get(name)))
        return tuple(
            dict.fromkeys(filter(None, [self.stamps, *self.given.get("time", ()), *guessed]))
        )

    def _is_time(self, column: Column) -> bool:
        """A column with such a name may still be a channel, such as a waiting time."""
        is_long = any(one.kind == "text" for one in self.run.columns)
        if is_long or column.is_index or not column.is_numeric or self.is_vector:
            return True
        times, ours = column.numbers(""), self.x_o.get(column.name)
        distinct = np.unique(times[~np.isnan(times)])
        if len(distinct) > 1 and (np.diff(times[~np.isnan(times)]) >= 0).all():
            return True
        others = [one.get(column.name) for one in self.runs[1:]]
        is_on_grid = ours is None or ours.is_index or _are_among(ours, distinct)
        is_on_grid |= len(distinct) <= len(times) / 2
        return is_on_grid and all(one and _are_among(one, distinct) for one in others)

    def _text_labels(self, base: Vocabulary) -> tuple[str, ...]:
        ours = self._labels_of(self.x_o, base)
        if "series" in self.given:
            return tuple(n for n in self.given["series"] if self.run.get(n) and self.x_o.get(n))
        ours = [one for one in ours if not find(one.name, self.taken)]
        if self.is_vector:
            most = max(MAX_LABEL_SHARE * self.x_o.num_rows, 1)
            return tuple(str(one.name) for one in ours if len(set(one.words)) <= most)
        # A run from a long batch carries its own number, which is no label of a series.
        return tuple(
            str(one.name)
            for one in self._labels_of(self.run, base)
            if self.x_o.get(one.name) in ours
            if not marks_trials(one) or (len(set(one.words)) > 1 and self.is_fixed(one))
        )

    def _clock(self, base: Vocabulary) -> tuple[Clock, bool]:
        if self.given.get("time") == ():
            return Clock("rows"), False
        found: dict[bool, list[Times | None]] = {}
        for by_dates, unit in ((True, "seconds"), (False, "numbers")):
            words = replace(base, clock=Clock(unit))
            found[by_dates] = [
                words.roles_of(table, where).times(where)
                for table, where in ((self.x_o, "x_o"), (self.run, "the simulator's series"))
            ]
        (dates, _), (numbers, _) = found[True], found[False]
        if dates is None or numbers is None:
            return Clock("rows"), False
        is_given = any(
            c and not has_dates(c)
            for c in map(self.x_o.get, (self.stamps, *self.given.get("time", ())[:1]))
        )
        prefers_numbers = is_given or len(np.unique(numbers.local)) > len(
            np.unique(dates.local)
        )
        for by_dates in (not prefers_numbers, prefers_numbers):
            ours, theirs = found[by_dates]
            if ours and theirs and ours.is_numbers == theirs.is_numbers != by_dates:
                return Clock.of(ours, theirs) if by_dates else Clock(
                    "numbers"
                ), not self.is_vector
        return Clock("numbers") if dates.is_numbers or is_given else Clock.of(dates), False

    def _numeric_labels(self, base: Vocabulary) -> tuple[str, ...]:
        """The fewest shared columns that tell apart the rows at one time, in all runs."""
        roles = base.roles_of(self.run, "the simulator's series")
        keys = [*roles.time, *roles.labels]
        if (
            "series" in self.given
            or self.is_vector
            or not roles.time
            or not repeats_in(keys).any()
        ):
            return ()
        candidates = [
            one
            for one in roles.unused(self.run)
            if one.is_numeric and not find(one.name, (*self.taken, *base.time))
            if (ours := self.x_o.get(one.name)) and _are_among(ours, one.numbers(""))
            if tells_apart(one, keys) and self.is_fixed(one)
        ]
        spare = sum(c.kind == "numbers" and not c.is_index for c in roles.unused(self.run)) - 1
        for count in range(1, min(len(candidates), spare, 3) + 1):
            for chosen in combinations(candidates, count):
                if not any(tells_apart(one, [*keys, *chosen]) for one in candidates):
                    return tuple(str(one.name) for one in chosen)
        return ()

    def _with_quantities(self, base: Vocabulary) -> Vocabulary:
        """The columns that both have, or else those that a long table's label names."""
        sides = [self._free(base, table) for table in (self.x_o, self.run)]
        ours, theirs = (
            {str(c.name): c for c in side if self._may_be_values(c)} for side in sides
        )
        labels = [one for name in base.series if (one := self.run.get(name))]
        base = replace(base, words=tuple(sorted({w for c in labels for w in c.words.tolist()})))
        given = self.given.get("values", ())
        spelled = spelled_like(list(ours), theirs)
        shared = [name for name in theirs if name in spelled]
        shared = [
            n for n in shared if "numbers" in (theirs[n].kind, ours[find(n, ours) or n].kind)
        ]
        if not self.is_vector:
            for labelled, wide in ((sides[0], theirs), (sides[1], ours))[: 1 + (not shared)]:
                entries = {w for c in labelled if c.kind == "text" for w in c.words.tolist()}
                named = [n for n, c in wide.items() if c.kind == "numbers" and find(n, entries)]
                if named := [
                    n for n in named if not given or labelled is sides[0] or find(n, given)
                ]:
                    return replace(base, quantities=tuple(named), value_names=given)
        shared = [name for name in shared if not given or find(name, given)]
        own = [
            c
            for n, c in ours.items()
            if not find(n, theirs) and c.name not in self.options.bars
        ]
        others = [one for name, one in theirs.items() if not find(name, ours)]
        own, others = (
            [c for c in s if c.kind == "numbers" and not c.is_empty] for s in (own, others)
        )
        is_copied = all(
            self.is_fixed(theirs[n]) and _are_among(ours[find(n, ours) or n], theirs[n].words)
            for n in shared
        )
        is_renamed = (
            bool(base.series or given) and is_copied and bool(others and (own or shared))
        )
        is_renamed &= not shared or len(self.runs) > 1 or bool(own)
        if not (self.is_vector or is_renamed):
            return replace(base, quantities=tuple(shared))
        base = replace(base, value_names=given)
        pool = [c for c in ours.values() if c.name not in self.options.bars]
        name = str(base.value_column(own if own and not self.is_vector else pool, "x_o").name)
        first = (
            name if self.is_vector else base.value_column(others, "the simulator's series").name
        )
        return replace(
            base, quantities=(name,), value_names=(str(first), name), is_any_column=True
        )

    def _free(self, base: Vocabulary, table: Table) -> list[Column]:
        """The columns with no role yet. One that seems to mark trials may still get one."""
        roles = base.roles_of(table, "the table")
        free = [one for one in table.columns if one in (*roles.unused(table), *roles.trial)]
        return [one for one in free if not find(one.name, base.time + base.trial)]

    def _may_be_values(self, column: Column) -> bool:
        return not column.is_index and len(column.shape) == 1 and column.kind != "times"

    def is_fixed(self, column: Column) -> bool:
        """Whether a column of the longest run takes no other value in any of the others."""
        others = (one.get(column.name) for one in self.runs[1:])
        return all(one is not None and _are_among(one, column.words) for one in others)


def _are_among(column: Column, known: np.ndarray) -> bool:
    if known.dtype.kind == "U":
        return bool(np.isin(column.words, np.r_[known, [""]]).all())
    values = column.numbers("") if column.is_numeric else np.array([np.inf])
    return bool(np.isin(values[~np.isnan(values)], known).all())


def series_length(table: Table) -> int:
    """The rows of its time, or else of its longest column. 0 for single numbers alone."""
    for one in table.columns:
        if one.shape and (
            one.is_index or one.kind == "times" or folded(one.name) in TIME_NAMES
        ):
            return one.shape[0]
    return table.num_rows if any(one.shape for one in table.columns) else 0


def time_index(table: Table) -> str | None:
    """Of the levels of its index, the one that is time: by dates or name, or the last."""
    levels = [one for one in table.columns if one.is_index and not marks_trials(one)]
    timed = [one for one in levels if one.kind == "times" or folded(one.name) in STEP_NAMES]
    timed = timed or [one for one in levels if one.is_numeric]
    return timed[-1].name if timed else None


def is_unnamed(column: Column) -> bool:
    """Whether pandas named it, since its file had no header there."""
    return str(column.name).startswith("Unnamed: ")


def _codes(columns: list[Column]) -> np.ndarray:
    """A number for each distinct row of these columns."""
    places = [np.unique(one.words, return_inverse=True)[1] for one in columns]
    return np.unique(np.stack(places, 1), axis=0, return_inverse=True)[1].ravel()


def repeats_in(keys: list[Column]) -> np.ndarray:
    """Whether each row has the same keys as another. A row with no time has none."""
    codes = _codes(keys)
    return (np.bincount(codes)[codes] > 1) & (keys[0].words != "")


def tells_apart(column: Column, keys: list[Column]) -> bool:
    """Whether it has few distinct entries, and these differ between rows with the same keys."""
    if column.shape != keys[0].shape or not (rows := repeats_in(keys)).any():
        return False
    if len(set(column.words[rows])) > rows.sum() / 2:
        return False
    return len(set(_codes([*keys, column])[rows])) > len(set(_codes(keys)[rows]))
