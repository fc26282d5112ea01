"""The held-out loss by which the parts of a fit are chosen.

    loss = mean_i log[(1 + Σ_m exp(f(z_m, x_i) - f(z_i, x_i))) / (1 + M)]

f is a log ratio, run i has the series x_i and the parameters z_i, and the M "contrasts" z_m
come from the design. A flat ratio scores 0, and minus the loss estimates the information gain.
"""

from dataclasses import dataclass

import numpy as np
from torch import Tensor

Logits = tuple[Tensor, Tensor]


@dataclass(frozen=True)
class Contrasts:
    """Each simulation's own z `(n, P)`, and the z `(M, P)` that it is told apart from.

    `are_simulated` means that contrast i is simulation i's own z. Replicates share a
    label in `groups`.
    """

    own: Tensor
    others: Tensor
    are_simulated: bool
    groups: np.ndarray

    def head(self, num_rows: int, num_contrasts: int) -> "Contrasts":
        return Contrasts(
            self.own[:num_rows],
            self.others[:num_contrasts],
            self.are_simulated,
            self.groups[:num_rows],
        )

    def without_own(self, logits: Tensor) -> Tensor:
        if self.are_simulated:
            logits.diagonal().fill_(-1e4)
        return logits

    @staticmethod
    def loss(own: Tensor, others: Tensor) -> float:
        """The mean loss, less that of a flat ratio: minus the information gain."""
        relative = (others - own[:, None]).clamp(-30, 60).exp().sum(1)
        return float(((1 + relative) / (1 + others.shape[1])).log().mean())
