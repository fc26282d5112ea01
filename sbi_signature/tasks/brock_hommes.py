"""The Brock-Hommes market: traders switch between four forecasting rules."""

import numpy as np
import torch
from sbi.utils import BoxUniform
from scipy import stats
from scipy.special import softmax

from sbi_signature.tasks.summaries import generic_summaries
from sbi_signature.tasks.task import Task

NUM_STEPS, GROSS_RETURN, INTENSITY, NOISE_SD = 100, 1.01, 10.0, 0.04


def build() -> Task:
    return Task(
        "brock_hommes",
        ("trend2", "bias2", "trend3", "bias3"),
        BoxUniform(torch.tensor([0.0, 0, 0, -1]), torch.tensor([1.0, 1, 1, 0])),
        torch.tensor([0.9, 0.2, 0.9, -0.2]),
        generic_summaries,
        simulate,
        log_likelihood,
    )


def simulate(theta: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """The price's deviation from its fundamental value."""
    x = [np.zeros((len(theta), 1))] * 3
    for _ in range(NUM_STEPS):
        x.append(rng.normal(_forecast(theta, *x[-3:]), NOISE_SD) / GROSS_RETURN)
    return np.hstack(x[3:])


def log_likelihood(theta: np.ndarray, x: np.ndarray) -> np.ndarray:
    x = np.r_[0, 0, 0, x.ravel()]
    forecasts = np.hstack([_forecast(theta, *x[step : step + 3]) for step in range(len(x) - 3)])
    return stats.norm.logpdf(x[3:], forecasts / GROSS_RETURN, NOISE_SD / GROSS_RETURN).sum(1)


def _forecast(
    theta: np.ndarray, earliest: np.ndarray, earlier: np.ndarray, latest: np.ndarray
) -> np.ndarray:
    """The market's mean forecast `(N, 1)`, from the last three prices."""
    zeros = np.zeros(len(theta))
    trend = np.stack([zeros, theta[:, 0], theta[:, 2], zeros + GROSS_RETURN], 1)
    bias = np.stack([zeros, theta[:, 1], theta[:, 3], zeros], 1)
    demand = trend * earliest + bias - GROSS_RETURN * earlier
    shares = softmax(INTENSITY * (latest - GROSS_RETURN * earlier) * demand, axis=1)
    return (shares * (trend * latest + bias)).sum(1, keepdims=True)
