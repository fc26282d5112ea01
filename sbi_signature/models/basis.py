"""Smooth functions of z, and Bayesian ridge regression that chooses among them."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from sbi_signature.models.ratio.nystrom import bumps, nystrom_projection, rbf
from sbi_signature.runtime import linalg
from sbi_signature.runtime.saving import saved

NUM_LANDMARKS = 100  # A few times the features drawn from them.
RUNS_PER_FEATURE = 5  # Finer curved features fit the noise, and swing wildly between the runs.
NUM_RELEVANCE_STEPS = 5  # The variances have mostly settled by then.
DAMPING = 0.05  # Keeps a group with no evidence from being shut off for good.


def decorrelation(z: np.ndarray) -> np.ndarray:
    """Whitens z, keeping each axis as near to its own parameter as can be."""
    sd = z.std(0) + 1e-12
    values, vectors = linalg.eigh(np.atleast_2d(np.cov((z / sd).T)))
    return (vectors / np.sqrt(values.clip(0) + 0.02)) @ vectors.T / sd[:, None]


@saved("SmoothBasis")
@dataclass(frozen=True)
class SmoothBasis:
    """1, z, z², and the leading eigenfunctions of an RBF kernel on the design."""

    mean: Tensor
    sd: Tensor
    rotation: Tensor
    centres: Tensor
    projection: Tensor

    @classmethod
    def of(cls, z: np.ndarray, num_curved: int) -> "SmoothBasis":
        rotation = decorrelation(z) * (0.3 / z.shape[1]) ** 0.5
        points = (z - z.mean(0)) @ rotation
        centres = points[:NUM_LANDMARKS]
        num_curved = min(num_curved, max(len(z) // RUNS_PER_FEATURE, 1))
        projection = nystrom_projection(rbf(centres, centres), num_curved, 1e-9)
        # Partly evened out, so that one variance suits the features of a group.
        projection /= np.square(rbf(points, centres) @ projection).mean(0) ** 0.25
        return cls(
            *map(torch.tensor, (z.mean(0), z.std(0) + 1e-12, rotation, centres, projection))
        )

    def __call__(self, z: Tensor) -> Tensor:
        offsets = z - self.mean
        linear, curved = offsets / self.sd, bumps(offsets @ self.rotation, self.centres)
        parts = [torch.ones_like(z[..., :1]), linear, (linear.square() - 1) / 3]
        return torch.cat([*parts, curved @ self.projection], -1)

    @property
    def groups(self) -> np.ndarray:
        """Features that share a prior variance: each plain one, then octaves of the rest."""
        plain = 1 + 2 * len(self.mean)
        octaves = np.log2(np.arange(self.projection.shape[1]) / 6 + 1).astype(int)
        return np.r_[np.arange(plain), plain + octaves]


def ridge(gram: Tensor, moment: Tensor, variances: Tensor) -> tuple[Tensor, Tensor]:
    """The posterior mean `(..., F)` of the weights, and a factor for `relevance_step`."""
    roots = variances.sqrt()
    precision = gram * roots[..., None] * roots[..., None, :]
    diagonal = precision.diagonal(dim1=-2, dim2=-1)
    diagonal += 1 + 1e-11 * diagonal  # The second term outweighs rounding.
    factor = linalg.cholesky(precision.mT)
    return torch.cholesky_solve((moment * roots)[..., None], factor)[..., 0] * roots, factor


def relevance(
    weights: Tensor, factor: Tensor, variances: Tensor, groups: np.ndarray
) -> tuple[Tensor, Tensor]:
    """For each group, its weights' squares in prior units, and how many the data fix."""
    used = 1 - torch.cholesky_inverse(factor).diagonal(dim1=-2, dim2=-1)
    members = torch.from_numpy(groups[:, None] == np.arange(groups.max(initial=0) + 1)).double()
    return (weights.square() / variances) @ members, used.clamp(0) @ members


def relevance_step(
    weights: Tensor, factor: Tensor, variances: Tensor, groups: np.ndarray
) -> Tensor:
    """MacKay's update of the prior variances, which are equal within each group."""
    wanted, spent = relevance(weights, factor, variances, groups)
    return (variances * ((wanted + 0.2 * DAMPING) / (spent + DAMPING))[..., groups]).clamp(
        1e-14, 1e6
    )


def regress_relevant(
    features: Tensor, groups: np.ndarray, target: Tensor, trust: Tensor | None = None
) -> tuple[Tensor, Tensor, Tensor]:
    """The weights, leave-one-out predictions, and a root of the weights' covariance.

    The first feature is the constant. `trust` is inverse to each target's noise.
    """
    roots = torch.ones_like(target) if trust is None else (trust / trust.mean()).sqrt()
    mean = target.mean()
    rows, centred = features * roots[:, None], (target - mean) * roots
    gram, noise = rows.T @ rows, centred.var() / 2 + 1e-4
    variances = torch.full_like(gram[0], 0.3)
    for _ in range(NUM_RELEVANCE_STEPS):
        weights, factor = ridge(gram / noise, centred @ rows / noise, variances)
        root = torch.linalg.solve_triangular(factor, variances.sqrt().diag(), upper=False).T
        leverages, residuals = (rows @ root).square().sum(1) / noise, centred - rows @ weights
        noise = residuals.square().sum() / (len(target) - leverages.sum()) + 1e-4
        variances = relevance_step(weights, factor, variances, groups)
    weights[0] += mean
    return weights, target - residuals / roots / (1 - leverages).clamp(0.05), root
