"""The errors of a deterministic model that fits only roughly, as backtests show them.

Parameters absorb much of a wrong model within the data, so its residuals understate the error
to come. Fits to the first parts of the data predict the rest. On the scale g on which those
errors are steady, a value at the distance h beyond the data is

    g(y) = g(output) + u + b h t.

u has the distribution of those errors, with their skew, and their memory through a Gaussian
copula. t is a Student-t, and the drift b is 0 unless the errors grew with the distance.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import signal, stats

from sbi_signature.study.prediction.scales import Power

BACKTEST_SHARES = (0.5, 0.67, 0.8)  # Of the data, from which the rest is predicted.
MIN_VALUES = 6
DRIFT_DEGREES = 4  # Three backtests give its size only roughly.
# Errors grow if, in most backtests, the far ones are so many times as large as those within the
# data that were fitted, and as the near ones.
OVER_FITTED, OVER_NEAR = 2.0, 1.1
FALSE_ALARM_RATE = 0.05  # Of the test for a memory in the residuals.


class Backtest(NamedTuple):
    """The curve `(..., T_o)` that fits the data up to the time `end`."""

    end: float
    curve: np.ndarray


def has_memory(residuals: np.ndarray) -> bool:
    """Whether successive ones are correlated, as those of a wrong model are."""
    limit = stats.norm.isf(FALSE_ALARM_RATE) / len(residuals) ** 0.5
    return bool(_autocorrelations(residuals)[1] > limit)


@dataclass(frozen=True)
class Discrepancy:
    """Of one channel.

    Attributes:
        errors: Of which u is a draw. `num_effective` says how many independent ones they equal.
        memory: The time in which their correlation falls by a factor of e.
        lasting: The share of their variance that one value passes on to the next.
        bias: The mean of all residuals.
        largest: The size of the largest measured value, on the scale.
        last: The last residual, at the time `end`.
    """

    scale: Power
    errors: np.ndarray
    num_effective: float
    memory: float
    lasting: float
    drift: float
    bias: float
    largest: float
    last: float
    end: float

    @classmethod
    def of(
        cls, times: np.ndarray, x: np.ndarray, curve: np.ndarray, backtests: list[Backtest]
    ) -> "Discrepancy":
        """From the measured values `(V,)` and the curve that fits all of them."""
        rolling = curve.copy()  # Each value as the latest fit before it predicts it.
        for one in backtests:
            rolling[times > one.end] = one.curve[times > one.end]
        scale = Power.steadiest(x, rolling)
        residuals, later = scale(x) - scale(curve), slice(len(x) // 2, None)
        drift = _drift(times, scale(x), backtests, scale)
        errors = (residuals if drift else scale(x) - scale(rolling))[later]
        correlations = _autocorrelations(residuals)[1:]
        # The integrated autocorrelation time, up to the first lag that is not positive.
        steps = 1 + 2 * correlations[np.logical_and.accumulate(correlations > 0)].sum()
        memory = np.median(np.diff(times)) / np.log((steps + 1) / (steps - 1 + 1e-9))
        return cls(
            scale,
            errors,
            num_effective=len(errors) / steps,
            memory=memory,
            lasting=max(float(correlations[0]), 0.0),
            drift=drift,
            bias=residuals.mean(),
            largest=np.abs(scale(x)).max(),
            last=residuals[-1],
            end=times[-1],
        )

    def added_to(
        self, outputs: np.ndarray, times: np.ndarray, share: float, rng: np.random.Generator
    ) -> np.ndarray:
        """To outputs `(n, T)`, with this share of u."""
        scale = self.scale
        mapped = scale(outputs) + share * self._steady(len(outputs), times, rng)
        slopes = self.drift * rng.standard_t(DRIFT_DEGREES, (len(outputs), 1))
        drifted = mapped + slopes * (times - self.end).clip(0)
        # Beyond all data a drift goes on in a straight line. On a log scale it would explode.
        reach = np.maximum(np.abs(mapped), self.largest)
        within = drifted.clip(-reach, reach)
        values = scale.inverse(within)
        return values + (drifted - within) / scale.slope(values)

    def _steady(self, count: int, times: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """u `(count, T)`. Beyond the data it goes on from the last residual."""
        scores, errors = self._normal_scores()
        shocks, z = rng.normal(size=(2, len(times), count))
        for step, kept in enumerate(np.exp(-np.diff(times) / self.memory), 1):
            z[step] = kept * z[step - 1] + (1 - kept**2) ** 0.5 * shocks[step]
        degrees = self.num_effective + 2  # Few errors tell their size only roughly.
        z *= np.sqrt(degrees / rng.chisquare(degrees, count))
        start = z[np.abs(times - self.end).argmin()]
        kept = np.exp(-np.abs(times - self.end) / self.memory) * (times > self.end)
        z += kept[:, None] * (np.interp(self.last, errors, scores) - start)
        beyond = z - z.clip(scores[0], scores[-1])
        return (np.interp(z, scores, errors) + errors.std() * beyond).T

    def _normal_scores(self) -> tuple[np.ndarray, np.ndarray]:
        """The errors in rising order, after their normal scores.

        Few independent errors may lie on one side of the bias by chance. By the rule of
        succession the next does not with a chance of 1 / (n + 2), so that share is mirrored.
        """
        count, mirrored = len(self.errors), 1 / (self.num_effective + 2)
        errors = np.r_[self.errors, 2 * self.bias - self.errors]
        order = errors.argsort()
        weights = np.repeat([1 - mirrored, mirrored], count)[order]
        return stats.norm.ppf((weights.cumsum() - weights / 2 + 0.5) / (count + 1)), errors[
            order
        ]


def _drift(
    times: np.ndarray,
    mapped: np.ndarray,
    backtests: list[Backtest],
    scale: Power,
) -> float:
    """b, from the errors in the further half of each backtest."""
    votes, slopes = [], []
    for one in backtests:
        distances, errors = times - one.end, np.abs(mapped - scale(one.curve))
        is_fitted, is_far = distances <= 0, distances > distances[-1] / 2
        is_near = ~is_fitted & ~is_far
        if is_fitted.any() and is_near.any() and is_far.any():
            fitted, near, far = (errors[rows].mean() for rows in (is_fitted, is_near, is_far))
            votes.append(far > max(OVER_FITTED * fitted, OVER_NEAR * near))
            slopes.append(np.sqrt(max(far**2 - fitted**2, 0)) / distances[is_far].mean())
    return float(np.median(slopes)) if 2 * sum(votes) > len(votes) else 0.0


def _autocorrelations(values: np.ndarray) -> np.ndarray:
    centred = values - values.mean()
    products = signal.correlate(centred, centred)[len(values) - 1 :]
    return products / (products[0] + 1e-300)
