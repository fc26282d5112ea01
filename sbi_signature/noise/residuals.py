"""A built-in law of one size as a least-squares problem.

Trials count as their mean x, weighted by precision. A value has the residual (μ - x) / s, less
what the one before predicts. Where the spread s grows with the output, it is taken at
(2 μ + x) / 3, which matches a count's deviance to third order. Heavy tails are met by
iteratively reweighted least squares: an outlier counts as a value with a wide error.
"""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from sbi_signature.noise.blocks import Measurements
from sbi_signature.noise.laws import Law


@dataclass(frozen=True)
class LawResiduals:
    """An `Approximation` around `curve` `(V,)`. `is_known` says that the law had no rival."""

    law: Law
    data: Measurements
    curve: Tensor
    is_known: bool

    @cached_property
    def centre(self) -> Tensor:
        return self._x if self.law.limits is None else self._x.clamp(*self.law.limits)

    @cached_property
    def sd(self) -> Tensor:
        return self._spread(self.centre) * (self.centre if self.is_logarithmic else 1)

    @property
    def is_logarithmic(self) -> bool:
        return self.law.form == "lognormal"

    @property
    def follows_curve(self) -> bool:
        return not self.is_known or bool(self.law.df)

    def residuals(self, outputs: Tensor) -> Tensor:
        errors = self.law.scaled(outputs) - self.law.scaled(self.centre)
        return self.whiten(errors / self._spread((2 * outputs + self.centre) / 3))

    def whiten(self, errors: Tensor) -> Tensor:
        sides = self.law.sides(self._x)
        errors = self.law.innovations(errors, sides == 0)[0]
        if self.law.limits is None:
            return errors
        # A value at a limit is met by any output that lies well beyond it.
        return torch.where(sides == 0, errors, torch.nn.functional.softplus(-sides * errors))

    def normal_scores(self, outputs: Tensor) -> Tensor:
        return self.residuals(outputs)

    @cached_property
    def _weights(self) -> Tensor:
        """`(n, V)` each trial's precision beside that of the first, and 0 at its gaps."""
        spreads = self.law.spread(self.curve, self.law.factors[0], self.data.trials)
        first = self.law.spread(self.curve, self.law.factors[0])
        return (first / spreads).square().nan_to_num(1, 1) * ~self.data.x.isnan()

    @cached_property
    def _x(self) -> Tensor:
        mean = (self._weights * self.data.x).nansum(0) / self._weights.sum(0)
        return torch.where(mean.isnan(), self.curve, mean)

    def _spread(self, outputs: Tensor) -> Tensor:
        """Of the trials' mean, on the scale on which errors add."""
        law, counts = self.law, self._weights.sum(0)
        spread = law.spread(
            outputs.clamp(0.5) if law.form == "counts" else outputs, law.factors[0]
        )
        if law.df:
            errors = (law.scaled(self._x) - law.scaled(self.curve)) / spread
            spread = spread * ((law.df + errors.square()) / (law.df + 1)).sqrt()
        return spread / torch.where(counts > 0, counts, 1).sqrt()
