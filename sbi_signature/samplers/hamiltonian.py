"""Hamiltonian Monte Carlo on many chains at once, for where importance sampling fails.

The chains' own covariance is the metric, and their acceptance sets the step.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from sbi_signature.parameters.priors import finite_or_impossible
from sbi_signature.runtime import linalg

NUM_CHAINS = 200
NUM_LEAPS = 16  # In one trajectory.
ACCEPTANCE = 0.85
MAX_WARM_UP, MAX_THINNING = 14, 8  # In trajectories. They bound the cost on a thin, bent ridge.
FORGOTTEN = 0.15, 0.4  # The correlation with their start, after the warm-up and between draws.


class _Chains:
    def __init__(
        self, potential: Callable[[Tensor], Tensor], transform: Any, theta: Tensor
    ) -> None:
        self.potential, self.transform, self.step = potential, transform, 0.3
        self.points = transform(theta).double()
        self.values, self.slopes = self._evaluate(self.points)

    @torch.enable_grad()
    def _evaluate(self, points: Tensor) -> tuple[Tensor, Tensor]:
        points = points.nan_to_num(0, 0, 0).clamp(-1e30, 1e30).requires_grad_()
        theta = self.transform.inv(points.float())
        values = self.potential(theta) - self.transform.log_abs_det_jacobian(
            theta, points.float()
        )
        values = finite_or_impossible(values.double())
        (slopes,) = torch.autograd.grad(values.clamp(-1e300).sum(), points)
        return values.detach(), slopes.nan_to_num(0, 0, 0)

    def run(self, max_trajectories: int, correlation: float) -> None:
        """Until the chains have forgotten where they were."""
        start = self.points
        for done in range(1, max_trajectories + 1):
            self._move()
            pairs = torch.stack([start, self.points]).argsort(1).argsort(1).double()
            pairs = (pairs - pairs.mean(1, keepdim=True)) / pairs.std(1, keepdim=True)
            if (
                done >= max_trajectories // 4
                and pairs.prod(0).mean(0).quantile(0.9) < correlation
            ):
                return

    def _move(self) -> None:
        # Each half takes its metric from the other, which keeps the posterior invariant.
        halves = self.points.chunk(2)
        roots = torch.cat(
            [
                _root(other).expand(len(one), -1, -1)
                for one, other in zip(halves, halves[::-1], strict=True)
            ]
        )
        # Steps of several sizes suit a ridge whose width varies.
        roots = roots * self.step * (1.6 * torch.rand(len(roots), 1, 1) - 1).exp()
        momenta = start = torch.randn_like(self.points)
        points, slopes = self.points, self.slopes
        for _ in range(NUM_LEAPS):
            momenta = momenta + (slopes[:, None] @ roots)[:, 0] / 2
            points = points + (roots @ momenta[..., None])[..., 0]
            values, slopes = self._evaluate(points)
            momenta = momenta + (slopes[:, None] @ roots)[:, 0] / 2
        gain = values - self.values - (momenta.square() - start.square()).sum(1) / 2
        accepted = torch.rand(len(gain)).log() < gain
        self.points = torch.where(accepted[:, None], points, self.points)
        self.slopes = torch.where(accepted[:, None], slopes, self.slopes)
        self.values = torch.where(accepted, values, self.values)
        self.step *= float((1.5 * (accepted.double().mean() - ACCEPTANCE)).exp())


def _root(points: Tensor) -> Tensor:
    covariance = torch.atleast_2d(points.T.cov())
    shrinkage = 1e-9 + (points.shape[1] / len(points)) ** 2 * 1e-2
    return linalg.cholesky(covariance + (shrinkage * covariance.diag() + 1e-24).diag())


@torch.no_grad()
def hamiltonian_draws(
    potential: Callable[[Tensor], Tensor], transform: Any, starts: Tensor, count: int
) -> Tensor:
    """At least `count` draws, from chains that begin at `starts` `(n, P)`."""
    chains, draws = _Chains(potential, transform, starts), []
    for _ in range(3):  # Each may widen the chains, and with them the metric.
        chains.run(MAX_WARM_UP, FORGOTTEN[0])
    for _ in range(-(-count // len(starts))):
        chains.run(MAX_THINNING, FORGOTTEN[1])
        draws.append(chains.points)
    return transform.inv(torch.cat(draws).float())
