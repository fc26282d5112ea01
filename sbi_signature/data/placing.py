"""Lay the measured series on one grid of times, and that grid on the runs."""

from dataclasses import replace

import numpy as np

from sbi_signature.data.arrays import name_rows
from sbi_signature.data.calendar import Calendar
from sbi_signature.data.clocks import Clock
from sbi_signature.data.frame import Frame
from sbi_signature.data.observation import Channel, Observation, Vocabulary
from sbi_signature.data.resampling import in_no_order

Cells = dict[tuple[int, int], tuple[np.ndarray, np.ndarray, np.ndarray]]
"""By trial and channel: the times, the values and their rows."""


def place(
    trials: list[Frame],
    run: Frame,
    vocabulary: Vocabulary,
    channels: list[Channel],
    clock: Clock,
    is_vector: bool,
) -> tuple[Observation, str, str]:
    """The observation, what was assumed of its times, and its span in words."""
    is_long = is_vector or any(vocabulary.find(trials[0], c)[0] is not None for c in channels)  # type: ignore[index]
    cells, every = _cells(trials, vocabulary, channels)
    measured = np.unique(np.concatenate([times for times, _, _ in cells.values()]))
    if len(measured) < 2:
        raise ValueError(
            "x_o holds a series with fewer than 2 observed steps. Pass the whole series, "
            "shaped like one simulation."
        )
    theirs = vocabulary.times(run) if clock.is_shared else None
    is_numbered = (
        theirs is not None and not (clock.is_given or is_long) and clock.unit == "numbers"
    )
    if theirs is not None and is_numbered and _are_numbered_alike(every, np.unique(theirs)):
        theirs = None
    times, is_regular = _grid(every if theirs is None else measured, measured[-1], clock)
    observation = _filled(vocabulary, channels, cells, times, len(trials[0]) * is_vector)
    assumed = ""
    if theirs is None and not is_vector:
        # A date that is absent is a gap, unless the run has one row for each that is there.
        by_calendar = is_regular and clock.unit != "numbers" and len(run) != len(every)
        positions = np.arange(len(times)) if by_calendar else np.searchsorted(every, times)
        observation = replace(observation, positions=positions.astype(float))
        assumed = _assumption(trials[0], run, vocabulary, every, int(positions[-1]) + 1)
    if not is_regular:
        stamps, place = times, 0
        if clock.unit != "numbers":
            stamps = (times - times[0]) / np.median(np.diff(times))
        elif clock.is_given and clock.names[0] in trials[0].columns:
            place = min(trials[0].columns.index(clock.names[0]), len(observation.channels))
        observation = replace(observation, stamp_place=place, stamps=stamps)
    return (
        observation,
        assumed,
        " to ".join(in_words(t, clock.unit) for t in measured[[0, -1]]),
    )


def _cells(
    trials: list[Frame], vocabulary: Vocabulary, channels: list[Channel]
) -> tuple[Cells, np.ndarray]:
    """Also the distinct times of all rows, with those that hold only gaps."""
    cells: Cells = {}
    every, count = [], 0
    for frame in trials:
        for own in vocabulary.trials(frame, channels):
            trial = frame[own]
            times = vocabulary.times(trial)
            times = np.arange(len(trial), dtype=float) if times is None else times
            every.append(times[~np.isnan(times)])
            for c, channel in enumerate(channels):
                if (found := vocabulary.find(trial, channel)) is not None:
                    rows = np.arange(len(trial)) if found[0] is None else found[0]
                    values = trial.column(found[1])
                    rows = rows[~np.isnan(values[rows])]
                    if np.isnan(times[rows]).any():
                        lacking = name_rows(
                            np.isin(np.arange(len(frame)), own[rows][np.isnan(times[rows])])
                        )
                        raise ValueError(
                            f"x_o has no time in row(s) {lacking}. Give each value one."
                        )
                    cells[count, c] = times[rows], values[rows], own[rows]
            count += 1
    return cells, np.unique(np.concatenate(every))


def _are_numbered_alike(ours: np.ndarray, theirs: np.ndarray) -> bool:
    """Equally many whole numbers at even steps, but not the same ones."""
    return (
        len(ours) == len(theirs)
        and all(
            (one == one.round()).all() and not np.diff(one, 2).any() for one in (ours, theirs)
        )
        and not np.array_equal(ours, theirs)
    )


def _grid(times: np.ndarray, last: float, clock: Clock) -> tuple[np.ndarray, bool]:
    """Even steps if the times lie on some, and otherwise the times themselves."""
    times = times[times <= last]
    calendar = Calendar.of([times[None]])
    if clock.is_given or not calendar.is_regular:
        return times, False
    steps = calendar.steps(times[None]).round().astype(int)
    grid = calendar.origin + calendar.step * np.arange(steps[-1] + 1)
    grid[steps] = times
    return grid, True


def _filled(
    vocabulary: Vocabulary,
    channels: list[Channel],
    cells: Cells,
    grid: np.ndarray,
    num_rows: int,
) -> Observation:
    """A channel that was measured k times at once becomes k channels.

    One never measured goes.
    """
    columns: dict[tuple[int, int], np.ndarray] = {}
    num_trials = 1 + max(trial for trial, _ in cells)
    for (trial, c), (times, values, rows) in cells.items():
        order = in_no_order(values)
        order = order[np.argsort(times[order], kind="stable")]
        steps = np.searchsorted(grid, times[order])
        repeats = np.arange(len(steps)) - np.searchsorted(steps, steps)
        for repeat in np.unique(repeats).tolist():
            column = columns.setdefault(
                (c, repeat), np.full((2, num_trials, len(grid)), np.nan)
            )
            chosen = order[repeats == repeat]
            column[:, trial, steps[repeats == repeat]] = values[chosen], rows[chosen]
    keys = sorted(columns)
    values, rows = np.stack([columns[key] for key in keys], -1)
    named = [
        channels[c]._replace(name=channels[c].name + f" ({k + 1})" * (k > 0), repeat=k)
        for c, k in keys
    ]
    rows = np.nan_to_num(rows, nan=-1).astype(int)
    return Observation(vocabulary, tuple(named), values, rows, grid, num_rows=num_rows)


def _assumption(
    x_o: Frame, run: Frame, vocabulary: Vocabulary, times: np.ndarray, count: int
) -> str:
    """What to say of a match by position."""
    ours = times if vocabulary.unit == "numbers" else x_o.row_numbers
    theirs = next(
        (run.numbers[n] for n in vocabulary.clocks if n in run.numbers), run.row_numbers
    )
    if ours is not None and theirs is not None and len(ours) == len(theirs):
        if np.array_equal(np.sort(ours), np.sort(theirs)):
            return ""
        return (
            f"The rows of x_o are numbered {ours.min():g} to {ours.max():g}, and the "
            f"simulations' {theirs.min():g} to {theirs.max():g}. They are equally many, so "
            "they were matched by position. To match by the numbers, pass time_channel."
        )
    if max(count, len(times)) >= len(run):
        return ""
    hint = ""
    if ours is not None and (ours[0] not in (0, 1) or (np.diff(ours) != 1).any()):
        first = ", ".join(f"{one:g}" for one in ours[:3])
        hint = f", though its rows are labelled {first} and so on"
    return (
        f"x_o has {count} steps, and the longest simulation has {len(run)}. They share no "
        f"time, so x_o was assumed to be their first {count} steps{hint}. The simulations "
        "were cropped and masked to match it. If it starts later, or was sampled at "
        "another rate, give both a column 'time'."
    )


def in_words(time: float, unit: str) -> str:
    if unit in ("numbers", "rows"):
        return f"{'step ' * (unit == 'rows')}{time:g}"
    if unit == "months":
        return str(np.datetime64(int(time), "M"))
    if abs(time) < 3e7:  # Within a year of 1970, so it is far likelier a duration.
        return f"{time:g} s"
    return str(np.datetime64(int(time), "s")).removesuffix("T00:00:00")
