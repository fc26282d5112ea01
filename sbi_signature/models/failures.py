"""Failed runs as evidence: the observation is a run that did not fail.

    r(θ, x) = r(θ, x | valid) P(valid | θ) / P(valid)
    logit P(valid | θ) = a + b' u + Σ_j c_j exp(-‖u - u_j‖²)

u is θ standardised and divided by the root of its dimension, and u_j are those of some runs.
This kernel logistic regression may be a plane in θ, a plane in log θ, or bent. Its form and its
penalty are those with the highest evidence, in Laplace's approximation.

If a boundary parts all valid runs from all failed ones, and the evidence allows it, then θ
alone decides whether a run fails. The chance of a valid run then falls to 0 just beyond the
valid ones.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from scipy.special import expit
from torch import Tensor

from sbi_signature.data.batch import SeriesBatch
from sbi_signature.models.interface import RatioModel
from sbi_signature.models.ratio.nystrom import nystrom_projection, rbf
from sbi_signature.parameters.maps import NormalScores
from sbi_signature.runtime import linalg
from sbi_signature.runtime.saving import saved

NUM_CENTRES, MAX_RUNS = 60, 3000  # Ample for a smooth boundary; they bound the cost.
PENALTIES = 10.0 ** np.arange(1, -8, -1)  # From a soft boundary to a sharp one.
STRONG_EVIDENCE = 5.0  # Nats.
STEEPNESS = 20.0  # Nats, from the middle of the gap between the two kinds of run to its edge.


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

    def logit(self, theta: Tensor) -> Tensor:
        z = self.scores(theta) / len(self.slopes) ** 0.5
        similarity = (-(z[..., None, :] - self.centres).square().sum(-1)).exp()
        return z @ self.slopes + similarity @ self.weights + self.intercept

    def log_valid(self, theta: Tensor) -> Tensor:
        return torch.nn.functional.logsigmoid(self.logit(theta)) - self.log_valid_share


class _Form(NamedTuple):
    """The map of theta, and the features `(N, F)`: 1, u and any bumps, through `projection`."""

    scores: NormalScores
    centres: np.ndarray
    projection: np.ndarray
    features: np.ndarray

    @classmethod
    def of(cls, theta: np.ndarray, scores: NormalScores, num_centres: int) -> "_Form":
        u = scores.of_array(theta)
        u = u / u.shape[1] ** 0.5
        centres, projection, bumps = u[:num_centres], np.zeros((0, 0)), u[:, :0]
        if num_centres:
            projection = 3 * nystrom_projection(rbf(centres, centres), tolerance=1e-6)
            bumps = rbf(u, centres) @ projection
        return cls(scores, centres, projection, np.c_[np.ones(len(u)), u, bumps])


class _Regression(NamedTuple):
    """`margin` is the least logit of any run's own outcome."""

    evidence: float
    margin: float
    coefficients: np.ndarray
    form: _Form


def with_failures(
    model: RatioModel,
    valid: np.ndarray,
    failed: np.ndarray,
    rng: np.random.Generator,
    may_be_sharp: bool = False,
) -> ModelWithFailures:
    """Learn where runs fail."""
    theta = np.vstack([valid, failed])
    rows = rng.permutation(len(theta))[:MAX_RUNS]
    signs = np.where(rows < len(valid), 1.0, -1.0)
    paths = [list(_regressions(form, signs)) for form in _forms(theta[rows])]
    best = max((one for path in paths for one in path), key=lambda one: one.evidence)
    coefficients = best.coefficients
    needed = max(best.evidence - STRONG_EVIDENCE, paths[0][0].evidence + STRONG_EVIDENCE / 2)
    sharp = [path[-1] for path in paths if path[-1].margin > 0 and path[-1].evidence > needed]
    if may_be_sharp and sharp:
        best = max(sharp, key=lambda one: one.evidence)
        nearest = (best.form.features @ best.coefficients)[signs > 0].min()
        coefficients = STEEPNESS / nearest * best.coefficients
        coefficients[0] -= STEEPNESS / 2
    form = best.form
    intercept, slopes, weights = np.split(coefficients, [1, 1 + form.centres.shape[1]])
    return ModelWithFailures(
        model,
        form.scores,
        torch.tensor(form.centres),
        torch.tensor(slopes),
        torch.tensor(form.projection @ weights),
        float(intercept[0]),
        float(np.log(len(valid) / len(theta))),
    )


def _forms(theta: np.ndarray) -> Iterator[_Form]:
    scores, is_positive = NormalScores.of(theta), theta.min(0) > 0
    for logged in dict.fromkeys([(), tuple(np.flatnonzero(is_positive).tolist())]):
        points = theta.copy()
        points[:, logged] = np.log(points[:, logged])
        mean, sd = points.mean(0), np.where(np.ptp(points, axis=0) > 0, points.std(0), 1.0)
        plain = NormalScores(logged, torch.tensor(mean), torch.tensor(sd), {}, scores.free)
        yield _Form.of(theta, plain, 0)
    yield _Form.of(theta, scores, NUM_CENTRES)


def _regressions(form: _Form, signs: np.ndarray) -> Iterator[_Regression]:
    """For each penalty, by Newton's method from the last, until the evidence is poor."""
    signed, best = form.features * signs[:, None], -np.inf
    coefficients = np.zeros(signed.shape[1])

    def loss(at: np.ndarray, precisions: np.ndarray) -> float:
        return np.logaddexp(0, -signed @ at).sum() + precisions @ at**2 / 2

    for penalty in PENALTIES:
        precisions = np.r_[min(penalty, 0.1), np.full(len(coefficients) - 1, penalty)]
        for _ in range(30):
            wrong = expit(-signed @ coefficients)
            hessian = (signed.T * wrong * (1 - wrong)) @ signed + np.diag(precisions)
            slope = wrong @ signed - precisions * coefficients
            step, now = linalg.solve(hessian, slope), loss(coefficients, precisions)
            if step @ slope < 1e-3 * min(now, 1):
                break
            while loss(coefficients + step, precisions) > now:
                step /= 2
            coefficients = coefficients + step
        evidence = (np.log(precisions).sum() - np.linalg.slogdet(hessian)[1]) / 2 - now
        yield _Regression(evidence, (signed @ coefficients).min(), coefficients, form)
        if evidence < (best := max(best, evidence)) - STRONG_EVIDENCE:
            return
