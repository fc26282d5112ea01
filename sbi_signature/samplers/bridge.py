"""A potential's normalising constant, by bridge sampling (Meng and Wong, 1996).

With p the unnormalised posterior and q a density that is fitted to it, Z solves

    mean over draws from q of p / (p + Z q) = mean over draws from p / Z of Z q / (p + Z q).

Unlike importance sampling, this stays accurate where q has too little mass in a tail.
"""

import torch
from scipy.optimize import brentq
from torch import Tensor
from torch.distributions import Distribution

from sbi_signature.parameters.maps import unconstraining
from sbi_signature.parameters.priors import finite_or_impossible
from sbi_signature.samplers.importance import Potential, evaluate, weighted_pool
from sbi_signature.samplers.jumps import BLUR
from sbi_signature.samplers.mixture import StudentMixture

POOL_SIZE = 2000  # The effective size of the posterior's draws.
REACH = 50.0  # In nats. The root lies this near the log ratios that were seen.


@torch.no_grad()
def log_normaliser(potential: Potential, prior: Distribution, count: int) -> float:
    """The log of the integral of exp(potential), from `count` draws of each proposal."""
    pool, transform = weighted_pool(potential, prior, count, POOL_SIZE), unconstraining(prior)
    points = transform(pool.theta)
    usable = (points.isfinite().all(1) & pool.log_weights.isfinite()).nonzero()[:, 0]
    # At the draws that it was fitted to, q would be too high.
    fitting, held_out = usable[torch.randperm(len(usable))].chunk(2)
    weights = pool.log_weights[fitting].softmax(0)
    mixture = StudentMixture.fit(points[fitting].double(), weights, BLUR)

    def log_ratios(theta: Tensor, points: Tensor, log_target: Tensor) -> Tensor:
        log_jacobian = transform.log_abs_det_jacobian(theta, points)
        log_density = mixture.log_prob(points.double()) + log_jacobian
        return finite_or_impossible(log_target - log_density)

    new_points = mixture.sample(count).float()
    new_theta = transform.inv(new_points)
    proposed = log_ratios(new_theta, new_points, evaluate(potential, new_theta))
    own = log_ratios(pool.theta[held_out], points[held_out], pool.log_target[held_out])
    weights = pool.log_weights[held_out].softmax(0)

    def imbalance(log_z: float) -> float:
        return float((proposed - log_z).sigmoid().mean() - weights @ (log_z - own).sigmoid())

    seen = torch.cat([proposed, own])
    low, high = seen[seen.isfinite()].aminmax()
    return float(brentq(imbalance, float(low) - REACH, float(high) + REACH, maxiter=1000))
