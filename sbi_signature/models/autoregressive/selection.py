"""Stepwise selection in a regression whose columns are products ψ_m(z) u_k(past).

Run i has the terms ψ_i, the Gram matrix G_i of its inputs and their moments b_i with the
target. The normal equations are Σ_i ψ_i ψ_i' ⊗ G_i and Σ_i ψ_i ⊗ b_i, so their cost does not
depend on the length of a series, and only the columns of chosen products are ever formed. A
product is kept while its squared z-score exceeds c log(p / k), where k of its p rivals were
kept before. So a sparse model is judged strictly and a dense one less so, as in the control of
the false discovery rate (Benjamini and Gavrilov, 2009).
"""

from typing import NamedTuple

import torch
from torch import Tensor

from sbi_signature.runtime import linalg

RIDGE = 3.0  # The prior precision of a weight. Terms and inputs are of about unit size.
STRICTNESS, MAX_CHOSEN = 1.15, 150
FEW = 12  # So many products are quicker to take all at once.
UNSEEN_USES = 0.3  # Added to the count of each input's products.


class Equations(NamedTuple):
    """`terms` `(N, M)`, `grams` `(N, U, U)` and `moments` `(N, U)`, all float64."""

    terms: Tensor
    grams: Tensor
    moments: Tensor

    def block(self, chosen: Tensor) -> Tensor:
        """Among some products, each numbered m U + k."""
        own, inputs = self.terms[:, chosen // self.size], chosen % self.size
        if len(chosen) <= FEW:
            grams = self.grams.flatten(1)[:, inputs[:, None] * self.size + inputs]
            return (own[:, None] * own[..., None] * grams).sum(0) + RIDGE * torch.eye(
                len(chosen)
            )
        block = torch.zeros(len(chosen), len(chosen), dtype=own.dtype)
        for k in inputs.unique():
            block[inputs == k] = own[:, inputs == k].T @ (own * self.grams[:, k, inputs])
        return block + RIDGE * torch.eye(len(chosen))

    def row(self, product: int) -> Tensor:
        m, k = divmod(product, self.size)
        row = (self.terms.T @ (self.terms[:, m, None] * self.grams[:, k])).ravel()
        row[product] += RIDGE
        return row

    @property
    def size(self) -> int:
        return self.grams.shape[1]


class Selected(NamedTuple):
    """The products, their weights, and the Cholesky factor of the weights' precision."""

    chosen: Tensor
    weights: Tensor
    factor: Tensor


def select(
    equations: Equations, orders: Tensor, start: Tensor, is_first: bool = False
) -> Selected:
    """Drop the weak products of `start`, add strong ones, and drop the weak again.

    The first `start` is a guess, which is judged only once the others have joined it.

    Products are rivals if their terms have the same one of `orders`.
    """
    moments = (equations.terms.T @ equations.moments).ravel()
    thresholds = _thresholds(orders, start[:1] if is_first else start, equations.size)
    chosen = start if is_first else _backward(equations, moments, thresholds, start)
    more = _forward(equations, moments, thresholds, chosen)
    if is_first or len(more) > len(chosen):
        chosen = _backward(equations, moments, thresholds, more)
    factor = linalg.cholesky(equations.block(chosen))
    return Selected(chosen, torch.cholesky_solve(moments[chosen, None], factor)[:, 0], factor)


def _thresholds(orders: Tensor, chosen: Tensor, size: int) -> Tensor:
    found = orders[chosen // size].bincount(minlength=int(orders.max()) + 1)
    rivals = (orders.bincount() * size / (1.0 + found)).clamp(3).double()
    uses = (chosen % size).bincount(minlength=size) + UNSEEN_USES
    odds = rivals[orders, None] * uses.mean() / uses
    thresholds = 2 * STRICTNESS * odds.clamp(3).log().ravel()
    thresholds[0] = 0  # The constant always stays.
    return thresholds


def _backward(
    equations: Equations, moments: Tensor, thresholds: Tensor, chosen: Tensor
) -> Tensor:
    covariance = torch.cholesky_inverse(linalg.cholesky(equations.block(chosen))).numpy()
    weights, needed = covariance @ moments[chosen].numpy(), thresholds[chosen].numpy()
    is_kept = needed > -1
    while is_kept.any():
        margins = weights**2 / covariance.diagonal().clip(1e-300) - needed
        weakest = int((margins + 1e300 * ~is_kept).argmin())
        if margins[weakest] >= 0:
            break
        slopes = covariance[weakest] / covariance[weakest, weakest]
        weights = weights - slopes * weights[weakest]
        covariance = covariance - slopes[:, None] * covariance[weakest]
        is_kept[weakest] = False
    return chosen[torch.from_numpy(is_kept)]


def _forward(
    equations: Equations, moments: Tensor, thresholds: Tensor, start: Tensor
) -> Tensor:
    """Each step takes what the new product explains from all others, as Cholesky's does."""
    spreads = (equations.terms.square().T @ equations.grams.diagonal(0, 1, 2)).ravel() + RIDGE
    moments, chosen, waiting = moments.clone(), list[int](), start.tolist()
    rows = torch.empty(MAX_CHOSEN, len(moments), dtype=torch.float32)  # Reading it is the cost.
    while len(chosen) < MAX_CHOSEN:
        if waiting:
            best = waiting.pop()
        else:
            margins = moments.square() / spreads - thresholds
            margins[chosen] = 0
            best = int(margins.argmax())
            if margins[best] <= 0:
                break
        earlier, root = rows[: len(chosen)], spreads[best].sqrt()
        row = equations.row(best).sub_(earlier[:, best] @ earlier).div_(root)
        rows[len(chosen)] = row
        moments.sub_(row, alpha=float((moments[best] / root).nan_to_num()))
        spreads.addcmul_(row, row, value=-1).clamp_(min=RIDGE)
        chosen.append(best)
    return torch.tensor(chosen, dtype=torch.long)
