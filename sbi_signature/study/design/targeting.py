"""Spend runs where the posterior is, and some way around it."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution

from sbi_signature.parameters.maps import unconstraining
from sbi_signature.parameters.priors import finite_log_prob
from sbi_signature.samplers.hinted import NUM_FITTED, hinted_pool, usable_hints
from sbi_signature.samplers.weights import Pool, Potential, resample

# How far the mean log ratio may fall, in nats for each parameter: for a normal posterior,
# to 1.3 or up to 1.8 times its width. A fixed power would let heavy tails run away.
MIN_FALL, MAX_FALL = 0.3, 1.2
# A wider design shows slopes better, but the output bends more across it. P parameters have
# about P² curvatures, so the design may widen only as the runs per curvature grow.
RUNS_PER_CURVATURE = 15
# A run is one trial, and shows no slope across the far narrower posterior of many.
TRIALS_PER_WIDTH = 4
BROAD_SHARE, BROAD_FACTOR = 0.25, 4.0  # Some runs may fall further, to keep faint modes.
SCATTER = 0.15  # So a round is at most about 7 times narrower than the runs before it.
NARROWEST = 0.01  # Of the first runs' spread. Rounds without noise would close in for ever.
POWERS = 0.85 ** torch.arange(50, dtype=torch.float64)
NUM_STAGES, MIN_EFFECTIVE_SIZE = 4, 200  # A design needs no exact posterior.
QUANTILES = (0.05, 0.5, 0.95)


def around_posterior(
    potential: Potential,
    log_valid: Callable[[Tensor], Tensor],
    prior: Distribution,
    hints: Tensor,
    count: int,
    num_known: int,
    num_trials: int,
) -> tuple[Tensor, np.ndarray]:
    """Draw from the posterior with its ratio flattened, which also evens out its modes.

    The chance that a run is valid is not flattened, so failing regions stay avoided. `hints`
    are theta around the posterior, where the sampler starts.

    Returns:
        Distinct theta `(count, P)`, and the posterior's `QUANTILES`.
    """
    pool = rough_pool(potential, prior, hints, max(MIN_EFFECTIVE_SIZE, 2 * count))
    theta, log_target, log_weights = (part[pool.log_weights.isfinite()] for part in pool)
    log_ratio = log_target - finite_log_prob(prior, theta) - log_valid(theta)
    weights = (log_weights + (POWERS[:, None] - 1) * log_ratio).softmax(1)
    means = weights @ log_ratio
    falls = (means[0] - means) / theta.shape[1]
    near_fall = np.clip(
        num_known / RUNS_PER_CURVATURE / theta.shape[1] ** 2, MIN_FALL, MAX_FALL
    )
    near_fall *= max(num_trials / TRIALS_PER_WIDTH, 1)
    # A pool that is too small for the posterior itself can still serve a flatter target.
    falls[(1 / weights.square().sum(1) < count).cumprod(0).bool()] = 0
    near, broad = (
        weights[int((falls <= fall).sum()) - 1]
        for fall in (near_fall, BROAD_FACTOR * near_fall)
    )
    chosen = torch.multinomial(near.lerp(broad, BROAD_SHARE) + 1e-300, count)
    return theta[chosen], np.quantile(theta[resample(log_weights, 2000)], QUANTILES, 0)


def rough_pool(potential: Potential, prior: Distribution, hints: Tensor, wanted: int) -> Pool:
    """From a few stages of importance sampling, which may fall short of the size `wanted`."""
    if (usable := usable_hints(hints, prior)) is None:
        usable = prior.sample((NUM_FITTED,))
    return hinted_pool(potential, prior, usable, wanted, NUM_STAGES)


def scattered(theta: Tensor, earlier: Tensor, first: Tensor, prior: Distribution) -> Tensor:
    """Move each theta by a small share of the gap between two `earlier` runs.

    A fit is sharpest where x_o is least like its runs. If the next round followed it all
    the way, no later round could tell that it was wrong.
    """
    transform = unconstraining(prior)
    points = transform(earlier)
    if (points.std(0) < NARROWEST * transform(first).std(0)).all():
        points = NARROWEST * transform(first)
    ends = points[torch.randint(len(points), (2, len(theta)))]
    moved = transform.inv(transform(theta) + SCATTER / 2**0.5 * (ends[0] - ends[1]))
    return torch.where(
        (finite_log_prob(prior, moved).isfinite() & moved.isfinite().all(1))[:, None],
        moved,
        theta,
    )
