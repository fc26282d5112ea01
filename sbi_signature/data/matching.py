"""Hold `x_o` against some runs, to settle what was measured: which series, and when."""

from dataclasses import replace
from typing import NamedTuple, NoReturn

import numpy as np

from sbi_signature.data.arrays import LARGEST, TOO_LARGE
from sbi_signature.data.guessing import Guess, guess_roles
from sbi_signature.data.keys import known
from sbi_signature.data.names import listed
from sbi_signature.data.observation import BY_POSITION, Observation
from sbi_signature.data.placing import placed
from sbi_signature.data.plausibility import refuse_jumps
from sbi_signature.data.reading import Labelled, in_order, named_channels, read
from sbi_signature.data.refusals import check_guess, check_labels_filled, check_trials_alike
from sbi_signature.data.roles import Options
from sbi_signature.data.sides import RUN, Sides, ends_in_empty_column, is_unnamed
from sbi_signature.data.table import Table
from sbi_signature.data.verdicts import UNREADABLE


class Match(NamedTuple):
    """An observation, with what to tell the user of it.

    Attributes:
        is_named: Whether its channels have names, and not only numbers.
        num_rows: Of the table that it came in.
        roles: The names of that table's columns, by role.
        left_out: The series of `x_o` that the runs do not have.
        empty: Its series that hold no value at all.
        assumed: What was taken for granted in laying it on the runs, if anything was.
    """

    observation: Observation
    is_named: bool
    num_rows: int
    roles: dict[str, list[str]]
    left_out: tuple[str, ...]
    empty: tuple[str, ...]
    assumed: str


def match(trials: list[Table], runs: list[Table], options: Options) -> Match:
    """The runs have the same columns. The longest comes first, since others may end early."""
    widest = max(trials, key=lambda trial: len(trial.fields))
    try:
        return _match(trials, runs, Sides.of(widest, runs, options))
    except UNREADABLE as error:
        if not ends_in_empty_column(widest):
            raise
        raise ValueError(
            f"{error} The last column of x_o, {widest.fields[-1].name!r}, is empty. If only "
            "the rows of its file end in a comma, the others have moved one place to the left: "
            "read it with index_col=False. If they are right, drop the empty one."
        ) from None


def _match(trials: list[Table], runs: list[Table], sides: Sides) -> Match:
    options, guess = sides.options, guess_roles(sides)
    x_o = read(trials, guess.words, guess.words.clock, "x_o", is_run=False)
    _check_finite(x_o)
    run = x_o if sides.is_vector else _read_run(runs[0], guess)
    if not options.overruled:
        check_trials_alike(trials, sides.x_o)
        check_guess(guess, x_o, run)
    measured, left_out, empty = _shared_channels(x_o, run, guess)
    observation, assumed = placed(measured, run, trials, guess)
    if not (sides.is_vector or options.overruled):
        refuse_jumps(observation, run, runs)
    roles = _roles_by_name(guess)
    return Match(
        observation, sides.is_named, sides.x_o.num_rows, roles, left_out, empty, assumed
    )


def refuse_infinite(trials: list[Table]) -> None:
    """Before any run. Only in a table may Inf be a time, or stand in an unused column."""
    if any(one.array is not None and (np.abs(one.array) > LARGEST).any() for one in trials):
        raise ValueError(TOO_LARGE)


def _check_finite(x_o: Labelled) -> None:
    for c, channel in enumerate(x_o.channels):
        if rows := x_o.rows[..., c][np.abs(x_o.values[..., c]) > LARGEST].tolist():
            raise ValueError(f"{TOO_LARGE} See {channel.quantity!r}, row(s) {listed(rows)}.")


def _read_run(run: Table, guess: Guess) -> Labelled:
    # A plain array is in the order of time, so a column of it that falls is no time.
    time = guess.theirs.time if run.array is not None else ()
    if time and (np.diff(known(time[0])) < 0).any():
        raise ValueError(
            f"The time stamps of {RUN} run backwards. Sort by them, correct time_channel, or "
            "name the columns on both sides."
        )
    clock = guess.words.clock if guess.shares_time else BY_POSITION
    return read([run], guess.words, clock, RUN, is_run=True)


def _shared_channels(
    x_o: Labelled, run: Labelled, guess: Guess
) -> tuple[Labelled, tuple[str, ...], tuple[str, ...]]:
    """The part of `x_o` that the run has too, and the names of what is left out or empty."""
    order = in_order(x_o.channels, [str(one.name) for one in guess.sides.run.fields])
    has_values = [np.isfinite(one).any() for one in x_o.values.T]
    in_run = [one.key in run.places for one in x_o.channels]
    shared = [c for c in order if has_values[c] and in_run[c]]
    absent = [c for c in order if has_values[c] and not in_run[c]]
    check_labels_filled(guess.ours, x_o, absent)
    channels = named_channels(x_o.channels, shared)
    # A spreadsheet's empty row has blank labels, and is no series.
    unfilled = [channels[c] for c in order if in_run[c] and not has_values[c]]
    empty = tuple(one.name for one in unfilled if all(one.labels))
    left_out = (*_spare_numbers(guess), *(channels[c].name for c in absent))
    if not shared:
        _refuse_no_channel(guess, left_out, empty)
    for trial in np.flatnonzero(np.isnan(x_o.values[..., shared]).all((1, 2))):
        raise ValueError(
            f"Trial {trial} of x_o has no value in {listed(channels[c].name for c in shared)}. "
            "Drop it, or if its series are other channels, put them all in one table."
        )
    return replace(x_o, channels=tuple(channels)).select(shared), left_out, empty


def _spare_numbers(guess: Guess) -> list[str]:
    """The columns of `x_o` that may have been meant as values."""
    return [
        str(one.name)
        for one in guess.unexplained
        if one.kind == "numbers" and not (one.is_index or is_unnamed(one))
    ]


def _roles_by_name(guess: Guess) -> dict[str, list[str]]:
    roles, bars = guess.ours.by_role(), guess.sides.options.bars
    unused = [one for one in guess.ours.unused(guess.sides.x_o) if one.name]
    roles["error bars"] = [one for one in unused if one.name in bars]
    roles["ignored"] = [one for one in unused if one.name not in bars]
    return {
        role: [c.name or "index" for c in columns] for role, columns in roles.items() if columns
    }


def _refuse_no_channel(
    guess: Guess, left_out: tuple[str, ...], empty: tuple[str, ...]
) -> NoReturn:
    if empty:
        raise ValueError(f"x_o has no value in {listed(empty)}.")
    ours = dict.fromkeys([*left_out, *(one.name for one in guess.sides.x_o.fields)])
    theirs = [c.name for c in guess.sides.run.fields if c not in guess.theirs.time]
    raise ValueError(
        f"x_o lacks the channel {listed(theirs)} of the simulations, and has {listed(ours)}. "
        "Give at least one series the same name on both sides, or name both in "
        "columns={'values': [...]}. Pass series as one table with a row for each time, and "
        "single numbers as a dict. If x_o was read from a file, check its header."
    )
