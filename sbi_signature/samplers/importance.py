"""Importance resampling, with proposals that adapt to the potential."""

import warnings
from typing import NamedTuple

import torch
from torch import Tensor
from torch.distributions import Distribution

from sbi_signature.parameters.maps import unconstraining
from sbi_signature.parameters.priors import finite_log_prob, finite_or_impossible
from sbi_signature.parameters.support import in_support
from sbi_signature.runtime.threads import single_threaded
from sbi_signature.samplers.hamiltonian import NUM_CHAINS, hamiltonian_draws
from sbi_signature.samplers.hinted import hinted_pool
from sbi_signature.samplers.mixture import StudentMixture
from sbi_signature.samplers.weights import (
    Pool,
    Potential,
    effective_size,
    evaluate,
    resample,
    tempered,
)

MAX_STAGES = 25  # Each stage narrows by a nat or more, which reaches any float32 posterior.
BLUR, NUM_BLURRED_STAGES = 0.01, 8  # Most posteriors are found within these stages.


class Resampled(NamedTuple):
    """What `importance_resample` returns.

    Attributes:
        samples: The draws, `(num_samples, P)`.
        effective_sample_size: Of the weighted pool that they were drawn from.
    """

    samples: Tensor
    effective_sample_size: float


@torch.no_grad()
@single_threaded()
def importance_resample(
    potential: Potential,
    prior: Distribution,
    num_samples: int,
    *,
    num_candidates: int = 50_000,
    adapt: bool = True,
) -> Resampled:
    """Draw from a posterior by resampling one pool of weighted candidates.

    Args:
        potential: The unnormalised log posterior, prior included, `(n, P) -> (n,)`.
        prior: A torch distribution, which is the first proposal.
        num_samples: The number of draws.
        num_candidates: Candidates drawn from the prior, and from each later proposal.
        adapt: While the effective sample size is under `2 * num_samples` (or 500), fit a
            proposal to the pool and add its draws. The paper does not adapt.

    Returns:
        The draws `(num_samples, P)`, and the pool's effective sample size.

    Example:
        >>> import torch
        >>> from sbi_signature.samplers import importance_resample
        >>> prior = torch.distributions.MultivariateNormal(torch.zeros(1), torch.eye(1))
        >>> def potential(theta):
        ...     return prior.log_prob(theta) + 2 * theta[:, 0]  # A normal with the mean 2.
        >>> round(importance_resample(potential, prior, 1000).samples.mean().item())
        2
    """
    require_counts(num_samples=num_samples, num_candidates=num_candidates)
    pool = weighted_pool(potential, prior, num_candidates, max(2 * num_samples, 500) * adapt)
    theta, log_weights = pool.theta, pool.log_weights
    size = effective_size(log_weights)
    if size < num_samples / 2:
        warnings.warn(
            f"{num_samples} samples were drawn from an effective sample size of "
            f"{size:.0f}, so many repeat. Draw more candidates or use MCMC.",
            stacklevel=2,
        )
    return Resampled(theta[resample(log_weights, num_samples)], size)


@torch.no_grad()
@single_threaded()
def weighted_pool(
    potential: Potential, prior: Distribution, num_candidates: int, wanted: int
) -> Pool:
    """Prior draws, and then adapted ones until the effective size is `wanted`.

    A potential may have `hints`: theta near its modes, which the prior's draws would miss. It
    is then taken to have gradients too, and chains that use them take over if weights fail.
    """
    if wanted and (hints := getattr(potential, "hints", None)) is not None:
        pool = hinted_pool(potential, prior, hints, wanted)
        is_enough = effective_size(pool.log_weights) >= wanted / 4
        return pool if is_enough else _by_chains(potential, prior, pool, wanted)
    theta = prior.sample((num_candidates,))
    log_target = evaluate(potential, theta)
    log_weights = _log_weights(log_target, finite_log_prob(prior, theta).double())
    if not log_weights.isfinite().any():
        raise ValueError(
            f"The potential is -inf or NaN at all {num_candidates} prior draws. Check "
            "that it belongs to this prior and that the observation is possible."
        )
    if effective_size(log_weights) >= wanted:
        return Pool(theta, log_target, log_weights)
    return _adapt(potential, prior, theta, log_target, wanted)


def _by_chains(potential: Potential, prior: Distribution, pool: Pool, wanted: int) -> Pool:
    transform = unconstraining(prior)
    usable = pool.log_weights.isfinite() & transform(pool.theta).isfinite().all(1)
    weights = tempered(pool.log_weights[usable], NUM_CHAINS / 2)
    starts = pool.theta[usable][resample(weights.log(), NUM_CHAINS)]
    theta = hamiltonian_draws(potential, transform, starts, wanted // 2)
    return Pool(theta, evaluate(potential, theta), torch.zeros(len(theta), dtype=torch.float64))


def _adapt(
    potential: Potential,
    prior: Distribution,
    theta: Tensor,
    log_target: Tensor,
    wanted: int,
) -> Pool:
    """Grow the pool, weighting each candidate against the mixture of all proposals."""
    unconstrain = unconstraining(prior)
    stage_size = len(theta)

    def locate(theta: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        point = unconstrain(theta)
        log_jacobian = unconstrain.log_abs_det_jacobian(theta, point).double()
        return point.double(), log_jacobian, finite_log_prob(prior, theta).double()

    points, log_jacobian, log_pooled = locate(theta)
    log_weights = _log_weights(log_target, log_pooled)
    proposals: list[StudentMixture] = []
    while not effective_size(log_weights) >= wanted and len(proposals) < MAX_STAGES:
        usable = points.isfinite().all(1) & log_weights.isfinite()
        guides, log_guides = points[usable], log_weights[usable]
        weights = tempered(log_guides, min(40 * points.shape[1], len(guides) / 2))
        # Blurred components explore. Sharp modes that lie far apart need the blur gone.
        blur = max(BLUR * 0.2 ** max(len(proposals) - NUM_BLURRED_STAGES, 0), 1e-9)
        proposal = StudentMixture.fit(guides, weights, blur)
        proposals.append(proposal)
        log_pooled = log_pooled.logaddexp(proposal.log_prob(points) + log_jacobian)

        new_theta = unconstrain.inv(proposal.sample(stage_size).to(theta.dtype))
        new_theta = new_theta[in_support(prior, new_theta)]
        new_points, new_jacobian, new_pooled = locate(new_theta)
        for earlier in proposals:
            log_density = earlier.log_prob(new_points) + new_jacobian
            new_pooled = new_pooled.logaddexp(log_density)

        theta = torch.cat([theta, new_theta])
        points = torch.cat([points, new_points])
        log_jacobian = torch.cat([log_jacobian, new_jacobian])
        log_pooled = torch.cat([log_pooled, new_pooled])
        log_target = torch.cat([log_target, evaluate(potential, new_theta)])
        log_weights = _log_weights(log_target, log_pooled)
    return Pool(theta, log_target, log_weights)


def _log_weights(log_target: Tensor, log_proposal: Tensor) -> Tensor:
    return finite_or_impossible(log_target - log_proposal)


def require_counts(**counts: int) -> None:
    for name, count in counts.items():
        if count < 1:
            raise ValueError(f"{name} must be at least 1, got {count}.")
