"""The paper's random-walk Metropolis-Hastings."""

import math

import torch
from torch import Tensor
from torch.distributions import Distribution

from sbi_signature.parameters.support import in_support
from sbi_signature.runtime import linalg
from sbi_signature.runtime.threads import single_threaded
from sbi_signature.samplers.importance import (
    Potential,
    evaluate,
    importance_resample,
    require_counts,
)


@torch.no_grad()
@single_threaded()
def metropolis_hastings(
    potential: Potential,
    prior: Distribution,
    num_samples: int,
    *,
    start: Tensor | None = None,
    num_pilot_steps: int = 50_000,
    thin: int = 100,
) -> Tensor:
    """Draw from a posterior by random-walk Metropolis-Hastings, tuned by a pilot run.

    Args:
        potential: The unnormalised log posterior, prior included, `(n, P) -> (n,)`.
        prior: A torch distribution, which gives the support and the pilot's first step sizes.
        num_samples: The number of draws.
        start: The first state. The paper starts at the true parameters. The default is a draw
            by importance resampling.
        num_pilot_steps: The length of the pilot run, which sets the proposal's covariance.
        thin: Steps for each draw that is kept.

    Returns:
        The draws, `(num_samples, P)`.

    Example:
        >>> import torch
        >>> from sbi_signature.samplers import metropolis_hastings
        >>> prior = torch.distributions.MultivariateNormal(torch.zeros(2), torch.eye(2))
        >>> metropolis_hastings(prior.log_prob, prior, 50, num_pilot_steps=200, thin=2).shape
        torch.Size([50, 2])
    """
    require_counts(num_samples=num_samples, thin=thin)
    if num_pilot_steps < 100:
        raise ValueError(f"num_pilot_steps must be 100 or more, got {num_pilot_steps}.")

    def guarded(theta: Tensor) -> Tensor:
        inside = in_support(prior, theta)
        values = torch.full((len(theta),), -math.inf, dtype=torch.float64)
        if inside.any():
            values[inside] = evaluate(potential, theta[inside])
        return values

    if start is None:
        start = importance_resample(potential, prior, 1, num_candidates=10_000).samples
    state = torch.as_tensor(start, dtype=torch.float32).reshape(-1)
    if not guarded(state[None]).isfinite():
        raise ValueError(f"The potential is not finite at start={state.tolist()}.")

    # Halve the pilot's steps until it moves, or its covariance would be singular.
    step_sizes = prior.sample((1000,)).std(0)
    for _ in range(40):
        trial = _walk(guarded, state, torch.randn(100, len(state)) * step_sizes)
        if trial.diff(dim=0).any(1).float().mean() > 0.2:
            break
        step_sizes = step_sizes / 2
    pilot = _walk(guarded, state, torch.randn(num_pilot_steps, len(state)) * step_sizes)
    covariance = torch.atleast_2d(pilot.double().T.cov())
    root = linalg.cholesky(covariance).float() * 2 / math.sqrt(len(state))
    steps = torch.randn(num_samples * thin, len(state)) @ root.T
    return _walk(guarded, pilot[-1], steps)[thin - 1 :: thin]


def _walk(potential: Potential, state: Tensor, steps: Tensor) -> Tensor:
    """Run one chain. Proposals up to the next acceptance share a call."""
    chain = torch.empty_like(steps)
    thresholds = torch.rand(len(steps)).log()
    current, done = potential(state[None])[0], 0
    while done < len(steps):
        proposals = state + steps[done : done + 12]
        values = potential(proposals)
        accepted = (values - current > thresholds[done : done + 12]).nonzero()
        num_rejected = int(accepted[0]) if len(accepted) else len(proposals)
        chain[done : done + num_rejected] = state
        done += num_rejected
        if len(accepted):
            state, current = proposals[num_rejected], values[num_rejected]
            chain[done] = state
            done += 1
    return chain
