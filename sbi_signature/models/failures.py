"""Failed runs as evidence: the observation is a run that did not fail.

    r(θ, x) = r(θ, x | valid) P(valid | θ) / P(valid)
    logit P(valid | θ) = a + b' u + Σ_j c_j exp(-‖u - u_j‖²)

u is θ standardised and divided by the root of its dimension, and u_j are those of some runs.
"""

import warnings
from dataclasses import dataclass

import numpy as np
import torch
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import KFold
from torch import Tensor

from sbi_signature.data.batch import SeriesBatch
from sbi_signature.models.interface import RatioModel
from sbi_signature.models.ratio.nystrom import nystrom_projection, rbf
from sbi_signature.parameters.maps import NormalScores
from sbi_signature.runtime.saving import saved

NUM_CENTRES, MAX_RUNS = 60, 3000  # Ample for a smooth boundary; they bound the cost.
# From a flat, soft boundary to a bent, sharp one. Held-out loss chooses.
CURVATURES, PENALTIES = (0.0, 1.0, 10.0), (10.0, 0.3, 0.01, 3e-4)


@saved("FlatModel")
@dataclass(frozen=True)
class FlatModel:
    """A ratio of 1, for series that carry no information."""

    def encode(self, series: SeriesBatch) -> Tensor:
        return torch.zeros(len(series), 1, dtype=torch.float64)

    def log_ratio(self, theta: Tensor, codes: Tensor) -> Tensor:
        return codes + 0 * theta.sum(-1)

    log_ratio_of_scores = log_ratio

    def log_ratio_of_trials(self, theta: Tensor, codes: Tensor) -> Tensor:
        return self.log_ratio(theta[None], codes).sum(0)


@saved("ModelWithFailures")
@dataclass(frozen=True)
class ModelWithFailures:
    """A model of the valid runs, times a kernel logistic regression for validity."""

    valid_model: RatioModel
    scores: NormalScores
    centres: Tensor
    slopes: Tensor
    weights: Tensor
    intercept: float
    log_valid_share: float

    def encode(self, series: SeriesBatch) -> Tensor:
        return self.valid_model.encode(series)

    def log_ratio(self, theta: Tensor, codes: Tensor) -> Tensor:
        return self.valid_model.log_ratio(theta, codes) + self.log_valid(theta)

    def log_ratio_of_trials(self, theta: Tensor, codes: Tensor) -> Tensor:
        """Validity counts once: trials that failed would not be in the observation."""
        return self.valid_model.log_ratio_of_trials(theta, codes) + self.log_valid(theta)

    def log_valid(self, theta: Tensor) -> Tensor:
        z = self.scores(theta) / len(self.slopes) ** 0.5
        similarity = (-(z[..., None, :] - self.centres).square().sum(-1)).exp()
        logit = z @ self.slopes + similarity @ self.weights + self.intercept
        return torch.nn.functional.logsigmoid(logit) - self.log_valid_share


def with_failures(
    model: RatioModel, valid: np.ndarray, failed: np.ndarray, rng: np.random.Generator
) -> ModelWithFailures:
    """Learn where runs fail, choosing the boundary's sharpness by held-out loss."""
    theta = np.vstack([valid, failed])
    scores = NormalScores.of(theta)
    rows = rng.permutation(len(theta))[:MAX_RUNS]
    z, labels = scores.of_array(theta[rows]), rows < len(valid)
    z = z / z.shape[1] ** 0.5
    centres = z[:NUM_CENTRES]
    projection = nystrom_projection(rbf(centres, centres), tolerance=1e-6)
    curved = rbf(z, centres) @ projection

    def regress(
        curvature: float, penalty: float, train: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, float]:
        features = np.hstack([z, curvature * curved])
        # A faint run of each kind keeps the fit defined when a fold has only one.
        inputs = np.vstack([features[train], np.zeros((2, features.shape[1]))])
        weights = np.r_[np.ones(len(train)), 1e-4, 1e-4]
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ConvergenceWarning)
            fitted = LogisticRegression(C=1 / penalty, max_iter=200)
            fitted.fit(inputs, np.r_[labels[train], True, False], weights)
        return fitted.decision_function(features), fitted.coef_[0], fitted.intercept_[0]

    def held_out_loss(choice: tuple[float, float]) -> float:
        margins = [
            (regress(*choice, train)[0] * (2 * labels - 1))[test]
            for train, test in KFold(5).split(z)
        ]
        return float(np.logaddexp(0, -np.concatenate(margins)).sum())

    best = min(((c, p) for c in CURVATURES for p in PENALTIES), key=held_out_loss)
    _, coefficients, intercept = regress(*best, np.arange(len(z)))
    slopes, weights = np.split(coefficients, [z.shape[1]])
    return ModelWithFailures(
        model,
        scores,
        torch.tensor(centres),
        torch.tensor(slopes),
        torch.tensor(best[0] * projection @ weights),
        float(intercept),
        float(np.log(len(valid) / len(theta))),
    )
