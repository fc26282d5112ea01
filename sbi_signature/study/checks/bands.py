"""Hold the observation against the runs that lie nearest the posterior."""

import numpy as np
from scipy import stats

from sbi_signature.data.batch import SeriesBatch

MIN_RUNS, MIN_HELD = 15, 0.7  # For a 90% band, and the share of a channel that it must hold.


def outside_the_runs(runs: np.ndarray, observed: SeriesBatch) -> dict[int, np.ndarray]:
    """Channels of which the runs' band holds less than of any run that is left out of it."""
    x_o, misses = observed.values[:1], {}
    if runs.shape[1:] != x_o.shape[1:] or len(runs) < MIN_RUNS:
        return {}
    both = np.concatenate([x_o, runs])
    lower, upper = (
        stats.rankdata(both, method, axis=0, nan_policy="omit") for method in ("max", "min")
    )
    is_outside = (lower <= 0.05 * (len(both) + 1)) | (upper >= 0.95 * (len(both) + 1))
    held = 1 - is_outside.sum(1) / (~np.isnan(both)).sum(1).clip(1)
    for c in np.flatnonzero((held[0] < MIN_HELD) & (held[0] < held[1:].min(0))):
        misses[int(c)] = observed.times[0][is_outside[0, :, c]]
    return misses


def worst_steps(nearest: SeriesBatch, observed: SeriesBatch) -> dict[int, np.ndarray]:
    """Where x_o lies furthest from the nearest runs, beside their spread in that channel."""
    steps = min(nearest.values.shape[1], observed.values.shape[1])
    runs = np.ma.masked_invalid(nearest.values[:, :steps])
    x_o = observed.values[0, :steps]
    gaps = np.ma.filled(np.abs(np.ma.median(runs, 0) - x_o) / (runs.std(0).mean(0) + 1e-30), 0)
    gaps = np.nan_to_num(gaps)
    c = int(np.square(gaps).mean(0).argmax())
    return {c: observed.times[0][np.sort(np.argsort(-gaps[:, c])[:3])]}
