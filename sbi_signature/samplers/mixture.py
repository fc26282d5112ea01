"""The proposal that importance resampling fits to its weighted pool."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from sbi_signature.runtime import linalg

DEGREES = 6.0  # Heavier tails than the posteriors have, yet few wasted draws.


@dataclass(frozen=True)
class StudentMixture:
    """A mixture of multivariate t densities, whose tails keep weights bounded."""

    weights: Tensor
    means: Tensor
    roots: Tensor

    @classmethod
    def fit(cls, points: Tensor, weights: Tensor, blur: float) -> "StudentMixture":
        """A few EM steps on resampled points: a proposal need not be converged.

        Each component gets `blur` times the whole covariance added to its own.
        """
        size, dim = float(1 / weights.square().sum()), points.shape[1]
        num_components = int(min(max(size // (15 * dim), 1), 5))
        points = points[torch.multinomial(weights, 1000, replacement=True)]
        spread = torch.atleast_2d(points.T.cov())
        floor = blur * spread + torch.diag(1e-4 * blur * spread.diag() + 1e-20)
        mixture = cls(
            torch.ones(num_components).double() / num_components,
            points[:num_components],
            linalg.cholesky(spread + floor).expand(num_components, dim, dim),
        )
        for _ in range(8):
            shares = mixture._joint_log_probs(points).softmax(0) + 1e-9
            totals = shares.sum(1, keepdim=True)
            means = shares @ points / totals
            offsets = points - means[:, None]
            covariances = (offsets * (shares / totals)[..., None]).mT @ offsets
            roots = linalg.cholesky(covariances + floor)
            mixture = cls(totals[:, 0] / totals.sum(), means, roots)
        return mixture

    def sample(self, count: int) -> Tensor:
        component = torch.multinomial(self.weights, count, replacement=True)
        noise = torch.randn(count, self.means.shape[1], 1, dtype=torch.float64)
        chi_square = torch.randn(count, int(DEGREES)).square().mean(1, keepdim=True)
        offsets = (self.roots[component] * noise.mT).sum(-1) / chi_square.sqrt()
        return self.means[component] + offsets

    def log_prob(self, points: Tensor) -> Tensor:
        return self._joint_log_probs(points).logsumexp(0)

    def _joint_log_probs(self, points: Tensor) -> Tensor:
        log_probs = log_student(points, self.means[:, None], self.roots, DEGREES)
        return log_probs + self.weights.log()[:, None]


def log_student(points: Tensor, means: Tensor, roots: Tensor, degrees: float) -> Tensor:
    """The log densities `(n, m)` of n multivariate t, whose means are `(n, 1, P)`."""
    dim = points.shape[-1]
    distances = (linalg.inverse(roots) @ (points - means).mT).square().sum(1)
    constant = math.lgamma((degrees + dim) / 2) - math.lgamma(degrees / 2)
    constant -= dim / 2 * math.log(degrees * math.pi)
    log_determinant = roots.diagonal(dim1=1, dim2=2).log().sum(1, keepdim=True)
    return constant - log_determinant - (degrees + dim) / 2 * (distances / degrees).log1p()
