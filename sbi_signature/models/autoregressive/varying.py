"""Regressions whose g coefficients are smooth in z, from each run's sufficient statistics."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from sbi_signature.models.basis import relevance_step, ridge
from sbi_signature.runtime.threads import stop_if_abandoned

MIN_INFLUENCE = 0.01  # Of a weight's prior variance on the fit. Under it, it is dropped.


@dataclass(frozen=True)
class VaryingRegression:
    """Coefficients are `features @ solution`, with prior `variances` `(F × g,)`.

    The variances that all folds share are a factor of the feature's group times one of
    the coefficient. So few numbers cannot learn the held-out runs.
    """

    features: Tensor
    groups: np.ndarray
    variances: Tensor

    @classmethod
    def of(cls, features: Tensor, groups: np.ndarray, size: int) -> "VaryingRegression":
        return cls(features, groups, features.new_full((features.shape[1] * size,), 0.03))

    @property
    def size(self) -> int:
        return len(self.variances) // len(self.groups)

    def moments(
        self, grams: Tensor, targets: Tensor, rows: np.ndarray | slice = slice(None)
    ) -> tuple[Tensor, Tensor]:
        """Join the runs' `(n, g, g)` and `(n, g)` normal equations into one system."""
        stop_if_abandoned()
        own, size = self.features[rows], self.size
        outer, width = (own[:, :, None] * own[:, None]).flatten(1), own.shape[1]
        gram = (outer.T @ grams[rows].flatten(1)).view(width, width, size, size)
        return gram.transpose(1, 2).reshape(width * size, -1), (own.T @ targets[rows]).ravel()

    def shared_step(
        self, gram: Tensor, moment: Tensor, step: int
    ) -> tuple[Tensor, "VaryingRegression"]:
        """The solution `(F, g)`, and the regression with one of the two factors updated."""
        solution, factor = ridge(gram, moment, self.variances)
        sets = (
            self.groups.repeat(self.size)
            if step % 2
            else np.tile(np.arange(self.size), len(self.groups))
        )
        variances = relevance_step(solution, factor, self.variances, sets)
        return solution.view(-1, self.size), replace(self, variances=variances)

    def own_solution(self, gram: Tensor, moment: Tensor) -> Tensor:
        """After one update of each variance by itself. A second gains under 0.03 nats."""
        alive = self.variances * gram.diagonal() > MIN_INFLUENCE
        pairs = (self.groups[:, None] * self.size + np.arange(self.size)).ravel()[alive.numpy()]
        system, solution = (gram[alive][:, alive], moment[alive]), torch.zeros_like(moment)
        variances = relevance_step(
            *ridge(*system, self.variances[alive]), self.variances[alive], pairs
        )
        solution[alive] = ridge(*system, variances)[0]
        return solution.view(-1, self.size)
