"""Learn nonlinear features of the past, with a small network.

It is trained as part of a dense model whose outputs are W(z) φ(past). φ joins the network's
features with the last values, and W is linear in z and in a layer of tanh units of z. A group
lasso on W, and on the weights of each input, keeps the features few and apart. The dense model
is then dropped: its features and its outputs are where the sparse regression starts.

A few short series are soon learnt by heart. So some steps are held out, and the weights are the
last running average that predicts them about as well as any did (early stopping). If the
training diverges, it goes back to those weights, with half the learning rate.
"""

import copy
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import silu

from sbi_signature.models.autoregressive.density import (
    NUM_OUTPUTS,
    log_density,
    log_probability,
)
from sbi_signature.models.autoregressive.inputs import InputReader, Steps
from sbi_signature.models.autoregressive.soap import Soap
from sbi_signature.runtime import linalg
from sbi_signature.runtime.saving import saved
from sbi_signature.runtime.threads import stop_if_abandoned

NUM_HIDDEN, NUM_FEATURES = 32, 12
RUNS_PER_BATCH, VALUES_PER_RUN, RATE = 80, 24, 0.03
LASSO, DECAY = 10.0, 10.0
HELD_SHARE, MAX_HELD = 0.1, 1000  # Of the steps, which are held out to choose the weights.
UPDATES_PER_CHECK = 20
AVERAGING = 0.1  # The share of the latest weights in their running average.
# Nats for each held-out value, over the least so far: what is a tie, and what is divergence.
TOLERANCE, MAX_RISE = 0.01, 0.2
MAX_GRADIENT_NORM = 10.0  # One wild batch must not set the size of all later steps.


@saved("FeatureNetwork")
@dataclass(frozen=True)
class FeatureNetwork:
    """It sees the inputs in `context`. Each matrix has a last row of biases."""

    context: Tensor
    first: Tensor
    second: Tensor

    def __call__(self, inputs: Tensor) -> Tensor:
        """`(n, features, S)`, from inputs `(n, U, S)`."""
        return self.of_context(inputs[:, self.context].mT).mT

    def of_context(self, context: Tensor) -> Tensor:
        return _affine(silu(_affine(context, self.first)), self.second)


class _DenseModel:
    """Its location is counted from the scale's line, in units of that line's errors."""

    def __init__(self, reader: InputReader, steps: Steps, z: Tensor) -> None:
        generator = torch.Generator().manual_seed(0)  # The runs come in a seeded order.
        self.generator, self.steps, self.z = generator, steps, z

        def layer(inputs: int, outputs: int) -> Tensor:
            return torch.randn(inputs + 1, outputs, generator=generator) / inputs**0.5

        varies = steps.inputs[:20].std((0, 2)).nan_to_num() > 1e-6
        context = torch.nonzero(torch.from_numpy(reader.uses()[1]) & varies)[:, 0]
        first, second = layer(max(len(context), 1), NUM_HIDDEN), layer(NUM_HIDDEN, NUM_FEATURES)
        self.network = FeatureNetwork(context, first[-1 - len(context) :].clone(), second)
        self.units = 0.7 * layer(z.shape[1], NUM_FEATURES)
        line = torch.from_numpy(reader.scale.line).float()
        lags, channels = steps.inputs[:, : len(line)].mT, line.shape[1]
        shape = z.shape[1] + NUM_FEATURES + 1, NUM_OUTPUTS * channels, NUM_FEATURES + len(line)
        self.head, self.mask = torch.zeros(shape), torch.ones(shape[1:])
        self.mask[channels:, NUM_FEATURES + 1 :] = 0  # The last values are unbounded.
        sample = lags[:40].flatten(0, 1).double()
        root = linalg.cholesky(sample.T @ sample / len(sample) + 1e-6 * torch.eye(len(line)))
        self.unit = torch.from_numpy(reader.scale.unit).float()[:, None]
        tables = (
            steps.inputs[:, context].mT,
            lags @ linalg.inverse(root).T.float(),
            lags @ line,
        )
        self.tables = tuple(table.contiguous() for table in tables)
        count, _, length = steps.values.shape
        ranks = torch.randperm(count * length, generator=generator).view(count, length)
        self.is_held = ranks < min(HELD_SHARE * count * length, MAX_HELD)

    def copy(self) -> "_DenseModel":
        """With weights of its own, and the same data."""
        other = copy.copy(self)
        other.network, other.units, other.head = copy.deepcopy(
            (self.network, self.units, self.head)
        )
        return other

    @torch.no_grad()
    def held_out_loss(self, weights: Tensor) -> float:
        rows, columns = self.is_held.nonzero().T
        return float(self.loss(rows, columns[:, None], weights[rows, None]))

    @property
    def weights(self) -> list[Tensor]:
        return [self.network.first, self.network.second, self.units, self.head]

    def outputs(self, z: Tensor, context: Tensor, lags: Tensor, line: Tensor) -> Tensor:
        """`(5, n, d, S)`."""
        features = torch.cat([self.network.of_context(context), lags], 2)
        # The factor slows the learning of W, whose noise is what blurs the features.
        terms = 0.3 * torch.cat([z, _affine(z, self.units).tanh()], 1)
        weights = _affine(terms, (self.head * self.mask).flatten(1)).view(-1, *self.mask.shape)
        location, log_scale, logit, offset, ratio = (weights @ features.mT).chunk(
            NUM_OUTPUTS, 1
        )
        location, log_scale = line.mT + self.unit * location, self.unit.log() + log_scale - 0.2
        return torch.stack([location, log_scale, logit, offset + 0.6, ratio + 0.1])

    def batch_loss(self, weights: Tensor) -> Tensor:
        """At random steps of runs drawn by their weights."""
        count, channels, length = self.steps.values.shape
        rows = torch.multinomial(weights, RUNS_PER_BATCH, True, generator=self.generator)
        width = min(max(VALUES_PER_RUN // channels, 6), length)
        columns = torch.randint(length, (len(rows), width), generator=self.generator)
        return self.loss(rows, columns, ~self.is_held[rows[:, None], columns])

    def loss(self, rows: Tensor, columns: Tensor, weights: Tensor) -> Tensor:
        """Minus the mean log density, at steps `(n, k)` of these runs."""
        outputs = self.outputs(
            self.z[rows], *(one[rows[:, None], columns] for one in self.tables)
        )
        values, low, high, is_scored = (
            part[rows[:, None], :, columns].mT for part in self.steps[1:5]
        )
        is_scored = is_scored * weights[:, None]
        terms = (
            log_probability(outputs, low, high) if low.numel() else log_density(outputs, values)
        )
        return -(terms * is_scored).sum() / (is_scored.sum() + 1)

    def penalty(self) -> Tensor:
        slopes, inputs = self.head[:-1].square(), self.network.first[:-1].square().sum(1)
        lasso = (slopes + 1e-5).sqrt().sum() + (inputs + 1e-5).sqrt().sum()
        rest = sum(one.square().sum() for one in (*self.weights[:-1], self.head[-1]))
        return LASSO * lasso + DECAY * slopes.sum() + rest


@torch.enable_grad()
def learn_features(
    reader: InputReader, steps: Steps, z: Tensor, weights: Tensor, num_updates: int
) -> tuple[FeatureNetwork, Tensor, Tensor]:
    """The network, the tanh units of the whitened z, and the outputs `(5, N, d, S)`."""
    model = _DenseModel(reader, steps, z)
    average, kept, least, peak = model.copy(), model.copy(), torch.inf, RATE
    optimisers = [Soap(one.requires_grad_()) for one in model.weights]
    total = float(weights @ steps.is_scored.sum((1, 2))) + 1
    for done in range(num_updates):
        stop_if_abandoned()
        loss = model.batch_loss(weights) + model.penalty() / total
        rate = peak * min((done + 1) / 10, 1, 1.5 * (1 - done / num_updates))
        gradients = _clipped(torch.autograd.grad(loss, model.weights))
        for optimiser, slope, mean in zip(optimisers, gradients, average.weights, strict=True):
            optimiser.step(slope, rate)
            mean.lerp_(optimiser.weights.detach(), AVERAGING)
        if (num_updates - 1 - done) % UPDATES_PER_CHECK == 0:
            held_out = average.held_out_loss(weights)
            least = min(least, held_out)
            if held_out <= least + TOLERANCE:
                kept = average.copy()
            elif not held_out < least + MAX_RISE:
                model, average, peak = kept.copy(), kept.copy(), peak / 2
                optimisers = [Soap(one.requires_grad_()) for one in model.weights]
    return kept.network, kept.units, kept.outputs(z, *kept.tables)


def _clipped(gradients: tuple[Tensor, ...]) -> list[Tensor]:
    finite = [one.nan_to_num(0, 0, 0) for one in gradients]
    norm = torch.cat([one.double().ravel() for one in finite]).norm()
    return [one / max(float(norm) / MAX_GRADIENT_NORM, 1) for one in finite]


def _affine(inputs: Tensor, matrix: Tensor) -> Tensor:
    return inputs @ matrix[:-1] + matrix[-1]
