"""Choose the weights with which the ratio and the likelihoods are pooled.

Part k gives a log ratio f_k(z, x), for standardised parameters z and a series x. The pool is

    f(z, x) = Σ_k w_k f_k(z, x),    w_k ≥ 0.

Run i has the series x_i and the parameters z_i. For a set S of candidates that holds z_i,
the loss of picking z_i out of S is

    L(i, S) = log Σ_{z in S} exp f(z, x_i) - f(z_i, x_i),

where each f_k was fitted without run i. The weights minimise

    mean_i [L(i, far) + Σ_h L(i, near_ih)] + 5 max(Σ_k w_k - 1, 0)².

`far` holds draws from the design, and tests where a part puts the posterior. `near_ih` holds
z_i and neighbours at the share h of the design's spread, and tests the posterior's width.
The last term keeps the sum near 1, since all parts see the same series.

So the weights both choose and temper: a part that is overconfident counts for less. A part
is dropped if the others do nearly as well without it, and the rest are shrunk a little,
because the weights themselves were fitted to these runs.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import scipy.optimize
import torch
from torch import Tensor

from sbi_signature.fitting.contrasts import Contrasts, Logits
from sbi_signature.fitting.decisions import Part
from sbi_signature.fitting.default.draft import Draft
from sbi_signature.fitting.default.marginal import Marginal
from sbi_signature.fitting.default.sparsity import Sparsity, fit_sparsity
from sbi_signature.fitting.default.stack import StackedModel
from sbi_signature.fitting.failures import FlatModel
from sbi_signature.fitting.interface import Fit, TrainingSet, shuffled_rows
from sbi_signature.likelihoods.interface import (
    Kind,
    Likelihood,
    NoiseModel,
    Runs,
    Unsuited,
)
from sbi_signature.parameters.scores import NormalScores

MAX_RUNS = 1000  # For a likelihood. More would cost time, and its error is small by then.
MAX_ROWS, NUM_CONTRASTS = 300, 400  # The search for the weights costs their product.
NUM_NORMALISERS = 2000  # Draws of z. Sharper posteriors get draws of their own.
# A sharp part tells a run from all distant z, however overconfident it is. Neighbours
# at these shares of the design's spread put its width to the test.
NEARNESS, NUM_NEIGHBOURS = (0.15, 0.03), 8
MIN_IMPROVEMENT = 0.02  # Nats. Less is within the noise, and not worth slower sampling.
# If the ratio's weight is above LEADING_WEIGHT, the likelihoods are of the wrong form.
# Their errors then have heavy tails, which few runs understate, so they must gain more.
LEADING_WEIGHT, MIN_IMPROVEMENT_OF_SCRAPS = 0.8, 0.12
CAUTION = 3.0  # With N runs, the likelihoods' weights are divided by 1 + CAUTION / N.
# Multiplies the ratio's weight. Each of its stages was fitted to the held-out errors of the
# stage before, so its held-out logits look a little better than those of new series.
RATIO_CAUTION = 0.88
REPLICATE_CAUTION = 8.0  # More for replicates, whose few theta leave much of the space unseen.
# The folds' disagreement shows a fit's variance but not its bias, so the error that trials
# share is taken to be MIN_SHARED + SHARED_FACTOR × the measured one.
SHARED_FACTOR, MIN_SHARED = 1.5, 0.01

RATIO = Part("ratio", "kernel regression on the whole series")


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
        runs = Runs(z, data.series, data.clean, data.groups, data.noise)
        if data.far is not None:
            rest = data.far[shuffled_rows(data.far, rng)[:MAX_RUNS]]
            far = Runs(data.scores.of_array(rest.theta), rest.series, rest.clean, rest.groups)
            runs = replace(runs, far=far)
        return cls(
            runs, data.scores, pool, contrasts.head(MAX_ROWS, NUM_CONTRASTS), near.flatten(1, 2)
        )

    def candidate(self, kind: Kind) -> Candidate | Unsuited:
        """Fit a likelihood, and score each run by the fit that left its fold out."""
        if isinstance(fit := kind.fit(self.runs), Unsuited):
            return fit
        near, others, few = self.near, self.contrasts.others[None], slice(40)
        at_near = 0 * near[..., 0]
        at_others = near.new_empty(len(near), others.shape[1])
        slopes = []
        for model, fold in zip(fit.without_fold, fit.folds or self.runs.folds, strict=True):
            if len(rows := np.flatnonzero(fold[: len(near)])):
                codes = model.encode(self.runs.series[rows])
                at_near[rows] = model.log_likelihood(near[rows], codes)
                at_others[rows] = model.log_likelihood(others, codes)
            nearest = near[few, -1 - NUM_NEIGHBOURS :]
            values = model.log_likelihood(nearest, model.encode(self.runs.series[few]))
            slopes.append(values[:, 1:] - values[:, :1])
        # The fits without each fold disagree on the slope at the true z. The jackknife's
        # variance of that slope, over its square, is the error that trials would share.
        stacked = torch.stack(slopes)
        variance = (len(slopes) - 1) * stacked.var(0, correction=0).mean(1)
        ratio = float(variance.median() / (stacked.square().mean((0, 2)).median() + 1e-30))
        shared = min(MIN_SHARED + SHARED_FACTOR * ratio, 0.9)
        return Candidate(fit.model, (at_near, at_others - at_near[:, :1]), shared)

    def combine(
        self,
        draft: Draft | None,
        outcomes: dict[Kind, Candidate | Unsuited],
        rng: np.random.Generator,
    ) -> Fit:
        """Pool the ratio, which is flat without a `draft`, with the likelihoods that help."""
        model: Any = FlatModel()
        loss, selected = 0.0, dict[str, Any](informed_parameters=())
        count = len(self.contrasts.others)
        logits = 0 * self.near[..., 0], self.near.new_zeros(len(self.near), count)
        if draft is not None:
            model, selected = draft.model, draft.selected
            logits = draft.logits(self.near, count)
            loss = Contrasts.loss(draft.own, draft.others)
        tried = {k.name: one for k, one in outcomes.items() if isinstance(one, Candidate)}
        tables = [logits, *(one.logits for one in tried.values())]
        weights = {RATIO.name: 1.0}
        if tried and (
            chosen := _choose_weights(tables, self.contrasts, self.runs.groups.max() + 1)
        ):
            pairs = zip([RATIO.name, *tried], chosen[0].tolist(), strict=True)
            weights, loss = {name: weight for name, weight in pairs if weight}, chosen[1]
            kept = [(one, weights[name]) for name, one in tried.items() if name in weights]
            model = self._pooled(model, weights.get(RATIO.name, 0.0), kept, rng)
            model = replace(model, sparsity=self._sparsity(tables, chosen[0]))
        parts = [RATIO._replace(weight=weights.get(RATIO.name, 0.0) * (draft is not None))]
        parts += [
            Part(kind.name, kind.model, weights.get(kind.name, 0.0), getattr(one, "reason", ""))
            for kind, one in outcomes.items()
        ]
        noisy = (one.model for one in tried.values() if isinstance(one.model, NoiseModel))
        selected = selected | {"stack_weights": weights}
        return Fit(model, loss, None, selected, next(noisy, None), tuple(parts), self.scores)

    def _sparsity(self, logits: list[Logits], weights: np.ndarray) -> Sparsity | None:
        tables, shares = _tables(logits, self.contrasts), torch.from_numpy(weights).float()
        pairs = [
            (shares[0] * one[0], torch.tensordot(shares[1:], one[1:], 1)) for one in tables
        ]

        def loss(trust: Tensor) -> float:
            pooled = (
                own + trust.repeat_interleave(len(own) // len(trust))[:, None] * rest
                for own, rest in pairs
            )
            return sum(float(table.logsumexp(1).sum()) for table in pooled)

        return fit_sparsity(self.runs, len(self.near), loss)

    def _pooled(
        self,
        ratio: Any,
        ratio_weight: float,
        kept: list[tuple[Candidate, float]],
        rng: np.random.Generator,
    ) -> StackedModel:
        ratio, models = ratio if ratio_weight else FlatModel(), [one.model for one, _ in kept]
        return StackedModel(
            ratio,
            tuple(models),
            (ratio_weight, *(weight for _, weight in kept)),
            tuple(part.encode(self.runs.series[:1]).shape[1] for part in (ratio, *models)),
            tuple(one.shared_error for one, _ in kept),
            self.scores,
            self.pool.float(),
            Marginal.fit(self.pool.numpy(), True, rng).flattened(0.0),
        )


def _tables(logits: list[Logits], contrasts: Contrasts) -> tuple[Tensor, Tensor]:
    """`(parts, n, candidates)` near and far, less the logit of each run's own z."""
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
    return near, far


def _choose_weights(
    logits: list[tuple[Tensor, Tensor]], contrasts: Contrasts, num_groups: int
) -> tuple[np.ndarray, float] | None:
    """The weights and their held-out loss. None if the first part does as well alone.

    Args:
        logits: For each part, at the neighbours, and at the contrasts less the run's own.
        contrasts: The z behind the second of those.
        num_groups: The runs, counting replicates once.
    """
    near, far = _tables(logits, contrasts)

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
