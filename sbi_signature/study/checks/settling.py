"""Has the posterior of a stochastic simulator settled? Its last rounds tell."""

import numpy as np
from scipy import stats

from sbi_signature.models.decisions import MIN_RELIABLE

# In posterior standard deviations, and as a factor: beyond what refitting alone changes.
MOVED_BY, NARROWED_BY = 0.5, 1.35
NORMAL_INTERVAL = 3.29  # Standard deviations in a 90% interval.
# Between the posterior at 70% of the runs and the final one: in its sd, and as a factor.
MAX_SHIFT, MAX_NARROWING = 1.5, 1.7
MAX_SPREAD = 3.5  # Of the last runs, in the posterior's width. About 1.5 is intended.
MIN_RUNS_PER_PARAMETER = 15


def still_on_its_way(history: dict[int, np.ndarray], theta: np.ndarray) -> str:
    counts = np.array(list(history))
    if len(counts) < 2:
        return "There was only one round, so no runs have tested the fit"
    low, median, high = history[counts[-1]]
    earlier = counts[:-1][counts[:-1] >= 0.65 * counts[-1]]
    before = np.stack(
        [history[count] for count in (earlier if len(earlier) else counts[-2:-1])]
    )
    widths, is_wide = before[:, 2] - before[:, 0], high > low
    sd = np.sqrt((np.square(widths).mean(0) + (high - low) ** 2) / 2) / NORMAL_INTERVAL + 1e-30
    shift = (np.abs(before[:, 1] - median).mean(0) / sd)[is_wide].max(initial=0)
    narrowing = (np.median(widths, 0) / (high - low + 1e-30))[is_wide].max(initial=0)
    recent = theta[-max(len(theta) // 5, 10) :]
    spreads = stats.iqr(recent, 0, scale="normal") * NORMAL_INTERVAL
    spread = (spreads / (high - low + 1e-30))[is_wide].max(initial=0)
    if shift > MAX_SHIFT:
        return f"The last rounds still moved the posterior, by {shift:.2g} standard deviations"
    if narrowing > MAX_NARROWING or spread > MAX_SPREAD:
        return "The posterior was still narrowing in the last rounds"
    return ""


def too_few(num_valid: int, num_parameters: int) -> str:
    """A posterior that is far too wide may also stand still, if each round teaches little."""
    if num_valid >= (needed := max(MIN_RELIABLE, MIN_RUNS_PER_PARAMETER * num_parameters)):
        return ""
    return (
        f"Only {num_valid} runs were valid, and a stochastic simulator needs at least {needed}"
    )


def is_still_moving(history: list[np.ndarray]) -> bool | None:
    """From the 5%, 50% and 95% quantiles `(3, P)` after each round."""
    if len(history) < 3:
        return None
    (low, median, high), before = history[-1], np.stack(history[-3:-1])
    width = np.maximum(high - low, 1e-30)
    shifts = np.abs(before[:, 1].mean(0) - median) / (width / NORMAL_INTERVAL)
    factors = (before[:, 2] - before[:, 0]).mean(0) / width
    return bool((shifts > MOVED_BY).any() or (factors > NARROWED_BY).any())
