"""Adaptive multiple importance sampling (Cornuet et al., 2012), from hints at the posterior.

The first proposal is a `CurvedMixture` of the hints, and each later one of the weighted pool.
Every candidate is weighted against the mixture of all proposals and the prior, so the weights
add up to the integral of the potential.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor
from torch.distributions import Distribution

from sbi_signature.parameters.priors import finite_log_prob, finite_or_impossible
from sbi_signature.samplers.proposal import Proposal, scales_for
from sbi_signature.samplers.weights import (
    Pool,
    Potential,
    effective_size,
    evaluate,
    resample,
    tempered,
)

NUM_FITTED, NUM_PRIOR_DRAWS = 1000, 300  # The former are the points for each proposal.
FIRST_STAGE, GROWTH, MAX_STAGES = 2500, 1.4, 8


def usable_hints(theta: Tensor | None, prior: Distribution) -> Tensor | None:
    """Those inside the prior, if they are enough to outline a proposal."""
    if theta is None:
        return None
    theta = theta.float()[finite_log_prob(prior, theta.float()).isfinite()]
    return theta if len(theta) > 2 * theta.shape[1] else None


def hinted_pool(
    potential: Potential,
    prior: Distribution,
    hints: Tensor,
    wanted: int,
    max_stages: int = MAX_STAGES,
) -> Pool:
    """It grows until its effective size is `wanted`, or for `max_stages` at most."""
    theta = draws = prior.sample((NUM_PRIOR_DRAWS,))
    transforms = scales_for(prior, torch.cat([draws, hints]))
    densities: list[tuple[Callable[[Tensor], Tensor], int]] = [
        (lambda at: finite_log_prob(prior, at).double(), len(draws))
    ]
    log_target, log_pooled = evaluate(potential, theta), _log_pooled(densities, theta)
    guides, size, needed = hints, float(len(hints)), math.inf
    for stage in range(max_stages):
        proposal = Proposal.fit(transforms, draws, guides, size)
        count = min(FIRST_STAGE * GROWTH**stage, needed)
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
        if not usable.any() or (reached := effective_size(log_weights)) >= wanted:
            break
        # At the rate so far, with a margin so that one more stage is enough.
        needed = (len(theta) - len(draws)) * (1.1 * wanted / reached - 1) + 1
        least = min(NUM_FITTED / 5 + 20 * theta.shape[1], int(usable.sum()) / 2)
        weights = tempered(log_weights[usable], least)
        guides = theta[usable][resample(weights.log(), max(NUM_FITTED, 40 * theta.shape[1]))]
        size = min(effective_size(weights.log()), len(guides))
        if stage:  # By now the better map is plain.
            transforms = [proposal.transform]
    return Pool(theta, log_target, log_weights)


def _log_pooled(densities: list[tuple[Callable[[Tensor], Tensor], int]], at: Tensor) -> Tensor:
    return torch.stack([one(at) + math.log(count) for one, count in densities]).logsumexp(0)
