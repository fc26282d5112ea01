"""The ratio on its way from the locator through its refinements."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from sbi_signature.models.contrasts import Contrasts, Logits
from sbi_signature.models.interface import TrainingSet
from sbi_signature.models.pool.sparsity import UsualDistances
from sbi_signature.models.ratio.all_pairs import fit_correction
from sbi_signature.models.ratio.bank import KernelBank
from sbi_signature.models.ratio.forward import fit_forward
from sbi_signature.models.ratio.locator import Location, Locator
from sbi_signature.models.ratio.marginal import Marginal
from sbi_signature.models.ratio.model import DefaultModel
from sbi_signature.models.ratio.student import fit_student
from sbi_signature.models.ratio.trials import fit_trial_model

MAX_ROWS, NUM_CONTRASTS = 1000, 1000  # A refinement's cost is their product.


@dataclass(frozen=True)
class Draft:
    """A ratio between refinements, with its held-out estimates for the training series.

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

    def logits(self, near: Tensor, num_contrasts: int) -> Logits:
        """Of the first rows: the base's at `near`, and at the contrasts less the own."""
        count, base = len(near), self.model.base
        location = Location(*(part[:count] for part in self.location))
        z = near[..., self.model.locator.informed]
        at_near = base(z, torch.from_numpy(location.centre), base.whitening(location))
        return at_near, (self.others[:count, :num_contrasts] - self.own[:count, None]).double()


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
    model = replace(draft.model, correction=correction)
    selected = draft.selected | {"omega": omega}
    return replace(draft, model=model, own=own, others=others, selected=selected)


def first_draft(
    data: TrainingSet,
    bank: KernelBank,
    locator: Locator,
    location: Location,
    rng: np.random.Generator,
) -> Draft:
    """A Student-t at each location, over the density of the simulated theta."""
    scores = data.scores
    z = pool = scores.of_array(data.theta)[:, locator.informed]
    if data.follows_prior:
        pool = scores.of_array(data.prior_draws)[:, locator.informed]
    marginal = Marginal.fit(pool, data.follows_prior, rng)
    contrasts = Contrasts(
        torch.tensor(z), torch.tensor(pool), not data.follows_prior, data.groups
    )
    base = fit_student(location, z, marginal, contrasts)
    normalisers = contrasts.others.float(), marginal.flattened(0.0)
    trials = fit_trial_model(z[:MAX_ROWS], location.centre[:MAX_ROWS], data.groups[:MAX_ROWS])
    distances = UsualDistances.of(location.likeness)
    model = DefaultModel(
        bank, scores, locator, base, None, None, *normalisers, trials, distances
    )
    few = contrasts.head(MAX_ROWS, NUM_CONTRASTS)
    location = Location(*(part[:MAX_ROWS] for part in location))
    weights = locator.member_weights.round(3).tolist()
    selected = {
        "informed_parameters": locator.informed,
        "kernel_weights": dict(zip(bank.members, weights, strict=True)),
        "degrees_of_freedom": base.degrees,
    }
    return Draft(model, location, few, *base.logits(location, few), selected)
