"""Turn what the ledger holds into the next round's proposals."""

from itertools import compress
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution

from sbi_signature.data.arrays import digest
from sbi_signature.models.curve.comparison import Comparison
from sbi_signature.models.failures import ModelWithFailures
from sbi_signature.parameters.priors import snap
from sbi_signature.plugin.estimators.ratio import KernelRatioEstimator
from sbi_signature.plugin.posteriors.potential import KernelPotential
from sbi_signature.runs.folder import Record
from sbi_signature.runs.ledger import Ledger
from sbi_signature.runtime.seeding import seeded
from sbi_signature.study.design.coverage import (
    box_of,
    explored_boxes,
    is_inside,
    is_new,
    new_share,
)
from sbi_signature.study.design.filling import space_filling
from sbi_signature.study.design.searching import search
from sbi_signature.study.design.targeting import around_posterior, scattered

MIN_RECENT, RECENT_PER_PARAMETER = 20, 5  # Enough to outline an ellipsoid.


class Guide(NamedTuple):
    """What chooses the runs for an observation. Without a `model`, they fill the prior's space.

    Attributes:
        model: A fit, or for a simulator with little noise of its own the runs themselves.
        target: The observation's digest.
        twin: A theta next to that of a run, whose output will show the simulator's own noise.
    """

    model: KernelRatioEstimator | Comparison | None = None
    target: str = ""
    twin: Tensor | None = None

    @property
    def is_search(self) -> bool:
        return isinstance(self.model, Comparison)


def recent_theta(ledger: Ledger, target: str, prior: Distribution | None) -> np.ndarray | None:
    """The finished runs of the last rounds that were chosen for this observation.

    Those from before a changed prior was explored, or outside it, no longer mark its posterior.
    """
    results = sorted(ledger.results.values(), key=lambda r: r.key)
    explored = max((r.key for r in results if r.box is not None and r.round), default="")
    mine = [r for r in results if target and r.target == target and r.key > explored]
    if mine and prior is not None:
        mine = list(compress(mine, is_inside(prior, np.array([r.theta for r in mine]))))
    if not mine or len(mine) < (
        count := max(MIN_RECENT, RECENT_PER_PARAMETER * len(mine[0].theta))
    ):
        return None
    return np.array([r.theta for r in mine if r.round >= mine[-count].round], np.float64)


def plan_round(
    ledger: Ledger,
    prior: Distribution,
    count: int,
    seed: int,
    guide: Guide,
    x_o: object,
) -> list[Record]:
    """Proposals for `x_o`, or without a guide ones that fill the prior's space."""
    # Counting from the ledger makes the same call give new theta while others are pending.
    earlier = [*ledger.proposals, *(result.proposal for result in ledger.results.values())]
    first = 1 + max((int(key.partition("-")[0]) for key in earlier if key), default=-1)
    belief, box = None, None
    later = 1 + max(
        [ledger.store.last_round, *(one.round for one in ledger.proposals.values())]
    )
    with (
        seeded(int(np.random.SeedSequence([seed, first]).generate_state(1)[0])),
        torch.no_grad(),
    ):
        if guide.model is None:
            theta, box, round_ = space_filling(prior, count, first, seed), box_of(prior), 0
            boxes = explored_boxes(list(ledger.proposals.values()))
            if share := new_share(prior, boxes):
                points = space_filling(prior, int(2 * count / share), first, seed)
                order = np.argsort(~is_new(prior, points, boxes), kind="stable")
                theta, round_ = points[order[:count]], later
        else:
            if isinstance(guide.model, Comparison):
                theta, belief = search(
                    guide.model, prior, count, np.random.default_rng([seed, first])
                )
            else:
                theta, belief = _near_posterior(ledger, prior, count, guide.model, x_o)
            round_ = later
        if guide.twin is not None:
            theta = _with_twin(theta, snap(prior, guide.twin.float()[None]), ledger, prior)
    start, known = int(np.random.SeedSequence(seed).generate_state(1)[0]), ledger.store.num_runs
    return [
        Record(
            f"{index:07d}-{digest(row)[:6]}",
            row,
            round_,
            "",
            guide.target,
            (start + index) % 2**31,
            belief,
            known,
            f"{first:07d}",
            box=box,
        )
        for index, row in enumerate(snap(prior, theta).numpy(), first)
    ]


def _near_posterior(
    ledger: Ledger,
    prior: Distribution,
    count: int,
    estimator: KernelRatioEstimator,
    x_o: object,
) -> tuple[Tensor, np.ndarray]:
    def log_valid(theta: Tensor) -> Tensor:
        if isinstance(estimator.model, ModelWithFailures):
            return estimator.model.log_valid(snap(prior, theta))
        return 0 * theta[:, 0]

    potential = KernelPotential(estimator, prior).bind(x_o)
    theta, belief = around_posterior(potential, log_valid, prior, count, ledger.store.num_valid)
    every = ledger.store.design()[0]
    every = every[is_inside(prior, every)]
    recent = recent_theta(ledger, estimator.caveats.target, prior)
    before = torch.from_numpy(every if recent is None else recent).float()
    return scattered(theta, before, torch.from_numpy(every[:100]), prior), belief


def _with_twin(theta: Tensor, twin: Tensor, ledger: Ledger, prior: Distribution) -> Tensor:
    taken = np.vstack([ledger.store.design()[0], *(one.theta for one in ledger.pending)])
    is_new = is_inside(prior, twin.numpy())[0] and not (taken == twin.numpy()).all(1).any()
    return torch.cat([theta[:-1], twin]) if is_new else theta
