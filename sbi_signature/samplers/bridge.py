"""A potential's normalising constant, by bridge sampling (Meng and Wong, 1996).

With p the unnormalised posterior and q a density that is fitted to it, Z solves

    mean over draws from q of p / (p + Z q) = mean over draws from p / Z of Z q / (p + Z q).

Unlike importance sampling, this stays accurate where q has too little mass in a tail. The
variance of log Z is the sum of the two means' relative variances (Frühwirth-Schnatter, 2004).
"""

from typing import NamedTuple

import torch
from scipy.optimize import brentq
from torch import Tensor
from torch.distributions import Distribution

from sbi_signature.parameters.priors import finite_or_impossible, snap, whole_columns
from sbi_signature.samplers.importance import weighted_pool
from sbi_signature.samplers.proposal import Proposal, scales_for
from sbi_signature.samplers.weights import Potential, evaluate, resample

NUM_DRAWS = 2000  # From the posterior, and by default from q.
REACH = 50.0  # In nats. The root lies this near the log ratios that were seen.


class Estimate(NamedTuple):
    """A value and its standard error."""

    value: float
    error: float


@torch.no_grad()
def log_normaliser(potential: Potential, prior: Distribution, count: int) -> float:
    """The log of the integral of exp(potential), from `count` draws of each proposal."""
    pool = weighted_pool(potential, prior, count, NUM_DRAWS)
    samples = pool.theta[resample(pool.log_weights, NUM_DRAWS)]
    return bridge(potential, prior, samples, count).value


@torch.no_grad()
def bridge(
    potential: Potential, prior: Distribution, samples: Tensor, count: int = NUM_DRAWS
) -> Estimate:
    """The same from `samples` of the posterior, which may repeat, and `count` draws from q."""
    # A whole number stands for the unit interval around it.
    samples = snap(prior, samples) + whole_columns(prior) * (torch.rand(samples.shape) - 0.5)
    # At the draws that it was fitted to, q would be too high. So repeats stay together.
    distinct, places = samples.unique(dim=0, return_inverse=True)
    is_fitted = torch.randperm(len(distinct))[places] % 2 == 0
    draws, size = prior.sample((NUM_DRAWS,)), (len(distinct) + 1) / 2
    scales = scales_for(prior, torch.cat([draws, samples]))
    proposal = Proposal.fit(scales, draws, samples[is_fitted], size)
    proposed, own = (
        finite_or_impossible(evaluate(potential, theta) - proposal.log_prob(theta))
        for theta in (proposal.sample(count), samples[~is_fitted])
    )

    def sides(log_z: float) -> tuple[Tensor, Tensor]:
        return (proposed - log_z).sigmoid(), (log_z - own).sigmoid()

    def imbalance(log_z: float) -> float:
        left, right = sides(log_z)
        return float(left.mean() - right.mean())

    seen = torch.cat([proposed, own])
    low, high = seen[seen.isfinite()].aminmax()
    log_z = float(brentq(imbalance, float(low) - REACH, float(high) + REACH, maxiter=1000))
    left, right = (side.var() / side.mean().square() for side in sides(log_z))
    return Estimate(log_z, float(left / count + right / size) ** 0.5)
