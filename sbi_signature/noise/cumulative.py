"""Running totals, whose errors add up.

A law holds for the increments x_t - x_s, given the increments μ_t - μ_s of the output, where s
is the last time before t that was measured. The first value is an increment from zero.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

from sbi_signature.noise.blocks import Measurements
from sbi_signature.noise.laws import Blur, Law
from sbi_signature.noise.residuals import LawResiduals
from sbi_signature.runtime.saving import saved

MIN_VALUES = 6
MAX_REVERSALS = 0.1  # Of the steps of a total, which corrections may send the wrong way.
WINDOW = 9  # Steps over which the usual increment is taken.


@saved("noise.CumulativeLaw")
@dataclass(frozen=True)
class CumulativeLaw(Law):
    """`series` `(V,)` numbers the totals that lie end to end in the block."""

    series: Tensor = field(kw_only=True)

    @classmethod
    def of(cls, law: Law, series: np.ndarray) -> "CumulativeLaw":
        return cls(**vars(replace(law)), series=torch.from_numpy(series))

    def increments(self, values: Tensor, is_seen: Tensor | None = None) -> Tensor:
        """Of values `(..., V)`, each since the last one that `is_seen`."""
        places = torch.arange(len(self.series))
        latest = places if is_seen is None else places.where(is_seen, -1).cummax(-1).values
        before = torch.nn.functional.pad(latest, (1, -1), value=-1)
        has_earlier = (before >= 0) & (self.series[before] == self.series)
        values, before = torch.broadcast_tensors(values, before.clamp(0))
        return values - values.gather(-1, before).where(has_earlier, 0)

    def totals(self, increments: Tensor) -> Tensor:
        lengths = self.series.unique_consecutive(return_counts=True)[1].tolist()
        return torch.cat([one.cumsum(-1) for one in increments.split(lengths, -1)], -1)

    def log_terms(
        self, x: Tensor, trials: Tensor, mean: Tensor, blur: Blur | None, height: Tensor
    ) -> Tensor:
        x, mean = (self.increments(one, ~x.isnan()) for one in (x, mean))
        return super().log_terms(x, trials, mean, blur, height)

    def blur_of(self, outputs: Tensor, means: Tensor, heights: Tensor) -> Blur:
        return super().blur_of(self.increments(outputs), self.increments(means), heights)

    def sample(self, mean: Tensor, choices: np.ndarray, rng: np.random.Generator) -> Tensor:
        drawn = super().sample(self.increments(mean, ~mean.isnan()), choices, rng)
        return self.totals(drawn.nan_to_num()) + 0 * mean

    def at(self, values: Tensor | slice) -> "CumulativeLaw":
        return replace(super().at(values), series=self.series[values])


@dataclass(frozen=True)
class CumulativeResiduals:
    """An `Approximation`: the residuals of the increments."""

    law: CumulativeLaw
    data: Measurements
    curve: Tensor
    is_logarithmic = False
    follows_curve = True

    @cached_property
    def _steps(self) -> LawResiduals:
        data = self.data._replace(x=self.law.increments(self.data.x))
        return LawResiduals(self.law, data, self.law.increments(self.curve), is_known=False)

    @cached_property
    def centre(self) -> Tensor:
        return self.law.totals(self._steps.centre)

    @cached_property
    def sd(self) -> Tensor:
        return self.law.totals(self._steps.sd.square()).sqrt()

    def residuals(self, outputs: Tensor) -> Tensor:
        return self._steps.residuals(self.law.increments(outputs))

    def whiten(self, errors: Tensor) -> Tensor:
        return self.law.increments(errors * self.sd) / self._steps.sd

    def normal_scores(self, outputs: Tensor) -> Tensor:
        return self.residuals(outputs)


def steps_of(x: np.ndarray, series: np.ndarray) -> np.ndarray:
    """The differences within each series of x `(n, V)`, without those at gaps."""
    steps = np.diff(x)[:, np.diff(series) == 0]
    return steps[~np.isnan(steps)]


def may_be_totals(steps: np.ndarray) -> bool:
    """Whether nearly all steps go one way, as those of cases or of survivors do."""
    reversals = min((steps > 0).sum(), (steps < 0).sum())
    return len(steps) >= MIN_VALUES and reversals < MAX_REVERSALS * (steps != 0).sum()


def count_like_bars(x: np.ndarray, series: np.ndarray) -> np.ndarray:
    """`(V,)` the root of the usual increment near each value, as counts of any unit have it."""
    is_first = np.diff(series, prepend=-1) != 0
    sizes = np.abs(np.diff(np.nanmean(x, 0), prepend=0)) * ~is_first
    usual = ndimage.uniform_filter1d(sizes, WINDOW) + sizes.mean() / 20
    return np.sqrt(sizes.mean() * (usual + np.abs(np.nanmean(x, 0)) * is_first))
