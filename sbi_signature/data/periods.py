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
        return [(aggregate or "") * (one.entry is None) for one in channels]
    keys = [
        next(filter(None, (find(n, aggregate) for n in (c.name, *c.labels, c.quantity))), None)
        for c in channels
    ]
    if unknown := [key for key in aggregate if key not in keys]:
        raise ValueError(
            f"aggregate names {listed(unknown)}, but the measured channels are "
            f"{listed(one.name for one in channels)}."
        )
    return [aggregate[key] if key else "" for key in keys]


def find_periods(
    x_o: Labelled, given: list[Times], run: Labelled, clock: Clock, ways: list[str]
) -> Periods | None:
    """On the times of `x_o`, whose tables state them as `given`. None if no value has one."""
    bounds = np.full((2, *x_o.values.shape[1:]), np.nan)
    is_measured, steps = (x_o.rows >= 0).any(0), run.times[np.isfinite(run.times)]
    if given[0].ends is None:
        for c in (c for c, way in enumerate(ways) if way):
            own = np.asarray(is_measured)[:, c]
            stamps = x_o.times[own] if x_o.channels[c].labels else x_o.times
            bounds[:, own, c] = _starts(x_o.times[own], stamps, clock, steps), x_o.times[own]
        return Periods(bounds, "right", tuple(ways)) if any(ways) else None
    for one in given:
        known = ~np.isnan(counts := clock.count(one))
        sides = [clock.count(Times(side))[known] for side in (one.local, one.ends)]  # type: ignore[arg-type]
        bounds[:, np.searchsorted(x_o.times, counts[known])] = np.array(sides)[..., None]
    closed = given[0].form if given[0].form in ("right", "both", "neither") else "left"
    is_inside = (bounds[1, :, 0] > steps[0]) & (bounds[0, :, 0] <= steps[-1])
    counts = np.diff(rows_within(steps, bounds[..., 0], closed), axis=0)[0, is_inside]
    plain = [
        c.name for c, way in zip(x_o.channels, ways, strict=True) if not way and c.entry is None
    ]
    if plain and counts.max(initial=0) > 1:
        raise ValueError(
            f"The times of x_o are periods, and a run has up to {counts.max()} steps in each. "
            f'If the values of {listed(plain)} are totals or means, pass aggregate="sum" or '
            'aggregate="mean". If each was measured at one time, give x_o those times.'
        )
    if counts.all():
        ways = [
            way or "only" * (c.entry is None) for c, way in zip(x_o.channels, ways, strict=True)
        ]
    return Periods(bounds, closed, tuple(ways)) if any(ways) else None


def _starts(ends: np.ndarray, stamps: np.ndarray, clock: Clock, run: np.ndarray) -> np.ndarray:
    """Of the periods that a channel's values end. `stamps` are also those of its gaps."""
    choices = [ends, stamps] if len(ends) >= MIN_OWN_STAMPS else [stamps]
    for times in (one for one in choices if len(one) > 1 and np.isfinite(one).all()):
        own, counts = clock, times
        if clock.has_dates and (dates := Times.of(clock.as_given(times))) is not None:
            own = Clock.of(dates)  # Months are even steps, whatever the steps of the run.
            counts = own.count(dates)
        step = regular_step([counts])
        if step and np.isclose(np.median(np.diff(counts)), step, 0.51):
            starts = counts[np.searchsorted(times, ends)] - step
            return starts if own is clock else clock.count(Times.of(own.as_given(starts)))  # type: ignore[arg-type]
    first = run[0] - np.diff(run[:2]).sum()
    if ends[0] == stamps[0] and ends[0] - first > 1.5 * np.diff(stamps).max(initial=0) > 0:
        raise ValueError(
            "The stamps of x_o are uneven, so it is unclear where the period of its first "
            "value starts. Add a row before it that has this time and no value."
        )
    return np.r_[first, stamps][np.searchsorted(stamps, ends)]
