"""Smooth curves in noise, whose exact likelihood shows how much a fit leaves."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from sbi.utils import BoxUniform
from scipy import stats

from sbi_signature.tasks import Task
from sbi_signature.tasks.summaries import generic_summaries

TIME = np.linspace(0, 1, 50)


@dataclass(frozen=True)
class Curve:
    """`mean` takes one column `(N, 1)` for each parameter."""

    name: str
    mean: Callable[..., np.ndarray]
    bounds: dict[str, tuple[float, float]]
    noise_sd: float

    def clean(self, theta: np.ndarray) -> np.ndarray:
        return self.mean(*theta.T[..., None])

    def task(self, noise_sd: float | None = None) -> Task:
        sd = self.noise_sd if noise_sd is None else noise_sd
        low, high = torch.tensor(list(self.bounds.values())).float().T
        return Task(
            self.name,
            tuple(self.bounds),
            BoxUniform(low, high),
            low.lerp(high, 0.4),
            generic_summaries,
            lambda theta, rng: rng.normal(self.clean(theta), sd),
            lambda theta, x: stats.norm.logpdf(x.ravel(), self.clean(theta), sd).sum(1),
        )


def sine(cycles, phase):
    return np.sin(2 * np.pi * cycles * TIME + phase)


def two_decays(share, fast, slow):
    return share * np.exp(-fast * TIME) + (1 - share) * np.exp(-slow * TIME)


def ridge(first, second):
    """Only the product matters."""
    return 1 - np.exp(-first * second * TIME)


CURVES = {
    curve.name: curve
    for curve in [
        Curve("sine", sine, {"cycles": (1, 5), "phase": (0, 2 * np.pi)}, 0.26),
        Curve(
            "two_decays",
            two_decays,
            {"share": (0.2, 0.8), "fast": (5, 20), "slow": (0.2, 3)},
            0.018,
        ),
        Curve("ridge", ridge, {"first": (0.2, 2), "second": (0.2, 2)}, 0.02),
    ]
}
