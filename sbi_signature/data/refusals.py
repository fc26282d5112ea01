"""Refuse the guesses that the runs do not bear out, with the `columns` that settle them.

The checks here are of labels, trials and values. Those of time are in `timing`.
"""

import numpy as np

from sbi_signature.data.arrays import name_rows
from sbi_signature.data.guessing import Guess
from sbi_signature.data.keys import (
    has_whole_numbers,
    is_sorted,
    known,
    marks_restarts,
    repeats_in,
    tells_apart,
)
from sbi_signature.data.names import find, listed
from sbi_signature.data.reading import Labelled
from sbi_signature.data.roles import Roles, has_dates, marks_trials
from sbi_signature.data.sides import RUN, ends_in_empty_column, is_unnamed
from sbi_signature.data.table import Table
from sbi_signature.data.timing import check_time


def check_guess(guess: Guess, x_o: Labelled, run: Labelled) -> None:
    """`x_o` and the longest run are as they were read under this guess."""
    _check_given_roles(guess)
    if ends_in_empty_column(guess.sides.x_o) and _seems_shifted(guess, x_o, run):
        raise ValueError("The columns of x_o do not seem to hold what their headers say.")
    if not (guess.words.quantities or guess.words.constants):
        _check_labels_are_fixed(guess)
        return  # Nothing is shared, which is refused in other words.
    check_time(guess, x_o, run)
    if not guess.sides.is_vector:
        _check_labels_are_fixed(guess)
        _check_replicates_of_run(guess)
        _check_replicates_of_x_o(guess)
        _check_labels_among_values(guess)
    _check_values_vary(guess)


def _check_given_roles(guess: Guess) -> None:
    sides = guess.sides
    if guess.stamps and not guess.ours.time:
        raise ValueError(f"time_channel is {guess.stamps!r}, but x_o has no such column.")
    for role, names in sides.options.columns.items():
        used = [c.name for side in (guess.ours, guess.theirs) for c in side.by_role()[role]]
        for name in (name for name in names if not find(name, used)):
            raise ValueError(
                f"columns gives {name!r} the role {role!r}, but it cannot have it. x_o has "
                f"{listed(sides.x_o.names)}, and a run has {listed(sides.run.names)}. A time "
                "holds numbers or dates, or a time of day such as 09:30 beside a date. Both "
                "sides need the series and the values."
            )


def _seems_shifted(guess: Guess, x_o: Labelled, run: Labelled) -> bool:
    """Where only the rows of a file end in a comma, pandas shifts every name by one.

    The first column is then an index with no name, or is lost if it counted from 0.
    """
    table, roles = guess.sides.x_o, guess.ours
    index = next((c for c in table.columns if c.is_index and c.name in (None, "index")), None)
    if index in roles.time:
        return table.fields[0] in guess.spare
    if index and index not in roles.labels and not (roles.time and has_whole_numbers(index)):
        return True
    if not guess.shares_time or np.isin(x_o.times, run.times).all():
        return False
    is_ordered = roles.labels or has_dates(roles.time[0]) or is_sorted(known(roles.time[0]))
    return table.fields[-1] in roles.values.values() or not is_ordered


def _check_labels_are_fixed(guess: Guess) -> None:
    """A label names the same series at a given time in every run, and a state does not."""
    options = guess.sides.options
    keys = (*guess.theirs.time, *guess.theirs.labels)
    has_numbers = any(c.kind == "numbers" and c not in keys for c in guess.sides.run.fields)
    if "series" in options.columns:
        return
    for label in (one for one in guess.theirs.series if one.kind == "text"):
        first, *others = (
            _entries_by_time(r, guess.theirs, label.name) for r in guess.sides.runs
        )
        varies = any(first[t].isdisjoint(one[t]) for one in others for t in one.keys() & first)
        if varies or not has_numbers:
            raise ValueError(
                f"Column {label.name!r} holds words, such as {str(label.words[0])!r}, that "
                "seem to be states and not the names of series. Give each state a number, or "
                "a column of 0 and 1, in x_o and in the runs. If they mean nothing, pass "
                f"{options.with_columns(series=[])}."
            )


def _entries_by_time(run: Table, roles: Roles, label: str | None) -> dict[str, set[str]]:
    words = run.names[label].words
    stamps = (
        run.names[roles.time[0].name].words if roles.time else np.arange(len(words)).astype(str)
    )
    found: dict[str, set[str]] = {}
    for stamp, word in zip(stamps.tolist(), words.tolist(), strict=True):
        found.setdefault(stamp, set()).add(word)
    return found


def _check_replicates_of_run(guess: Guess) -> None:
    """Its rows at one time are replicates, unless text or a fixed column tells them apart."""
    sides, roles = guess.sides, guess.theirs
    keys = [*roles.time, *roles.labels]
    if not roles.time or not repeats_in(keys).any():
        return
    values = list(roles.values.values()) if len(roles.values) > 1 else []
    taken = (*guess.words.clocks(sides.run), *sides.options.given(sides.run, "values", "trial"))
    for one in (*roles.unused(sides.run), *roles.trial, *values):
        is_explained = one in taken or one.name in sides.options.bars or marks_trials(one)
        if is_explained or not tells_apart(one, keys):
            continue
        if one.kind == "text" or (sides.runs_differ and sides.is_fixed(one, roles.time)):
            raise ValueError(
                f"Times repeat in {RUN}, and its column {one.name!r} seems to tell series "
                "apart. Give x_o that column too, with the same entries, and pass "
                f"{sides.options.with_columns(series=[*guess.words.series, one.name])}."
            )


def _check_replicates_of_x_o(guess: Guess) -> None:
    """Its rows are one trial, unless a column with no role shows that they are several."""
    roles, options = guess.ours, guess.sides.options
    if (times := roles.times("x_o")) is None:
        return
    keys = [*roles.time, *roles.labels, *roles.trial]
    for one in guess.unexplained:
        is_stacked = len(keys) == len(roles.time) and marks_restarts(one, times.local)
        if is_stacked or tells_apart(one, keys):
            values = [column.name for column in roles.by_role()["values"]]
            name = one.name or "trial"
            raise ValueError(
                f"Times repeat or start again in x_o, and {one.label} tells those rows apart. "
                f"If it marks independent trials, {options.advice('trial', one)}. If it names "
                f"series, have the simulator return it too, as {name!r}. If it means nothing, "
                f"drop it or pass {options.with_columns(values=values)}."
            )


def _check_labels_among_values(guess: Guess) -> None:
    """A column that no run changes is a label, if it tells apart all the rows of `x_o`."""
    sides, roles = guess.sides, guess.ours
    keys = [*roles.time, *roles.labels, *roles.trial]
    if not (roles.time and sides.runs_differ) or len(roles.values) < 2:
        return
    for name, one in roles.values.items():
        theirs = guess.theirs.values.get(name)
        is_key = tells_apart(one, keys) and not repeats_in([*keys, one]).any()
        if is_key and theirs and sides.is_fixed(theirs) and not sides.options.names("values"):
            raise ValueError(
                f"Times repeat in x_o, and {one.label} tells those rows apart, though no run "
                "changes it. If it names series, pass "
                f"{sides.options.with_columns(series=[*guess.words.series, name])}."
            )


def _check_values_vary(guess: Guess) -> None:
    """If nothing that was matched depends on theta or the seed, the data have another name."""
    sides, roles = guess.sides, guess.theirs
    ours = [c.name for c in guess.unexplained if c.kind == "numbers" and not c.is_index]
    if sides.is_vector or not (ours and sides.runs_differ):
        return
    values = roles.by_role()["values"]
    are_fixed = all(sides.is_fixed(one, roles.time) for one in values)
    theirs = [c.name for c in roles.unused(sides.run) if c.is_numeric and not sides.is_fixed(c)]
    # A few runs may agree by chance in a channel that hardly ever moves.
    if are_fixed and theirs and any(len(one.entries) > 2 for one in values):
        raise ValueError(
            f"x_o and the runs share only {listed(one.name for one in values)}, which no run "
            f"changes. x_o also has {listed(ours)}, and the runs {listed(theirs)}. Give the "
            "measured values the same name on both sides."
        )


def check_trials_alike(trials: list[Table], widest: Table) -> None:
    """The roles are guessed from one trial, so another's own columns would go unread."""
    for place, trial in enumerate(trials):
        numbers = [c for c in trial.fields if c.name and c.kind == "numbers" and not c.is_empty]
        if extra := [c.name for c in numbers if not (widest.get(c.name) or is_unnamed(c))]:
            raise ValueError(
                f"Trial {place} of x_o has {listed(extra)}, but another has only "
                f"{listed(widest.names)}. Give all the same columns, with NaN where a trial "
                "has no values."
            )


def check_labels_filled(roles: Roles, x_o: Labelled, absent: list[int]) -> None:
    """`absent` are the channels of `x_o` that no run has."""
    series = [c for c in absent if x_o.channels[c].entry is None]
    for place, column in enumerate(roles.labels):
        blank = [
            c for c in series if not (*x_o.channels[c].labels, x_o.channels[c].quantity)[place]
        ]
        if blank:
            rows = np.isin(np.arange(x_o.rows.max() + 1), x_o.rows[..., blank])
            raise ValueError(
                f"Column {column.name!r} of x_o is blank in row(s) {name_rows(rows)}, so those "
                "values belong to no series. Fill it in, or drop those rows. pandas reads a "
                "label such as 'NA' as blank, unless you pass keep_default_na=False."
            )
