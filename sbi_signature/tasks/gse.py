"""The paper's stochastic epidemic: shares infected and recovered, at 101 times."""

import math
from functools import partial

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Gamma, Independent

from sbi_signature.runtime.compiling import compiled
from sbi_signature.tasks.summaries import (
    autocorrelations,
    cross_correlations,
    log_variance,
)
from sbi_signature.tasks.task import Task

NUM_STEPS, TIME_STEP = 101, 0.5


class RatesPrior(Independent):
    """Gamma priors cut off below float32's range, where their pole would hang MCMC."""

    def __init__(self) -> None:
        shape, rate = torch.tensor([0.1, 0.2]), torch.tensor([2.0, 0.5])
        super().__init__(Gamma(shape, rate, validate_args=False), 1, False)

    def log_prob(self, value: Tensor) -> Tensor:
        inside = ((value >= 1e-38) & value.isfinite()).all(-1)
        safe = torch.where(inside[..., None], value, 1.0)
        return torch.where(inside, super().log_prob(safe), -torch.inf)


def build(population: int = 100) -> Task:
    return Task(
        "gse",
        ("beta", "gamma"),
        RatesPrior(),
        torch.tensor([0.01, 0.1]),
        summaries,
        partial(simulate, population=population),
        partial(log_likelihood, population=population),
    )


def simulate(theta: np.ndarray, rng: np.random.Generator, population: int) -> np.ndarray:
    return _gillespie(theta, rng, population) / population


@compiled
def _gillespie(theta: np.ndarray, rng: np.random.Generator, size: int) -> np.ndarray:
    counts = np.empty((len(theta), NUM_STEPS, 2))
    for run in range(len(theta)):
        infected, recovered, time, step = 1, 0, 0.0, 0
        while step < NUM_STEPS:
            infection = theta[run, 0] * infected * (size - infected - recovered)
            total = infection + theta[run, 1] * infected
            time += rng.exponential() / total if total > 0 else np.inf
            while step < NUM_STEPS and step * TIME_STEP < time:
                counts[run, step, 0], counts[run, step, 1] = infected, recovered
                step += 1
            if rng.random() * total < infection:
                infected += 1
            else:
                infected, recovered = infected - 1, recovered + 1
    return counts


def log_likelihood(theta: np.ndarray, x: np.ndarray, population: int) -> np.ndarray:
    """The whole state is seen, so this is a product of transition probabilities."""
    infected, recovered = np.rint(x.reshape(-1, 2).T * population).astype(np.int64)
    susceptible = population - infected - recovered
    moves = np.stack(
        [susceptible[:-1], infected[:-1], -np.diff(susceptible), np.diff(recovered)], 1
    )
    if (moves < 0).any():
        return np.full(len(theta), -np.inf)
    total = np.zeros(len(theta))
    for move, count in zip(*np.unique(moves, axis=0, return_counts=True), strict=True):
        total += count * _log_transition(theta, *move)
    return total


@compiled
def _log_transition(
    theta: np.ndarray, susceptible: int, infected: int, infections: int, recoveries: int
) -> np.ndarray:
    """Uniformisation over the rectangle of (new infections, new recoveries)."""
    new = np.arange(infections + 1).reshape(-1, 1)
    ill = np.maximum(infected + new - np.arange(recoveries + 1), 0)
    result = np.full(len(theta), -np.inf)
    for run in range(len(theta)):
        infect = TIME_STEP * theta[run, 0] * ill * (susceptible - new)
        recover = TIME_STEP * theta[run, 1] * ill
        rate = 1.01 * (infect + recover).max() + 1e-300
        mass = np.zeros(ill.shape)
        mass[0, 0], log_scale = 1.0, -rate
        for jump in range(1, int(rate + 8 * rate**0.5) + infections + recoveries + 20):
            result[run] = np.logaddexp(result[run], log_scale + np.log(mass[-1, -1]))
            for a in range(infections, -1, -1):
                for b in range(recoveries, -1, -1):
                    mass[a, b] *= rate - infect[a, b] - recover[a, b]
                    if a > 0:
                        mass[a, b] += mass[a - 1, b] * infect[a - 1, b]
                    if b > 0:
                        mass[a, b] += mass[a, b - 1] * recover[a, b - 1]
            largest = mass.max()
            mass /= largest
            log_scale += math.log(largest / jump)
    return result


def summaries(x: Tensor) -> Tensor:
    """Means, log variances, autocorrelations at lags 1 and 2, cross-correlation."""
    parts = x.mean(1), log_variance(x), autocorrelations(x, (1, 2))
    return torch.cat([*parts, cross_correlations(x)], 1)
