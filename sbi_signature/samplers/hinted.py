"""Adaptive multiple importance sampling (Cornuet et al., 2012), from hints at the posterior.

The first proposal is a `CurvedMixture` of the hints, and each later one of the weighted pool.
Every candidate is weighted against the mixture of all proposals and the prior, so the weights
add up to the integral of the potential.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution, Transform, constraints

from sbi_signature.parameters.maps import unconstraining
from sbi_signature.parameters.priors import finite_log_prob, finite_or_impossible
from sbi_signature.samplers.curved import CurvedMixture
from sbi_signature.samplers.weights import (
    Pool,
    Potential,
    effective_size,
    evaluate,
    resample,
    tempered,
)

NUM_FITTED = 1000  # Points for each proposal, and draws from the prior.
FIRST_STAGE, GROWTH, MAX_STAGES = 2500, 1.4, 8


class _Logarithms(Transform):
    """Of the positive parameters. Unlike a logit, it does not bend a ridge near a bound."""

    domain = codomain = constraints.real_vector
    bijective = True

    def __init__(self, is_logged: Tensor) -> None:
        super().__init__()
        self.is_logged = is_logged

    def _call(self, x: Tensor) -> Tensor:
        return torch.where(self.is_logged, x.log(), x)

    def _inverse(self, y: Tensor) -> Tensor:
        return torch.where(self.is_logged, y.exp(), y)

    def log_abs_det_jacobian(self, x: Tensor, y: Tensor) -> Tensor:
        return -y.where(self.is_logged, 0).sum(-1)


@dataclass(frozen=True)
class _Proposal:
    """A mixture over `transform(theta) / spread`."""

    transform: Any
    spread: Tensor
    mixture: CurvedMixture
    merit: float

    @classmethod
    def fit(cls, transform: Any, draws: Tensor, theta: Tensor, size: float) -> "_Proposal":
        """`draws` are from the prior."""
        quartiles = torch.tensor([0.25, 0.75], dtype=torch.float64)
        spread = transform(draws.double()).nanquantile(quartiles, 0).diff(dim=0)[0]
        spread = spread.where((spread > 0) & spread.isfinite(), 1)
        points, log_jacobian = _located(transform, spread, theta)
        usable = points.isfinite().all(1) & log_jacobian.isfinite()
        mixture = CurvedMixture.fit(points[usable].numpy(), size)
        return cls(
            transform, spread, mixture, mixture.merit + float(log_jacobian[usable].mean())
        )

    def sample(self, count: int) -> Tensor:
        points = torch.from_numpy(self.mixture.sample(count)) * self.spread
        return self.transform.inv(points).float()

    def log_prob(self, theta: Tensor) -> Tensor:
        points, log_jacobian = _located(self.transform, self.spread, theta)
        log_density = torch.from_numpy(self.mixture.log_prob(points.numpy()))
        return finite_or_impossible(log_density + log_jacobian)


def _located(transform: Any, spread: Tensor, theta: Tensor) -> tuple[Tensor, Tensor]:
    points = transform(theta := theta.double())
    return points / spread, transform.log_abs_det_jacobian(theta, points) - spread.log().sum()


def hinted_pool(potential: Potential, prior: Distribution, hints: Tensor, wanted: int) -> Pool:
    """It grows until its effective size is `wanted`, or for `MAX_STAGES` at most."""
    theta = draws = prior.sample((NUM_FITTED,))
    transforms = [unconstraining(prior)]
    if transforms[0](hints).shape == hints.shape:  # Shares that sum to one lose a dimension.
        transforms.append(_Logarithms((torch.cat([draws, hints]) > 0).all(0)))
    densities: list[tuple[Callable[[Tensor], Tensor], int]] = [
        (lambda at: finite_log_prob(prior, at).double(), len(draws))
    ]
    log_target, log_pooled = evaluate(potential, theta), _log_pooled(densities, theta)
    guides, size = hints, float(len(hints))
    for stage in range(MAX_STAGES):
        proposals = [_Proposal.fit(one, draws, guides, size) for one in transforms]
        proposal, count = max(proposals, key=lambda one: one.merit), FIRST_STAGE * GROWTH**stage
        densities.append((proposal.log_prob, int(count)))
        new = proposal.sample(int(count))
        new = new[finite_log_prob(prior, new).isfinite()]
        log_pooled = log_pooled.logaddexp(_log_pooled(densities[-1:], theta))
        if len(new):
            log_pooled = torch.cat([log_pooled, _log_pooled(densities, new)])
            log_target = torch.cat([log_target, evaluate(potential, new)])
            theta = torch.cat([theta, new])
        log_weights = finite_or_impossible(log_target - log_pooled)
        usable = log_weights.isfinite()
        if effective_size(log_weights) >= wanted or not usable.any():
            break
        least = min(NUM_FITTED / 5 + 20 * theta.shape[1], int(usable.sum()) / 2)
        weights = tempered(log_weights[usable], least)
        guides = theta[usable][resample(weights.log(), max(NUM_FITTED, 40 * theta.shape[1]))]
        size = min(effective_size(weights.log()), len(guides))
        if stage:  # By now the better map is plain.
            transforms = [proposal.transform]
    return Pool(theta, log_target, log_weights)


def _log_pooled(densities: list[tuple[Callable[[Tensor], Tensor], int]], at: Tensor) -> Tensor:
    return torch.stack([one(at) + math.log(count) for one, count in densities]).logsumexp(0)
