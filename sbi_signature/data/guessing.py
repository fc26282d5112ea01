"""Guess the roles that the user left out, from the names and values of both sides.

`guess_roles` settles them in turn: values that are no series, time, labels, and values. A
column that is left marks trials if its name says so, and is otherwise ignored. `refusals` then
holds the guess against the runs.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations

import numpy as np

from sbi_signature.data.clock import Clock
from sbi_signature.data.dates import Times
from sbi_signature.data.keys import known, repeats_in, rises, tells_apart
from sbi_signature.data.names import find, folded
from sbi_signature.data.quantities import with_values
from sbi_signature.data.roles import TIME_NAMES, Roles, Vocabulary, has_dates, marks_trials
from sbi_signature.data.sides import RUN, Sides, possible_labels, series_length, time_index
from sbi_signature.data.table import Column, Table

MAX_LABEL_SHARE = 0.7  # Of the rows. Text with more distinct entries is a remark.
MAX_NUMERIC_LABELS = 3


@dataclass(frozen=True)
class Guess:
    """The roles of the columns of both sides.

    Attributes:
        shares_time: Whether both keep time in the same way. Otherwise rows go by position.
        stamps: The column of numbers that `time_channel` names, if it does.
    """

    sides: Sides
    words: Vocabulary
    shares_time: bool
    stamps: str | None

    @cached_property
    def ours(self) -> Roles:
        return self.words.roles_of(self.sides.x_o, "x_o")

    @cached_property
    def theirs(self) -> Roles:
        return self.words.roles_of(self.sides.run, RUN)

    @cached_property
    def spare(self) -> list[Column]:
        """The columns of `x_o` that hold something, but have no role."""
        unused, bars = self.ours.unused(self.sides.x_o), self.sides.options.bars
        return [one for one in unused if not one.is_empty and one.name not in bars]

    @property
    def unexplained(self) -> list[Column]:
        """The same without a second time. To name the values is to dismiss all others."""
        if "values" in self.sides.options.columns:
            return []
        return [one for one in self.spare if one not in self.words.clocks(self.sides.x_o)]


def guess_roles(sides: Sides) -> Guess:
    stamps = _stamps(sides)
    words = replace(sides.naming, trial=sides.options.names("trial"))
    words = replace(words, constants=_constants(sides))
    words = replace(words, time=_time_names(sides, words, stamps))
    words = replace(words, series=_text_labels(sides, words))
    clock, shares_time = _clock(sides, words, stamps)
    words = replace(words, clock=clock)
    words = replace(words, series=tuple(sorted(words.series + _numeric_labels(sides, words))))
    labels = sides.run.pick(words.series)
    words = replace(words, words=tuple(sorted({w for c in labels for w in c.words.tolist()})))
    return Guess(sides, with_values(sides, words), shares_time, stamps)


def _stamps(sides: Sides) -> str | None:
    """The name of the column that `time_channel` means. None if that holds dates."""
    channel, fields = sides.options.time_channel, sides.run.fields
    if channel is None:
        return None
    column = None
    if isinstance(channel, str):
        column = sides.run.get(channel) or sides.x_o.get(channel)
    elif len(fields) > 1 and -len(fields) <= channel < len(fields):
        column = fields[channel]
    if column is not None:
        return None if has_dates(column) else column.name
    may_mean_index = isinstance(channel, str) or len(fields) == 1
    if may_mean_index and any(map(has_dates, sides.run.columns)):
        return None
    raise ValueError(
        f"time_channel={channel!r}, but the series have the channel(s) "
        f"{[one.name for one in fields]}. Expected the stamps beside at least one channel "
        "of values."
    )


def _constants(sides: Sides) -> dict[str, int]:
    """The size of what both sides have that is not as long as the run's series."""
    length = series_length(sides.run)
    return {
        str(one.name): int(np.prod(one.shape))
        for one in sides.run.fields
        if one.kind == "numbers" and one.shape != (length,)
        if sides.is_shared(one.name) and sides.options.allows_values(sides.run, one)
    }


def _time_names(sides: Sides, words: Vocabulary, stamps: str | None) -> tuple[str, ...]:
    """Those given, then those that both sides have, and then the others."""
    guessed = [
        one.name
        for usual in TIME_NAMES
        for table in (sides.x_o, sides.run)
        for one in table.fields
        if folded(one.name) == usual and _is_time(one, table, sides)
    ]
    guessed += [time_index(sides.x_o), time_index(sides.run)]
    dates = [one for one in sides.x_o.columns if has_dates(one) and sides.is_shared(one.name)]
    guessed += [one.name for one in sorted(dates, key=lambda one: -len(one.entries))]
    taken = (*sides.options.names(), *words.constants)
    guessed = [name for name in guessed if not find(name, taken)]
    guessed.sort(key=sides.is_shared, reverse=True)
    return tuple(dict.fromkeys(filter(None, [stamps, *sides.options.names("time"), *guessed])))


def _is_time(column: Column, table: Table, sides: Sides) -> bool:
    """A column that is named like time may still be a channel, such as a waiting time."""
    if table.fields == [column] and column.kind == "numbers":
        return False
    ours, theirs = sides.x_o.get(column.name), sides.run.get(column.name)
    if theirs is None or theirs.is_index or not theirs.is_numeric or not sides.runs_are_named:
        return True
    if rises(known(theirs)) or any(one.kind == "text" for one in sides.run.columns):
        return True
    # Rows may come in any order, so it is also time if it holds one grid everywhere.
    is_on_grid = ours is None or ours.is_index or ours.entries <= theirs.entries
    repeats = len(theirs.entries) <= len(theirs.words) / 2
    return (is_on_grid or repeats) and sides.is_fixed(theirs)


def _text_labels(sides: Sides, words: Vocabulary) -> tuple[str, ...]:
    """The columns of text that both sides have."""
    options = sides.options
    if "series" in options.columns:
        return tuple(filter(sides.is_shared, options.names("series")))
    ours = possible_labels(sides.x_o, words, options)
    ours = [one for one in ours if one not in options.given(sides.x_o)]
    if sides.is_vector:
        most = max(MAX_LABEL_SHARE * sides.x_o.num_rows, 1)
        return tuple(str(one.name) for one in ours if len(set(one.words)) <= most)
    shared = [
        c for c in possible_labels(sides.run, words, options) if sides.x_o.get(c.name) in ours
    ]
    # A run from a long batch carries its own number, which is no label of a series.
    return tuple(
        str(one.name)
        for one in shared
        if not marks_trials(one)
        or (1 < len(one.entries) < len(one.words) and sides.is_fixed(one))
    )


def _clock(sides: Sides, words: Vocabulary, stamps: str | None) -> tuple[Clock, bool]:
    """Dates or numbers, whichever both sides have, and whether they have either.

    Dates come first, unless the user named numbers, or these tell more rows apart.
    """
    ours, theirs = _stated_times(sides.x_o, words, "x_o"), _stated_times(sides.run, words, RUN)
    if not ours or sides.options.columns.get("time") == ():
        return Clock("rows"), False
    given = sides.x_o.get(stamps or next(iter(sides.options.names("time")), None))
    kinds = sorted(ours, key=lambda kind: len(np.unique(ours[kind].local)), reverse=True)
    if given is not None:
        kinds.sort(key=lambda kind: (kind == "dates") != has_dates(given))
    kind = next((one for one in kinds if one in theirs), kinds[0])
    shares_time = kind in theirs and not sides.is_vector
    if kind == "numbers":
        return Clock("numbers"), shares_time
    dates = ours[kind], theirs.get(kind, ours[kind])
    clock = Clock.of(*dates)
    if sides.options.aggregate and all(one.utc is not None for one in dates):
        # A sum needs each of a run's hours once, also across a clock change.
        clock = clock if dates[1].are_days else replace(clock, unit="seconds")
    return clock, shares_time


def _stated_times(table: Table, words: Vocabulary, where: str) -> dict[str, Times]:
    """Its "dates" and its "numbers", as far as it has them."""
    found = {}
    for unit in ("seconds", "numbers"):
        if times := replace(words, clock=Clock(unit)).roles_of(table, where).times(where):
            found["numbers" if times.is_numbers else "dates"] = times
    return found


def _numeric_labels(sides: Sides, words: Vocabulary) -> tuple[str, ...]:
    """The fewest other shared columns that tell apart a run's rows at one time."""
    roles = words.roles_of(sides.run, RUN)
    keys = [*roles.time, *roles.labels]
    is_settled = "series" in sides.options.columns or sides.is_vector
    if is_settled or not roles.time or not repeats_in(keys).any():
        return ()
    unused, given = roles.unused(sides.run), sides.options.given(sides.run)
    taken = (*given, *(one for one in words.clocks(sides.run) if not has_dates(one)))
    candidates = [
        one
        for one in unused
        if one.kind != "text" and one not in taken
        if (ours := sides.x_o.get(one.name)) and ours.entries <= one.entries
        if tells_apart(one, keys) and sides.is_fixed(one, roles.time)
    ]
    numbers = {one for one in unused if one.kind == "numbers" and not one.is_index}
    for count in range(1, MAX_NUMERIC_LABELS + 1):
        for chosen in combinations(candidates, count):
            suffice = not any(tells_apart(one, [*keys, *chosen]) for one in candidates)
            if suffice and numbers.difference(chosen):  # One must be left for the values.
                return tuple(str(one.name) for one in chosen)
    return ()
