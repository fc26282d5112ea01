"""Stochastic simulators with ten or more parameters, whose posteriors are exactly normal.

Each is x_t = D(t, past) θ + e_t, with standard normal e and a normal prior.
"""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.distributions import Independent, MultivariateNormal, Normal

from benchmarks.helpers.targets import Target
from sbi_signature.runtime.seeding import seeded


def ring(x: Tensor, step: int) -> Tensor:
    """Five regions, each of which follows its own last value and its neighbour's."""
    last = x[:, step - 1]
    return torch.cat([last.diag_embed(), last.roll(1, 1).diag_embed()], 2)


def seasons(x: Tensor, step: int) -> Tensor:
    """Two lags, and a level for each of ten seasons."""
    levels = 5 * torch.eye(10)[step % 10].expand(len(x), -1)
    return torch.cat([x[:, step - 1], x[:, step - 2].tanh(), levels], 1)[:, None]


# The design D `(n, d, P)`, the steps, the channels and the parameters.
LINEAR: dict[str, tuple[Callable[[Tensor, int], Tensor], int, int, int]] = {
    "ring": (ring, 60, 5, 10),
    "seasons": (seasons, 120, 1, 12),
}


def linear_target(name: str, prior_sd: float = 0.22) -> Target:
    design, steps, channels, size = LINEAR[name]
    prior = Independent(Normal(torch.zeros(size), prior_sd), 1)

    def simulator(theta: Tensor) -> Tensor:
        x = torch.randn(len(theta), 2 + steps, channels)
        x[:, :2] = 0
        for step in range(2, 2 + steps):
            x[:, step] += (design(x, step) @ theta[..., None])[..., 0]
        return x

    with seeded(0):
        x_o = simulator(prior.sample((1,)))
        rows = torch.cat([design(x_o, step)[0] for step in range(2, 2 + steps)])
        precision = rows.T @ rows + torch.eye(size) / prior_sd**2
        mean = torch.linalg.solve(precision, rows.T @ x_o[0, 2:].ravel())
        reference = MultivariateNormal(mean, precision_matrix=precision).sample((2000,))
    return Target(prior, simulator, x_o, reference)
