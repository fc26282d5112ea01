"""Choose the weights with which the ratio and the likelihoods are pooled.

Part k gives a log ratio f_k(z, x), for standardised parameters z and a series x. The pool is

    f(z, x) = w_0 f_0(z, x) + β(x) Σ_k w_k f_k(z, x),    w_k ≥ 0,

where f_0 is the ratio, and β is 1 unless few runs are like x (`sparsity.py`).

Run i has the series x_i and the parameters z_i. For a set S of candidates that holds z_i,
the loss of picking z_i out of S is

    L(i, S) = log Σ_{z in S} exp f(z, x_i) - f(z_i, x_i),

where each f_k was fitted without run i. The weights minimise

    mean_i [L(i, far) + Σ_h L(i, near_ih)] + 5 max(Σ_k w_k - 1, 0)².

`far` holds draws from the design, and tests where a part puts the posterior. `near_ih` holds
z_i and neighbours at the share h of the design's spread, and tests the posterior's width.
The last term keeps the sum near 1, since all parts see the same series.

So the weights both choose and temper: a part that is overconfident counts for less. A part
is dropped if the others do nearly as well without it, and the rest are shrunk a little,
because the weights themselves were fitted to these runs.

The likelihoods explain the runs if they would do nearly as well without the ratio. Their
weights cannot tell that: a likelihood that sees only half of the parameters may get half of the
weight.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import scipy.optimize
import torch
from torch import Tensor

from sbi_signature.models.contrasts import Contrasts, Logits
from sbi_signature.models.pool.sparsity import Sparsity

MIN_IMPROVEMENT = 0.02  # Nats. Less is within the noise, and not worth slower sampling.
# If the ratio's weight is above LEADING_WEIGHT, the likelihoods are of the wrong form.
# Their errors then have heavy tails, which few runs understate, so they must gain more.
LEADING_WEIGHT, MIN_IMPROVEMENT_OF_SCRAPS = 0.8, 0.12
CAUTION = 3.0  # With N runs, the likelihoods' weights are divided by 1 + CAUTION / N.
# Multiplies the ratio's weight. Each of its stages was fitted to the held-out errors of the
# stage before, so its held-out logits look a little better than those of new series.
RATIO_CAUTION = 0.88
REPLICATE_CAUTION = 8.0  # More for replicates, whose few theta leave much of the space unseen.
SLOPES = (0.0, 0.5, 1.0, 2.0, 4.0, 8.0)  # Of β.
# A few isolated runs can be so far off that they alone set a likelihood's weight. So unless
# the likelihoods have most of it, the weights are also sought at this slope.
TRIED_SLOPE, MOST = 2.0, 0.8
BENEFIT_OF_DOUBT = 1.5  # Nats over all runs. A dozen cannot show that caution is needless.
EXPLAINING_SHARE = 0.97  # Of the pool's gain.


class Weighing(NamedTuple):
    """`loss` is the held-out one against the far candidates."""

    weights: np.ndarray
    sparsity: Sparsity | None
    loss: float
    is_explained: bool


@dataclass(frozen=True)
class Scores:
    """`(parts, n, sets, candidates)` logits near and far, less that of each run's own z."""

    near: Tensor
    far: Tensor

    @classmethod
    def of(cls, logits: list[Logits], contrasts: Contrasts, num_near_sets: int) -> "Scores":
        near, far = (
            torch.stack(part).nan_to_num(-1e12).clamp(-1e12, 1e12)
            for part in zip(*logits, strict=True)
        )
        near = near.unflatten(2, (num_near_sets, -1))
        near, far = (near - near[..., :1]).float(), far.float()
        if contrasts.are_simulated:  # The run's own z is then among the contrasts.
            far.diagonal(dim1=1, dim2=2).zero_()
        else:
            far[..., -1] = 0
        return cls(near, far[:, :, None])

    def tempered(self, trust: Tensor) -> "Scores":
        """With each run's β on all parts but the first."""
        factors = torch.ones(self.far.shape[:2])
        factors[1:] = trust
        return Scores(*(table * factors[..., None, None] for table in (self.near, self.far)))

    def loss(self, weights: np.ndarray) -> tuple[float, np.ndarray]:
        """And its gradient."""
        excess, count = max(weights.sum() - 1, 0.0), self.far.shape[1]
        value, slope = 5 * excess**2, np.full(len(weights), 10 * excess)
        for table in (self.near, self.far):
            pooled = torch.tensordot(torch.from_numpy(weights).float(), table, 1)
            top = pooled.amax(-1, keepdim=True)
            odds = pooled.sub_(top).clamp_(-40).exp_()
            total = odds.sum(-1, keepdim=True)
            value += float((total.log() + top).double().sum()) / count
            odds = torch.nn.functional.threshold(odds.div_(total), 1e-15, 0)
            slope += (table.flatten(1) @ odds.flatten()).numpy() / count
        return value, slope

    def far_loss(self, weights: np.ndarray) -> float:
        pooled = torch.tensordot(torch.from_numpy(weights).float(), self.far, 1)
        return float(pooled.logsumexp(-1).mean() - np.log(pooled.shape[-1]))

    def gain_without_ratio(self, loss: float) -> float:
        """What the likelihoods gain over the prior, as a share of a pool with this `loss`."""
        start = 0.05 * (np.arange(len(self.far)) > 0)
        flat = self.loss(0 * start)[0]
        return (flat - _minimise(self.loss, start)[1]) / max(flat - loss, MIN_IMPROVEMENT)

    def best(self, margin: float) -> tuple[np.ndarray, float]:
        """The weights and their loss, without the parts that gain less than `margin`."""
        weights, value = _minimise(self.loss, np.full(len(self.far), 0.05))
        for part in np.argsort(weights)[:-1]:  # From the lightest up.
            fewer, worse = _minimise(self.loss, weights * (np.arange(len(weights)) != part))
            if worse < value + margin:
                weights, value = fewer, worse
        return weights, value


def weigh(
    scores: Scores, flat: Sparsity, isolation: np.ndarray, num_groups: int, num_runs: int
) -> Weighing | None:
    """None if the first part does as well alone.

    Args:
        scores: Of the parts.
        flat: With no slope yet.
        isolation: Of the scored runs.
        num_groups: The runs, counting replicates once.
        num_runs: The runs, counting each replicate.
    """

    def at(slope: float) -> Scores:
        return scores.tempered(replace(flat, slope=slope).trust(isolation))

    margin = MIN_IMPROVEMENT + CAUTION / num_groups
    weights, value = scores.best(margin)
    if weights[1:].sum() < MOST and (other := at(TRIED_SLOPE).best(margin))[1] < value - margin:
        weights, value = other
    if weights[0] > LEADING_WEIGHT:
        margin += MIN_IMPROVEMENT_OF_SCRAPS
    if not weights[1:].any() or value > scores.loss(np.eye(len(weights))[0])[0] - margin:
        return None
    weights[0] *= RATIO_CAUTION
    weights[1:] /= 1 + CAUTION / num_groups
    weights /= 1 + REPLICATE_CAUTION * max(1 / num_groups - 1 / num_runs, 0)
    losses = np.array([at(slope).loss(weights)[0] for slope in SLOPES]) * len(isolation)
    slope = SLOPES[np.flatnonzero(losses <= losses.min() + BENEFIT_OF_DOUBT)[-1]]
    sparsity = replace(flat, slope=slope) if slope else None
    is_explained = scores.gain_without_ratio(value) >= EXPLAINING_SHARE
    return Weighing(weights, sparsity, at(slope).far_loss(weights), is_explained)


def _minimise(
    loss: Callable[[np.ndarray], tuple[float, np.ndarray]], start: np.ndarray
) -> tuple[np.ndarray, float]:
    """Over the logs of the weights that are not zero, since these span many scales."""
    weights, free = start.copy(), start > 0

    def objective(logs: np.ndarray) -> tuple[float, np.ndarray]:
        weights[free] = np.exp(logs)
        value, slope = loss(weights)
        steepness = 1 + max(value - 20, 0)  # Far from the optimum the loss is vast.
        return min(value, 20) + np.log(steepness), (slope * weights)[free] / steepness

    options = {"maxfun": 30, "ftol": 2e-4, "gtol": 2e-3}
    bounds = [(-14, 0.1)] * int(free.sum())
    result = scipy.optimize.minimize(
        objective, np.log(start[free]), jac=True, bounds=bounds, options=options
    )
    weights[free] = np.exp(result.x)
    return weights, float(result.fun)
