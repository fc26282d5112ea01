"""Fisher scoring, for a `Custom` whose values are joint or depend on each other's outputs.

Near outputs y, with the score g and the Fisher information F there, the residuals are

    r(μ) = F^½ (μ - y) - F^-½ g.

F is the covariance of the scores of simulated data, less what unknown parameters can absorb.
y is the curve, or else a few steps of scoring from it, if the curve is far from the data.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from sbi_signature.noise.custom.likelihood import CustomLikelihood
from sbi_signature.runtime import linalg

MIN_DRAWS, DRAWS_PER_VALUE = 2000, 10
MAX_STEPS, STRIDES = 8, 0.5 ** torch.arange(12, dtype=torch.float64)[:, None]
FAR = 10.0  # A mean squared residual beyond which F at the curve may mislead.
RIDGE = 1e-3  # Keeps a step short along the directions that the data hardly inform.
SCALE_FREE = 10.0  # Nats. If doubling the outputs costs less, a parameter absorbs it.


class Expansion(NamedTuple):
    """In units of `sd`, each output's given the others: F^½, F^-½ g, and a step towards x."""

    point: Tensor
    sd: Tensor
    root: Tensor
    pull: Tensor
    step: Tensor


@dataclass(frozen=True)
class ScoringResiduals:
    """An `Approximation` around `curve` `(V,)`."""

    likelihood: CustomLikelihood
    curve: Tensor
    is_logarithmic = False
    follows_curve = True

    @property
    def centre(self) -> Tensor:
        point, sd, _, _, step = self._expansion
        return point + sd * step

    @property
    def sd(self) -> Tensor:
        return self._expansion.sd

    def residuals(self, outputs: Tensor) -> Tensor:
        point, sd, root, pull, _ = self._expansion
        changes = outputs - point
        if self._is_scale_free:  # Then the ridge is straight in the logarithms.
            changes = (point + sd) * (changes / (point + sd)).clamp(-0.999).log1p()
        return changes / sd @ root - pull

    def whiten(self, errors: Tensor) -> Tensor:
        _, _, root, pull, step = self._expansion
        return (errors + step) @ root - pull

    def normal_scores(self, outputs: Tensor) -> Tensor:
        if self.likelihood.density.is_joint:
            return self.residuals(outputs)
        return self.likelihood.quantile_scores(outputs)

    @cached_property
    def _expansion(self) -> Expansion:
        expansion = self._expanded(self.curve)
        for _ in range(MAX_STEPS):
            if expansion.pull.square().mean() < FAR:
                break
            tried = expansion.point + STRIDES * expansion.sd * expansion.step
            values = self._log_likelihood(torch.cat([expansion.point[None], tried]))
            if not (best := int(values.argmax())):
                break
            expansion = self._expanded(tried[best - 1])
        return expansion

    @cached_property
    def _is_scale_free(self) -> bool:
        point = self._expansion.point
        values = self._log_likelihood(torch.stack([point, point / 2, point * 2]))
        is_level = values[1:].max() > values[0] - SCALE_FREE
        return bool(self.likelihood.density.names and is_level and (point > -self.sd).all())

    def _log_likelihood(self, outputs: Tensor) -> Tensor:
        return self.likelihood(outputs, torch.zeros_like(outputs[:, 0]))

    def _expanded(self, point: Tensor) -> Expansion:
        u = self.likelihood.peaks(point[None]).mode
        information, size = self._information(point, u), len(point)
        own, cross = information[:size, :size], information[size:, :size]
        unknown = information[size:, size:] + torch.eye(u.shape[1])  # With the prior's.
        # An output that the data say nothing of gets an sd far beyond any of the outputs.
        sd = own.diagonal().rsqrt().clamp(max=1e3 * (float(point.abs().max()) or 1))
        left = own - cross.T @ linalg.solve(unknown, cross) if u.shape[1] else own
        values, axes = linalg.eigh(left * sd.outer(sd))
        is_informed = values > 1e-10 * values[-1].clamp(1)
        values, axes = values[is_informed], axes[:, is_informed]
        along = (self.likelihood.score(point[None], u)[1][0] * sd) @ axes
        root = (axes * values.sqrt()) @ axes.T
        pull, step = axes @ (along / values.sqrt()), axes @ (along / (values + RIDGE))
        return Expansion(point, sd, root, pull, step)

    def _information(self, point: Tensor, u: Tensor) -> Tensor:
        """Of all trials about the outputs and u, scaled so that its inverse is unbiased."""
        density, x = self.likelihood.density, self.likelihood.x
        count = max(MIN_DRAWS, DRAWS_PER_VALUE * len(point))
        outputs, u = point.expand(count, -1), u.expand(count, -1)
        draws = density.sample(outputs, u, seed=0)
        if not density.is_joint:
            draws = draws.where(~x[torch.arange(count) % len(x), 0].isnan(), torch.nan)
        scores = torch.cat(replace(self.likelihood, x=draws[None]).score(outputs, u)[1:], 1)
        return len(x) * scores.T @ scores / (count - scores.shape[1] - 1)
