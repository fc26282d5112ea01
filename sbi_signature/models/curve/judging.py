"""Hold an emulator against the real runs, and its best curve against the data."""

from dataclasses import dataclass

import numpy as np
import torch
from scipy import stats

from sbi_signature.models.curve.comparison import Comparison
from sbi_signature.models.curve.emulator import fit_emulator
from sbi_signature.models.curve.neighbourhood import Neighbourhood
from sbi_signature.runtime.saving import saved

LATE_SHARE, MIN_LATE = 0.1, 5  # Of the runs, and of those that are foretold from the others.
FALSE_ALARM_RATE = 2e-3
MIN_MEMORY = 0.5  # Of residuals that are taken to be independent. Less misleads little.


@saved("Verdict")
@dataclass(frozen=True)
class Verdict:
    """What the runs say of a deterministic fit.

    Attributes:
        error: In nats: the usual error in the log likelihood of the last runs, as those before
            foretold it.
        late_gain: In nats, of the best of the last runs over the best before.
        misses: The channels that the best curve misses, each with the times that stand out.
    """

    error: float
    late_gain: float
    misses: tuple[tuple[int, np.ndarray], ...]


def judge(near: Neighbourhood) -> Verdict:
    comparison = near.comparison
    misfits, size = comparison.misfits(True), comparison.z.shape[1]
    first_late = len(misfits) - max(int(LATE_SHARE * len(misfits)), MIN_LATE)
    late_gain = float(misfits[:first_late].min() - misfits.min()) / 2
    # Runs that were sent to other valleys say nothing of this one.
    foretold = comparison.residuals(near.fitted.means, True).square().sum(1)
    is_meant = misfits[near.rows].minimum(foretold) < misfits.min() + 4 * size + 15
    is_meant[:MIN_LATE] |= is_meant.sum() < MIN_LATE
    count = max(int((is_meant & (near.rows >= first_late)).sum()), MIN_LATE)
    late = near.rows[is_meant].sort().values[-count:]
    kept = ~torch.isin(near.rows, late)
    rows, far = near.rows[kept], near.far[kept]
    runs = comparison.z[rows], comparison.targets[rows], far, torch.ones_like(far)
    earlier = fit_emulator(near.fitted.emulator.covariance, *runs).emulator
    foretold = comparison.residuals(earlier(comparison.z[late])[0], True).square().sum(1)
    error = float((foretold - misfits[late]).abs().nan_to_num(1e9).quantile(0.5)) / 2
    return Verdict(error, late_gain, _misses(comparison))


def _misses(comparison: Comparison) -> tuple[tuple[int, np.ndarray], ...]:
    """Where the residuals are too large for the noise, or have a memory that it lacks."""
    noise, found = comparison.noise, list[tuple[int, np.ndarray]]()
    residuals = comparison.local.normal_scores(comparison.curve).numpy()
    cells, is_stated = noise.cells.numpy(), comparison.local.is_stated.numpy()
    steps, channels = np.divmod(cells, noise.num_channels)
    groups = [is_stated & (channels == c) for c in np.unique(channels[is_stated])]
    rate = FALSE_ALARM_RATE / max(len(groups), 1)
    is_too_large = _p_of_size(residuals[is_stated]) < FALSE_ALARM_RATE
    for rows in sorted(groups, key=lambda rows: -np.square(residuals[rows]).mean()):
        own = residuals[rows]
        memory = own[1:] @ own[:-1] / (own @ own + 1e-300)
        has_trend = (
            memory > max(MIN_MEMORY, stats.norm.isf(rate) / len(own) ** 0.5) and own.std() > 0.5
        )
        if has_trend or _p_of_size(own) < rate or (is_too_large and not found):
            worst = np.abs(own) >= min(np.sort(np.abs(own))[-3:][0], 3)
            found.append((int(channels[rows][0]), noise.grid[steps[rows][worst]]))
    return tuple(found)


def _p_of_size(residuals: np.ndarray) -> float:
    return (
        float(stats.chi2.sf(residuals @ residuals, len(residuals))) if len(residuals) else 1.0
    )
