"""Turn what the ledger holds into the next round's proposals."""

from itertools import compress

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution

from sbi_signature.design.coverage import box_of, explored_boxes, is_inside, is_new, new_share
from sbi_signature.design.filling import space_filling
from sbi_signature.design.targeting import around_posterior, scattered
from sbi_signature.estimators.ratio import KernelRatioEstimator
from sbi_signature.fitting.failures import ModelWithFailures
from sbi_signature.parameters.priors import snap
from sbi_signature.posteriors.potential import KernelPotential
from sbi_signature.runtime.seeding import seeded
from sbi_signature.series.reading import digest
from sbi_signature.simulations.folder import Record
from sbi_signature.simulations.ledger import Ledger

MIN_RECENT, RECENT_PER_PARAMETER = 20, 5  # Enough to outline an ellipsoid.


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
    estimator: KernelRatioEstimator | None,
    x_o: object,
) -> list[Record]:
    """Proposals for `x_o`, or without an estimator ones that fill the prior's space."""
    # Counting from the ledger makes the same call give new theta while others are pending.
    earlier = [*ledger.proposals, *(result.proposal for result in ledger.results.values())]
    first = 1 + max((int(key.partition("-")[0]) for key in earlier if key), default=-1)
    belief, box, target = None, None, ""
    later = 1 + max(
        [ledger.store.last_round, *(one.round for one in ledger.proposals.values())]
    )
    with (
        seeded(int(np.random.SeedSequence([seed, first]).generate_state(1)[0])),
        torch.no_grad(),
    ):
        if estimator is None:
            theta, box, round_ = space_filling(prior, count, first, seed), box_of(prior), 0
            boxes = explored_boxes(list(ledger.proposals.values()))
            if share := new_share(prior, boxes):
                points = space_filling(prior, int(2 * count / share), first, seed)
                order = np.argsort(~is_new(prior, points, boxes), kind="stable")
                theta, round_ = points[order[:count]], later
        else:
            model = estimator.model

            def log_valid(theta: Tensor) -> Tensor:
                return (
                    model.log_valid(snap(prior, theta))
                    if isinstance(model, ModelWithFailures)
                    else 0 * theta[:, 0]
                )

            potential = KernelPotential(estimator, prior).bind(x_o)
            theta, belief = around_posterior(
                potential, log_valid, prior, count, ledger.store.num_valid
            )
            every = ledger.store.design()[0]
            every = every[is_inside(prior, every)]
            recent = recent_theta(ledger, estimator.caveats.target, prior)
            before = torch.from_numpy(every if recent is None else recent).float()
            theta = scattered(theta, before, torch.from_numpy(every[:100]), prior)
            round_, target = later, estimator.caveats.target
    start, known = int(np.random.SeedSequence(seed).generate_state(1)[0]), ledger.store.num_runs
    return [
        Record(
            f"{index:07d}-{digest(row)[:6]}",
            row,
            round_,
            "",
            target,
            (start + index) % 2**31,
            belief,
            known,
            f"{first:07d}",
            box=box,
        )
        for index, row in enumerate(snap(prior, theta).numpy(), first)
    ]
