"""Choose the weights of the pool on held-out runs. This one stage both selects and calibrates.

Part k gives a log ratio f_k(z, x), and the pool is f = Σ_k w_k f_k with w_k ≥ 0. Run i has the
series x_i and the parameters z_i. The loss of picking z_i out of a set S of candidates is

    L(i, S) = log Σ_{z in S} exp f(z, x_i) - f(z_i, x_i),

where each f_k was fitted without run i. The weights minimise its mean over the runs, summed
over a few sets. One holds draws from the design, and tests where the pool puts the posterior.
The others hold close neighbours of z_i, and test its width. The loss is least where the pool is
calibrated, so parts that see the same information share one weight, and do not count it twice.

Now and then a likelihood fails outright on a series, and one such run would set its weight for
all. So each run is an outlier with a small chance, and then tells nothing: a mixture, fitted by
EM.

A part is dropped if the others do nearly as well without it. Last, all weights are lowered by
the standard error of their common factor, so that the posterior errs wide where runs are few.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.optimize
import torch
from torch import Tensor

from sbi_signature.models.contrasts import Contrasts, Logits
from sbi_signature.runtime import linalg

MAX_WEIGHT = 1.15  # A part may be a little too wide, as the ratio is made to be.
# In nats for each parameter. A fit without a fold is about that much worse than the whole.
MIN_IMPROVEMENT = 0.02
LEAST_ERROR = 6.0  # Over the number of runs.
OUTLIER_CHANCE = 0.02


class Weighing(NamedTuple):
    weights: np.ndarray
    loss: float


@dataclass(frozen=True)
class Scores:
    """Tables `(n, sets, candidates, parts)` of logits, less that of each run's own z."""

    near: Tensor
    far: Tensor

    @classmethod
    def of(cls, logits: list[Logits], contrasts: Contrasts, num_near_sets: int) -> "Scores":
        near, far = (
            torch.stack(part, -1).double().nan_to_num(-1e12).clamp(-1e12, 1e12)
            for part in zip(*logits, strict=True)
        )
        near = near.unflatten(1, (num_near_sets, -1))
        if contrasts.are_simulated:  # The run's own z is then among the contrasts.
            far.diagonal(dim1=0, dim2=1).zero_()
        else:
            far[:, -1] = 0
        return cls(near - near[:, :, :1], far[:, None])

    def scaled(self, factors: Tensor) -> "Scores":
        """By a factor `(n, parts)` for each run."""
        return Scores(*(table * factors[:, None, None] for table in (self.near, self.far)))

    def only(self, parts: np.ndarray) -> "Scores":
        return Scores(self.near[..., parts], self.far[..., parts])

    def loss(self, weights: np.ndarray) -> float:
        return -float(self._log_chances(weights).logsumexp(0).mean())

    def outliers(self, weights: np.ndarray) -> Tensor:
        """The chance `(n,)` that each run is one."""
        return self._log_chances(weights).softmax(0)[1]

    def _log_chances(self, weights: np.ndarray) -> Tensor:
        """`(2, n)`: of picking a run's own z in every set, if it is no outlier and if it is."""
        near, far = (table @ torch.from_numpy(weights) for table in (self.near, self.far))
        usual = np.log1p(-OUTLIER_CHANCE) - near.logsumexp(2).sum(1) - far.logsumexp(2)[:, 0]
        blind = np.log(OUTLIER_CHANCE / far.shape[2]) - near.shape[1] * np.log(near.shape[2])
        return torch.stack([usual, torch.full_like(usual, blind)])

    def far_loss(self, weights: np.ndarray) -> float:
        """Less that of a flat ratio, so minus the information gain."""
        pooled = self.far @ torch.from_numpy(weights)
        gains = np.log(pooled.shape[2]) - pooled.logsumexp(2)
        return -float(((1 - OUTLIER_CHANCE) * gains.exp() + OUTLIER_CHANCE).log().mean())

    def derivatives(self, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each run's gradient `(n, parts)`, and the mean Hessian."""
        slopes, curvatures, kept = [], [], (1 - self.outliers(weights))[:, None, None, None]
        for table in (self.near, self.far):
            chances = (table @ torch.from_numpy(weights)).softmax(2)[..., None]
            means = (chances * table).sum(2, keepdim=True)
            centred = ((table - means) * (kept * chances).sqrt()).flatten(0, 2)
            slopes.append((kept * means).sum((1, 2)))
            curvatures.append(centred.T @ centred / len(table))
        return (slopes[0] + slopes[1]).numpy(), (curvatures[0] + curvatures[1]).numpy()

    def minimise(self, weights: np.ndarray) -> Weighing:
        """Newton's method within the bounds."""
        loss = self.loss(weights)
        for _ in range(20):
            slopes, hessian = self.derivatives(weights)
            units = hessian.diagonal() ** 0.5 + 1e-6
            root = linalg.cholesky(hessian / np.outer(units, units) + 1e-6 * np.eye(len(units)))
            target = -linalg.solve(root, slopes.mean(0) / units)
            bounds = -weights * units, (MAX_WEIGHT - weights) * units
            move = scipy.optimize.lsq_linear(root.T, target, bounds, "bvls").x / units
            tried = ((weights + move / 2**k).clip(0, MAX_WEIGHT) for k in range(10))
            better = next((one for one in tried if self.loss(one) < loss), weights)
            weights, before, loss = better, loss, self.loss(better)
            if before - loss < 1e-3:
                break
        return Weighing(weights, loss)

    def alone(self, part: int) -> float:
        """Roughly the best weight of one part. An overconfident one may need a tiny one."""
        single, weights = self.only(np.array([part])), 3.0 ** -np.arange(20)[:, None]
        return float(min(weights, key=single.loss)[0])


def pruned(scores: Scores, start: np.ndarray, num_groups: int, size: int = 1) -> Weighing:
    """The best weights, without the parts that gain little. z has `size` columns."""
    margin, kept = MIN_IMPROVEMENT * size + 2 / num_groups, np.arange(len(start))
    weights, loss = scores.minimise(start)
    while len(kept) > 1:
        hessian = scores.only(kept).derivatives(weights)[1]
        units = hessian.diagonal() ** 0.5 + 1e-6
        unit_free = hessian / np.outer(units, units) + 1e-6 * np.eye(len(kept))
        weakest = ((weights * units) ** 2 / linalg.inverse(unit_free).diagonal()).argmin()
        rest = np.delete(kept, weakest)
        fewer, worse = scores.only(rest).minimise(np.delete(weights, weakest))
        if worse > loss + margin:
            break
        kept, weights, loss = rest, fewer, worse
    every = np.zeros(len(start))
    every[kept] = weights
    return Weighing(every, loss)


def caution(scores: Scores, weights: np.ndarray, groups: np.ndarray) -> float:
    """The factor on all weights, from the sandwich error of its logarithm.

    Replicates share a label in `groups`, and their errors.
    """
    slopes, hessian = scores.derivatives(weights)
    along = slopes @ weights
    sums = np.bincount(groups, along - along.mean())
    error = np.linalg.norm(sums) / len(along) / (weights @ hessian @ weights + 1e-12)
    # A few runs that all happen to fit would claim to have no error.
    error = np.clip(error, LEAST_ERROR / max(int(np.count_nonzero(sums)), 1), 1)
    return float(np.exp(-error))
