"""How far a stochastic simulator's posterior would move under other runs.

Leaving out fold k of K changes the log likelihood by Δ_k(θ). To first order that changes the
posterior mean of any g by the posterior covariance of g and Δ_k. By the jackknife, the variance
of that mean under other runs is K - 1 times the mean square of these changes. g is each
parameter's normal score u for its median, and u² / 2 for the logarithm of its width.

The ratio has no refits. It is taken to err as much as a few runs' worth, in its share of the
pool.
"""

from typing import NamedTuple

import numpy as np
from scipy import stats

from sbi_signature.models.basis import decorrelation

MAX_TOTAL = (
    1.0  # In sd. At that distance a classifier tells two posteriors apart 7 times in 10.
)
CLIPPED = 0.02  # Of the draws, at each end. A far draw's Δ says nothing of the median.


class OwnError(NamedTuple):
    """Standard errors of a posterior.

    Attributes:
        shifts: `(P,)` of each median, in the posterior's sd.
        stretches: `(P,)` of each width, as a factor.
        total: Of all parameters together, as a Mahalanobis distance.
    """

    shifts: np.ndarray
    stretches: np.ndarray
    total: float

    def in_words(self, names: tuple[str, ...]) -> str:
        worst, stretch = int(self.shifts.argmax()), self.stretches.max() - 1
        return (
            f"Other runs would move the medians by up to {self.shifts[worst]:.2f} sd, most of "
            f"all that of {names[worst]}, and change the widths by up to {stretch:.0%}."
        )


def jackknife(samples: np.ndarray, changes: list[np.ndarray], other_share: float) -> OwnError:
    """From `(S, P)` draws, and for each likelihood its Δ `(K, S)` at them.

    `other_share` of the posterior's variance is the error of parts that have no refits.
    """
    scores = stats.norm.ppf((stats.rankdata(samples, axis=0) - 0.5) / len(samples))
    size, joint = samples.shape[1], scores @ decorrelation(scores)
    functions = np.c_[scores, scores**2 / 2, joint]
    variances = np.repeat(other_share * np.array([1, 1 / 2, 1]), size)
    for folds in changes:
        folds = folds.clip(*np.quantile(folds, [CLIPPED, 1 - CLIPPED], 1, keepdims=True))
        moves = (folds - folds.mean(1, keepdims=True)) @ functions / len(samples)
        variances += (len(folds) - 1) * np.square(moves).mean(0)
    shifts, stretches, together = np.split(np.sqrt(variances), 3)
    return OwnError(shifts, np.exp(stretches), float(np.linalg.norm(together)))
