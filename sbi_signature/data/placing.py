"""Lay the measured series on one grid of times, and that grid on the runs."""

from dataclasses import replace

import numpy as np

from sbi_signature.data.clock import finite, regular_step
from sbi_signature.data.guessing import Guess
from sbi_signature.data.observation import Observation
from sbi_signature.data.periods import find_periods, ways_of
from sbi_signature.data.reading import Labelled
from sbi_signature.data.table import Table


def placed(
    x_o: Labelled, run: Labelled, trials: list[Table], guess: Guess
) -> tuple[Observation, str]:
    """The observation, and what was assumed in laying it on the runs."""
    words, sides = guess.words, guess.sides
    times = _measured_times(x_o, run, guess)
    grid, is_regular = (times, len(times) == 1) if guess.stamps else _grid(times)
    sources = _sources(x_o, grid)
    values = _gathered(x_o.values, sources, np.nan)
    rows = np.where(np.isnan(values), -1, _gathered(x_o.rows, sources, -1))
    observation = Observation(words, x_o.channels, values, rows, grid, units=x_o.units)
    if not is_regular:
        observation = _with_stamps(observation, guess)
    ways = ways_of(sides.options.aggregate, x_o.channels)
    if guess.shares_time:
        given = [words.roles_of(words.named(one, "x_o"), "x_o").times("x_o") for one in trials]
        if periods := find_periods(x_o, list(filter(None, given)), run, words.clock, ways):
            periods = periods._replace(bounds=_gathered(periods.bounds, sources, np.nan))
        return replace(observation, periods=periods), ""
    if any(ways):
        raise ValueError(
            "To aggregate, x_o and the runs must both state their times, as dates or as "
            "numbers."
        )
    if sides.is_vector:
        return replace(observation, num_rows=sides.x_o.num_rows), ""
    steps = _steps(x_o.times, len(run.times), guess)
    positions = np.searchsorted(steps, grid - 1e-3 * np.diff(steps).min(initial=1))
    is_known = "time" in sides.options.columns or not x_o.is_series.any()
    assumed = "" if is_known else _assumption(len(steps), len(run.times))
    return replace(observation, positions=positions.astype(float)), assumed


def _measured_times(x_o: Labelled, run: Labelled, guess: Guess) -> np.ndarray:
    """Those that have a value. Where rows go by position, earlier gaps count too."""
    measured = x_o.times[(x_o.rows[..., x_o.is_series] >= 0).any((0, 2))]
    if len(measured) == 1 and len(run.times) > 1 and not guess.shares_time:
        advice = "Pass the whole series, shaped like one simulation, or give both their times."
        for one in guess.ours.time[:1]:
            advice += f" If {one.label} is not its time, drop it."
        for one in guess.ours.trial[:1]:
            advice += (
                f" If {one.label} counts steps, {guess.sides.options.advice('time', one)}."
            )
        raise ValueError(f"x_o holds a series with fewer than 2 observed steps. {advice}")
    if not len(measured):
        return x_o.times[:1]
    return measured if guess.shares_time else x_o.times[x_o.times <= measured[-1]]


def _grid(times: np.ndarray) -> tuple[np.ndarray, bool]:
    """Even steps if the times lie on some, and otherwise the times themselves."""
    ordinary = times[np.isfinite(times)]
    if len(ordinary) < 2 or (step := regular_step([ordinary])) is None:
        return times, len(ordinary) < 2
    steps = ((ordinary - ordinary[0]) / step).round().astype(int)
    grid = ordinary[0] + step * np.arange(steps[-1] + 1)
    grid[steps] = ordinary
    return np.r_[grid, times[len(ordinary) :]], True


def _sources(x_o: Labelled, grid: np.ndarray) -> np.ndarray:
    """`(T, d)` the step of `x_o` that each cell of the grid takes, or -1 for a gap."""
    steps = np.searchsorted(x_o.times, grid).clip(max=len(x_o.times) - 1)
    steps[x_o.times[steps] != grid] = -1
    only_first = np.r_[0, np.full(len(grid) - 1, -1)]
    return np.where(x_o.is_series, steps[:, None], only_first[:, None])


def _gathered(array: np.ndarray, sources: np.ndarray, blank: float) -> np.ndarray:
    return np.where(sources >= 0, np.take_along_axis(array, sources[None], 1), blank)


def _with_stamps(observation: Observation, guess: Guess) -> Observation:
    """A fit gets uneven times as a channel: numbers as they are, and dates in typical steps."""
    stamps, place = finite(observation.times), 0
    fields = [one.name for one in guess.sides.x_o.fields if one.kind == "numbers"]
    if observation.clock.unit != "numbers":
        stamps = (stamps - stamps[0]) / np.median(np.diff(stamps))
    elif guess.stamps in fields:
        place = min(fields.index(guess.stamps), len(observation.channels))
    return replace(observation, stamp_place=place, stamps=stamps)


def _steps(stated: np.ndarray, length: int, guess: Guess) -> np.ndarray:
    """The time of `x_o` at each of a run's first steps, where the two share no time."""
    even, is_regular = _grid(stated)
    # A time that is absent is a gap, unless the run has one row for each that is there.
    steps = stated if length == len(stated) else even
    counts_rows = guess.words.clock.unit == "rows" or np.array_equal(even, np.arange(len(even)))
    could_slide = len(steps) < length and not counts_rows
    could_stretch = bool(guess.theirs.time) and not is_regular
    options = guess.sides.options
    if (could_slide or could_stretch) and not options.overruled:
        theirs = "keep time in another way" if guess.theirs.time else "state none"
        raise ValueError(
            f"x_o states its time in {guess.ours.time[0].label}, in {len(stated)} rows, but "
            f"the runs {theirs}, and have {length} steps. Have the simulator return the same "
            "kind of time, in a column 'time' or as dates. If x_o holds the first steps of a "
            f"run, pass {options.with_columns(time=[])}."
        )
    return steps


def _assumption(count: int, length: int) -> str:
    if count >= length:
        return ""
    return (
        f"x_o has {count} steps, and the longest simulation has {length}. They share no time, "
        f"so x_o was assumed to be their first {count} steps. The simulations were cropped and "
        "masked to match it. If it starts later, or was sampled at another rate, give both a "
        "column 'time'."
    )
