"""The density of one step's target y, given z and the past.

    p(y | past, z) = Σ_k π_k Student-t(y; m_k, floor + exp s_k),
    (logit π, m, s) = φ(past)' W(z).

φ joins the output of a small network with the linear inputs, and W is linear in z and in the
output of another. So a series is read once, and each z then costs one product. Every tensor has
a first axis for the members of an ensemble.
"""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import silu

from sbi_signature.models.autoregressive.steps.pasts import Pasts
from sbi_signature.runtime.saving import saved

DEGREES, NUM_COMPONENTS = 15, 3
NUM_HIDDEN, NUM_FEATURES = 32, 12  # Of the network of the past.
NUM_BENDS = 12  # The hidden units of the network of z.
Z_GAIN = 0.3  # Slows the learning of W, whose noise is what blurs a posterior.
START = ((1.0, 0, 0), (0, -0.6, 0.6), (-0.3, 0, 0))  # The logits, means and log spreads.


@saved("StepNetwork")
@dataclass(frozen=True)
class StepNetwork:
    """Each matrix has a last row of biases.

    Attributes:
        head: From z's features to W, which is `(features, d, 3, components)`.
    """

    first: Tensor
    second: Tensor
    bends: Tensor
    head: Tensor
    channels: int

    @classmethod
    def start(cls, pasts: Pasts, size: int, generator: torch.Generator) -> "StepNetwork":
        def layer(inputs: int, outputs: int) -> Tensor:
            return torch.randn(1, inputs + 1, outputs, generator=generator) / inputs**0.5

        channels, width = pasts.targets.shape[2], NUM_FEATURES + pasts.linear.shape[2]
        head = torch.zeros(1, size + NUM_BENDS + 1, width, channels, 3, NUM_COMPONENTS)
        head[0, -1, NUM_FEATURES] = torch.tensor(START)
        return cls(
            layer(pasts.context.shape[2], NUM_HIDDEN),
            layer(NUM_HIDDEN, NUM_FEATURES),
            layer(size, NUM_BENDS) * 0.7,
            head.flatten(2),
            channels,
        )

    @property
    def matrices(self) -> list[Tensor]:
        return [self.first, self.second, self.bends, self.head]

    def mapped(self, change: Callable[[Tensor], Tensor]) -> "StepNetwork":
        first, second, bends, head = map(change, self.matrices)
        return StepNetwork(first, second, bends, head, self.channels)

    def features(self, pasts: Pasts) -> Tensor:
        """φ, `(members, n, S, features)`."""
        hidden = silu(_affine(pasts.context.flatten(0, 1)[None], self.first))
        learnt = _affine(hidden, self.second).unflatten(1, pasts.context.shape[:2])
        return torch.cat([learnt, pasts.linear.expand(len(learnt), -1, -1, -1)], -1)

    def weights(self, z: Tensor) -> Tensor:
        """W for z `(m, P)`, as `(members, m, 3 components d, features)`."""
        bends = _affine(z[None], self.bends).tanh()
        inputs = torch.cat([z.expand(len(bends), -1, -1), bends], -1) * Z_GAIN
        table = _affine(inputs, self.head).unflatten(-1, (-1, self.channels, 3, NUM_COMPONENTS))
        width = table.shape[2]
        places, mask = torch.arange(width), torch.ones(width, self.channels, 3, 1)
        # The last inputs are this step's targets, of which a channel sees those before it.
        mask[places[:, None] > width - self.channels + torch.arange(self.channels)] = 0
        # Only the mean follows the linear inputs, which are unbounded.
        mask[NUM_FEATURES + 1 :, :, ::2] = 0
        return (table * mask).permute(0, 1, 4, 5, 3, 2).flatten(2, 4)

    def mixture(self, outputs: Tensor, floors: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Logits, means and spreads `(..., components, d, S)`, from the product W φ."""
        logits, means, log_spreads = outputs.unflatten(-2, (3, NUM_COMPONENTS, -1)).unbind(-4)
        return logits.clamp(-9, 9), means, log_spreads.clamp(-12, 12).exp() + floors

    def log_densities(self, outputs: Tensor, targets: Tensor, floors: Tensor) -> Tensor:
        """`(..., d, S)`, up to a constant."""
        logits, means, spreads = self.mixture(outputs, floors)
        odds, inverse = logits.exp(), spreads.reciprocal()
        # The power is (DEGREES + 1) / 2, by squaring, which is far quicker than by logarithms.
        falls = (
            (((targets - means) * inverse).square() / DEGREES + 1).reciprocal().clamp(min=1e-3)
        )
        total = (falls.square().square().square() * inverse * odds).sum(-3)
        return (total / odds.sum(-3) + 1e-35).log()


def _affine(inputs: Tensor, matrix: Tensor) -> Tensor:
    return torch.baddbmm(matrix[:, -1:], inputs.expand(len(matrix), -1, -1), matrix[:, :-1])
