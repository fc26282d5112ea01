"""The functions ψ(z) in which the model's coefficients are linear.

They are 1, each parameter, their products, their cubes, smooth bumps, and the tanh units that
the network learnt. A simulator is often simple in its own parameters, and a narrow design only
in whitened ones, so both are offered.
"""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from sbi_signature.models.basis import decorrelation
from sbi_signature.models.ratio.nystrom import bumps, nystrom_projection, rbf
from sbi_signature.runtime.saving import saved

NUM_BUMPS = 30


@saved("ParameterTerms")
@dataclass(frozen=True)
class Terms:
    """`pairs` `(2, M)` picks the two factors of each term."""

    mean: Tensor
    rotation: Tensor
    centres: Tensor
    projection: Tensor
    pairs: Tensor
    units: Tensor

    @classmethod
    def of(cls, z: np.ndarray, units: Tensor) -> tuple["Terms", Tensor]:
        """Also the order of each: 0 for the constant, 1 if it is linear, and otherwise 2."""
        size, whitening = z.shape[1], decorrelation(z)
        rotation = np.c_[np.diag(1 / (z.std(0) + 1e-12)), whitening]
        points = (z - z.mean(0)) @ whitening * (0.3 / size) ** 0.5
        centres = points[: 3 * NUM_BUMPS]
        projection = nystrom_projection(
            rbf(centres, centres), min(NUM_BUMPS, len(z) // 4), 1e-9
        )
        projection /= np.square(rbf(points, centres) @ projection).mean(0) ** 0.5
        own, num_factors = np.arange(1, 1 + size), 1 + 3 * size + projection.shape[1]
        num_factors += units.shape[1]
        alone = np.c_[np.arange(num_factors), np.zeros(num_factors, int)]
        products = 1 + np.array(np.triu_indices(size, 1)).T
        pairs = np.r_[alone, products, np.c_[own, own + 2 * size]].T
        orders = np.r_[0, [1] * 2 * size, [2] * (pairs.shape[1] - 1 - 2 * size)]
        parts = [torch.tensor(p).float() for p in (z.mean(0), rotation, centres, projection)]
        return cls(*[*parts, torch.tensor(pairs), units]), torch.from_numpy(orders)

    def __call__(self, z: Tensor) -> Tensor:
        """`(..., M)`."""
        size, linear = len(self.mean), (z - self.mean).float() @ self.rotation
        curved = bumps(linear[..., size:] * (0.3 / size) ** 0.5, self.centres) @ self.projection
        squares = (linear[..., :size].square() - 1) / 1.5
        learnt = (linear[..., size:] @ self.units[:-1] + self.units[-1]).tanh()
        parts = torch.ones_like(linear[..., :1]), linear, squares, 2 * learnt, curved
        factors = torch.cat(parts, -1)
        return factors[..., self.pairs[0]] * factors[..., self.pairs[1]]
