"""Information gain and coverage: measures that need no reference posterior."""

import math

import torch
from torch import Tensor


def gains_and_ranks(at_truth: Tensor, at_draws: Tensor) -> tuple[Tensor, Tensor]:
    """Score log ratios at the true theta `(n,)` against those at prior draws `(n, m)`.

    Returns:
        Each pair's information gain in nats, and the posterior mass whose ratio is
        higher than the truth's. The truth lies in the 90% region if that is under 0.9.
    """
    pool = torch.cat([at_truth[:, None], at_draws], 1).double()
    truth = pool[:, :1]
    gains = truth[:, 0] - pool.logsumexp(1) + math.log(pool.shape[1])
    mass = pool.softmax(1)
    # Ties are split at random, or a flat ratio would always seem to cover the truth.
    share = torch.rand(len(pool), dtype=torch.float64)
    ranks = (mass * (pool > truth)).sum(1) + share * (mass * (pool == truth)).sum(1)
    return gains, ranks
