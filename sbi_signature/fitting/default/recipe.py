"""The default fit, as a composition of parts that a benchmark can exchange."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from sbi_signature.features.bank import KernelBank, fit_describer
from sbi_signature.fitting.contrasts import Contrasts
from sbi_signature.fitting.default.all_pairs import fit_correction
from sbi_signature.fitting.default.forward import fit_forward
from sbi_signature.fitting.default.locator import Location, Locator, fit_locator
from sbi_signature.fitting.default.marginal import Marginal
from sbi_signature.fitting.default.model import DefaultModel
from sbi_signature.fitting.default.student import fit_student
from sbi_signature.fitting.failures import FlatModel
from sbi_signature.fitting.interface import Fit, TrainingSet
from sbi_signature.kernels import K2Kernel, SignatureKernel
from sbi_signature.parameters.scores import NormalScores
from sbi_signature.runtime.progress import Progress
from sbi_signature.series.batch import SeriesBatch

MAX_ROWS, NUM_CONTRASTS = 1000, 1000  # A refinement's cost is their product.


@dataclass(frozen=True)
class Draft:
    """A ratio between refinements, with its held-out view of the training series.

    Attributes:
        own: `(n,)` logits at each simulation's own z.
        others: `(n, M)` logits at the contrasts.
        selected: The choices made so far.
    """

    model: DefaultModel
    location: Location
    contrasts: Contrasts
    own: Tensor
    others: Tensor
    selected: dict[str, Any]


def blend_forward_model(draft: Draft) -> Draft:
    forward, (own, others) = fit_forward(
        draft.location.centre, draft.contrasts, draft.own, draft.others
    )
    selected = draft.selected | {"forward_share": forward.share if forward else 0.0}
    model = replace(draft.model, forward=forward)
    return replace(draft, model=model, own=own, others=others, selected=selected)


def correct_on_all_pairs(draft: Draft) -> Draft:
    correction, omega, (own, others) = fit_correction(
        draft.location.similarity, draft.contrasts, draft.own, draft.others
    )
    model, selected = (
        replace(draft.model, correction=correction),
        draft.selected | {"omega": omega},
    )
    return replace(draft, model=model, own=own, others=others, selected=selected)


@dataclass(frozen=True)
class DefaultRecipe:
    """Describe the series, locate each one's posterior, form a ratio and refine it."""

    kernel: SignatureKernel | K2Kernel
    fit_describer: Callable[..., Any] = fit_describer
    fit_locator: Callable[..., tuple[Locator, Location] | None] = fit_locator
    refinements: tuple[Callable[[Draft], Draft], ...] = (
        blend_forward_model,
        correct_on_all_pairs,
    )

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(vars(DefaultRecipe(state["kernel"])))  # A pickle gets today's parts.

    def __getstate__(self) -> dict[str, Any]:
        return {"kernel": self.kernel}

    def prepared(
        self, series: SeriesBatch, read: Callable[[Any], SeriesBatch]
    ) -> "DefaultRecipe":
        """The general limits suffice: the cost is linear in every size."""
        return self

    def fit(self, data: TrainingSet, rng: np.random.Generator, progress: Progress) -> Fit:
        data = data[shuffled_rows(data, rng)]
        located = self.locate(data, rng, lambda done: progress(0.8 * done))
        if located is None:
            return Fit(FlatModel(), 0.0, 0.0, {"informed_parameters": ()})
        draft = _first_draft(data, *located, rng)
        progress(0.85)
        for refine in self.refinements:
            draft = refine(draft)
        loss = Contrasts.loss(draft.own, draft.others)
        return Fit(draft.model, loss, loss, draft.selected)

    def locate(
        self, data: TrainingSet, rng: np.random.Generator, progress: Progress
    ) -> tuple[KernelBank, NormalScores, Locator, Location] | None:
        """The fit up to the held-out locations. None if the series inform nothing."""
        describer = self.fit_describer(data.series, self.kernel, rng)
        bank, inputs = KernelBank.fit(data.series, describer, self.kernel)
        if not bank.members:
            return None
        progress(0.2)
        scores = NormalScores.of(data.prior_draws)
        z = scores.of_array(data.theta)
        fitted = self.fit_locator(inputs, z, lambda done: progress(0.2 + 0.8 * done))
        return None if fitted is None else (bank, scores, *fitted)


def _first_draft(
    data: TrainingSet,
    bank: KernelBank,
    scores: NormalScores,
    locator: Locator,
    location: Location,
    rng: np.random.Generator,
) -> Draft:
    """A Student-t at each location, over the density of the simulated theta."""
    z = pool = scores.of_array(data.theta)[:, locator.informed]
    if data.follows_prior:
        pool = scores.of_array(data.prior_draws)[:, locator.informed]
    marginal = Marginal.fit(pool, data.follows_prior, rng)
    contrasts = Contrasts(torch.tensor(z), torch.tensor(pool), not data.follows_prior)
    base = fit_student(location, z, marginal, contrasts)
    normalisers = contrasts.others.float(), marginal.flattened(0.0)
    model = DefaultModel(bank, scores, locator, base, None, None, *normalisers)
    few = contrasts.head(MAX_ROWS, NUM_CONTRASTS)
    location = Location(*(part[:MAX_ROWS] for part in location))
    weights = locator.member_weights.round(3).tolist()
    selected = {
        "informed_parameters": locator.informed,
        "kernel_weights": dict(zip(bank.members, weights, strict=True)),
        "degrees_of_freedom": base.degrees,
    }
    return Draft(model, location, few, *base.logits(location, few), selected)


def shuffled_rows(data: TrainingSet, rng: np.random.Generator) -> np.ndarray:
    """A random order that does not depend on the order in which runs were appended."""
    keys = np.c_[data.theta, np.nansum(data.series.values, (1, 2), dtype=np.float64)]
    return rng.permutation(np.lexsort(keys.T[::-1]))
