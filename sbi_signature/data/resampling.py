"""Read one series of a run at the times that were measured, or over their periods."""

from typing import NamedTuple

import numpy as np
from scipy.interpolate import CubicSpline

from sbi_signature.data.clock import is_whole

# In a run's typical steps: what counts as the same time, and how far from its first or
# last stamp a run whose stamps are uneven is still taken to reach.
SAME_TIME, UNEVEN_REACH = 1e-3, 3.0
MAX_REACH = 0.15  # Of its span.


class Sampled(NamedTuple):
    """What a series gives at each wanted time.

    Attributes:
        values: NaN where it gives nothing.
        is_invalid: Whether it holds NaN or Inf in place of a value.
        is_before: Whether the time comes before it starts, and `is_after` after it ends.
        error: The estimated one of any values that were interpolated.
        is_rough: Whether they were interpolated through noise or jumps.
    """

    values: np.ndarray
    is_invalid: np.ndarray
    is_before: np.ndarray
    is_after: np.ndarray
    error: float = 0.0
    is_rough: bool = False


class Lookup(NamedTuple):
    """Where the wanted times lie among a run's rising ones.

    Attributes:
        rows: For each, the row at that very time, or else the first after it.
    """

    rows: np.ndarray
    is_exact: np.ndarray
    is_before: np.ndarray
    is_after: np.ndarray

    @property
    def is_between(self) -> np.ndarray:
        return ~(self.is_exact | self.is_before | self.is_after)

    @classmethod
    def of(cls, times: np.ndarray, wanted: np.ndarray) -> "Lookup":
        ordinary = times[: max(np.isfinite(times).sum(), 1)]  # A steady state comes last.
        steps = np.diff(ordinary)
        step = float(np.median(steps)) if len(steps) else 0.0
        same = min(SAME_TIME * step, steps.min(initial=np.inf) / 2)
        rows = np.searchsorted(times, wanted - same)
        is_exact = np.searchsorted(times, wanted + same, "right") > rows
        reach = SAME_TIME * step
        if len(steps) and np.ptp(steps) > 0.2 * step:
            reach = min(UNEVEN_REACH * steps.mean(), MAX_REACH * steps.sum())
        is_after = (wanted > ordinary[-1] + reach) & ~is_exact
        return cls(rows, is_exact, wanted < times[0] - reach, is_after)


def at_times(
    times: np.ndarray, series: np.ndarray, wanted: np.ndarray, lookup: Lookup
) -> Sampled:
    values = np.where(lookup.is_exact, series[lookup.rows.clip(max=len(times) - 1)], np.nan)
    sampled = Sampled(values, lookup.is_exact & ~np.isfinite(values), *lookup[2:])
    between = lookup.is_between
    if not between.any():
        return sampled
    known = np.isfinite(series) & np.isfinite(times)
    sides = (lookup.rows[:, None] + [-1, 0]).clip(0, np.isfinite(times).sum() - 1)
    sampled = sampled._replace(is_invalid=sampled.is_invalid | between & ~known[sides].all(1))
    if not known.any():
        return sampled
    guesses, error, is_rough = _interpolate(times[known], series[known], wanted[between])
    if is_rough and between.sum() <= lookup.is_exact.sum():
        return sampled  # Noise cannot be interpolated, so a few absent steps stay gaps.
    values[between] = guesses
    return sampled._replace(error=error, is_rough=is_rough)


def _interpolate(
    times: np.ndarray, values: np.ndarray, wanted: np.ndarray
) -> tuple[np.ndarray, float, bool]:
    """By a cubic spline, unless straight lines do as well with every other point left out."""
    wanted = wanted.clip(times[0], times[-1])
    straight = np.interp(wanted, times, values)
    if len(times) < 3:
        return straight, float(np.ptp(values)) / 4, False
    kept = np.unique(np.r_[np.arange(0, len(times), 2), len(times) - 1])
    left_out = np.setdiff1d(np.arange(len(times)), kept)
    by_lines = np.interp(times[left_out], times[kept], values[kept]) - values[left_out]
    by_spline = CubicSpline(times[kept], values[kept])(times[left_out]) - values[left_out]

    def where_wanted(errors: np.ndarray) -> float:
        """A jump or a sharp bend matters only to the values near it."""
        return _rms(np.interp(wanted, times[left_out], np.abs(errors)))

    if len(times) > 6 and _rms(by_spline) > 0.7 * _rms(by_lines):
        return straight, where_wanted(by_lines), bool(_rms(by_lines) > 1e-6 * np.ptp(values))
    # At half the spacing a spline's error is up to 16 times smaller.
    return CubicSpline(times, values)(wanted), where_wanted(by_spline) / 6, False


def _rms(errors: np.ndarray) -> float:
    return float(np.sqrt(np.mean(errors**2)))


def rows_within(times: np.ndarray, bounds: np.ndarray, closed: str) -> np.ndarray:
    """For periods `(2, V)`, the first row of each and the first after it."""
    same = SAME_TIME * np.diff(times).min(initial=np.nanmin(np.diff(bounds, axis=0)))
    shifts = [-same if closed in ("left", "both") else same]
    shifts += [same if closed in ("right", "both") else -same]
    return np.searchsorted(times, bounds + np.array(shifts)[:, None])


def over_periods(
    times: np.ndarray, series: np.ndarray, bounds: np.ndarray, closed: str, way: str
) -> Sampled:
    """A run covers a period if no further step of its own would fall into it.

    `way` is "sum", "mean", or "only" for the one value that the run has in each period.
    """
    series, times = series[np.isfinite(times)], times[np.isfinite(times)]
    steps = np.diff(times) if len(times) > 1 else np.diff(bounds, axis=0)[0, :1]
    beyond = np.r_[times[0] - steps[0], times, times[-1] + steps[-1]]
    first, after = rows_within(beyond, bounds, closed) - 1
    is_before, is_after = first < 0, after > len(times)
    is_covered = ~(is_before | is_after)
    is_even = is_whole(steps / steps[0]) and round(steps.max() / steps.min()) == 1
    is_aligned = is_whole(np.diff(bounds, axis=0)[0, is_covered] / steps[0])
    if way != "only" and not (is_even and is_aligned and (after > first)[is_covered].all()):
        raise ValueError(
            "To aggregate a run, its steps must be even, and each period of x_o must be a "
            "whole number of them. Have the simulator return such steps, or aggregate inside "
            "it."
        )
    edges = np.c_[first, after].clip(0, len(times)).ravel()
    totals = np.add.reduceat(np.r_[series, 0.0], edges)[::2]
    values = totals if way == "sum" else totals / (after - first).clip(1)
    values = np.where(is_covered & (after > first), values, np.nan)
    return Sampled(values, is_covered & ~np.isfinite(values), is_before, is_after)
