"""The density of the simulated z, by which a posterior is divided to give a ratio.

    q(z) = floor + Σ_k h_k g(‖(z - m_k) R_k‖² / 2)

Component k has the height h_k, the mean m_k and the precision R_k R_k'. For draws from the
prior there is one, with g(u) = exp(-u). Other designs get up to four, with the heavier
tails g(u) = (1 + u / p)^-p.
"""

import math
import warnings
from dataclasses import dataclass, replace

import numpy as np
import torch
from scipy import stats
from sklearn.exceptions import ConvergenceWarning
from sklearn.mixture import GaussianMixture
from torch import Tensor

from sbi_signature.runtime.saving import saved

MAX_COMPONENTS = 4  # One for each of a few rounds.
TAIL_POWER = 1.0  # Heavier than the tails of any Student-t that is divided by it.


@saved("Marginal")
@dataclass(frozen=True)
class Marginal:
    """A Gaussian mixture with a floor, which bounds the ratio where z is rare.

    Attributes:
        roots: `(K, P, P)`; each component's precision is `root @ root.T`.
        is_box: Which columns look uniform rather than normal.
        tail_power: If set, components have power-law tails. A narrow design
            needs them, or a Student-t over it would grow shoulders.
    """

    log_heights: Tensor
    means: Tensor
    roots: Tensor
    log_floor: Tensor
    is_box: Tensor
    tail_power: float | None

    @classmethod
    def fit(cls, z: np.ndarray, is_prior: bool, rng: np.random.Generator) -> "Marginal":
        """The prior is near normal in z by construction; other designs may be anything."""
        # On a grid design, no component may be narrower than the grid.
        spacing = max(
            np.median(np.diff(np.unique(column))) if np.ptp(column) else 0 for column in z.T
        )
        largest = 1 if is_prior else min(MAX_COMPONENTS, len(z) // (10 * z.shape[1]))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ConvergenceWarning)
            mixtures = [
                GaussianMixture(
                    count,
                    reg_covar=1e-6 + (count > 1) * spacing**2,
                    init_params="k-means++",
                    n_init=min(count, 3),
                    random_state=int(rng.integers(2**31)),
                ).fit(z)
                for count in range(1, max(largest, 1) + 1)
            ]
        best = min(mixtures, key=lambda mixture: mixture.bic(z))
        roots = best.precisions_cholesky_
        log_heights = np.log(best.weights_) + np.log(roots.diagonal(0, 1, 2)).sum(1)
        log_floor = np.quantile(best.score_samples(z), 0.002 if is_prior else 0.03)
        return cls(
            torch.tensor(log_heights - z.shape[1] / 2 * math.log(2 * math.pi)),
            torch.tensor(best.means_),
            torch.tensor(roots),
            torch.tensor(log_floor),
            torch.tensor((stats.kurtosis(z) < -0.5) & (best.n_components == 1)),
            None if is_prior else TAIL_POWER,
        )

    def flattened(self, curvature: float) -> "Marginal":
        """Scale the curvature along box columns: 0 makes them uniform, 1 is no change."""
        factors = torch.where(self.is_box, curvature**0.5, 1.0)
        # At unit variance, a uniform's height is this much under a normal's peak.
        drop = (1 - curvature) * int(self.is_box.sum()) * math.log(12 / (2 * math.pi)) / 2
        roots = self.roots * factors[:, None]
        return replace(self, roots=roots, log_heights=self.log_heights - drop)

    def log_prob(self, z: Tensor) -> Tensor:
        if len(self.means) == 1:
            log_prob = self._log_components((z - self.means[0]) @ self.roots[0])
        else:
            offsets = z[..., None, :] - self.means
            whitened = torch.einsum("...kp,kpq->...kq", offsets, self.roots)
            log_prob = self._log_components(whitened).logsumexp(-1)
        return torch.logaddexp(log_prob, self.log_floor)

    def _log_components(self, whitened: Tensor) -> Tensor:
        fall = whitened.square().sum(-1) / 2
        if self.tail_power is not None:
            # In many dimensions every draw is far out, so the tail starts further out.
            power = self.tail_power * max(whitened.shape[-1] / 2, 1) ** 2
            fall = power * (fall / power).log1p()
        return self.log_heights - fall
