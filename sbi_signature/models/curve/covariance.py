"""The covariance over time of residuals, from about as many runs as steps."""

import numpy as np
import scipy.optimize
import torch
from torch import Tensor

from sbi_signature.runtime import linalg

NUM_SPLITS = 3
VARIANCE_FLOOR = 1e-9  # In a channel's own units. Sharper would outrun float32 theta.


def estimate_covariance(residuals: Tensor) -> Tensor:
    """Each step's variance and perhaps a short memory, then whatever held-out rows confirm.

    An offset that lasts the whole run also looks like a memory, and is better found without it.
    """
    steps, sd = residuals.shape[1], _step_variances(residuals).sqrt()
    standard = residuals / sd
    memory = (standard[:, 1:] * standard[:, :-1]).sum() / (standard.square().sum() + 1e-30)
    lags = (torch.arange(steps)[:, None] - torch.arange(steps)).abs()
    roots = sd[:, None] * linalg.cholesky(memory.clamp(-0.98, 0.98) ** lags), sd.diag()
    covariance, _ = min((_refined(residuals, root) for root in roots), key=lambda one: one[1])
    return covariance + (VARIANCE_FLOOR + 1e-12 * covariance.trace()) * torch.eye(steps)


def _refined(residuals: Tensor, root: Tensor) -> tuple[Tensor, float]:
    """A covariance near root root', and its log determinant, which is the held-out loss.

    The eigenvectors come from some rows, and the variances from the others (Lam, 2016).
    """
    white = torch.linalg.solve_triangular(root, residuals.T, upper=False).T
    rest, loss = torch.zeros_like(root), 2 * float(root.diagonal().log().sum())
    for split in range(NUM_SPLITS):
        held = torch.arange(len(white)) % NUM_SPLITS == split
        vectors = linalg.eigh(white[~held].T @ white[~held])[1]
        variances = (white[held] @ vectors).square().mean(0).numpy()
        ordered = torch.from_numpy(scipy.optimize.isotonic_regression(variances).x)
        rest += (vectors * ordered) @ vectors.T / NUM_SPLITS
        loss += float((ordered + VARIANCE_FLOOR).log().sum()) / NUM_SPLITS
    return root @ rest @ root.T, loss


def _step_variances(residuals: Tensor) -> Tensor:
    """Shrunk towards each other, as far as sampling error explains their differences."""
    squares = residuals.square() + VARIANCE_FLOOR
    logs = squares.mean(0).log()
    error = (squares.var(0) / squares.mean(0).square()).mean() / len(residuals)
    spread = (logs - logs.mean()).square().mean() + 1e-12
    return logs.lerp(logs.mean(), float(np.clip(1.2 * float(error / spread), 0, 1))).exp()


def diagonalise(unit: Tensor, other: Tensor) -> tuple[Tensor, Tensor]:
    """B and λ, such that B' unit B is the identity and B' other B is diag(λ)."""
    whitening = linalg.inverse(linalg.cholesky(unit)).T
    values, vectors = linalg.eigh(whitening.T @ other @ whitening)
    return whitening @ vectors, values.clamp(0)
