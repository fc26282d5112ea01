"""Score the ratio and each likelihood on held-out runs, and pool those that help."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from sbi_signature.models.contrasts import Contrasts, Logits
from sbi_signature.models.decisions import Part
from sbi_signature.models.failures import FlatModel
from sbi_signature.models.interface import FitResult, TrainingSet, shuffled_rows
from sbi_signature.models.likelihood import (
    Kind,
    Likelihood,
    NoiseModel,
    Runs,
    Unsuited,
)
from sbi_signature.models.pool.sparsity import Sparsity
from sbi_signature.models.pool.stack import StackedModel
from sbi_signature.models.pool.weighing import Scores, Weighing, weigh
from sbi_signature.models.ratio.draft import Draft
from sbi_signature.models.ratio.marginal import Marginal
from sbi_signature.parameters.maps import NormalScores
from sbi_signature.runtime import linalg

MAX_RUNS = 1000  # For a likelihood. More would cost time, and its error is small by then.
MAX_ROWS, NUM_CONTRASTS = 300, 400  # The search for the weights costs their product.
NUM_NORMALISERS = 2000  # Draws of z. Sharper posteriors get draws of their own.
# A sharp part tells a run from all distant z, however overconfident it is. Neighbours
# at these shares of the design's spread put its width to the test.
NEARNESS, NUM_NEIGHBOURS = (0.15, 0.03), 8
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
        root = linalg.cholesky(np.atleast_2d(np.cov(z.T)) + 1e-9 * np.eye(z.shape[1]))
        count = min(len(z), MAX_ROWS)
        shape = count, len(NEARNESS), 1 + NUM_NEIGHBOURS, z.shape[1]
        scatter = rng.normal(size=shape) @ root.T * np.array(NEARNESS)[:, None, None]
        near = torch.from_numpy(z[:count, None, None] + scatter - scatter[:, :, :1])
        runs = Runs(z, data.series, data.clean, data.groups, data.noise, None, data.is_planning)
        if data.far is not None:
            rest = data.far[shuffled_rows(data.far, rng)[:MAX_RUNS]]
            far = Runs(data.scores.of_array(rest.theta), rest.series, rest.clean, rest.groups)
            runs = replace(runs, far=far)
        contrasts = contrasts.head(count, NUM_CONTRASTS)
        return cls(runs, data.scores, pool, contrasts, near.flatten(1, 2))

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
    ) -> tuple[FitResult, bool]:
        """Pool the ratio, which is flat without a `draft`, with the likelihoods that help.

        Also says whether those explain the runs, so that a costly one would add little.
        """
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
        weights, chosen = {RATIO.name: 1.0}, self._weigh(tables) if tried else None
        if chosen:
            pairs = zip([RATIO.name, *tried], chosen.weights.tolist(), strict=True)
            weights, loss = {name: weight for name, weight in pairs if weight}, chosen.loss
            kept = [(one, weights[name]) for name, one in tried.items() if name in weights]
            model = self._pooled(model, weights.get(RATIO.name, 0.0), kept, rng)
            model = replace(model, sparsity=chosen.sparsity)
        parts = [RATIO._replace(weight=weights.get(RATIO.name, 0.0) * (draft is not None))]
        parts += [
            Part(kind.name, kind.model, weights.get(kind.name, 0.0), getattr(one, "reason", ""))
            for kind, one in outcomes.items()
        ]
        noisy = (one.model for one in tried.values() if isinstance(one.model, NoiseModel))
        selected = selected | {"stack_weights": weights}
        fit = FitResult(
            model, loss, None, selected, next(noisy, None), tuple(parts), self.scores
        )
        return fit, chosen is not None and chosen.is_explained

    def _weigh(self, logits: list[Logits]) -> Weighing | None:
        scores, groups = Scores.of(logits, self.contrasts, len(NEARNESS)), self.runs.groups
        return weigh(scores, *self._sparsity, groups.max() + 1, len(self.contrasts.groups))

    @cached_property
    def _sparsity(self) -> tuple[Sparsity, np.ndarray]:
        count = len(self.near)
        return Sparsity.of(self.runs.series[:count], self.runs.groups[:count])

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
