"""The K2 kernel of Park, Jitkrittum and Sejdinovic: a series as a bag of points."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.spatial.distance import pdist

from sbi_signature.kernels import goursat
from sbi_signature.kernels.blocks import Paths, gram_matrix
from sbi_signature.kernels.inputs import (
    finite_points,
    like,
    require_positive,
    require_same_channels,
)
from sbi_signature.runtime.saving import saved


@saved("K2Kernel")
@dataclass(frozen=True)
class K2Kernel:
    """exp(-MMD² / epsilon), for the maximum mean discrepancy between two series' points.

    It ignores the order of the steps. The unbiased MMD² can be negative, so values can exceed 1
    and a Gram matrix can be indefinite. Series are `(n, T)`, `(n, T, d)` or a list of unequal
    lengths. Results are float64: tensors for tensors, otherwise arrays.

    Args:
        bandwidth: The static kernel is exp(-d² / bandwidth). None takes the median squared
            distance between the points of Y, or of X if there is no Y.
        epsilon: The scale of MMD².

    Example:
        >>> import numpy as np
        >>> from sbi_signature.kernels import K2Kernel
        >>> X, Y = np.random.rand(2, 5, 20)
        >>> np.allclose(K2Kernel()(X, Y), K2Kernel()(np.sort(X), Y))
        True
    """

    bandwidth: float | None = None
    epsilon: float = 1.0

    def __post_init__(self) -> None:
        require_positive(bandwidth=self.bandwidth, epsilon=self.epsilon)

    def __call__(self, X: Any, Y: Any = None) -> Any:
        """The Gram matrix `(n, m)` of the n series X and the m series Y, by default X again."""
        squared_mmd = np.asarray(self._squared_mmd(X, Y))
        return like(from_squared_mmd(squared_mmd, self.epsilon), X)

    def diag(self, X: Any) -> Any:
        """The kernel of each of the n series X with itself, `(n,)`."""
        points, observed = finite_points(X, "X")
        paths = _paths(points, observed, self._bandwidth(points[observed]))
        squared_mmd = 2 * (_within(paths) - _block(paths, paths, paired=True)[0])
        return like(from_squared_mmd(squared_mmd, self.epsilon), X)

    def squared_mmd(self, X: Any, Y: Any = None) -> Any:
        """The unbiased MMD² `(n, m)` of the n series X and the m series Y, by default X."""
        return like(self._squared_mmd(X, Y), X)

    def _squared_mmd(self, X: Any, Y: Any) -> np.ndarray:
        x, x_observed = finite_points(X, "X")
        y, y_observed = (x, x_observed) if Y is None else finite_points(Y, "Y")
        require_same_channels(x, y)
        bandwidth = self._bandwidth(y[y_observed])
        left, right = _paths(x, x_observed, bandwidth), _paths(y, y_observed, bandwidth)
        between = gram_matrix(_block, left, None if Y is None else right)
        return _within(left)[:, None] + _within(right) - 2 * between

    def _bandwidth(self, points: np.ndarray) -> float:
        return self.bandwidth or median_distance(points) ** 2


def from_squared_mmd(squared_mmd: np.ndarray, epsilon: float) -> np.ndarray:
    return np.exp(np.minimum(-squared_mmd / epsilon, 300))  # Capped short of overflow.


def median_distance(points: np.ndarray, max_points: int = 2000) -> float:
    """The median distance between distinct points `(n, d)`, whatever their order."""
    points = points[np.lexsort(points.T)]
    distances = pdist(points[:: -(-len(points) // max_points)])
    return float(np.median(distances[distances > 0])) if distances.any() else 1.0


def _paths(points: np.ndarray, observed: np.ndarray, bandwidth: float) -> Paths:
    return Paths(points / np.sqrt(bandwidth), observed / observed.sum(1, keepdims=True))


def _block(X: Paths, Y: Paths, lower: bool = False, paired: bool = False) -> np.ndarray:
    return goursat.mean_rbf(X.points, Y.points, X.weights, Y.weights, paired, lower)


def _within(paths: Paths) -> np.ndarray:
    """The mean static kernel between different points of one series."""
    self_pairs = np.square(paths.weights).sum(1)
    return (_block(paths, paths, paired=True)[0] - self_pairs) / (1 - self_pairs)
