"""Pool the ratio with the likelihoods that help it."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch

from sbi_signature.models.contrasts import Contrasts, Logits
from sbi_signature.models.decisions import Part
from sbi_signature.models.failures import FlatModel
from sbi_signature.models.interface import FitResult
from sbi_signature.models.likelihood import Kind, NoiseModel, Unsuited
from sbi_signature.models.pool.directions import Directions
from sbi_signature.models.pool.held_out import NEARNESS, Candidate, HeldOut
from sbi_signature.models.pool.refits import Refit, Refits
from sbi_signature.models.pool.sparsity import Sparsity
from sbi_signature.models.pool.stack import StackedModel
from sbi_signature.models.pool.weighing import Scores, caution, pruned
from sbi_signature.models.ratio.draft import Draft
from sbi_signature.models.ratio.locator import Location
from sbi_signature.models.ratio.marginal import Marginal
from sbi_signature.models.ratio.trials import HIDDEN_RUNS
from sbi_signature.parameters.maps import NormalScores

RATIO = Part("ratio", "kernel regression on the whole series")
SLOPES = (0.0, 0.5, 2.0, 8.0)  # Of β in `sparsity.py`.
BENEFIT_OF_DOUBT = 1.5  # Nats over all runs. A dozen cannot show that caution is needless.
# Each stage of the ratio was fitted to the held-out errors of the stage before, so its
# held-out logits look a little better than those of new series.
RATIO_OPTIMISM = 0.9


def ratio_alone(draft: Draft | None, scores: NormalScores) -> FitResult:
    """It is flat without a `draft`."""
    if draft is None:
        selected: dict[str, Any] = {
            "informed_parameters": (),
            "stack_weights": {RATIO.name: 1.0},
        }
        return FitResult(FlatModel(), 0.0, None, selected, None, (RATIO,), scores)
    selected = draft.selected | {"stack_weights": {RATIO.name: 1.0}}
    loss, parts = Contrasts.loss(draft.own, draft.others), (RATIO._replace(weight=1.0),)
    return FitResult(draft.model, loss, None, selected, None, parts, scores)


class _Weighed(NamedTuple):
    """The columns of `table` are the ratio, each likelihood, and then any directions.

    Attributes:
        start: The rough weight of the ratio and of each likelihood, if they shared alike.
    """

    table: Scores
    weights: np.ndarray
    start: np.ndarray
    sparsity: Sparsity | None
    directions: Directions | None


def pooled(
    draft: Draft | None,
    outcomes: dict[Kind, Candidate | Unsuited],
    held: HeldOut,
    scores: NormalScores,
    rng: np.random.Generator,
) -> FitResult:
    alone = ratio_alone(draft, scores)
    tried = {k.name: one for k, one in outcomes.items() if isinstance(one, Candidate)}
    table, weights, start, sparsity, directions = _weighed(draft, list(tried.values()), held)
    count, groups = len(tried), held.contrasts.groups
    num_groups = len(set(groups.tolist()))
    named = dict(zip([RATIO.name, *tried], weights.tolist(), strict=False))
    kept = {name: one for name, one in tried.items() if named[name]}
    places = 1 + np.flatnonzero(weights[1 : 1 + count])
    weights_alone = _without_others(table.only(places), weights[places], groups)
    ratio: Any = alone.model
    models = [one.fit.model for one in kept.values()]
    model = StackedModel(
        ratio,
        tuple(models),
        (named[RATIO.name], *(named[name] for name in kept)),
        tuple(part.encode(held.runs.series[:1]).shape[1] for part in (ratio, *models)),
        tuple(one.shared_error for one in kept.values()),
        scores,
        held.pool.float(),
        Marginal.fit(held.pool.numpy(), True, rng).flattened(0.0),
        sparsity if kept else None,
        directions,
        0.0 if draft is None else float(table.outliers(weights).mean()) + 1 / (num_groups + 1),
        tuple(weights_alone.tolist()),
    )
    named[RATIO.name] += 0 if directions is None else float(directions.weights.max())
    parts = [RATIO._replace(weight=named[RATIO.name])] + [
        Part(kind.name, kind.model, named.get(kind.name, 0.0), getattr(one, "reason", ""))
        for kind, one in outcomes.items()
    ]
    noisy = (one.fit.model for one in tried.values() if isinstance(one.fit.model, NoiseModel))
    selected = alone.selected | {"stack_weights": {k: w for k, w in named.items() if w}}
    loss = table.far_loss(weights)
    result = FitResult(model, loss, None, selected, next(noisy, None), tuple(parts), scores)
    each = (_without_others(table.only(k), start[k], groups)[0] for k in np.c_[1 : 1 + count])
    refits = {
        name: Refit(one.fit, named[name], float(weight))
        for (name, one), weight in zip(tried.items(), each, strict=True)
    }
    shared = np.r_[model.shared_errors, HIDDEN_RUNS / num_groups]
    shared = np.average(
        shared, weights=np.r_[weights_alone, max(1 - 2 * weights_alone.sum(), 0)]
    )
    return replace(result, refits=Refits(held.runs, refits), shared_error=min(float(shared), 1))


def _weighed(draft: Draft | None, candidates: list[Candidate], held: HeldOut) -> _Weighed:
    """Weigh the whole parts, add the directions that they leave open, and prune."""
    count, groups = len(candidates), held.contrasts.groups
    logits = [_ratio_logits(draft, held), *(one.logits for one in candidates)]
    table = Scores.of(logits, held.contrasts, len(NEARNESS))
    start = np.array([table.alone(part) for part in range(1 + count)]) / (1 + count)
    sparsity, trust, weights = _trusted(table, start, held)
    directions = None
    if draft is not None and weights[1:].any():
        slopes = sum(w * one.scores for w, one in zip(weights[1:], candidates, strict=True))
        directions, more = _directions(draft, slopes * trust[:, None], held)
        logits, weights = logits + more, np.r_[weights, np.zeros(len(more))]
    is_likelihood = np.isin(np.arange(len(logits)), 1 + np.arange(count))
    table = Scores.of(logits, held.contrasts, len(NEARNESS))
    table = table.scaled(torch.where(torch.from_numpy(is_likelihood), trust[:, None], 1))
    num_groups = len(set(groups.tolist()))
    if held.is_partial:  # A part that adds little here may rule out the rest of the prior.
        weights, loss = table.minimise(weights)
    else:
        weights, loss = pruned(table, weights, num_groups, held.pool.shape[1])
    if draft is None:
        weights[0] = 0
        weights *= loss < table.loss(0 * weights) - 2 * BENEFIT_OF_DOUBT / num_groups
    weights = weights * caution(table, weights, groups)
    weights *= np.where(is_likelihood, 1, RATIO_OPTIMISM)
    directions = directions and directions.weighted(torch.from_numpy(weights[1 + count :]))
    return _Weighed(table, weights, start, sparsity, directions)


def _without_others(table: Scores, start: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """The weights of these parts by themselves."""
    if not len(start):
        return start
    weights = table.minimise(start).weights
    return weights * caution(table, weights, groups)


def _ratio_logits(draft: Draft | None, held: HeldOut) -> Logits:
    count = len(held.contrasts.others)
    if draft is None:
        return 0 * held.near[..., 0], held.near.new_zeros(len(held.near), count)
    return draft.logits(held.near, count)


def _trusted(
    table: Scores, start: np.ndarray, held: HeldOut
) -> tuple[Sparsity | None, torch.Tensor, np.ndarray]:
    """The steepest β that the runs allow, its value for each run, and the weights under it."""
    count, found = len(held.near), []
    flat, isolation = Sparsity.of(held.runs.series[:count], held.runs.groups[:count])
    for slope in SLOPES:
        factors = torch.ones(count, len(start), dtype=torch.float64)
        factors[:, 1:] = replace(flat, slope=slope).trust(isolation)[:, None]
        start, loss = table.scaled(factors).minimise(start)
        found.append((loss, slope, factors[:, -1], start))
    allowed = min(one[0] for one in found) + BENEFIT_OF_DOUBT / count
    _, slope, trust, weights = [one for one in found if one[0] <= allowed][-1]
    return replace(flat, slope=slope) if slope else None, trust, weights


def _directions(
    draft: Draft, slopes: torch.Tensor, held: HeldOut
) -> tuple[Directions, list[Logits]]:
    """With the held-out logits of each."""
    base, informed = draft.model.base, draft.model.locator.informed
    location = Location(*(part[: len(held.near)] for part in draft.location))
    whitening = base.whitening(location)
    directions = Directions.of(informed, base.degrees, whitening, slopes, held.pool)
    codes = directions.encode(torch.from_numpy(location.centre), whitening)
    near, others = directions(held.near, codes), directions(held.contrasts.others[None], codes)
    return directions, list(zip(near.unbind(2), (others - near[:, :1]).unbind(2), strict=True))
