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
from sbi_signature.models.interface import TrainingSet
from sbi_signature.noise.laws import Law
from sbi_signature.noise.model import Block, Noise
from sbi_signature.parameters.maps import NormalScores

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
    def x(self) -> Tensor:
        """With the curve in place of gaps."""
        mean = (self.weights * self.codes[:, 1:]).nansum(0) / self.counts
        return torch.where(mean.isnan(), self.curve, mean)

    @cached_property
    def weights(self) -> Tensor:
        """`(n, D)` each trial's precision beside that of the first, and 0 at its gaps."""
        weights = (~self.codes[:, 1:].isnan()).double()
        for block, law in self.laws if len(weights) > 1 else ():
            trials = torch.arange(len(weights)).clamp(max=law.sizes.shape[1] - 1)
            spreads = law.spread(self.curve[block.cells], law.factors[0], trials)
            weights[:, block.cells] *= (spreads[0] / spreads).square().nan_to_num(1, 1)
        return weights

    @cached_property
    def counts(self) -> Tensor:
        """How many trials like the first the mean is worth."""
        return self.weights.sum(0)

    @cached_property
    def laws(self) -> list[tuple[Block, Law]]:
        """Each block's likeliest law, with only its likeliest size."""
        tables = self.noise.log_posteriors(self.codes, self.curve[None], torch.zeros(1))
        chosen = []
        for block, table in zip(self.noise.blocks, tables, strict=True):
            law, size = block.choice(table.nan_to_num(-torch.inf).argmax(1).numpy())
            chosen.append((block, block.laws[law[0]].among(torch.from_numpy(size))))
        return chosen

    @cached_property
    def space(self) -> Space:
        """Maps outputs to a scale on which the noise is about 1."""
        anchor = self.x.clone()
        width = torch.ones_like(self.x)
        gain = torch.zeros_like(self.x) + 1e-9
        near = self.outputs[(self.outputs - self.x).abs().log1p().sum(1).argsort()[:200]]
        for block, law in self.laws:
            cells = block.cells
            x, sd = self.x[cells], self._spread(block, law, self.x[cells])
            if law.form == "lognormal":
                x = x if law.limits is None else x.clamp(*law.limits)
                anchor[cells], width[cells], gain[cells] = 0, 1e-3 * x.abs() + 1e-300, 1 / sd
                continue
            outputs, channels = near[:, cells], cells % self.noise.num_channels
            is_signed = (outputs.quantile(0.02, 0) < -sd) & (outputs.quantile(0.98, 0) > sd)
            is_signed = torch.isin(channels, channels[is_signed])
            linear = 30 * (outputs - x).abs().median(0).values.maximum(sd)
            anchor[cells] = x * is_signed
            width[cells] = torch.where(is_signed, linear, sd)
            gain[cells] = torch.hypot(x - anchor[cells], width[cells]) / sd
        return Space(anchor, width, gain)

    def _spread(self, block: Block, law: Law, outputs: Tensor) -> Tensor:
        """Of the trials' mean. An outlier counts as a value with a wide error."""
        x = self.x[block.cells]
        spread = law.spread(
            outputs.clamp(0.5) if law.form == "counts" else outputs, law.factors[0]
        )
        if law.df:
            errors = (law.scaled(x) - law.scaled(self.curve[block.cells])) / spread
            spread = spread * ((law.df + errors.square()) / (law.df + 1)).sqrt()
        counts = self.counts[block.cells]
        return spread / torch.where(counts > 0, counts, 1).sqrt()

    @cached_property
    def targets(self) -> Tensor:
        """The runs' outputs on that scale, `(N, D)`."""
        return self.space(self.outputs)

    def residuals(self, mapped: Tensor, is_exact: bool) -> Tensor:
        """Of outputs on that scale. Exact ones follow the noise's own form, far from x too."""
        parts = []
        for block, law in self.laws:
            cells, x = block.cells, self.x[block.cells]
            sides, x = law.sides(x), x if law.limits is None else x.clamp(*law.limits)
            space = Space(*(part[cells] for part in vars(self.space).values()))
            errors = mapped[..., cells] - space(x)
            if is_exact:
                outputs = space.inverse(mapped[..., cells])
                errors = (law.scaled(outputs) - law.scaled(x)) / self._spread(
                    block, law, (2 * outputs + x) / 3
                )
            errors = law.innovations(errors, sides == 0)[0]
            # A value at a limit is met by any output that lies well beyond it.
            beyond = torch.nn.functional.softplus(-sides * errors)
            parts.append(
                errors if law.limits is None else torch.where(sides == 0, errors, beyond)
            )
        return torch.cat(parts, -1)

    def misfits(self, is_exact: bool) -> Tensor:
        """Each run's sum of squared residuals."""
        return self.residuals(self.targets, is_exact).square().sum(1).nan_to_num(1e300)

    def is_plausible(self, row: int) -> bool:
        """Whether a run's residuals look like noise: not too large, and with no trend."""
        residuals, count = self.residuals(self.targets[row], True), self.num_values
        squares = residuals.square().sum() + 1e-300
        memory = residuals[1:] @ residuals[:-1] / squares
        is_small = squares < count + 3 * (2 * count) ** 0.5 + self.z.shape[1]
        return bool(is_small and (self.noise.is_known or memory < 3 / count**0.5))

    @property
    def has_enough_runs(self) -> bool:
        """To choose where a search starts."""
        return len(self.z) >= self.z.shape[1] + min(2 * self.z.shape[1], 15)

    @property
    def num_values(self) -> int:
        return sum(len(block.cells) for block in self.noise.blocks)


def _best_curve(outputs: Tensor, codes: Tensor, noise: Noise) -> Tensor:
    cells = torch.cat([block.cells for block in noise.blocks])
    gaps = (outputs[:, cells] - codes[:, 1 + cells].nanmean(0)).abs().nan_to_num(0)
    gaps = (gaps / (gaps.median(0).values + 1e-300)).log1p().sum(1)
    near = outputs[gaps.argsort()[: np.clip(MAX_JUDGED_VALUES // len(cells), 10, 100)]]
    return near[noise.log_likelihood(codes, near[None]).sum(0).nan_to_num(-torch.inf).argmax()]
