"""Turn what the store holds into the next round's proposals."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution

from sbi_signature.data.arrays import digest
from sbi_signature.parameters.priors import snap
from sbi_signature.runs.record import Record
from sbi_signature.runs.store import RunStore
from sbi_signature.runtime.seeding import seeded
from sbi_signature.study.design.coverage import (
    box_of,
    explored_boxes,
    is_inside,
    is_new,
    new_share,
)
from sbi_signature.study.design.filling import space_filling
from sbi_signature.study.fits.fit import Fit


class Guide(NamedTuple):
    """What chooses the runs for an observation. Without a `fit`, they fill the prior's space.

    Attributes:
        replicates: Theta next to those of runs, which will show the simulator's randomness.
    """

    fit: Fit | None = None
    replicates: Sequence[Tensor] = ()


def plan_round(
    store: RunStore,
    prior: Distribution,
    count: int,
    seed: int,
    guide: Guide,
    start: Sequence[np.ndarray] = (),
) -> list[Record]:
    """Proposals for the observation, or without a guide ones that fill the prior's space.

    Any theta of `start` that has not been proposed comes first.
    """
    # Counting from the store makes the same call give new theta while others are pending.
    earlier = [*store.proposals, *(result.proposal for result in store.results.values())]
    first = 1 + max((int(key.partition("-")[0]) for key in earlier if key), default=-1)
    belief, box = None, None
    later = 1 + max([store.last_round, *(one.round for one in store.proposals.values())])
    with (
        seeded(int(np.random.SeedSequence([seed, first]).generate_state(1)[0])),
        torch.no_grad(),
    ):
        if guide.fit is None:
            theta, box, round_ = space_filling(prior, count, first, seed), box_of(prior), 0
            boxes = explored_boxes(list(store.proposals.values()))
            if share := new_share(prior, boxes):
                points = space_filling(prior, int(2 * count / share), first, seed)
                order = np.argsort(~is_new(prior, points, boxes), kind="stable")
                theta, round_ = points[order[:count]], later
        else:
            theta, belief = guide.fit.next_runs(count, np.random.default_rng([seed, first]))
            round_ = later
        wanted = (snap(prior, one.float()).numpy() for one in guide.replicates)
        new = [one for one in wanted if is_inside(prior, one)[0] and _is_untried(one, store)]
        if new := new[: (count + 1) // 2]:
            theta = torch.cat([theta[: -len(new)], torch.from_numpy(np.array(new))])
    guesses = [row for row in start if _is_untried(row, store)]
    rows = [*guesses, *snap(prior, theta).numpy()][:count]
    base, known = int(np.random.SeedSequence(seed).generate_state(1)[0]), store.num_runs
    return [
        Record(
            f"{index:07d}-{digest(row)[:6]}",
            row,
            # A guess is no draw from the prior, as the runs of round 0 are taken to be.
            later if index - first < len(guesses) else round_,
            "",
            guide.fit.setting.target if guide.fit else "",
            (base + index) % 2**31,
            belief,
            known,
            f"{first:07d}",
            box=box,
        )
        for index, row in enumerate(rows, first)
    ]


def _is_untried(theta: np.ndarray, store: RunStore) -> bool:
    records = *store.results.values(), *store.pending
    return not any(np.array_equal(one.theta, theta) for one in records)
