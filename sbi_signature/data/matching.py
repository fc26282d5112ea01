"""Hold `x_o` against some runs, to settle what was measured: which series, and when."""

from typing import NamedTuple

import numpy as np

from sbi_signature.data.arrays import LARGEST
from sbi_signature.data.guessing import Guesser, is_unnamed
from sbi_signature.data.names import find, listed
from sbi_signature.data.observation import BY_POSITION, Observation
from sbi_signature.data.placing import placed
from sbi_signature.data.plausibility import refuse_jumps
from sbi_signature.data.reading import Channel, Labelled, read
from sbi_signature.data.refusals import RUN, Doubts, refuse_blank_labels
from sbi_signature.data.roles import Options
from sbi_signature.data.table import Table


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
    guess = Guesser(trials[0], runs, options)
    words, doubts = guess.vocabulary, Doubts(guess)
    if not options.overruled:
        doubts.before_reading()
    x_o = read(trials, words, words.clock, "x_o", is_run=False)
    if (np.abs(x_o.values) > LARGEST).any():
        raise ValueError(TOO_LARGE)
    run = x_o
    if not guess.is_vector:
        run = read(runs[:1], words, words.clock if guess.is_shared else BY_POSITION, RUN, True)
        _refuse_backwards(runs[0], doubts)
    if not options.overruled:
        doubts.after_reading(x_o, run)
    columns = [str(one.name) for one in guess.run.fields]
    found, absent, empty = _sorted_channels(x_o, run, columns)
    refuse_blank_labels(doubts.ours, x_o, absent)
    names = [one.name for one in named_channels(x_o.channels, found)]
    roles = _roles_by_name(doubts, options)
    spare = [
        c for c in doubts.unused if c.kind == "numbers" and not (c.is_index or is_unnamed(c))
    ]
    left_out = [str(one.name) for one in spare if not find(one.name, words.time)]
    left_out += [names[c] for c in absent]
    if not found:
        _refuse_no_channel(guess, left_out, [names[c] for c in empty])
    channels = tuple(x_o.channels[c]._replace(name=names[c]) for c in found)
    x_o = Labelled(x_o.values[..., found], x_o.rows[..., found], x_o.times, channels, x_o.units)
    observation, assumed = placed(x_o, run, trials, doubts)
    if not (guess.is_vector or options.overruled):
        refuse_jumps(observation, run, runs)
    said = tuple(left_out), tuple(names[c] for c in empty), assumed
    return Match(observation, guess.is_named, guess.x_o.num_rows, roles, *said)


TOO_LARGE = (
    "x_o holds Inf, or values beyond float32. Expected finite values: mark unknown ones with "
    "NaN."
)


def refuse_infinite(trials: list[Table]) -> None:
    """Before any run. Only in a table may Inf be a time, or stand in an unused column."""
    if any(one.array is not None and (np.abs(one.array) > LARGEST).any() for one in trials):
        raise ValueError(TOO_LARGE)


def split_trials(
    x_o: list[Table], width: int, min_steps: int, channels_first: bool
) -> list[Table]:
    """For one channel, a matrix holds trials, unless only its columns have the runs' length."""
    given = x_o[0].array
    if len(x_o) != 1 or given is None or given.ndim < 2:
        return x_o
    is_single = given.ndim == 2 and (
        width > 1
        or given.shape[0 if channels_first else 1] == 1
        or given.shape[1] < min_steps <= given.shape[0]
    )
    return x_o if is_single else [Table(array=one) for one in given]


def named_channels(channels: tuple[Channel, ...], shown: list[int]) -> list[Channel]:
    """Each by its labels, and by its quantity unless that is the only one of those `shown`."""
    quantities = {channels[c].quantity for c in shown if channels[c].entry is None}
    sizes = {one.quantity: one.entry for one in sorted(channels, key=lambda c: c.entry or 0)}
    named = []
    for one in channels:
        is_shown = not one.labels or quantities != {one.quantity}
        name = " / ".join([*one.labels, *[one.quantity] * is_shown])
        name += f"[{one.entry}]" * bool(one.entry is not None and sizes[one.quantity])
        named.append(one._replace(name=name + f" ({one.repeat + 1})" * (one.repeat > 0)))
    return named


def in_order(channels: tuple[Channel, ...], columns: list[str]) -> list[int]:
    """By their labels and then as the run has them, with the values that are no series last."""
    places = {name: place for place, name in enumerate(columns)}

    def key(c: int) -> tuple[object, ...]:
        _, quantity, labels, repeat, entry = channels[c]
        return entry is not None, labels, places.get(quantity, 0), quantity, entry or 0, repeat

    return sorted(range(len(channels)), key=key)


def _sorted_channels(
    x_o: Labelled, run: Labelled, columns: list[str]
) -> tuple[list[int], list[int], list[int]]:
    """Those of `x_o` that the run has too, those that it lacks, and those with no value."""
    found: list[int] = []
    absent: list[int] = []
    empty: list[int] = []
    for c in in_order(x_o.channels, columns):
        is_known, has_values = (
            x_o.channels[c].key in run.places,
            np.isfinite(x_o.values[..., c]).any(),
        )
        if has_values:
            (found if is_known else absent).append(c)
        elif is_known and all(
            x_o.channels[c].labels
        ):  # A spreadsheet's empty row is no series.
            empty.append(c)
    return found, absent, empty


def _roles_by_name(doubts: Doubts, options: Options) -> dict[str, list[str]]:
    roles, unused = doubts.ours.by_role(), doubts.ours.unused(doubts.x_o)
    roles["error bars"] = [one for one in unused if one.name in options.bars]
    roles["ignored"] = [one for one in unused if one.name and one.name not in options.bars]
    return {
        role: [c.name or "index" for c in columns] for role, columns in roles.items() if columns
    }


def _refuse_backwards(run: Table, doubts: Doubts) -> None:
    """A plain array is in the order of time, so a column of it that falls is no time."""
    if run.array is not None and doubts.theirs.time:
        times = doubts.theirs.time[0].numbers(RUN)
        if (np.diff(times[~np.isnan(times)]) < 0).any():
            raise ValueError(
                f"The time stamps of {RUN} run backwards. Sort by them, correct time_channel, "
                "or name the columns on both sides."
            )


def _refuse_no_channel(guess: Guesser, left_out: list[str], empty: list[str]) -> None:
    if empty:
        raise ValueError(
            f"x_o has no value in {listed(empty)}. If it was read from a file whose rows end "
            "in a comma, pass index_col=False."
        )
    theirs = [one.name for one in guess.run.fields if not find(one.name, guess.vocabulary.time)]
    raise ValueError(
        f"x_o lacks the channel {listed(theirs)} of the simulations, and has "
        f"{listed(dict.fromkeys([*left_out, *(one.name for one in guess.x_o.fields)]))}. Give "
        "at least one series the same name on both sides, or name both in columns={'values': "
        "[...]}. If x_o was read from a file, check its separator and its header."
    )
