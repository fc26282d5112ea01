"""The runs held against the observation, in units of its noise.

For a value x with an error of about s, an output y has the residual

    (asinh(y / w) - asinh(x / w)) hypot(x, w) / s.

That is (y - x) / s near x, and grows as a logarithm far from it, where outputs span decades.
The width w is about s for outputs that keep their sign, and far larger for the others.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Transform

from sbi_signature.data.batch import SeriesBatch
from sbi_signature.data.grid import on_grid
from sbi_signature.models.curve.spaces import Space
from sbi_signature.models.failures import FlatModel, ModelWithFailures, with_failures
from sbi_signature.models.interface import TrainingSet
from sbi_signature.noise.local import LocalNoise
from sbi_signature.noise.model import Noise
from sbi_signature.parameters.maps import NormalScores

MIN_MEMORY = 0.5  # Of residuals that are taken to be independent. Less misleads little.
MAX_JUDGED_VALUES = 100_000  # Of the nearest runs, among which the exact noise picks the best.


@dataclass(frozen=True)
class Comparison:
    """Series are flattened, and several trials count as their mean, weighted by precision.

    Attributes:
        theta: `(N, P)` of the valid runs, and `outputs` `(N, D)` theirs.
        scores: A smooth map from theta to z.
        transform: From theta to v, in which the prior is about standard normal.
        codes: Of the observation's trials.
        curve: `(D,)` the outputs that fit best so far. They settle any unknown noise.
    """

    theta: Tensor
    outputs: Tensor
    failed_theta: Tensor
    scores: NormalScores
    transform: Transform
    noise: Noise
    codes: Tensor
    curve: Tensor

    @classmethod
    def of(
        cls,
        data: TrainingSet,
        failed: np.ndarray,
        transform: Transform,
        noise: Noise,
        x_o: SeriesBatch,
    ) -> "Comparison":
        values = on_grid(
            data.clean.values.astype(np.float64), data.clean.times, noise.grid
        ).values
        outputs, codes = torch.from_numpy(values).flatten(1), noise.encode(x_o)
        curve = _best_curve(outputs, codes, noise)
        scores, theta = data.scores.smooth(data.prior_draws), torch.from_numpy(data.theta)
        return cls(
            theta, outputs, torch.from_numpy(failed), scores, transform, noise, codes, curve
        )

    def until(self, share: float) -> "Comparison":
        """With only this first share of the observation."""
        noise = self.noise.until(share)
        return replace(self, noise=noise, curve=_best_curve(self.outputs, self.codes, noise))

    def with_curve(self, curve: Tensor) -> "Comparison":
        return replace(self, curve=curve)

    @cached_property
    def z(self) -> Tensor:
        return self.scores(self.theta)

    @cached_property
    def v(self) -> Tensor:
        return self.transform(self.theta)

    @cached_property
    def local(self) -> LocalNoise:
        return self.noise.around(self.codes, self.curve)

    @cached_property
    def validity(self) -> ModelWithFailures | None:
        """Where runs fail, if any did."""
        if not len(self.failed_theta):
            return None
        runs = self.theta.numpy(), self.failed_theta.numpy()
        return with_failures(FlatModel(), *runs, np.random.default_rng(0))

    @property
    def x(self) -> Tensor:
        """The data in the outputs' units, with the curve in place of gaps."""
        return self.local.centre

    @cached_property
    def space(self) -> Space:
        """Maps outputs to a scale on which the noise is about 1."""
        x, sd, is_logarithmic = self.x, self.local.sd, self.local.is_logarithmic
        near = self.outputs[(self.outputs - x).abs().log1p().sum(1).argsort()[:200]]
        channels = torch.arange(len(x)) % self.noise.num_channels
        is_signed = (near.quantile(0.02, 0) < -sd) & (near.quantile(0.98, 0) > sd)
        is_signed = torch.isin(channels, channels[is_signed]) & ~is_logarithmic
        linear = 30 * (near - x).abs().median(0).values.maximum(sd)
        width = torch.where(is_logarithmic, 1e-3 * x.abs() + 1e-300, sd)
        width = torch.where(is_signed, linear, width)
        anchor, is_gap = x * is_signed, sd.isinf()
        gain = torch.hypot(x - anchor, width) / sd
        return Space(
            x.where(is_gap, anchor), width.where(~is_gap, 1), gain.where(~is_gap, 1e-9)
        )

    @cached_property
    def targets(self) -> Tensor:
        """The runs' outputs on that scale, `(N, D)`."""
        return self.space(self.outputs)

    def residuals(self, mapped: Tensor, is_exact: bool) -> Tensor:
        """Of outputs on that scale. Exact ones follow the noise's own form, far from x too."""
        if is_exact:
            return self.local.residuals(self.space.inverse(mapped))
        return self.local.whiten(mapped - self.space(self.x))

    def misfits(self, is_exact: bool) -> Tensor:
        """Each run's sum of squared residuals."""
        return self.residuals(self.targets, is_exact).square().sum(1).nan_to_num(1e300)

    def is_plausible(self, row: int) -> bool:
        """Whether a run's residuals look like noise: not too large, and with no trend."""
        residuals, count = self.local.normal_scores(self.outputs[row]), self.num_values
        is_small = residuals.square().sum() < count + 3 * (2 * count) ** 0.5 + self.z.shape[1]
        least = max(3 / count**0.5, MIN_MEMORY * self.noise.is_known)
        return bool(is_small) and not has_trend(residuals.numpy(), least)

    def differs(self, rows: np.ndarray, best: int) -> np.ndarray:
        """Whether these runs' curves are others than that of a posterior around the best."""
        gaps = (self.targets[rows] - self.targets[best]).square().sum(1).numpy()
        scale = max(float(self.misfits(False)[best]) / self.num_values, 1)
        return gaps > 3 * self.v.shape[1] * scale

    @property
    def has_enough_runs(self) -> bool:
        """To choose where a search starts."""
        return len(self.z) >= self.z.shape[1] + min(2 * self.z.shape[1], 15)

    @property
    def num_values(self) -> int:
        return len(self.noise.cells)


def has_trend(residuals: np.ndarray, least: float) -> bool:
    """Whether their autocorrelation is over `least`, unless they are small beside the noise."""
    memory = residuals[1:] @ residuals[:-1] / (residuals @ residuals + 1e-300)
    return bool(memory > least and residuals.std() > 0.5)


def _best_curve(outputs: Tensor, codes: Tensor, noise: Noise) -> Tensor:
    cells = noise.cells
    gaps = (outputs[:, cells] - codes[:, 1 + cells].nanmean(0)).abs().nan_to_num(0)
    gaps = (gaps / (gaps.median(0).values + 1e-300)).log1p().sum(1)
    near = outputs[gaps.argsort()[: np.clip(MAX_JUDGED_VALUES // len(cells), 10, 100)]]
    return near[noise.log_likelihood_of_trials(codes, near).nan_to_num(-torch.inf).argmax()]
