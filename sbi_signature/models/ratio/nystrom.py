"""Nystroem features: coordinates in which a kernel is an inner product."""

import numpy as np
from torch import Tensor

from sbi_signature.runtime import linalg


def nystrom_projection(
    gram: np.ndarray, max_components: int | None = None, tolerance: float = 1e-10
) -> np.ndarray:
    """Return `(q, r)` such that `k(v, landmarks) @ projection` are the features of v.

    Directions whose eigenvalue is negative, or under `tolerance` times the largest,
    are dropped: inverting them would only amplify error.
    """
    eigenvalues, vectors = linalg.eigh(gram)
    keep = np.flatnonzero(eigenvalues > max(tolerance * eigenvalues[-1], 0))
    keep = keep[::-1][:max_components]
    return vectors[:, keep] / np.sqrt(eigenvalues[keep])


def rbf(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """exp(-d²) between rows, `(n, m)`. Centre the rows first if they lie far from 0."""
    own, other = (np.square(rows).sum(1, keepdims=True) for rows in (left, right))
    # One product, since a pass over the table costs more than two further columns.
    exponent = np.hstack([left, own, own**0]) @ np.hstack([2 * right, -(other**0), -other]).T
    # The floor keeps products of the result clear of slow subnormal numbers.
    return np.exp(np.clip(exponent, -40, 0, out=exponent), out=exponent)


def bumps(points: Tensor, centres: Tensor) -> Tensor:
    """`rbf` in torch, from points `(..., P)` to centres `(L, P)`."""
    squares = points.square().sum(-1, keepdim=True) + centres.square().sum(-1)
    return (points @ (2 * centres.T) - squares).clamp(-40, 0).exp()
