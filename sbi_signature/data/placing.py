"""Lay the measured series on one grid of times, and that grid on the runs."""

from dataclasses import replace

import numpy as np

from sbi_signature.data.clock import finite, regular_step
from sbi_signature.data.observation import Observation
from sbi_signature.data.periods import find_periods, ways_of
from sbi_signature.data.reading import Labelled
from sbi_signature.data.refusals import Doubts
from sbi_signature.data.table import Table


def placed(
    x_o: Labelled, run: Labelled, trials: list[Table], doubts: Doubts
) -> tuple[Observation, str]:
    """On a grid of times that is laid on the runs, with what was assumed of it."""
    guess, words, options = doubts.guess, doubts.words, doubts.options
    is_series = np.array([one.entry is None for one in x_o.channels])
    measured = x_o.times[(x_o.rows[..., is_series] >= 0).any((0, 2))]
    if len(measured) == 1 and len(run.times) > 1 and not guess.is_shared:
        raise ValueError(
            "x_o holds a series with fewer than 2 observed steps. Pass the whole series, "
            "shaped like one simulation, or give both sides their times."
        )
    measured = measured if len(measured) else x_o.times[:1]
    times = measured if guess.is_shared else x_o.times[x_o.times <= measured[-1]]
    grid, is_regular = (times, len(times) == 1) if guess.stamps else _grid(times)
    sources = np.searchsorted(x_o.times, grid).clip(max=len(x_o.times) - 1)
    is_kept = (x_o.times[sources] == grid)[:, None] & is_series
    sources, is_kept[0] = np.where(is_series, sources[:, None], 0), is_kept[0] | ~is_series
    values, rows = (
        np.where(is_kept, np.take_along_axis(one, sources[None], 1), blank)
        for one, blank in ((x_o.values, np.nan), (x_o.rows, -1))
    )
    rows = np.where(np.isnan(values), -1, rows)
    num_rows = guess.x_o.num_rows * guess.is_vector
    observation = Observation(
        words, x_o.channels, values, rows, grid, None, num_rows, units=x_o.units
    )
    ways, assumed = ways_of(options.aggregate, x_o.channels), ""
    if guess.is_shared:
        given = [words.roles_of(words.named(one, "x_o"), "x_o").times("x_o") for one in trials]
        if periods := find_periods(x_o, list(filter(None, given)), run, words.clock, ways):
            bounds = np.take_along_axis(periods.bounds, sources[None], 1)
            observation = replace(observation, periods=periods._replace(bounds=bounds))
    elif any(ways):
        raise ValueError(
            "To aggregate, x_o and the runs must both state their times, as dates or as "
            "numbers."
        )
    elif not guess.is_vector:
        positions, assumed = _positions(
            grid, x_o.times, len(run.times), bool(is_series.any()), doubts
        )
        observation = replace(observation, positions=positions)
    if not is_regular:
        stamps, place = finite(grid), 0
        fields = [one.name for one in guess.x_o.fields if one.kind == "numbers"]
        if words.clock.unit != "numbers":
            stamps = (stamps - stamps[0]) / np.median(np.diff(stamps))
        elif guess.stamps in fields:
            place = min(fields.index(guess.stamps), len(x_o.channels))
        observation = replace(observation, stamp_place=place, stamps=stamps)
    return observation, assumed


def _grid(times: np.ndarray) -> tuple[np.ndarray, bool]:
    """Even steps if the times lie on some, and otherwise the times themselves."""
    ordinary = times[np.isfinite(times)]
    if len(ordinary) < 2 or (step := regular_step([ordinary])) is None:
        return times, len(ordinary) < 2
    steps = ((ordinary - ordinary[0]) / step).round().astype(int)
    grid = ordinary[0] + step * np.arange(steps[-1] + 1)
    grid[steps] = ordinary
    return np.r_[grid, times[len(ordinary) :]], True


def _positions(
    grid: np.ndarray, stated: np.ndarray, length: int, has_series: bool, doubts: Doubts
) -> tuple[np.ndarray, str]:
    """The step of a run for each time of the grid, where the two sides share no time."""
    words, (even, is_regular) = doubts.words, _grid(stated)
    # A time that is absent is a gap, unless the run has one row for each that is there.
    by_calendar = is_regular and length != len(stated)
    steps = even if by_calendar else stated
    positions = np.searchsorted(steps, grid - 1e-3 * np.diff(steps).min(initial=1)).astype(
        float
    )
    are_rows = words.clock.unit == "rows" or np.array_equal(even, np.arange(len(even)))
    is_unclear = (len(steps) < length and not are_rows) or (
        doubts.theirs.time and not is_regular
    )
    if is_unclear and not doubts.options.overruled:
        theirs = "keep time in another way" if doubts.theirs.time else "state none"
        raise ValueError(
            f"x_o states its time in {doubts.ours.time[0].label}, in {len(stated)} rows, but "
            f"the runs {theirs}, and have {length} steps. Have the simulator return the same "
            "kind of time, in a column 'time' or as dates. If x_o holds the first steps of a "
            f"run, pass {doubts.options.with_columns(time=[])}."
        )
    if len(steps) >= length or not has_series or "time" in doubts.options.columns:
        return positions, ""
    return positions, (
        f"x_o has {len(steps)} steps, and the longest simulation has {length}. They share no "
        f"time, so x_o was assumed to be their first {len(steps)} steps. The simulations were "
        "cropped and masked to match it. If it starts later, or was sampled at another rate, "
        "give both a column 'time'."
    )
