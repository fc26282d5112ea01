"""The evidence for a stochastic simulator: its autoregressive density, averaged over the prior.

A density with k weights, fitted to N runs, scores a new series about k / 2N nats too low, as in
Akaike's criterion. That is added back, and counted as an error too. The other errors are those
of importance sampling, and of the fit by the jackknife over its folds.
"""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution

from sbi_signature.samplers.bridge import Estimate
from sbi_signature.samplers.hinted import hinted_pool
from sbi_signature.samplers.weights import Potential, effective_size, resample

NUM_DRAWS, NUM_STAGES = 300, 3


@torch.no_grad()
def integrated(
    log_joint: Potential,
    changes: Callable[[Tensor], np.ndarray],
    bias: float,
    prior: Distribution,
    samples: Tensor,
) -> Estimate:
    """`changes` gives `(K, S)`: how leaving out each fold changes the log density at theta."""
    pool = hinted_pool(log_joint, prior, samples, NUM_DRAWS, NUM_STAGES)
    folds = changes(pool.theta[resample(pool.log_weights, NUM_DRAWS)])
    moves = torch.from_numpy(folds).logsumexp(1) - np.log(NUM_DRAWS)
    variance = (len(folds) - 1) * float(moves.square().mean()) + bias**2
    variance += 1 / effective_size(pool.log_weights)
    return Estimate(float(pool.log_weights.logsumexp(0)) + bias, variance**0.5)
