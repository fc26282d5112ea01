"""The runs that a recipe is fitted to, and the terms that go around its model."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress
from typing import Any

import numpy as np
import torch

from sbi_signature.data.batch import SeriesBatch
from sbi_signature.data.envelope import Envelope
from sbi_signature.data.format import SeriesFormat
from sbi_signature.data.theta import Names, label_parameters
from sbi_signature.kernels import K2Kernel
from sbi_signature.models.decisions import Decisions
from sbi_signature.models.failures import FlatModel, with_failures
from sbi_signature.models.focus import MAX_KEPT, FocusedModel, Region
from sbi_signature.models.interface import (
    FitResult,
    Recipe,
    TrainingSet,
    shuffled_rows,
)
from sbi_signature.models.order import needs_order
from sbi_signature.models.typicality import Typicality
from sbi_signature.runtime.progress import Progress
from sbi_signature.runtime.threads import single_threaded

NUM_SCORED, NUM_CONTRASTS = 32, 400  # For the training loss, which must cost little.
IGNORES_ORDER = (
    "The K2 kernel ignores the order of a run's values, but in these runs their order says "
    "much about {}. The posterior will be too wide, or hold mirror images of the right one. "
    "Use SignatuRE, which reads order."
)


@dataclass(frozen=True)
class Problem:
    """Everything that a fit needs, checked.

    `drawn_from_prior` speaks of all runs, while `data` holds only the valid ones, and
    with a `region` only those inside. `target` is the rounded digest of `x_o`, if there is one.
    Valid runs at `outer_theta` serve only to tell where runs fail.
    """

    data: TrainingSet
    failed_theta: np.ndarray
    drawn_from_prior: bool
    recipe: Recipe
    seed: int
    format: SeriesFormat
    x_shape: tuple[int, ...]
    decisions: Decisions
    parameter_names: Names = None
    region: Region | None = None
    target: str = ""
    outer_theta: np.ndarray | None = None

    def decided(self, **decisions: Any) -> "Problem":
        return replace(self, decisions=replace(self.decisions, **decisions))

    def warnings(self) -> list[str]:
        """What to tell the user before a fit."""
        said = self.decisions.warnings()
        if isinstance(self.recipe.kernel, K2Kernel) and not self.decisions.is_deterministic:
            labels = label_parameters(self.parameter_names, self.data.theta.shape[1])
            if lost := list(compress(labels, needs_order(self.data))):
                said.append(IGNORES_ORDER.format(", ".join(lost)))
        return said

    def fit(self, progress: Progress, rows: Any = slice(None)) -> FitResult:
        """Fit to the valid simulations, or to some rows of them."""
        data, rng = self.data[rows], np.random.default_rng(self.seed)
        with single_threaded():
            if all_identical(data.clean):
                fit = FitResult(FlatModel(), 0.0, 0.0)
            else:
                fit = self.recipe.fit(data, rng, progress)
            model = fit.model
            if self.region is not None:
                model = FocusedModel(
                    model, self.region, torch.tensor(rng.permutation(data.theta)[:MAX_KEPT])
                )
            if len(self.failed_theta):
                count = -(-len(self.failed_theta) * len(data.theta) // len(self.data.theta))
                failed = rng.permutation(_sorted(self.failed_theta))[:count]
                outer = () if self.outer_theta is None else self.outer_theta
                valid = _sorted(np.vstack([data.theta, *outer]))
                model = with_failures(model, valid, failed, rng, may_be_sharp=True)
        progress(1.0)
        return replace(fit, model=model)

    @single_threaded()
    def training_loss(self, fit: FitResult) -> float:
        """The held-out loss's counterpart, on a few of the runs that were fitted."""
        if fit.training_loss is not None:
            return fit.training_loss
        rows = shuffled_rows(self.data, np.random.default_rng(self.seed))[:NUM_CONTRASTS]
        codes = fit.model.encode(self.data.series[rows[:NUM_SCORED]])
        logits = fit.model.log_ratio(torch.from_numpy(self.data.theta[rows])[None], codes)
        return float((logits.logsumexp(1) - logits.diagonal()).mean() - np.log(len(rows)))

    def read(self, x_o: Any) -> SeriesBatch:
        return self.format.to_batch(self.envelope.read(x_o, self.format))

    @cached_property
    def envelope(self) -> Envelope:
        return Envelope.of(self.data.series)

    @cached_property
    def typicality(self) -> Typicality:
        data = self.data[shuffled_rows(self.data, np.random.default_rng(self.seed))[:1000]]
        with single_threaded():
            return Typicality.of(data.series, data.groups)

    def admit(self, x_o: Any) -> SeriesBatch:
        return self.envelope.admit(self.read(x_o), self.format.label)


def _sorted(theta: np.ndarray) -> np.ndarray:
    return theta[np.lexsort(theta.T)]


def all_identical(series: SeriesBatch) -> bool:
    return all(
        np.array_equal(one, array[0], equal_nan=True)
        for array in (series.values, series.times)
        for one in array
    )
