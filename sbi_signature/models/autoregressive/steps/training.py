"""Train an ensemble in one batch, each member on its own part of the runs.

The members start alike and see the same batches. The steps are Adam's, taken along the
principal axes of each matrix's gradients, as in SOAP (Vyas and others, 2024).

The loss is minus the log likelihood, plus minus the log of a sparse prior:

    Σ_g (15 ‖w_g‖ + 10 ‖w_g‖²) + 10 Σ_i ‖u_i‖ + the sum of squares of all other weights.

w_g are the weights by which one feature of z and one of the past move one output of all
components, and u_i are those of one input from the past. A simulator needs few of either.
Each of the rest would fit some noise, and together they would shift and blur the posterior.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from sbi_signature.models.autoregressive.steps.network import NUM_COMPONENTS, StepNetwork
from sbi_signature.models.autoregressive.steps.pasts import Pasts
from sbi_signature.runtime import linalg
from sbi_signature.runtime.threads import stop_if_abandoned

MIN_UPDATES, RUNS_PER_BATCH, RATE = 100, 80, 0.03
MOMENTUM, MEMORY, UPDATES_PER_BASIS = 0.9, 0.97, 20
SPARSITY, DECAY, INPUT_SPARSITY = 15.0, 10.0, 10.0


class Schedule(NamedTuple):
    """The runs' values for each update, and a run's values in a batch."""

    values_per_update: int
    values_per_run: int


# Across a prior, theta changes the series much, and there is much to learn. Around one
# posterior it changes them little, and more training only slows each round.
BROAD, FOCUSED = Schedule(25, 24), Schedule(50, 16)


class _RotatedAdam:
    def __init__(self, matrix: Tensor) -> None:
        self.matrix, self.mean, self.square = matrix, 0 * matrix.detach(), 0 * matrix.detach()
        self.grams = [matrix.new_zeros(size, size) for size in matrix.shape[1:]]
        self.bases = [torch.eye(size) for size in matrix.shape[1:]]

    @torch.no_grad()
    def step(self, gradient: Tensor, rate: float, done: int) -> None:
        """The members share their axes."""
        one = gradient[done % len(gradient)]
        self.grams[0].addmm_(one, one.T, beta=MEMORY)
        self.grams[1].addmm_(one.T, one, beta=MEMORY)
        if done % UPDATES_PER_BASIS == 0 or done in (3, 8):
            old = self.bases
            self.bases = [
                linalg.eigh(gram + 1e-12 * torch.eye(len(gram)))[1] for gram in self.grams
            ]
            left, right = (
                (new.T @ one).square() for new, one in zip(self.bases, old, strict=True)
            )
            self.square = left @ self.square @ right.T
        left, right = self.bases
        self.mean.lerp_(gradient, 1 - MOMENTUM)
        self.square.lerp_((left.T @ gradient @ right).square(), 1 - MEMORY)
        spread = (self.square / (1 - MEMORY ** (done + 1))).sqrt_()
        move = left.T @ self.mean @ right / (spread + 0.1 * spread.mean() + 1e-12)
        self.matrix.sub_(left @ move @ right.T, alpha=rate / (1 - MOMENTUM ** (done + 1)))


@torch.enable_grad()
def train(
    pasts: Pasts, z: Tensor, kept: Tensor, max_updates: int, schedule: Schedule
) -> StepNetwork:
    """One member for each row of `kept` `(members, N)`, which marks its runs."""
    generator = torch.Generator().manual_seed(0)  # The runs come in a seeded order.
    start = StepNetwork.start(pasts, z.shape[1], generator)
    network = start.mapped(lambda one: one.repeat(len(kept), 1, 1).requires_grad_())
    matrices, optimisers = network.matrices, list(map(_RotatedAdam, network.matrices))
    count, steps, channels = pasts.targets.shape
    size = min(RUNS_PER_BATCH, count)
    width = min(max(schedule.values_per_run // channels, 6), steps)
    num_updates = int(
        np.clip(
            pasts.weights.sum().item() / schedule.values_per_update, MIN_UPDATES, max_updates
        )
    )
    total = float(pasts.weights.sum())
    for done in range(num_updates):
        stop_if_abandoned()
        rows = torch.randperm(count, generator=generator)[:size]
        columns = torch.randint(steps, (size, width), generator=generator)
        batch = Pasts(*(part[rows[:, None], columns] for part in pasts))
        outputs = network.weights(z[rows]) @ network.features(batch).mT
        targets, floors = (part.mT[:, None, None] for part in (batch.targets, batch.floors))
        terms = (
            network.log_densities(outputs[:, :, None], targets, floors)[:, :, 0]
            * batch.weights.mT
        )
        loss = -(terms.sum((2, 3)) * kept[:, rows]).sum() / (batch.weights.sum() + 1)
        loss = loss + penalty(network, start) / total
        rate = RATE * min((done + 1) / 10, 1, 1.5 * (1 - done / num_updates))
        for optimiser, gradient in zip(
            optimisers, torch.autograd.grad(loss, matrices), strict=True
        ):
            optimiser.step(gradient.nan_to_num(0, 0, 0), rate, done)
    return network.mapped(Tensor.detach)


def penalty(network: StepNetwork, start: StepNetwork) -> Tensor:
    """Minus the log prior, summed over the members. The last row of a matrix is its bias."""
    moves = (network.head - start.head).square()
    groups = moves[:, :-1].unflatten(-1, (-1, NUM_COMPONENTS)).sum(-1)
    inputs = network.first[:, :-1].square().sum(-1)
    return (
        (SPARSITY * (groups + 1e-5).sqrt() + DECAY * groups).sum()
        + INPUT_SPARSITY * (inputs + 1e-5).sqrt().sum()
        + moves[:, -1].sum()
        + sum(one.square().sum() for one in network.matrices[:-1])
    )
