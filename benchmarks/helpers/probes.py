"""Small simulators of two parameters in [-1, 1], each with a trait that the tasks lack."""

from dataclasses import replace

import numpy as np
import torch
from sbi.utils import BoxUniform

from benchmarks.helpers.agents import AGENTS
from sbi_signature.tasks import Task, get_task

STEPS = np.arange(60)
STIMULI = np.random.default_rng(0).normal(size=(2, 60))


def stimulus(theta: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """A noisy response to two fixed inputs."""
    return rng.normal(theta @ STIMULI)


def mirrored(theta: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """The sign of the first parameter is lost, so the posterior has two modes."""
    return rng.normal(4 * np.abs(theta[:, :1]) + theta[:, 1:] * STEPS / 30)


def switching(theta: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """A cycle through three levels, whose middle one and direction are unknown."""
    forward = rng.random((len(theta), 60)) < (1 + 0.9 * theta[:, :1]) / 2
    state = np.where(forward, 1, -1).cumsum(1) % 3
    return rng.normal(np.where(state == 1, 0.5 * theta[:, 1:], state - 1.0), 0.1)


def volatility(theta: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """A noisily seen random walk. Each noise has a level, and the walk's drifts."""
    walk = rng.normal(0, np.exp(1.5 * theta[:, :1] * np.cos(STEPS / 19))).cumsum(1)
    return rng.normal(walk, np.exp(theta[:, 1:] - 1))


def spikes(theta: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """A binary response to two fixed inputs."""
    return 1.0 * (rng.logistic(size=(len(theta), 60)) < 2 * theta @ STIMULI - 1)


def needle(theta: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Twenty channels of noise, of which two have a level and a spread to infer."""
    x = rng.normal(size=(len(theta), 60, 20))
    x[..., 3] += theta[:, :1] / 2
    x[..., 11] *= np.exp(theta[:, 1:] / 2)
    return x


def bistable(theta: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """A particle in a double well, of unknown depth and temperature."""
    depth, sd, x = 0.25 + 0.2 * theta[:, 0], 0.35 + 0.2 * theta[:, 1], [0 * theta[:, 0]]
    for _ in STEPS:
        x.append(rng.normal(x[-1] + depth * (x[-1] - x[-1].clip(-2, 2) ** 3), sd))
    return np.stack(x[1:], 1)


def cases(theta: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Negative binomial counts, of unknown growth and dispersion."""
    mean, shape = np.exp(1 + theta[:, :1] * STEPS / 20), np.exp(1 + 2 * theta[:, 1:])
    return 1.0 * rng.negative_binomial(shape, shape / (shape + mean))


def threshold(theta: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Counts that are all zero for half of the prior."""
    level = 30 * theta.sum(1, keepdims=True).clip(0)
    return 1.0 * rng.poisson(level * np.exp(-(1 + theta[:, 1:]) * STEPS / 40))


def quiet(theta: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """A quiet start shows the size of the noise. Then come bursts whose height is the other."""
    bursts = rng.standard_t(3, (len(theta), 480)) * (np.arange(480) >= 60)
    return rng.normal(np.exp(theta[:, 1:] / 2) * bursts, np.exp(theta[:, :1] - 6))


def rare(theta: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """A wave, except in one corner of the prior, where the series only drifts."""
    wave = (2 + theta[:, 1:]) * np.sin((0.3 + 0.1 * theta[:, :1]) * STEPS)
    drift = 3 * np.sin(5 * theta[:, :1]) + 2 * theta[:, 1:] * STEPS / 60
    return rng.normal(np.where(theta.sum(1, keepdims=True) < -1.4, drift, wave), 1.0)


PROBES = {
    probe.__name__: probe
    for probe in (
        *(stimulus, mirrored, switching, volatility, spikes, needle),
        *(bistable, cases, threshold, quiet, rare),
    )
}


def task_or_probe(name: str) -> Task:
    if name not in PROBES | AGENTS:
        return get_task(name)
    bound = torch.ones(3 if name in AGENTS else 2)
    simulator, prior = (PROBES | AGENTS)[name], BoxUniform(-bound, bound)
    return replace(
        get_task("ou"), name=name, prior=prior, true_theta=0 * bound, _simulate=simulator
    )
