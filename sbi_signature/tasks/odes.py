"""The solver that the tasks' differential equations share."""

from collections.abc import Callable

import numpy as np


def log_states(
    slope: Callable[[np.ndarray], np.ndarray],
    start: np.ndarray,
    num_readings: int,
    interval: float,
    num_steps: int,
) -> np.ndarray:
    """Fourth-order Runge-Kutta in log space, where tiny populations stay accurate."""
    states, state, step = [start], start, interval / num_steps
    for _ in range(num_readings - 1):
        for _ in range(num_steps):
            first = slope(np.exp(state))
            second = slope(np.exp(state + step / 2 * first))
            third = slope(np.exp(state + step / 2 * second))
            fourth = slope(np.exp(state + step * third))
            state = state + step / 6 * (first + 2 * second + 2 * third + fourth)
        states.append(state)
    return np.stack(states, -1)
