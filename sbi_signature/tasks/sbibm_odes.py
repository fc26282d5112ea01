"""sbibm's two ODE tasks without Julia. Both return sbibm's flat rows."""

import numpy as np
import torch
from torch import Tensor

from sbi_signature.runtime.seeding import draw_seed
from sbi_signature.tasks.odes import log_states

NUM_READINGS = 10


def sir_infected_share(theta: np.ndarray) -> np.ndarray:
    """The noise-free share of a million people infected, every 17 days: `(N, 10)`."""
    contact, recovery = theta.T

    def slope(shares: np.ndarray) -> np.ndarray:
        return np.stack([-contact * shares[1], contact * shares[0] - recovery])

    start = np.log([[1 - 1e-6], [1e-6]]).repeat(len(theta), 1)
    return np.exp(log_states(slope, start, NUM_READINGS, 17.0, 170)[1])


def lotka_volterra_log_counts(theta: np.ndarray) -> np.ndarray:
    """Noise-free log counts every 2.1 units, 10 prey then 10 predators: `(N, 20)`."""
    birth, predation, death, growth = theta.T

    def slope(counts: np.ndarray) -> np.ndarray:
        return np.stack([birth - predation * counts[1], growth * counts[0] - death])

    start = np.log([[30.0], [1.0]]).repeat(len(theta), 1)
    return np.hstack(list(log_states(slope, start, NUM_READINGS, 2.1, 210))).clip(
        *np.log([1e-10, 1e4])
    )


def sir(theta: Tensor) -> Tensor:
    share = sir_infected_share(theta.double().numpy()).clip(0, 1)
    return torch.tensor(np.random.default_rng(draw_seed()).binomial(1000, share)).float()


def lotka_volterra(theta: Tensor) -> Tensor:
    log_counts = lotka_volterra_log_counts(theta.double().numpy())
    return torch.tensor(np.random.default_rng(draw_seed()).lognormal(log_counts, 0.1)).float()
