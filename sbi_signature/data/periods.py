"""The period that each measured value covers, if it is a total or a mean."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sbi_signature.data.clock import Clock, regular_step
from sbi_signature.data.dates import Times
from sbi_signature.data.names import find, listed
from sbi_signature.data.reading import Channel, Labelled
from sbi_signature.data.resampling import rows_within
from sbi_signature.runtime.saving import saved

MIN_OWN_STAMPS = 4  # For a channel that is blank in other rows to show a step of its own.


@saved("Periods")
class Periods(NamedTuple):
    """Of the values of an observation.

    Attributes:
        bounds: `(2, T, d)` where each starts and ends, on the observation's clock.
        closed: The side that belongs to it.
        ways: For each channel "sum" or "mean", "only" if a run has one step in each period,
            and "" if its values stand at single times.
    """

    bounds: np.ndarray
    closed: str
    ways: tuple[str, ...]


def ways_of(aggregate: str | dict[str, str] | None, channels: Sequence[Channel]) -> list[str]:
    """What `aggregate` asks of each channel. A value that is no series has no period."""
    if not isinstance(aggregate, dict):
        return [aggregate if aggregate and one.entry is None else "" for one in channels]
    keys = [_key_of(one, aggregate) for one in channels]
    if unknown := [key for key in aggregate if key not in keys]:
        raise ValueError(
            f"aggregate names {listed(unknown)}, but the measured series are "
            f"{listed(one.name for one in channels if one.entry is None)}."
        )
    return [aggregate[key] if key else "" for key in keys]


def _key_of(channel: Channel, aggregate: dict[str, str]) -> str | None:
    names = (channel.name, *channel.labels, channel.quantity) if channel.entry is None else ()
    return next(filter(None, (find(name, aggregate) for name in names)), None)


def find_periods(
    x_o: Labelled, given: list[Times], run: Labelled, clock: Clock, ways: list[str]
) -> Periods | None:
    """On the times of `x_o`, whose tables state them as `given`. None if no value has one."""
    steps = run.times[np.isfinite(run.times)]
    aggregated = [one for one, way in zip(x_o.channels, ways, strict=True) if way]
    if doubled := [one.name for one in aggregated if len(run.places[one.key]) > 1]:
        raise ValueError(
            f"A run has two rows of {listed(doubled)} at one time, so it is unclear what to "
            "aggregate. Label them, or if the clocks change, give both sides their time zone."
        )
    if given[0].ends is None:
        return _ended_by_stamps(x_o, steps, clock, ways) if any(ways) else None
    bounds = _stated_bounds(x_o.times, given, clock)
    closed = given[0].form if given[0].form in ("right", "both", "neither") else "left"
    overlaps = (bounds[1] > steps[0]) & (bounds[0] <= steps[-1])
    first, after = rows_within(steps, bounds, closed)[:, overlaps]
    plain = [c for c, way in enumerate(ways) if not way and x_o.is_series[c]]
    if plain and (most := (after - first).max(initial=0)) > 1:
        raise ValueError(
            f"The times of x_o are periods, and a run has up to {most} steps in each. If the "
            f"values of {listed(x_o.channels[c].name for c in plain)} are totals or means, "
            'pass aggregate="sum" or aggregate="mean". If each was measured at one time, give '
            "x_o those times."
        )
    if (after > first).all():
        ways = ["only" if c in plain else way for c, way in enumerate(ways)]
    bounds = np.repeat(bounds[..., None], len(ways), 2)
    return Periods(bounds, closed, tuple(ways)) if any(ways) else None


def _stated_bounds(times: np.ndarray, given: list[Times], clock: Clock) -> np.ndarray:
    """`(2, T)` of the periods or intervals that are counted as these times."""
    rows = []
    for one in given:
        sides = Times(one.local), Times(one.local if one.ends is None else one.ends)
        rows.append(np.stack([clock.count(side) for side in (one, *sides)], 1))
    periods = np.concatenate(rows)
    periods = np.unique(periods[~np.isnan(periods[:, 0])], axis=0)
    if len(periods) != len(times):
        raise ValueError(
            "Periods of x_o that start or end together differ in length. Give all series and "
            "trials the same periods, or aggregate inside the simulator."
        )
    return periods[:, 1:].T


def _ended_by_stamps(
    x_o: Labelled, steps: np.ndarray, clock: Clock, ways: list[str]
) -> Periods:
    """Each stamp ends its period, and is in it. `steps` are the times of a run."""
    bounds = np.full((2, *x_o.values.shape[1:]), np.nan)
    for c in (c for c, way in enumerate(ways) if way):
        is_measured = (x_o.rows[..., c] >= 0).any(0)
        ends = x_o.times[is_measured]
        stamps = x_o.times[x_o.is_stated[:, c]]
        starts = _regular_starts(ends, ends, clock) if len(ends) >= MIN_OWN_STAMPS else None
        if starts is None:
            starts = _regular_starts(ends, stamps, clock)
        if starts is None:
            starts = _uneven_starts(ends, stamps, steps)
        bounds[:, is_measured, c] = starts, ends
    return Periods(bounds, "right", tuple(ways))


def _regular_starts(ends: np.ndarray, stamps: np.ndarray, clock: Clock) -> np.ndarray | None:
    """One step before each of the `ends`, if most of the `stamps` are one step apart."""
    if len(stamps) < 2 or np.isinf(stamps).any():
        return None
    # Months are even steps, whatever the steps of the run.
    own = Clock.of(clock.times_at(stamps)) if clock.has_dates else clock
    counts = own.count(clock.times_at(stamps))
    step = regular_step([counts])
    if not step or np.median(np.diff(counts)) > 1.51 * step:
        return None
    return clock.count(own.times_at(counts[np.searchsorted(stamps, ends)] - step))


def _uneven_starts(ends: np.ndarray, stamps: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """The stamp before each of the `ends`. The first period starts as the run does."""
    start = steps[0] - np.diff(steps[:2]).sum()
    longest = np.diff(stamps).max(initial=0)
    if ends[0] == stamps[0] and ends[0] - start > 1.5 * longest > 0:
        raise ValueError(
            "The stamps of x_o are uneven, so it is unclear where the period of its first "
            "value starts. Add a row before it that has this time and no value."
        )
    return np.r_[start, stamps][np.searchsorted(stamps, ends)]
