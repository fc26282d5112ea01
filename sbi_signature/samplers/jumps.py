"""A proposal fitted to a posterior, for samplers that cannot find its modes by themselves."""

import math
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution

from sbi_signature.parameters.maps import unconstraining
from sbi_signature.parameters.priors import finite_log_prob, finite_or_impossible
from sbi_signature.samplers.importance import Potential, evaluate, resample, weighted_pool
from sbi_signature.samplers.mixture import StudentMixture

NUM_DRAWS = 500  # From the posterior, to fit the proposal to.
PRIOR_SHARE = 0.1  # Bounds the posterior's ratio to the proposal, wherever that is poor.
BLUR = 1e-7  # The pool is converged, so components may be as sharp as the modes.
NUM_JUMPS = 20  # Each moves a good share of the samples, so few stay where their chain was.


class FittedProposal:
    """A mixture of Student-t densities around the posterior's modes, and of the prior.

    Attributes:
        draws: From the posterior, by adaptive importance sampling.
    """

    def __init__(
        self, potential: Potential, prior: Distribution, num_candidates: int, count: int = 0
    ) -> None:
        pool = weighted_pool(potential, prior, num_candidates, max(NUM_DRAWS, count))
        self.prior, self.transform = prior, unconstraining(prior)
        points = self.transform(pool.theta).double()
        usable = points.isfinite().all(1) & pool.log_weights.isfinite()
        self.draws = pool.theta[usable][
            resample(pool.log_weights[usable], max(NUM_DRAWS, count))
        ]
        self.mixture = StudentMixture.fit(
            points[usable], pool.log_weights[usable].softmax(0), BLUR
        )

    def sample(self, sample_shape: Any) -> Tensor:
        count = torch.Size(sample_shape).numel()
        fitted = self.transform.inv(self.mixture.sample(count).float())
        theta = torch.where(
            torch.rand(count, 1) < PRIOR_SHARE, self.prior.sample((count,)), fitted
        )
        return theta.reshape(*sample_shape, -1)

    def log_prob(self, theta: Tensor) -> Tensor:
        points = self.transform(theta)
        fitted = self.mixture.log_prob(points.double()) + self.transform.log_abs_det_jacobian(
            theta, points
        )
        broad = finite_log_prob(self.prior, theta) + math.log(PRIOR_SHARE)
        return (
            (finite_or_impossible(fitted) + math.log(1 - PRIOR_SHARE)).logaddexp(broad).float()
        )

    @torch.no_grad()
    def jump(self, potential: Potential, samples: Tensor, num_jumps: int = NUM_JUMPS) -> Tensor:
        """Metropolis-Hastings steps from each sample, which weight the modes rightly."""
        current = finite_or_impossible(evaluate(potential, samples) - self.log_prob(samples))
        for _ in range(num_jumps):
            theta = self.sample((len(samples),))
            values = finite_or_impossible(evaluate(potential, theta) - self.log_prob(theta))
            accepted = torch.rand(len(samples)).log() < values - current
            samples = torch.where(accepted[:, None], theta, samples)
            current = values.where(accepted, current)
        return samples
