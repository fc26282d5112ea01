"""Tell which part of the prior the runs have yet to explore, since a prior may change."""

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution

from sbi_signature.parameters.priors import finite_log_prob, snap
from sbi_signature.runs.record import Record
from sbi_signature.runtime.limits import MIN_SIMULATIONS
from sbi_signature.runtime.seeding import seeded

TAIL = 0.002  # Of each marginal, beyond the box that stands for a prior.
MIN_NEW_SHARE = 0.03  # Of the prior, beyond those tails. A smaller change is no new part.


def is_inside(prior: Distribution, theta: np.ndarray) -> np.ndarray:
    """Whether each row lies in the prior's support."""
    rows = torch.as_tensor(theta).float().reshape(-1, prior.event_shape.numel())
    return finite_log_prob(prior, rows).isfinite().numpy() if len(rows) else np.zeros(0, bool)


def box_of(prior: Distribution) -> np.ndarray:
    """The `(2, P)` bounds of nearly all of the prior."""
    return np.quantile(_draws(prior), [TAIL, 1 - TAIL], 0)


def explored_boxes(records: list[Record]) -> list[np.ndarray]:
    """Those of the priors that have been filled, each by enough runs."""
    filling = [one for one in records if one.seed and not one.target]
    boxes: dict[bytes, list[np.ndarray]] = {}
    for box in (one.box for one in filling if one.box is not None):
        boxes.setdefault(box.tobytes(), []).append(box)
    found = [same[0] for same in boxes.values() if len(same) >= MIN_SIMULATIONS]
    found = found or [same[0] for same in boxes.values()][:1]
    # A folder of version 1 names no prior, so its first runs must outline it.
    if len(older := [one.theta for one in filling if one.box is None]) > 1:
        low, high = np.min(older, 0), np.max(older, 0)
        found.append(np.stack([low - 0.3 * (high - low), high + 0.3 * (high - low)]))
    return found


def is_new(prior: Distribution, theta: Tensor, boxes: list[np.ndarray]) -> np.ndarray:
    rows = snap(prior, theta).numpy()
    return ~np.any([((low <= rows) & (rows <= high)).all(1) for low, high in boxes], 0)


def new_share(prior: Distribution, boxes: list[np.ndarray]) -> float:
    """The prior's mass outside the boxes. It is 0 if there are none, or that is little."""
    share = float(is_new(prior, _draws(prior), boxes).mean()) if boxes else 0.0
    return share if share > MIN_NEW_SHARE + 2 * TAIL * prior.event_shape.numel() else 0.0


def _draws(prior: Distribution) -> Tensor:
    with seeded(0):
        return snap(prior, prior.sample((5000,)))
