"""Many small ridge regressions across runs, averaged by how well they predict left-out runs.

Each target gets the coefficients Σ_k a_k β_k of several penalties k, with the weights
a_k ∝ (its squared leave-one-out error)^(-N/4): tempered pseudo-Bayesian model averaging. The
errors that come back are leave-one-out errors too, so they include that of the coefficients.
Where no feature helps, they are as large as the targets' own spread.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from sbi_signature.runtime import linalg

THETA, NEAREST, OTHER = range(3)  # The groups of features.
NONE, ALL = 1e-10, 1e10
# For each group, relative to the number of runs. A Markov series needs only the nearest values.
PENALTIES = [
    (theta, *data)
    for theta in (0.01, ALL)
    for data in ((ALL, ALL), (NONE, ALL), (NONE, 1.0), (NONE, 0.1), (NONE, NONE), (1.0, 1.0))
]
SHARED_PENALTY = 1e-4


class Regression(NamedTuple):
    """B regressions, each of K targets on F features.

    Attributes:
        centre: `(B, 1, F)` of the features, and `mean` `(B, 1, K)` of the targets.
        slopes: `(B, F, K)`.
        errors: `(B, N, K)` of each run, when it is left out.
    """

    centre: np.ndarray
    mean: np.ndarray
    slopes: np.ndarray
    errors: np.ndarray

    def __call__(self, features: np.ndarray) -> np.ndarray:
        """`(B, n, K)` from `(B, n, F)`."""
        return self.mean + (features - self.centre) @ self.slopes


def regress(features: np.ndarray, groups: np.ndarray, targets: np.ndarray) -> Regression:
    """From `(B, N, F)` to `(B, N, K)`. `groups` `(F,)` says which penalty a feature takes."""
    x, centre, x_unit = _standardised(features)
    y, mean, y_unit = _standardised(targets)
    total, slopes, errors = np.full_like(mean, -np.inf), np.zeros(1), np.zeros(1)
    for own_slopes, own_errors in _candidates(x, groups, y):
        loss = np.square(own_errors).mean(1, keepdims=True)
        log_weight = -np.log(loss + 1e-30) * x.shape[1] / 4
        total = np.logaddexp(total, log_weight)
        share = np.exp(log_weight - total)
        slopes = slopes + share * (own_slopes - slopes)
        errors = errors + share * (own_errors - errors)
    return Regression(centre, mean, slopes * y_unit / x_unit.mT, errors * y_unit)


def _standardised(values: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Across runs, with the mean and the unit. What varies only by rounding stays at 0."""
    mean, sd = values.mean(1, keepdims=True), values.std(1, keepdims=True)
    varies = sd > 1e-12 * np.abs(mean) + 1e-150
    unit = np.where(varies, sd, 1.0)
    return (values - mean) / unit * varies, mean, unit


def _candidates(
    x: np.ndarray, groups: np.ndarray, y: np.ndarray
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The slopes and the leave-one-out errors under each penalty."""
    count, gram, cross = x.shape[1], x.mT @ x, x.mT @ y
    for penalty in dict.fromkeys(tuple(np.take(one, groups)) for one in PENALTIES):
        if np.equal(penalty, NONE).sum() > count / 2:
            continue  # It would pass through nearly every run.
        inverse = linalg.inverse(gram + count * np.diag(penalty))
        leverage = np.einsum("bnf,bnf->bn", x @ inverse, x)[..., None] + 1 / count
        slopes = inverse @ cross
        yield slopes, (y - x @ slopes) / (1 - leverage).clip(0.01)
    if len(x) > 1:
        yield _shared(x, y)


def _shared(x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """One set of slopes for all B regressions, as suits the steps of a stationary series."""
    x, y = x.swapaxes(0, 1), y.swapaxes(0, 1)
    grams, crosses = x.mT @ x, x.mT @ y
    gram = grams.sum(0) + SHARED_PENALTY * x[..., 0].size * np.eye(x.shape[2])
    without_each = linalg.solve(gram - grams, crosses.sum(0) - crosses)
    errors = (y - x @ without_each) / (1 - 1 / len(x))
    return linalg.solve(gram, crosses.sum(0)), errors.swapaxes(0, 1)
