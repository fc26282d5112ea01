"""What the stored rounds say of one observation's posterior."""

from itertools import compress

import numpy as np
from torch.distributions import Distribution

from sbi_signature.runs.store import RunStore
from sbi_signature.study.design.coverage import is_inside

MIN_RECENT, RECENT_PER_PARAMETER = 20, 5  # Enough to outline an ellipsoid.

History = dict[int, np.ndarray]
"""The posterior's 5%, 50% and 95% quantiles `(3, P)`, by the number of runs behind it."""


def beliefs(store: RunStore, target: str) -> History:
    """The quantiles of each posterior that chose a round, by the number of runs behind it."""
    mine = (one for one in store.results.values() if one.target == target)
    return {one.num_known: one.belief for one in mine if one.belief is not None}


def recent_theta(store: RunStore, target: str, prior: Distribution | None) -> np.ndarray | None:
    """The finished runs of the last rounds that were chosen for this observation.

    Those from before a changed prior was explored, or outside it, no longer mark its posterior.
    """
    results = sorted(store.results.values(), key=lambda r: r.key)
    explored = max((r.key for r in results if r.box is not None and r.round), default="")
    mine = [r for r in results if target and r.target == target and r.key > explored]
    if mine and prior is not None:
        mine = list(compress(mine, is_inside(prior, np.array([r.theta for r in mine]))))
    if not mine or len(mine) < (
        count := max(MIN_RECENT, RECENT_PER_PARAMETER * len(mine[0].theta))
    ):
        return None
    return np.array([r.theta for r in mine if r.round >= mine[-count].round], np.float64)
