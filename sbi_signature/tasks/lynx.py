"""Lotka-Volterra cycles in the Hudson's Bay Company's hare and lynx pelts, 1900 to 1920."""

import numpy as np
import torch
from scipy import stats
from torch import Tensor
from torch.distributions import Distribution, constraints

from sbi_signature.tasks.odes import log_states
from sbi_signature.tasks.summaries import generic_summaries
from sbi_signature.tasks.task import Task

NUM_YEARS = 21
NAMES = ("alpha", "beta", "gamma", "delta", "hare_0", "lynx_0", "sigma_hare", "sigma_lynx")
# In thousands, as the Hudson's Bay Company collected them. The figures are those of Howard
# (2009), as the package PINTS gives them in `toy.LotkaVolterraModel`.
HARES = [
    *(30.0, 47.2, 70.2, 77.4, 36.3, 20.6, 18.1, 21.4, 22.0, 25.4, 27.1),
    *(40.3, 57.0, 76.6, 52.3, 19.5, 11.2, 7.6, 14.6, 16.2, 24.7),
]
LYNXES = [
    *(4.0, 6.1, 9.8, 35.2, 59.4, 41.7, 19.0, 13.0, 8.3, 9.1, 7.4),
    *(8.0, 12.3, 19.5, 45.7, 51.1, 29.7, 15.8, 9.7, 10.1, 8.1),
]


class LynxPrior(Distribution):
    """Normal rates cut at zero, then log-normal starts and errors: the first `size`."""

    arg_constraints: dict[str, constraints.Constraint] = {}
    support = constraints.independent(constraints.positive, 1)

    def __init__(self, size: int = 8) -> None:
        self.centre = torch.tensor([1, 0.05, 1, 0.05, np.log(10), np.log(10), -1, -1])[
            :size
        ].float()
        self.scale = torch.tensor([0.5, 0.05, 0.5, 0.05, 1, 1, 1, 1])[:size]
        self.is_rate = torch.arange(size) < 4
        self.cut = torch.special.ndtr(-self.centre / self.scale) * self.is_rate
        super().__init__(event_shape=torch.Size([size]), validate_args=False)

    def sample(self, sample_shape: tuple[int, ...] = ()) -> Tensor:  # type: ignore[override]
        uniform = torch.rand(*sample_shape, len(self.cut)).clamp(1e-6, 1 - 1e-6)
        values = self.centre + self.scale * torch.special.ndtri(
            self.cut.lerp(uniform**0, uniform)
        )
        return torch.where(self.is_rate, values.clamp(1e-9), values.exp())

    def log_prob(self, value: Tensor) -> Tensor:
        logs = value.clamp(1e-38).log()
        z = (torch.where(self.is_rate, value, logs) - self.centre) / self.scale
        constant = (self.scale * (1 - self.cut) * (2 * np.pi) ** 0.5).log()
        log_prob = (-z.square() / 2 - constant - logs * ~self.is_rate).sum(-1)
        return torch.where((value > 0).all(-1), log_prob, -torch.inf)


def build() -> Task:
    median = torch.tensor(
        [0.54646, 0.027754, 0.78987, 0.023689, 33.9, 5.9135, 0.24438, 0.24507]
    )
    pelts = torch.tensor([HARES, LYNXES]).T.contiguous()[None]
    return Task(
        "lynx", NAMES, LynxPrior(), median, generic_summaries, simulate, log_likelihood, pelts
    )


def log_populations(theta: np.ndarray) -> np.ndarray:
    """Without noise, from the first six parameters: `(N, years, 2)`."""
    alpha, beta, gamma, delta = theta.T[:4]

    def slope(counts: np.ndarray) -> np.ndarray:
        return np.stack([alpha - beta * counts[1], delta * counts[0] - gamma])

    with np.errstate(over="ignore", invalid="ignore"):
        return log_states(slope, np.log(theta.T[4:6]), NUM_YEARS, 1.0, 40).transpose(1, 2, 0)


def simulate(theta: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Counts are held within float32's range, which extreme rates would leave."""
    log_counts = rng.normal(log_populations(theta), theta[:, None, 6:])
    return np.exp(np.nan_to_num(log_counts, nan=80).clip(-80, 80))


def log_likelihood(theta: np.ndarray, x: np.ndarray) -> np.ndarray:
    logs = np.log(x.reshape(-1, 2))
    terms = stats.norm.logpdf(logs, log_populations(theta), theta[:, None, 6:]) - logs
    return terms.sum((1, 2))
