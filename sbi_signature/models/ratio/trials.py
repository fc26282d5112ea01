"""Many independent trials of one theta.

A fit's own error is the same in every trial, so it does not average out: adding the
trials' log ratios would shrink the posterior onto the wrong place. If the share ρ of the
error is common to n trials, their log ratios f_i count as

    Σ_i f_i / (1 + (n - 1) ρ).

The mean of the trials' located centres is modelled too, as a Student-t with

    mean m(z),    variance v(z) (1 / n + hidden) + u(z),

where m is a regression on z, v the variance between trials, and u the variance of m itself.
"""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from sbi_signature.models.basis import SmoothBasis, regress_relevant
from sbi_signature.models.scale import Scale, fit_scale, log_student
from sbi_signature.runtime import linalg
from sbi_signature.runtime.saving import saved

NUM_CURVED = 40  # Features of z. Their misfit is shared by all trials, so they are many.
HIDDEN_RUNS = 14.0  # Held-out centres hide a local error of about this many runs' worth.
DEGREES = 8.0  # The errors' sizes are themselves uncertain.


def worth(num_trials: int, shared_error: float) -> float:
    """The share of its own information that each of so many trials adds."""
    return 1 / (1 + (num_trials - 1) * shared_error)


def pool_trials(log_ratios: Tensor, shared_error: float) -> Tensor:
    """Sum `(n, m)` over trials, counting them as the fewer that they are worth."""
    return log_ratios.sum(0) * worth(len(log_ratios), shared_error)


@saved("TrialModel")
@dataclass(frozen=True)
class TrialModel:
    """The mean of the trials' located centres, given z.

    Attributes:
        weights: `(F, P)` from features to the expected centre.
        roots: `(P, F, F)` of those weights' covariances.
        scales: Each centre's variance between trials.
        whitening: Of the centres' standardised errors.
        hidden: The shared error that `roots` miss, as a share of that variance.
    """

    basis: SmoothBasis
    weights: Tensor
    roots: Tensor
    scales: tuple[Scale, ...]
    whitening: Tensor
    hidden: float

    def __call__(self, z: Tensor, centres: Tensor) -> Tensor:
        """The log likelihood `(m,)`, for z `(m, P)` and centres `(n, P)`."""
        features = self.basis(z)
        between = torch.stack([scale(features) for scale in self.scales], 1)
        shared = (features @ self.roots).square().sum(2).T
        variances = between * (1 / len(centres) + self.hidden) + shared
        errors = (centres.mean(0) - features @ self.weights) / variances.sqrt()
        distance = (errors @ self.whitening).square().sum(1)
        return log_student(distance, z.shape[1], DEGREES) - variances.log().sum(1) / 2


def fit_trial_model(z: np.ndarray, centres: np.ndarray, groups: np.ndarray) -> TrialModel:
    basis = SmoothBasis.of(z, NUM_CURVED)
    features, fits = basis(torch.from_numpy(z)), []
    for target in torch.from_numpy(centres).T:
        squares = (target - regress_relevant(features, basis.groups, target)[1]).square()
        scale, variances = fit_scale(features, basis.groups, squares + 0.1 * squares.median())
        weights, held_out, root = regress_relevant(
            features, basis.groups, target, 1 / variances
        )
        errors = (target - held_out) / variances.sqrt()
        size = float(errors.square().mean()) + 1e-12
        fits.append((weights, root, scale.adjusted(size, DEGREES), errors / size**0.5))
    all_weights, roots, scales, all_errors = zip(*fits, strict=True)
    stacked = torch.stack(all_errors)
    correlation = 0.95 * stacked @ stacked.T / len(z) + 0.05 * torch.eye(len(stacked))
    whitening = linalg.inverse(linalg.cholesky(correlation)).T
    hidden = HIDDEN_RUNS / (int(groups.max()) + 1)
    return TrialModel(
        basis, torch.stack(all_weights, 1), torch.stack(roots), scales, whitening, hidden
    )
