"""sbibm's two ODE tasks without Julia. Both return sbibm's flat rows."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from sbi_signature.runtime.seeding import draw_seed

NUM_READINGS = 10


def _log_states(
    slope: Callable[[np.ndarray], np.ndarray],
    start: np.ndarray,
    interval: float,
    num_steps: int,
) -> np.ndarray:
    """Fourth-order Runge-Kutta in log space, where tiny populations stay accurate."""
    states, state, step = [start], start, interval / num_steps
    for _ in range(NUM_READINGS - 1):
        for _ in range(num_steps):
            first = slope(np.exp(state))
            second = slope(np.exp(state + step / 2 * first))
            third = slope(np.exp(state + step / 2 * second))
            fourth = slope(np.exp(state + step * third))
            state = state + step / 6 * (first + 2 * second + 2 * third + fourth)
        states.append(state)
    return np.stack(states, -1)


def sir_infected_share(theta: np.ndarray) -> np.ndarray:
    """The noise-free share of a million people infected, every 17 days: `(N, 10)`."""
    contact, recovery = theta.T

    def slope(shares: np.ndarray) -> np.ndarray:
        return np.stack([-contact * shares[1], contact * shares[0] - recovery])

    start = np.log([[1 - 1e-6], [1e-6]]).repeat(len(theta), 1)
    return np.exp(_log_states(slope, start, 17.0, 170)[1])


def lotka_volterra_log_counts(theta: np.ndarray) -> np.ndarray:
    """Noise-free log counts every 2.1 units, 10 prey then 10 predators: `(N, 20)`."""
    birth, predation, death, growth = theta.T

    def slope(counts: np.ndarray) -> np.ndarray:
        return np.stack([birth - predation * counts[1], growth * counts[0] - death])

    start = np.log([[30.0], [1.0]]).repeat(len(theta), 1)
    return np.hstack(list(_log_states(slope, start, 2.1, 210))).clip(*np.log([1e-10, 1e4]))


def sir(theta: Tensor) -> Tensor:
    share = sir_infected_share(theta.double().numpy()).clip(0, 1)
    return torch.tensor(np.random.default_rng(draw_seed()).binomial(1000, share)).float()


def lotka_volterra(theta: Tensor) -> Tensor:
    log_counts = lotka_volterra_log_counts(theta.double().numpy())
    return torch.tensor(np.random.default_rng(draw_seed()).lognormal(log_counts, 0.1)).float()
