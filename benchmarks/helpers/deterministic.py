"""Deterministic models with error bars, each with a trait that makes calibration hard.

Each gives its outputs for a batch of theta, so the exact posterior can be had by brute force.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np
import torch
from sbi.utils import BoxUniform

TIME = np.linspace(0.02, 1, 30)


@dataclass(frozen=True)
class Deterministic:
    """`outputs` maps theta `(N, P)` to `(N, T)`, with NaN where the model fails."""

    outputs: Callable[[np.ndarray], np.ndarray]
    low: np.ndarray
    high: np.ndarray
    truth: np.ndarray
    sd: float
    num_draws: int = 2000  # Of the exact posterior.

    @property
    def prior(self) -> BoxUniform:
        return BoxUniform(torch.tensor(self.low).float(), torch.tensor(self.high).float())

    def simulator(self, theta: np.ndarray) -> np.ndarray:
        return self.outputs(np.asarray(theta, float)[None])[0]

    def observe(self, seed: int = 0, theta: np.ndarray | None = None) -> np.ndarray:
        output = self.simulator(self.truth if theta is None else theta)
        return np.random.default_rng([seed, 5]).normal(output, self.sd)

    def log_posterior(self, theta: np.ndarray, x_o: np.ndarray) -> np.ndarray:
        inside = ((self.low < theta) & (theta < self.high)).all(1)
        errors = (self.outputs(theta.clip(self.low, self.high)) - x_o) / self.sd
        return np.where(
            inside, np.nan_to_num(-np.square(errors).sum(1) / 2, nan=-np.inf), -np.inf
        )

    def reference(
        self, x_o: np.ndarray, count: int = 2000, num_steps: int = 1500
    ) -> np.ndarray:
        """Metropolis chains from the truth, which step along the gaps between each other."""
        rng, size = np.random.default_rng(0), len(self.truth)
        points = self.truth + 1e-3 * (self.high - self.low) * rng.normal(size=(count, size))
        values = self.log_posterior(points, x_o)
        for _ in range(num_steps + 60 * size):
            for half, other in (
                (slice(0, None, 2), slice(1, None, 2)),
                (slice(1, None, 2), slice(0, None, 2)),
            ):
                ends = points[other][rng.integers(count // 2, size=(2, count // 2))]
                lengths = 1.7 / size**0.5 * 10 ** rng.uniform(-1.2, 0.3, (count // 2, 1))
                tried = points[half] + lengths * (ends[0] - ends[1])
                new = self.log_posterior(tried, x_o)
                accepted = np.log(rng.random(len(new))) + values[half] < new
                points[half][accepted], values[half][accepted] = tried[accepted], new[accepted]
        return points


def _chain(theta: np.ndarray) -> np.ndarray:
    """A dose is absorbed and cleared, and read with saturation.

    Theta are decimal logarithms.
    """
    dose, slow, gap, half = 10 ** theta.T[..., None]
    level = dose * (np.exp(-slow * TIME) - np.exp(-(slow + gap) * TIME))
    return np.hstack([level, 5 * level / (half + level)])


def _saturation(theta: np.ndarray) -> np.ndarray:
    """Far below saturation the data show one combination of theta, on a bent sheet."""
    height, half, rate, lag = theta.T[..., None]
    return height * TIME / (half**2 + TIME) * (1 - np.exp(-rate * (TIME + lag)))


def _runaway(theta: np.ndarray) -> np.ndarray:
    """y' = growth y + feedback y², which blows up within the span for a third of the prior."""
    start, growth, feedback = theta.T[..., None]
    left = np.exp(-growth * TIME) * (1 / start + feedback / growth) - feedback / growth
    return np.where((left > 0.02).all(1, keepdims=True), 1 / left.clip(0.02), np.nan)


def _mixing(size: int) -> Deterministic:
    """Each of 3 values for each parameter bends gently with two random blends of them all."""
    rng = np.random.default_rng(size)
    first, second = rng.normal(size=(2, size, 3 * size)) / size**0.5

    def outputs(theta: np.ndarray) -> np.ndarray:
        return np.exp(0.6 * theta @ first) + np.sin(theta @ second)

    return Deterministic(
        outputs, -np.ones(size), np.ones(size), rng.uniform(-0.7, 0.7, size), 0.1
    )


def _flow(size: int) -> Deterministic:
    """Darcy flow through a square, whose log permeability is a sum of `size` cosine waves.

    The head is 0 on the edge. Each of four wells pumps in turn, and 16 others read the head.
    """
    side = 6  # Inner nodes along each edge of the grid.
    orders = sorted(np.ndindex(side, side), key=lambda pair: np.hypot(*pair))[:size]
    waves = np.cos(np.pi * np.arange(side)[:, None] * np.linspace(0, 1, side + 2))
    fields = np.array([np.outer(waves[i], waves[j]) / (1 + np.hypot(i, j)) for i, j in orders])
    nodes = np.pad(np.eye(side**2).reshape(-1, side, side), [(0, 0), (1, 1), (1, 1)])
    drops = np.hstack([np.diff(nodes, axis=k).reshape(side**2, -1) for k in (1, 2)])
    faces = np.hstack(
        [
            (fields[:, 1:] + fields[:, :-1]).reshape(size, -1) / 2,
            (fields[:, :, 1:] + fields[:, :, :-1]).reshape(size, -1) / 2,
        ]
    )
    pumps = nodes[:, 1:-1:5, 1:-1:5].reshape(side**2, -1)
    gauges = nodes[:, 2:-2, 2:-2].reshape(side**2, -1)
    terms = np.einsum("if,jf->fij", drops, drops).reshape(len(drops.T), -1)

    def outputs(theta: np.ndarray) -> np.ndarray:
        stiffness = (np.exp(theta @ faces) @ terms).reshape(-1, side**2, side**2)
        return (gauges.T @ np.linalg.solve(stiffness, pumps[None])).reshape(len(theta), -1)

    truth = np.random.default_rng(size).uniform(-1.5, 1.5, size)
    return Deterministic(outputs, np.full(size, -2.0), np.full(size, 2.0), truth, 0.002, 1000)


DETERMINISTIC = {
    "wide": Deterministic(
        _chain, np.full(4, -4.0), np.full(4, 4.0), np.array([1, 0.4, 1.1, 0.3]), 0.1
    ),
    "bent": Deterministic(
        _saturation,
        np.array([0.5, 0.3, 1, 0]),
        np.array([10, 3, 20, 0.3]),
        np.array([4, 1.5, 8, 0.1]),
        0.02,
    ),
    "failing": Deterministic(
        _runaway,
        np.array([0.2, 0.1, 0]),
        np.array([1.5, 2, 1.2]),
        np.array([0.8, 0.7, 0.7]),
        0.5,
    ),
    "thirty": _mixing(30),
    "fifty": _mixing(50),
    "flow": _flow(30),
}
BUDGETS = {"wide": 200, "bent": 100, "failing": 100, "thirty": 300, "flow": 300}


@cache
def solved(name: str) -> tuple[Deterministic, np.ndarray, np.ndarray]:
    """The problem, its observation and draws from its exact posterior."""
    problem = DETERMINISTIC[name]
    return problem, problem.observe(), problem.reference(problem.observe(), problem.num_draws)
