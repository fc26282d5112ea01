"""The ratio along single directions of z, which the pool can weigh apart from the rest of it.

One weight for the whole ratio cannot suit both the parameters that a likelihood sees better and
those that only the ratio sees. The directions u solve the generalised eigenproblem of the two
posterior covariances, so both are uncorrelated along them. Along u, the ratio's posterior has
the centre c and the variance v, and the design has m and s. Their quotient has

    precision λ = 1 / v - 1 / s,    centre m + (c - m) / (1 - v / s),

and is given the tails of a Student-t.
"""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from sbi_signature.models.curve.covariance import diagonalise
from sbi_signature.models.scale import log_student
from sbi_signature.runtime import linalg
from sbi_signature.runtime.saving import saved


@saved("Directions")
@dataclass(frozen=True)
class Directions:
    """`axes` `(informed, D)` act on the parameters that the ratio knows of."""

    informed: tuple[int, ...]
    axes: Tensor
    mean: Tensor
    variance: Tensor
    degrees: float
    weights: Tensor

    @classmethod
    def of(
        cls,
        informed: tuple[int, ...],
        degrees: float,
        whitening: Tensor,
        scores: Tensor,
        z: Tensor,
    ) -> "Directions":
        """Those in which the ratio comes near the likelihoods, or beats them.

        Args:
            informed: With `degrees`, as the ratio has them.
            degrees: Of its Student-t.
            whitening: `(n, informed, informed)` of its posteriors, as its codes hold them.
            scores: `(n, P)` the slopes of the pooled likelihoods at the runs' own z.
            z: `(M, P)` from the design.
        """
        design = torch.from_numpy(np.atleast_2d(np.cov(z.T))) + 1e-9 * torch.eye(z.shape[1])
        information = _robust_mean(scores[:, :, None] * scores[:, None])
        theirs = linalg.inverse(information + linalg.inverse(design))[informed, :][:, informed]
        ours = linalg.inverse(degrees * _robust_mean(whitening.mT @ whitening))
        axes, excess = diagonalise(ours, theirs)
        axes = axes[:, excess > 0.5]
        along = z[:, informed] @ axes
        variance = (along - along.mean(0)).square().mean(0)
        return cls(informed, axes, along.mean(0), variance, degrees, torch.ones(len(axes.T)))

    def weighted(self, weights: Tensor) -> "Directions | None":
        if not (kept := weights > 0).any():
            return None
        along = self.axes[:, kept], self.mean[kept], self.variance[kept]
        return Directions(self.informed, *along, self.degrees, weights[kept])

    def encode(self, centre: Tensor, whitening: Tensor) -> Tensor:
        """`(n, 2 D)`: the quotient's centres, and its precisions."""
        solved = linalg.solve(whitening.mT, self.axes.expand(len(centre), -1, -1))
        share = (solved.square().sum(1) / self.degrees / self.variance).clamp(1e-12, 0.9)
        centres = self.mean + (centre @ self.axes - self.mean) / (1 - share)
        return torch.cat([centres, (1 / share - 1) / self.variance], 1)

    def __call__(self, z: Tensor, codes: Tensor) -> Tensor:
        """`(n, m, D)`, for z `(n or 1, m, P)`."""
        centres, precisions = codes[:, None].chunk(2, 2)
        distances = (z[..., self.informed] @ self.axes - centres).square() * precisions
        return log_student(distances, 1, self.degrees) * self.weights


def _robust_mean(matrices: Tensor) -> Tensor:
    """The few sharpest runs must not set it."""
    traces = matrices.diagonal(dim1=1, dim2=2).sum(1) + 1e-30
    return (matrices * (traces.quantile(0.8) / traces).clamp(max=1)[:, None, None]).mean(0)
