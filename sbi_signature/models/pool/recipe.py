"""The default fit, as a composition of parts that a benchmark can exchange."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from sbi_signature.data.batch import SeriesBatch
from sbi_signature.kernels import K2Kernel, SignatureKernel
from sbi_signature.models.interface import FitResult, TrainingSet, shuffled_rows
from sbi_signature.models.kinds import KINDS
from sbi_signature.models.likelihood import Kind
from sbi_signature.models.pool.atoms import with_atoms
from sbi_signature.models.pool.held_out import HeldOut
from sbi_signature.models.pool.pooling import pooled, ratio_alone
from sbi_signature.models.ratio.bank import KernelBank, fit_describer
from sbi_signature.models.ratio.draft import (
    Draft,
    blend_forward_model,
    correct_on_all_pairs,
    first_draft,
)
from sbi_signature.models.ratio.locator import Location, Locator, fit_locator
from sbi_signature.models.ratio.summaries import Summaries
from sbi_signature.runtime.limits import MIN_SIMULATIONS
from sbi_signature.runtime.progress import Progress, unwatched
from sbi_signature.runtime.threads import run_tasks

MIN_PLANNING_WEIGHT = 0.25  # Likelihoods that earn as much can choose runs by themselves.

Located = tuple[KernelBank, Locator, Location]


@dataclass(frozen=True)
class DefaultRecipe:
    """Locate each series' posterior, form a ratio, and pool it with likelihoods."""

    kernel: SignatureKernel | K2Kernel
    fit_describer: Callable[..., Any] = fit_describer
    likelihoods: tuple[Kind, ...] = KINDS
    summaries: Summaries | None = None

    @property
    def kinds(self) -> tuple[Kind, ...]:
        """K2RE is the fit that ignores order, and every likelihood reads it."""
        return () if isinstance(self.kernel, K2Kernel) else self.likelihoods

    @property
    def allows_emulator(self) -> bool:
        return bool(self.kinds)

    def prepared(
        self, series: SeriesBatch, read: Callable[[Any], SeriesBatch]
    ) -> "DefaultRecipe":
        """The general limits suffice: the cost is linear in every size."""
        return self

    def fit(self, data: TrainingSet, rng: np.random.Generator, progress: Progress) -> FitResult:
        data = data[shuffled_rows(data, rng)]
        kinds = self.kinds
        if not kinds and MIN_SIMULATIONS <= data.groups.max() + 1 <= len(data.theta) // 2:
            # Alone, the ratio learns replicates by heart and grows overconfident.
            data = data[np.unique(data.groups, return_index=True)[1]]
        # A plan first does without the ratio. What only that sees stays wide in the design.
        is_quick = data.is_planning and bool(kinds)
        located = None if is_quick else self.locate(data, rng, lambda done: progress(done / 2))
        held = HeldOut.of(data, rng)
        tasks: list[Any] = [partial(held.candidate, kind) for kind in kinds]
        draft, *found = run_tasks(
            lambda task: task(), [partial(self._ratio, data, located, rng), *tasks]
        )
        progress(0.9)
        outcomes: dict[Kind, Any] = dict(zip(kinds, found, strict=True))
        pool = partial(pooled, outcomes=outcomes, held=held, scores=data.scores, rng=rng)
        fit = pool(draft) if kinds else ratio_alone(draft, data.scores)
        if is_quick and sum(part.weight for part in fit.parts) < MIN_PLANNING_WEIGHT:
            fit = pool(self._ratio(data, self.locate(data, rng, unwatched), rng))
        return replace(fit, model=with_atoms(fit.model, data, rng))

    def _ratio(
        self, data: TrainingSet, located: Located | None, rng: np.random.Generator
    ) -> Draft | None:
        if located is None:
            return None
        return correct_on_all_pairs(blend_forward_model(first_draft(data, *located, rng)))

    def locate(
        self, data: TrainingSet, rng: np.random.Generator, progress: Progress
    ) -> Located | None:
        """The fit up to the held-out locations. None if the series inform nothing."""
        describer = self.fit_describer(data.series, self.kernel, rng)
        bank, inputs = KernelBank.fit(
            data.series, describer, self.kernel, data.groups.max() + 1, self.summaries
        )
        if not bank.members:
            return None
        progress(0.2)
        z = data.scores.of_array(data.theta)
        fitted = fit_locator(
            replace(inputs, groups=data.groups), z, lambda done: progress(0.2 + 0.8 * done)
        )
        return None if fitted is None else (bank, *fitted)
