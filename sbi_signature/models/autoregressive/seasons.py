"""A pattern that repeats, such as the days of a week, and that may differ from run to run.

A pattern of p steps puts power at the frequencies k / p. So the period is the one whose
harmonics stand out most in the mean periodogram of the runs' errors, as in epoch folding. The
inputs are then tents around the cycle: one for each season, if there are few.
"""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import median_filter

from sbi_signature.runtime.saving import saved

MIN_CYCLES, MAX_PERIOD, MAX_KNOTS = 3, 400, 12
PADDING = 8  # So that the periodogram has a value close to every harmonic.
BAND = 9  # The frequencies whose median is the usual power.
MIN_EXCESS, MIN_SCORE = 0.15, 5.0  # Over the usual power: as a share, and in standard errors.


@saved("Seasons")
@dataclass(frozen=True)
class Seasons:
    """The period is in steps."""

    period: int
    num_knots: int

    @classmethod
    def of(cls, errors: np.ndarray) -> "Seasons | None":
        """From errors `(N, T, d)` at even steps. None if nothing repeats in any channel."""
        count, length, _ = errors.shape
        periods = np.arange(2, min(length // MIN_CYCLES, MAX_PERIOD) + 1)
        if length < 2 * BAND:
            return None
        centred = errors - errors.mean(1, keepdims=True)
        unit = centred / (centred.std(1, keepdims=True) + 1e-12)
        size = PADDING * length
        power = np.square(np.abs(np.fft.rfft(unit, size, 1))).mean(0)
        # A memory of the past raises whole bands of frequencies, and a cycle only single ones.
        power /= median_filter(power, (PADDING * BAND, 1), mode="mirror") + 1e-12
        bins = (np.arange(1, period // 2 + 1) * size / period for period in periods)
        excess = np.array([power[one.round().astype(int)].mean(0) for one in bins]) - 1
        scores = excess * (excess > MIN_EXCESS) * np.sqrt(count * (periods[:, None] - 1) / 2)
        period = int(periods[scores.max(1).argmax()])
        return cls(period, min(period, MAX_KNOTS)) if scores.max() > MIN_SCORE else None

    def __call__(self, steps: np.ndarray) -> np.ndarray:
        """`(..., knots)`, which sum to 1."""
        places = steps[..., None] * self.num_knots / self.period - np.arange(self.num_knots)
        half = self.num_knots / 2
        return (1 - np.abs((places + half) % self.num_knots - half)).clip(0)
