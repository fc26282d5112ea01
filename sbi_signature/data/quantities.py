"""Guess which columns hold the values, once the time and the labels are settled.

There are three ways. A label of a long table may name the columns of a wide one. Two long
tables may each have one column of values, under any name. Otherwise the values are the columns
that both sides have.
"""

from collections.abc import Iterable
from dataclasses import replace

from sbi_signature.data.keys import has_whole_numbers, known, rises
from sbi_signature.data.names import find, spelled_like
from sbi_signature.data.roles import Vocabulary, marks_trials
from sbi_signature.data.sides import RUN, Sides, is_unnamed
from sbi_signature.data.table import Column, Table


def with_values(sides: Sides, words: Vocabulary) -> Vocabulary:
    options = sides.options
    ours, theirs = _possible_values(sides.x_o, words), _possible_values(sides.run, words)
    measured = [one for one in ours.values() if one.name not in options.bars]
    long = replace(words, value_names=options.names("values"))
    if sides.is_vector:
        return _with_one_value(long, measured, measured)
    pairs = _pairs(ours, theirs, sides)
    only_ours, only_theirs = _lacking_in(theirs, measured), _lacking_in(ours, theirs.values())
    named = _named_in(sides.x_o, only_theirs, words)
    if not (named or pairs):
        allowed = [one for one in only_ours if options.allows_values(sides.x_o, one)]
        named = _named_in(sides.run, allowed, words)
    if named:
        return replace(long, quantities=named)
    is_long = words.series or long.value_names
    if is_long and only_theirs and (only_ours or pairs) and _are_copies(pairs, sides, words):
        return _with_one_value(long, only_ours or measured, only_theirs)
    return replace(words, quantities=tuple(str(one.name) for one in pairs))


def _pairs(
    ours: dict[str, Column], theirs: dict[str, Column], sides: Sides
) -> dict[Column, Column]:
    """For each of a run's columns that holds values, the one of that name in `x_o`."""
    pairs, options = {}, sides.options
    spelled = dict(zip(theirs, spelled_like(list(theirs), ours), strict=True))
    for name, column in theirs.items():
        own = ours.get(spelled[name])
        if own is None or _are_text(own, column):
            continue
        is_marker = marks_trials(column) and len(theirs) > 1 and not options.names("values")
        if options.allows_values(sides.run, column) and not is_marker:
            pairs[column] = own
    return pairs


def _are_text(*columns: Column) -> bool:
    """Text beside numbers counts as values, so that it is refused by its row."""
    return {one.kind for one in columns if not one.is_empty} == {"text"}


def _with_one_value(words: Vocabulary, ours: list[Column], theirs: list[Column]) -> Vocabulary:
    name = str(words.value_column(ours, "x_o").name)
    names = str(words.value_column(theirs, RUN).name), name
    return replace(words, quantities=(name,), value_names=names, is_any_column=True)


def _unassigned(table: Table, words: Vocabulary) -> list[Column]:
    """The columns with no role yet. One that only seems to mark trials may still get one."""
    roles = words.roles_of(table, "the table")._replace(trial=())
    taken = (*words.clocks(table), *table.pick(words.trial))
    return [one for one in roles.unused(table) if one not in taken]


def _possible_values(table: Table, words: Vocabulary) -> dict[str, Column]:
    return {
        str(one.name): one
        for one in _unassigned(table, words)
        if not one.is_index and len(one.shape) == 1 and one.kind != "times"
        if not _numbers_the_rows(one)
    }


def _numbers_the_rows(column: Column) -> bool:
    """As the index does that pandas writes into a file."""
    return is_unnamed(column) and has_whole_numbers(column) and rises(known(column), True)


def _named_in(long: Table, wide: list[Column], words: Vocabulary) -> tuple[str, ...]:
    """The names of those columns of a wide table that are entries of a long one."""
    text = [one for one in _unassigned(long, words) if one.kind == "text"]
    entries = {word for one in text for word in one.entries}
    return tuple(str(one.name) for one in wide if find(one.name, entries))


def _lacking_in(names: dict[str, Column], columns: Iterable[Column]) -> list[Column]:
    numbers = [one for one in columns if one.kind == "numbers" and not one.is_empty]
    return [one for one in numbers if not find(one.name, names)]


def _are_copies(pairs: dict[Column, Column], sides: Sides, words: Vocabulary) -> bool:
    """Whether the simulator only passes on these columns of `x_o`, as it may a covariate."""
    time = words.roles_of(sides.run, RUN).time
    return all(
        ours.entries <= theirs.entries and sides.runs_differ and sides.is_fixed(theirs, time)
        for theirs, ours in pairs.items()
        if not (ours.is_empty and theirs.is_empty)
    )
