"""Fit the autoregressive likelihood: first its features, and then its sparse regression."""

from typing import NamedTuple

import numpy as np
import torch

from sbi_signature.models.autoregressive.density import LOG_SCALE, NUM_OUTPUTS
from sbi_signature.models.autoregressive.inputs import InputReader, Steps
from sbi_signature.models.autoregressive.likelihood import AutoregressiveLikelihood, log_terms
from sbi_signature.models.autoregressive.network import NUM_FEATURES, learn_features
from sbi_signature.models.autoregressive.scoring import Scoring, Solution
from sbi_signature.models.autoregressive.terms import Terms
from sbi_signature.models.basis import decorrelation
from sbi_signature.models.likelihood import CrossFit, Kind, Likelihood, Runs, Unsuited

MAX_CHANNELS, NUM_FOLDS = 40, 3
VALUES_PER_UPDATE, MIN_VALUES = 6, 1500
# Nats for each value, by which a far run's loss may pass the near runs' 95% quantile.
MAX_EXCESS_LOSS = 2.0
MIN_FOR_SHAPE = 150  # Values of a channel. Fewer show no skew or tails.


class Effort(NamedTuple):
    """The values that are fitted, and the most steps of each stage."""

    num_values: int
    num_updates: int
    num_steps: int
    num_calls: int


FINAL, PLANNING = Effort(250_000, 700, 2, 10), Effort(60_000, 80, 1, 5)


def fit_autoregression(runs: Runs) -> CrossFit | Unsuited:
    if runs.series.values.shape[2] > MAX_CHANNELS:
        return Unsuited(f"there are over {MAX_CHANNELS} channels")
    folds = runs.split(NUM_FOLDS)
    if not (models := fit_models(runs, folds, PLANNING if runs.is_planning else FINAL)):
        return Unsuited("no value differs between the runs")
    without_fold: list[Likelihood] = [*models[1:]]
    return CrossFit(models[0], without_fold, folds)


def fit_models(
    runs: Runs, folds: list[np.ndarray], effort: Effort
) -> list[AutoregressiveLikelihood]:
    """Of all runs, and then without each fold. The folds share the features of the past."""
    if (reader := InputReader.of(runs.series)) is None:
        return []
    count = max(effort.num_values // (len(reader.steps) * reader.num_channels), 100)
    steps, z, weights = _weighted_runs(runs, reader, count)
    num_updates = _num_updates(int(steps.is_scored.sum()), runs, effort)
    whitened = (z - z.new_tensor(runs.z.mean(0))) @ z.new_tensor(decorrelation(runs.z))
    network, units, outputs = learn_features(
        reader, steps, whitened.float(), weights, num_updates
    )
    weights = weights * _is_predicted(steps, outputs, len(runs.z))
    terms, orders = Terms.of(runs.z, units)
    steps = steps._replace(inputs=torch.cat([steps.inputs, network(steps.inputs)], 1))
    uses = np.full((reader.num_channels, NUM_FEATURES), 0 if reader.is_vector else NUM_OUTPUTS)
    uses = np.c_[reader.uses()[0], uses]
    is_scarce = steps.is_scored.sum((0, 2)).numpy() < MIN_FOR_SHAPE
    uses[is_scarce] = uses[is_scarce].clip(max=1 + LOG_SCALE)
    if runs.is_planning:  # The density's shape then depends on z alone, or is fixed.
        shaped = slice(1 if num_updates else 0, None)
        uses[:, shaped] = uses[:, shaped].clip(max=1 + LOG_SCALE)
    scoring = Scoring(steps, terms(z), orders, uses)
    curvatures = scoring.first_curvatures(outputs)

    def improved(solution: Solution, weights: torch.Tensor, count: int) -> Solution:
        for _ in range(count):
            solution = scoring.step(solution, weights, effort.num_calls)
        return solution

    # Each fold selects its own products, or its held-out runs would flatter it.
    solutions = []
    for fold in folds or [np.zeros(0)]:
        kept = weights.index_fill(0, torch.from_numpy(np.flatnonzero(fold[:count])), 0)
        first = scoring.first(curvatures, kept, effort.num_calls)
        solutions.append(improved(first, kept, effort.num_steps))
    solutions = [improved(solutions[0], weights, effort.num_steps), *solutions[: len(folds)]]
    return [
        AutoregressiveLikelihood(reader, network, terms, one.regression) for one in solutions
    ]


def _is_predicted(steps: Steps, outputs: torch.Tensor, num_near: int) -> torch.Tensor:
    """All near runs, and the far ones that the network's model predicts about as well.

    The others have such large scores that they would set Fisher's step, whatever their weight.
    """
    losses = -log_terms(outputs[:, :, None], steps).sum((1, 2, 3))
    losses /= steps.is_scored.sum((1, 2)).clamp(1)
    is_kept = losses < losses[:num_near].quantile(0.95) + MAX_EXCESS_LOSS
    is_kept[:num_near] = True
    return is_kept


def _num_updates(num_values: int, runs: Runs, effort: Effort) -> int:
    """From few values a network would learn only noise, so it keeps its random features."""
    count = min(num_values // VALUES_PER_UPDATE, effort.num_updates)
    if num_values < MIN_VALUES:
        return 0
    # A small region has less to learn than a whole prior.
    return count if runs.far is None or runs.is_planning else count // 2


def _weighted_runs(
    runs: Runs, reader: InputReader, count: int
) -> tuple[Steps, torch.Tensor, torch.Tensor]:
    """At most `count`, near ones first. A far run counts by its inverse squared distance."""
    parts, z, weights = (
        [reader(runs.series[:count])],
        runs.z[:count],
        np.ones(len(runs.z[:count])),
    )
    if runs.far is not None and count > len(z):
        distances = runs.squared_distances(runs.far.z) / runs.squared_distances(runs.z).max()
        rows = np.argsort(distances)[: count - len(z)]
        parts.append(reader(runs.far.series[rows]))
        z, weights = np.r_[z, runs.far.z[rows]], np.r_[weights, 1 / distances[rows].clip(1)]
    steps = Steps(*map(torch.cat, zip(*parts, strict=True)))
    return steps, torch.from_numpy(z), torch.from_numpy(weights).float()


KIND = Kind("autoregression", "a model of each value given the past", fit_autoregression)
