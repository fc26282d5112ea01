"""Hold `x_o` against a run, to settle what was measured: which series, and when."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sbi_signature.data.clocks import Clock, common_clock
from sbi_signature.data.frame import Frame
from sbi_signature.data.observation import Channel, Observation, Vocabulary
from sbi_signature.data.placing import place
from sbi_signature.data.reading import RawSeries, split_trials


class Match(NamedTuple):
    """An observation, with what to tell the user of it.

    Attributes:
        is_named: Whether its channels have names, and not only numbers.
        left_out: The series of `x_o` that the runs do not have.
        assumed: What was taken for granted in laying it on the runs, if anything was.
        span: Its first and last time, in words.
        num_rows: Of the table that it came in.
        empty: Its series that hold no value at all.
    """

    observation: Observation
    is_named: bool
    left_out: tuple[str, ...]
    assumed: str
    span: str
    num_rows: int
    empty: tuple[str, ...]


def match(
    x_o: list[RawSeries], run: RawSeries, time_channel: int | str | None, channels_first: bool
) -> Match:
    """`run` is the longest, since others may have ended early."""
    theirs = Frame.of(run, channels_first, "the simulator's series")
    series = split_trials(x_o, len(theirs.columns), len(theirs), channels_first)
    trials = [Frame.of(one, channels_first, "x_o") for one in series]
    is_vector = run.is_plain and len(theirs.columns) == 1 and _is_long(trials[0], theirs)
    is_named, orders = theirs.is_named or trials[0].is_named, _orders(trials[0], theirs)
    if not is_vector:
        trials, theirs = [_named(one, orders, theirs) for one in trials], theirs.named(*orders)
    ours = trials[0]
    clock = common_clock(
        ours, theirs, _name_of(time_channel, ours if is_vector else theirs, run)
    )
    labels = _label_names(ours, theirs, is_vector)
    vocabulary = Vocabulary(clock.unit, clock.names, labels, orders, channels_first)
    vocabulary, channels, left_out = _channels(trials, theirs, vocabulary, is_vector)
    if not is_vector:
        _refuse_unlabelled_series(ours, theirs, vocabulary, channels, clock, run.is_plain)
    observation, assumed, span = place(trials, theirs, vocabulary, channels, clock, is_vector)
    used = {(one.quantity, one.labels) for one in observation.channels}
    empty = tuple(one.name for one in channels if (one.quantity, one.labels) not in used)
    return Match(observation, is_named, left_out, assumed, span, len(ours), empty)


def _is_long(x_o: Frame, run: Frame) -> bool:
    """Whether a run of one column can only be one value for each row."""
    labels = [
        text for name, text in x_o.text.items() if name != x_o.marker or len(run) == len(x_o)
    ]
    times = Vocabulary(*common_clock(x_o, run, None)[:2], (), (), False).times(x_o)
    if times is None:
        return False
    times = times[~np.isnan(times)]
    repeats = len(np.unique(times)) < len(times)
    if len(run) == len(x_o):
        return repeats or bool(labels)
    return repeats and any(len(set(text)) > 1 for text in labels)


def _orders(x_o: Frame, run: Frame) -> tuple[tuple[str, ...], ...]:
    """Plain arrays count by position: with the named side's time, or without it."""
    named, other = (run, x_o) if run.is_named or not x_o.is_named else (x_o, run)
    clocks = common_clock(named, other if not other.is_named else named, None).names
    columns = (*named.columns, *named.spoiled)
    return columns, tuple(name for name in columns if name not in clocks)


def _named(x_o: Frame, orders: tuple[tuple[str, ...], ...], run: Frame) -> Frame:
    titled = [(x_o.title,)] if x_o.title in run.numbers and x_o.title else []
    ours, theirs = x_o.named(*titled, *orders), run.named(*orders)
    if ours.is_named and theirs.is_named or (x_o.text and not x_o.is_named):
        return ours
    raise ValueError(
        f"x_o has {len(x_o.columns)} channel(s), but the simulations have {len(run.columns)}. "
        f"Name the columns on both sides, or pass (T, {len(run.columns)}), or "
        f"(n, T, {len(run.columns)}) for n independent trials."
    )


def _name_of(time_channel: int | str | None, frame: Frame, run: RawSeries) -> str | None:
    """Of the column of numbers that `time_channel` means. None if it means the dates."""
    if time_channel is None or time_channel in (frame.date_name or None, frame.index):
        return frame.index if time_channel == frame.index else None
    names: list[str | None] = list(frame.columns)
    places = [e.place - sum(k.is_key for k in run.extras) for e in run.extras if not e.is_key]
    for spot in places if run.date_column is None else [run.date_column]:
        names.insert(spot, None)
    if time_channel in names:
        return str(time_channel)
    if frame.dates is not None and (isinstance(time_channel, str) or len(frame.columns) == 1):
        return None
    if (
        isinstance(time_channel, str)
        or len(names) < 2
        or not -len(names) <= time_channel < len(names)
    ):
        raise ValueError(
            f"time_channel={time_channel!r}, but the series have the channel(s) "
            f"{frame.columns}. Expected the stamps beside at least one channel of values."
        )
    return names[time_channel]


def _label_names(x_o: Frame, run: Frame, is_vector: bool) -> tuple[str, ...]:
    if is_vector:  # Text that differs in nearly every row is a remark, and names no series.
        varied = {name: len(set(text)) for name, text in x_o.text.items()}
        return tuple(name for name, count in varied.items() if count <= max(0.7 * len(x_o), 1))
    shared = [name for name in x_o.text if name in run.text]
    # A run from a long batch carries its own number, which is no label of a series.
    return tuple(sorted(n for n in shared if n != run.marker or len(set(run.text[n])) > 1))


def _channels(
    trials: list[Frame], run: Frame, vocabulary: Vocabulary, is_vector: bool
) -> tuple[Vocabulary, list[Channel], tuple[str, ...]]:
    """The series of `x_o` that the run has too, in the run's order, and the other ones."""
    x_o, names = trials[0], vocabulary.label_names
    columns = [n for n in (*x_o.columns, *x_o.spoiled) if n not in vocabulary.clocks]
    columns += [n for n in x_o.text if n in run.columns and n not in vocabulary.clocks]
    # In a long table, a column of text may stand for the columns of a wide one.
    naming = [
        n for n, text in x_o.text.items() if n not in names and set(text) & {*run.columns}
    ]
    left_out: list[str] = []
    if (
        naming
        or is_vector
        or (names and not {*columns} & {*run.columns} and len(run.text) == len(names))
    ):
        value = x_o.value_column(vocabulary.clocks)
        left_out, columns = [name for name in columns if name != value], [value]
        vocabulary = replace(vocabulary, is_any_column=not naming)
    keys = set()
    for one in trials:
        rows = set(
            zip(*(one.text[n].tolist() for n in (*names, *naming[:1])), strict=True)
        ) or {()}
        keys |= {(row[-1], row[:-1]) if naming else (c, row) for row in rows for c in columns}
    places = {name: place for place, name in enumerate(run.columns)}
    ordered = sorted(keys, key=lambda key: (key[1], places.get(key[0], 0), key[0]))
    found = {
        k for k in ordered if is_vector or vocabulary.find(run, Channel("", *k)) is not None
    }
    is_plural = len({quantity for quantity, _ in found}) != 1 or not names
    channels = []
    for quantity, labels in ordered:
        is_shown = is_plural or quantity not in {one for one, _ in found}
        channel = Channel(" / ".join([*labels, *[quantity] * is_shown]), quantity, labels)
        if (quantity, labels) in found:
            channels.append(channel)
        elif any(labels) or not labels:  # An empty row of a spreadsheet is no series.
            left_out.append(channel.name)
    if not channels:
        raise ValueError(
            f"x_o lacks the channel {', '.join(map(repr, run.columns[:8]))} of the "
            f"simulations, and has {', '.join(map(repr, (left_out + list(x_o.text))[:8]))}. "
            "Give at least one series the same name on both sides. If x_o was read from a "
            "file, check its separator and its header."
        )
    return vocabulary, channels, tuple(left_out)


def _refuse_unlabelled_series(
    x_o: Frame,
    run: Frame,
    vocabulary: Vocabulary,
    channels: list[Channel],
    clock: Clock,
    is_plain: bool,
) -> None:
    """Times that repeat are replicates, unless some column shows them to be other series."""
    times = vocabulary.times(run)
    if times is None:
        return
    if clock.is_given and is_plain and (np.diff(times[~np.isnan(times)]) < 0).any():
        raise ValueError(
            "The time stamps of the simulator's series run backwards. Sort by them, or correct "
            "time_channel."
        )
    rows, _ = vocabulary.find(run, channels[0]) or (None, "")
    series = run if rows is None else run[rows]
    times = times if rows is None else times[rows]
    count = len(np.unique(times))
    if count > 0.7 * (~np.isnan(times)).sum():
        return
    for name, column in (series.text | series.numbers).items():
        is_label = name in series.text or (
            name in x_o.numbers and (column == column.round()).all()
        )
        kinds = len(set(column.tolist()))
        if (
            is_label
            and name not in clock.names
            and name != run.marker
            and 1 < kinds <= len(times) / 2
            and (
                name in series.text
                or len(channels) > 1
                and set(x_o.numbers[name]) <= set(column)
            )
        ):
            raise ValueError(
                f"Times repeat in the simulator's series, and its column {name!r} seems to "
                "tell series apart. Give x_o that column too, with words in it on both "
                "sides, such as 'site 1'."
            )
