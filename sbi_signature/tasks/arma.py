"""An ARMA(1, 1) series of 200 steps."""

import numpy as np
import torch
from sbi.utils import BoxUniform
from scipy import stats

from sbi_signature.tasks.summaries import generic_summaries
from sbi_signature.tasks.task import Task

NUM_STEPS = 200


def build() -> Task:
    # The bounds reach a little past phi = 1, where the series stops being stationary.
    prior = BoxUniform(torch.tensor([-1, 0, -1, 0.01]), torch.tensor([1, 1.05, 1, 1]))
    names = "mu", "phi", "theta", "sigma"
    truth = torch.tensor([0.0068015, 0.9572, -0.034509, 0.16596])
    return Task("arma", names, prior, truth, generic_summaries, simulate, log_likelihood)


def simulate(theta: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    mu, phi, moving, sigma = theta.T
    values, error = [mu], 0 * mu
    for shock in rng.normal(0, sigma, (NUM_STEPS, len(theta))):
        values.append(mu + phi * values[-1] + moving * error + shock)
        error = shock
    return np.stack(values[1:], 1)


def log_likelihood(theta: np.ndarray, x: np.ndarray) -> np.ndarray:
    mu, phi, moving, sigma = theta.T
    before, errors = mu, [0 * mu]
    for value in x.ravel():
        errors.append(value - mu - phi * before - moving * errors[-1])
        before = value
    return stats.norm.logpdf(errors[1:], 0, sigma).sum(0)
