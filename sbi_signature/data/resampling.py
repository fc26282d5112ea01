"""Read one series of a run at the times that were measured."""

from typing import Literal, NamedTuple

import numpy as np
from scipy.interpolate import CubicSpline

# In a run's typical steps: what counts as the same time, and how far from its first or
# last stamp a run whose stamps are uneven is still taken to reach.
SAME_TIME, UNEVEN_REACH = 1e-3, 3.0
MAX_REACH = 0.15  # Of its span.


class Lookup(NamedTuple):
    """Where the wanted times lie among a run's sorted ones.

    Attributes:
        first: For each, the first row at that very time, and `number` how many there are.
        is_before: Whether it comes before the run starts, and `is_after` after it ends.
    """

    first: np.ndarray
    number: np.ndarray
    is_before: np.ndarray
    is_after: np.ndarray

    @classmethod
    def of(cls, times: np.ndarray, wanted: np.ndarray) -> "Lookup":
        steps = np.diff(np.unique(times))
        step = float(np.median(steps)) if len(steps) else 0.0
        same = min(SAME_TIME * step, steps.min(initial=np.inf) / 2)
        first, last = (np.searchsorted(times, wanted + s * same, side) for s, side in _SIDES)
        reach = max(same, SAME_TIME * step)
        if len(steps) and np.ptp(steps) > 0.2 * step:
            reach = min(UNEVEN_REACH * steps.mean(), MAX_REACH * steps.sum())
        return cls(first, last - first, wanted < times[0] - reach, wanted > times[-1] + reach)


_SIDES: tuple[tuple[int, Literal["left", "right"]], ...] = (-1, "left"), (1, "right")


class Interpolated(NamedTuple):
    """`error` is the values' estimated one. A series that `is_rough` has noise or jumps."""

    values: np.ndarray
    error: float
    is_rough: bool


def interpolate(times: np.ndarray, values: np.ndarray, wanted: np.ndarray) -> Interpolated:
    """By a cubic spline, unless straight lines do as well with every other point left out."""
    times, places = np.unique(times, return_index=True)
    values, wanted = values[places], wanted.clip(times[0], times[-1])
    straight = np.interp(wanted, times, values)
    if len(times) < 3:
        return Interpolated(straight, float(np.ptp(values)) / 4, False)
    kept = np.unique(np.r_[np.arange(0, len(times), 2), len(times) - 1])
    left_out = np.setdiff1d(np.arange(len(times)), kept)
    guesses = (
        np.interp(times[left_out], times[kept], values[kept]),
        CubicSpline(times[kept], values[kept])(times[left_out]),
    )
    by_lines, by_spline = (
        float(np.sqrt(np.mean((g - values[left_out]) ** 2))) for g in guesses
    )
    if len(times) > 6 and by_spline > 0.7 * by_lines:
        return Interpolated(straight, by_lines, by_lines > 1e-6 * np.ptp(values))
    # At half the spacing a spline's error is up to 16 times smaller.
    return Interpolated(CubicSpline(times, values)(wanted), by_spline / 6, False)


def in_no_order(values: np.ndarray) -> np.ndarray:
    """An order for replicates that depends neither on their rows nor on which is larger."""
    return np.argsort(
        values.astype(np.float32).view(np.uint32) * np.uint32(2_654_435_761), kind="stable"
    )
