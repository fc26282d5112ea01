"""Hold an emulator against the real runs, and its best curve against the data.

The fit's own error is by cross-validation. The emulator is fitted again without each fold of
the runs, and the same problems of randomised maximum likelihood are solved on it. The root mean
square change of each median, and of the logarithm of each width, is how far they could move.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from scipy import stats
from torch import Tensor

from sbi_signature.models.curve.comparison import MIN_MEMORY, Comparison, has_trend
from sbi_signature.models.curve.neighbourhood import WIDER, Neighbourhood, Targets
from sbi_signature.models.curve.optima import local_optima
from sbi_signature.runtime.saving import saved

NUM_DRAWS, NUM_FOLDS = 200, 4
FALSE_ALARM_RATE = 2e-3


@dataclass(frozen=True)
class RoughDraws:
    """By randomised maximum likelihood, a little wider than the posterior."""

    near: Neighbourhood
    targets: Targets
    v: np.ndarray

    @classmethod
    def of(
        cls, near: Neighbourhood, rng: np.random.Generator, count: int = NUM_DRAWS
    ) -> "RoughDraws":
        targets = near.targets(np.full(count, WIDER), np.full(count, 0.01), rng)
        return cls(near, targets, near.solve(near.good_starts(count, rng), targets))

    @cached_property
    def theta(self) -> Tensor:
        return self.near.comparison.transform.inv(torch.from_numpy(self.v))

    @cached_property
    def errors(self) -> np.ndarray:
        """The emulator's expected squared error at each, in units of the noise."""
        return self.near.predicted(self.v)[1]

    @property
    def high_error(self) -> float:
        """Its upper quartile, which shows the ends of a ridge that no run has reached."""
        return float(np.quantile(self.errors, 0.75))

    def without(self, fold: int) -> "RoughDraws":
        places = np.arange(len(self.near.rows))
        kept = (places % NUM_FOLDS != fold) | (places == 0)
        near = replace(self.near, kriging=self.near.kriging.among(kept))
        return replace(self, near=near, v=near.solve(self.v, self.targets, 3))


@saved("Verdict")
@dataclass(frozen=True)
class Verdict:
    """What the runs say of a deterministic fit. Earlier releases saved only the first three.

    Attributes:
        error: In nats, the emulator's error in the log likelihood of one combination of
            the parameters.
        late_gain: In nats, of the best curve over the best run.
        misses: The channels that the best curve misses, each with the times that stand out.
        draws: `(n, P)` rough ones from the posterior.
        shifts: `(P,)` how far each median could move, in the posterior's sd.
        stretches: `(P,)` the factor by which each width could change.
        has_rival: Whether the residuals hint at a local optimum, and the search met another.
        evidence_error: In nats, how far the log evidence could move.
    """

    error: float
    late_gain: float
    misses: tuple[tuple[int, np.ndarray], ...]
    draws: Tensor | None = None
    shifts: np.ndarray | None = None
    stretches: np.ndarray | None = None
    has_rival: bool = False
    evidence_error: float | None = None


def judge(draws: RoughDraws) -> Verdict:
    near, size = draws.near, draws.v.shape[1]
    versions = [draws, *map(draws.without, range(NUM_FOLDS))]
    low, median, high = np.quantile([one.theta for one in versions], [0.05, 0.5, 0.95], 1)
    widths = high - low + 1e-300
    shifts = (median[1:] - median[0]) / (widths[0] / 3.29)
    shifts, stretches = (
        np.sqrt(np.square(one).mean(0)) for one in (shifts, np.log(widths[1:] / widths[0]))
    )
    error = (draws.high_error / near.overdispersion / size) ** 0.5
    gain = (near.misfit - float(near.predicted(draws.v)[0].min())) / near.overdispersion
    own_error = shifts, np.exp(stretches)
    misses, has_rival = _misses(near.comparison), _has_rival(near)
    # To first order, the log evidence moves as the posterior mean of the log likelihood does.
    levels = np.array([np.median(one.near.predicted(draws.v)[0]) / 2 for one in versions])
    moved = float(np.square(levels[1:] - levels[0]).mean() + np.median(draws.errors) / 4) ** 0.5
    return Verdict(error, gain / 2, misses, draws.theta, *own_error, has_rival, moved)


def _has_rival(near: Neighbourhood) -> bool:
    """Whether the best run leaves a trend, and another local optimum is nearly as good."""
    comparison, best = near.comparison, int(near.rows[0])
    if comparison.is_plausible(best):
        return False
    rows, misfits = local_optima(comparison)[0], comparison.misfits(False).numpy()
    return bool((comparison.differs(rows, best) & (misfits[rows] < 2 * misfits[best])).any())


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
        least = max(MIN_MEMORY, stats.norm.isf(rate) / len(own) ** 0.5)
        if has_trend(own, least) or _p_of_size(own) < rate or (is_too_large and not found):
            worst = np.abs(own) >= min(np.sort(np.abs(own))[-3:][0], 3)
            found.append((int(channels[rows][0]), noise.grid[steps[rows][worst]]))
    return tuple(found)


def _p_of_size(residuals: np.ndarray) -> float:
    return (
        float(stats.chi2.sf(residuals @ residuals, len(residuals))) if len(residuals) else 1.0
    )
