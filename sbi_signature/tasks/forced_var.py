"""Two coupled, seasonally forced anomalies, as in a box model: 8 parameters."""

import numpy as np
import torch
from sbi.utils import BoxUniform
from scipy import stats

from sbi_signature.tasks.summaries import generic_summaries
from sbi_signature.tasks.task import Task

NUM_STEPS, PERIOD = 80, 12


def build() -> Task:
    low = torch.tensor([0.0, -0.3, -0.3, 0.0, 0.0, -0.5, -1.5, -1.5])
    high = torch.tensor([0.7, 0.3, 0.3, 0.7, 1.0, 0.5, 0.0, 0.0])
    return Task(
        "forced_var",
        ("a11", "a12", "a21", "a22", "season", "drift", "log sd1", "log sd2"),
        BoxUniform(low, high),
        torch.tensor([0.5, 0.1, -0.2, 0.3, 0.6, 0.2, -0.5, -1.0]),
        generic_summaries,
        simulate,
        log_likelihood,
    )


def simulate(theta: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    x = np.zeros((len(theta), NUM_STEPS, 2))
    for step in range(1, NUM_STEPS):
        x[:, step] = rng.normal(_mean(theta, x[:, step - 1], step), np.exp(theta[:, 6:]))
    return x


def log_likelihood(theta: np.ndarray, x: np.ndarray) -> np.ndarray:
    x = x.reshape(-1, 2)
    means = np.stack([_mean(theta, x[None, step - 1], step) for step in range(1, len(x))], 1)
    return stats.norm.logpdf(x[1:], means, np.exp(theta[:, None, 6:])).sum((1, 2))


def _mean(theta: np.ndarray, previous: np.ndarray, step: int) -> np.ndarray:
    forcing = theta[:, 4:6] * [np.sin(2 * np.pi * step / PERIOD), 1.0]
    return np.einsum("nij,nj->ni", theta[:, :4].reshape(-1, 2, 2), previous) + forcing
