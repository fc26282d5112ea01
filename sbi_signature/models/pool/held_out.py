"""Score each part on the runs that it was not fitted to."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from sbi_signature.models.contrasts import Contrasts, Logits
from sbi_signature.models.interface import TrainingSet, shuffled_rows
from sbi_signature.models.likelihood import CrossFit, Kind, Likelihood, Runs, Unsuited
from sbi_signature.runtime import linalg

MAX_RUNS = 1000  # For a likelihood. More would cost time, and its error is small by then.
# The runs that are scored, and the draws of the design that they are told apart from.
FINAL, PLANNING = (300, 200), (90, 90)
NUM_NORMALISERS = 2000  # Draws of z. Sharper posteriors get draws of their own.
# A sharp part tells a run from all distant z, however overconfident it is. Neighbours
# at these shares of the design's spread put its width to the test.
NEARNESS, NUM_NEIGHBOURS = (0.15, 0.03), 8
MIN_SPREAD = 0.5


class Candidate(NamedTuple):
    """A likelihood, with what held-out runs showed of it.

    Attributes:
        scores: `(n, P)` its slope at each run's own z.
        shared_error: The share of the scores' variance that is an error of the fit, and so is
            the same in all trials.
    """

    fit: CrossFit
    logits: Logits
    scores: Tensor
    shared_error: float


@dataclass(frozen=True)
class HeldOut:
    """The runs, and the z that the first of them are told apart from.

    Attributes:
        pool: `(M, P)` z from the design.
        near: `(n, sets × size, P)`: for each nearness, a run's z and then its neighbours.
        is_partial: Whether a final fit will also be asked about z far from every run.
    """

    runs: Runs
    pool: Tensor
    contrasts: Contrasts
    near: Tensor
    is_partial: bool

    @classmethod
    def of(cls, data: TrainingSet, rng: np.random.Generator) -> "HeldOut":
        data = data[:MAX_RUNS]
        z = data.scores.of_array(data.theta)
        draws = data.prior_draws[:NUM_NORMALISERS] if data.follows_prior else data.theta
        pool = torch.tensor(data.scores.of_array(draws))
        contrasts = Contrasts(torch.tensor(z), pool, not data.follows_prior, data.groups)
        contrasts = contrasts.head(*(PLANNING if data.is_planning else FINAL))
        if contrasts.are_simulated:  # Each run's own z must be among them.
            contrasts = replace(contrasts, others=contrasts.own)
        # A run and its neighbours scatter alike around a hidden centre, so nothing but
        # the series tells which of them it came from.
        root = linalg.cholesky(np.atleast_2d(np.cov(z.T)) + 1e-9 * np.eye(z.shape[1]))
        shape = len(z[: FINAL[0]]), len(NEARNESS), 1 + NUM_NEIGHBOURS, z.shape[1]
        scatter = rng.normal(size=shape) @ root.T * np.array(NEARNESS)[:, None, None]
        near = torch.from_numpy(z[: shape[0], None, None] + scatter - scatter[:, :, :1])
        near = near[: len(contrasts.own)]
        runs = Runs(z, data.series, data.clean, data.groups, data.noise, None, data.is_planning)
        if data.far is not None:
            rest = data.far[shuffled_rows(data.far, rng)[:MAX_RUNS]]
            far = Runs(data.scores.of_array(rest.theta), rest.series, rest.clean, rest.groups)
            runs = replace(runs, far=far)
        # Standardised by the prior, z has unit spread. A focus standardises it by its own runs.
        is_partial = not data.is_planning and z.std(0).min() < MIN_SPREAD
        return cls(runs, pool, contrasts, near.flatten(1, 2), is_partial)

    def candidate(self, kind: Kind) -> Candidate | Unsuited:
        """Fit a likelihood, and score each run by the fit that left its fold out."""
        if isinstance(fit := kind.fit(self.runs), Unsuited):
            return fit
        near, others, z = self.near, self.contrasts.others[None], self.contrasts.own
        at_near, at_others = 0 * near[..., 0], near.new_empty(len(near), others.shape[1])
        scores, by_fold, few = 0 * z, [], np.arange(min(len(z), PLANNING[0]))
        for model, fold in zip(fit.without_fold, fit.folds or self.runs.folds, strict=True):
            rows = np.flatnonzero(fold[: len(near)])
            both = np.union1d(few, rows)
            codes = model.encode(self.runs.series[both])
            slopes, places = _slopes(model, z[both], codes), np.searchsorted(both, rows)
            by_fold.append(slopes[few])
            if len(rows):
                scores[rows] = slopes[places]
                at_near[rows] = model.log_likelihood(near[rows], codes[places])
                at_others[rows] = model.log_likelihood(others, codes[places])
        shared = _shared_error(torch.stack(by_fold), z[few]) + 1 / len(self.runs.z)
        return Candidate(fit, (at_near, at_others - at_near[:, :1]), scores, min(shared, 0.9))


@torch.enable_grad()
def _slopes(model: Likelihood, z: Tensor, codes: Tensor) -> Tensor:
    z = z.clone().requires_grad_()
    total = model.log_likelihood(z[:, None], codes).sum() + 0 * z.sum()
    return torch.autograd.grad(total, z)[0].nan_to_num(0, 0, 0)


def _shared_error(scores: Tensor, z: Tensor) -> float:
    """By the jackknife, from the scores `(folds, n, P)` of the fits without each fold.

    An error that differs from one series to the next averages out over trials. So what counts
    is the covariance of the errors of different runs that lie near each other.
    """
    mean = scores.mean(0)
    information = mean.T @ mean / len(mean)
    floor = 1e-3 * information.diagonal().mean() + 1e-30
    information.diagonal().add_(floor)
    whitening = linalg.inverse(linalg.cholesky(information)).T
    errors = ((scores - mean) @ whitening).clamp(-1, 1)
    neighbours = torch.cdist(z, z).argsort(1)[:, 1 : 1 + 2 * NUM_NEIGHBOURS]
    covariance = (errors * errors[:, neighbours].mean(2)).mean()
    return (len(scores) - 1) * max(float(covariance), 0)
