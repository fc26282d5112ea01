"""Weight the ratio and the likelihoods, by the held-out loss of telling z apart.

The weights both choose among the parts and temper them, so a part that is overconfident
counts for less.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import scipy.optimize
import torch
from torch import Tensor

from sbi_signature.fitting.contrasts import Contrasts, Logits
from sbi_signature.fitting.default.draft import Draft
from sbi_signature.fitting.default.marginal import Marginal
from sbi_signature.fitting.default.stack import StackedModel
from sbi_signature.fitting.failures import FlatModel
from sbi_signature.fitting.interface import Fit, TrainingSet
from sbi_signature.likelihoods.interface import CrossFit, Likelihood, Runs
from sbi_signature.likelihoods.noisy_curve import NoisyCurveLikelihood
from sbi_signature.parameters.scores import NormalScores

MAX_RUNS = 1000  # For a likelihood. More would cost time, and its error is small by then.
MAX_ROWS, NUM_CONTRASTS = 300, 400  # The search for the weights costs their product.
NUM_NORMALISERS = 2000  # Draws of z. Sharper posteriors get draws of their own.
# A sharp part tells a run from all distant z, however overconfident it is. Neighbours
# at these shares of the design's spread put its width to the test.
NEARNESS, NUM_NEIGHBOURS = (0.15, 0.03), 8
MIN_IMPROVEMENT = 0.02  # Nats. Less is within the noise, and not worth slower sampling.
# A likelihood that the ratio far outweighs is misspecified. Its errors have heavy tails,
# which few runs understate, so it must gain more.
LEADING_WEIGHT, MIN_IMPROVEMENT_OF_SCRAPS = 0.8, 0.12
CAUTION = 3.0  # Weights shrink by this over the number of runs, as they were fitted too.
RATIO_CAUTION = 0.88  # Its stages saw each other's held-out errors, which flatters its logits.
REPLICATE_CAUTION = 8.0  # More for replicates, whose few theta leave much of the space unseen.
# Folds disagree by a fit's variance alone. These allow for its bias too.
SHARED_FACTOR, MIN_SHARED = 1.5, 0.01


class Candidate(NamedTuple):
    """A likelihood, its held-out logits, and the share of its error that trials share."""

    model: Likelihood
    logits: Logits
    shared_error: float


@dataclass(frozen=True)
class Stack:
    """The runs, and the z that the first of them are told apart from.

    Attributes:
        near: `(n, groups × size, P)`: for each nearness, a run's z and then its neighbours.
    """

    runs: Runs
    scores: NormalScores
    pool: Tensor
    contrasts: Contrasts
    near: Tensor

    @classmethod
    def of(cls, data: TrainingSet, rng: np.random.Generator) -> "Stack":
        data = data[:MAX_RUNS]
        z = data.scores.of_array(data.theta)
        pool = torch.tensor(
            data.scores.of_array(data.prior_draws[:NUM_NORMALISERS])
            if data.follows_prior
            else z
        )
        contrasts = Contrasts(torch.tensor(z), pool, not data.follows_prior, data.groups)
        # A run and its neighbours scatter alike around a hidden centre, so nothing but
        # the series tells which of them it came from.
        root = np.linalg.cholesky(np.atleast_2d(np.cov(z.T)) + 1e-9 * np.eye(z.shape[1]))
        shape = len(z[:MAX_ROWS]), len(NEARNESS), 1 + NUM_NEIGHBOURS, z.shape[1]
        scatter = rng.normal(size=shape) @ root.T * np.array(NEARNESS)[:, None, None]
        near = torch.from_numpy(z[:MAX_ROWS, None, None] + scatter - scatter[:, :, :1])
        runs = Runs(z, data.series, data.clean, data.groups, data.noise_spread)
        return cls(
            runs, data.scores, pool, contrasts.head(MAX_ROWS, NUM_CONTRASTS), near.flatten(1, 2)
        )

    def candidate(self, fit_likelihood: Callable[[Runs], CrossFit | None]) -> Candidate | None:
        if (fit := fit_likelihood(self.runs)) is None:
            return None
        near, others, few = self.near, self.contrasts.others[None], slice(40)
        at_near = 0 * near[..., 0]
        at_others = near.new_empty(len(near), others.shape[1])
        slopes = []
        for model, fold in zip(fit.without_fold, self.runs.folds, strict=True):
            if len(rows := np.flatnonzero(fold[: len(near)])):
                codes = model.encode(self.runs.series[rows])
                at_near[rows] = model.log_likelihood(near[rows], codes)
                at_others[rows] = model.log_likelihood(others, codes)
            nearest = near[few, -1 - NUM_NEIGHBOURS :]
            values = model.log_likelihood(nearest, model.encode(self.runs.series[few]))
            slopes.append(values[:, 1:] - values[:, :1])
        # The jackknife's variance of the slope at the truth, against the slope's own size.
        stacked = torch.stack(slopes)
        variance = (len(slopes) - 1) * stacked.var(0, correction=0).mean(1)
        ratio = float(variance.median() / (stacked.square().mean((0, 2)).median() + 1e-30))
        shared = min(MIN_SHARED + SHARED_FACTOR * ratio, 0.9)
        return Candidate(fit.model, (at_near, at_others - at_near[:, :1]), shared)

    def combine(
        self, draft: Draft | None, candidates: dict[str, Candidate], rng: np.random.Generator
    ) -> Fit:
        ratio: Any = FlatModel()
        loss = 0.0
        selected = dict[str, Any](informed_parameters=())
        count = len(self.contrasts.others)
        logits = 0 * self.near[..., 0], self.near.new_zeros(len(self.near), count)
        if draft is not None:
            ratio = draft.model
            selected = draft.selected
            logits = draft.logits(self.near, count)
            loss = Contrasts.loss(draft.own, draft.others)
        noisy = (
            one.model
            for one in candidates.values()
            if isinstance(one.model, NoisyCurveLikelihood)
        )
        parts = [logits, *(one.logits for one in candidates.values())]
        num_groups = self.runs.groups.max() + 1
        weights = {"ratio": 1.0}
        if candidates and (chosen := _choose_weights(parts, self.contrasts, num_groups)):
            pairs = zip(["ratio", *candidates], chosen[0].tolist(), strict=True)
            loss = chosen[1]
            weights = {name: weight for name, weight in pairs if weight}
            ratio = ratio if "ratio" in weights else FlatModel()
            kept = [candidates[name] for name in weights if name != "ratio"]
            models = tuple(one.model for one in kept)
            ratio = StackedModel(
                ratio,
                models,
                tuple(({"ratio": 0.0} | weights).values()),
                tuple(part.encode(self.runs.series[:1]).shape[1] for part in (ratio, *models)),
                tuple(one.shared_error for one in kept),
                self.scores,
                self.pool.float(),
                Marginal.fit(self.pool.numpy(), True, rng).flattened(0.0),
            )
        return Fit(ratio, loss, loss, selected | {"stack_weights": weights}, next(noisy, None))


def _choose_weights(
    logits: list[tuple[Tensor, Tensor]], contrasts: Contrasts, num_groups: int
) -> tuple[np.ndarray, float] | None:
    """The weights and their held-out loss. None if the first part does as well alone.

    Args:
        logits: For each part, at the neighbours, and at the contrasts less the run's own.
        contrasts: The z behind the second of those.
        num_groups: The runs, counting replicates once.
    """
    near, far = (
        torch.stack(part).nan_to_num(-1e12).clamp(-1e12, 1e12)
        for part in zip(*logits, strict=True)
    )
    near = near.unflatten(2, (len(NEARNESS), -1))
    near, far = (near - near[..., :1]).flatten(1, 2).float(), far.float()
    if contrasts.are_simulated:  # The run's own z is then among the contrasts.
        far.diagonal(dim1=1, dim2=2).zero_()
    else:
        far[..., -1] = 0

    def loss(weights: np.ndarray) -> tuple[float, np.ndarray]:
        excess = max(weights.sum() - 1, 0.0)  # The parts see the same series.
        value, slope = 5 * excess**2, np.full(len(weights), 10 * excess)
        for table in (near, far):
            pooled = torch.tensordot(torch.from_numpy(weights).float(), table, 1)
            top = pooled.amax(1, keepdim=True)
            odds = pooled.sub_(top).clamp_(-40).exp_()
            total = odds.sum(1, keepdim=True)
            value += float((total.log() + top).double().sum()) / far.shape[1]
            odds = torch.nn.functional.threshold(odds.div_(total), 1e-15, 0)
            slope += (table.flatten(1) @ odds.flatten()).numpy() / far.shape[1]
        return value, slope

    alone, margin = np.eye(len(logits))[0], MIN_IMPROVEMENT + CAUTION / num_groups
    weights, value = _minimise(loss, np.full(len(logits), 0.05))
    # From the lightest up, drop each part that the others can stand in for.
    for part in np.argsort(weights)[:-1]:
        fewer, worse = _minimise(loss, weights * (np.arange(len(logits)) != part))
        if worse < value + margin:
            weights, value = fewer, worse
    if weights[0] > LEADING_WEIGHT:
        margin += MIN_IMPROVEMENT_OF_SCRAPS
    if not weights[1:].any() or value > loss(alone)[0] - margin:
        return None
    weights[0] *= RATIO_CAUTION
    weights[1:] /= 1 + CAUTION / num_groups
    weights /= 1 + REPLICATE_CAUTION * max(1 / num_groups - 1 / len(contrasts.groups), 0)
    pooled = torch.tensordot(torch.from_numpy(weights).float(), far, 1)
    return weights, float(pooled.logsumexp(1).mean() - np.log(far.shape[2]))


def _minimise(
    loss: Callable[[np.ndarray], tuple[float, np.ndarray]], start: np.ndarray
) -> tuple[np.ndarray, float]:
    """Over the logs of the weights that are not zero, since these span many scales."""
    weights, free = start.copy(), start > 0

    def objective(logs: np.ndarray) -> tuple[float, np.ndarray]:
        weights[free] = np.exp(logs)
        value, slope = loss(weights)
        steepness = 1 + max(value - 20, 0)  # Far from the optimum the loss is vast.
        return min(value, 20) + np.log(steepness), (slope * weights)[free] / steepness

    options = {"maxfun": 30, "ftol": 2e-4, "gtol": 2e-3}
    bounds = [(-14, 0.1)] * int(free.sum())
    result = scipy.optimize.minimize(
        objective, np.log(start[free]), jac=True, bounds=bounds, options=options
    )
    weights[free] = np.exp(result.x)
    return weights, float(result.fun)
