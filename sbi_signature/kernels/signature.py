"""The signature kernel: the inner product of two paths' iterated integrals."""

from dataclasses import KW_ONLY, dataclass
from typing import Any, Literal

import numpy as np

from sbi_signature.kernels import goursat
from sbi_signature.kernels.backends import PEER_SOLVERS, check_backend
from sbi_signature.kernels.blocks import Paths, gram_matrix
from sbi_signature.kernels.inputs import (
    finite_points,
    like,
    require_positive,
    require_same_channels,
)
from sbi_signature.runtime.saving import saved

MAX_DYADIC_ORDER = 10


@saved("SignatureKernel", leave_out=("backend", "device"))  # A file must open on any machine.
@dataclass(frozen=True)
class SignatureKernel:
    """The signature kernel: the inner product of two paths' iterated integrals, of all orders.

    Each series is first lifted by a static kernel, and the result solves a Goursat problem
    (Salvi et al., 2021). Series are `(n, T)`, `(n, T, d)` or a list of unequal lengths. Steps
    with NaN are skipped. Results are float64: tensors for tensors, otherwise arrays.

    Args:
        bandwidth: The RBF static kernel is exp(-d² / bandwidth).
        dyadic_order: Each cell of the grid is split `2**dyadic_order` ways on each side.
        static_kernel: "rbf", or "linear" for the inner product.
        integrated: Take the signature of the lifted path's integral over [0, 1]. Its first
            level is then the mean embedding. False gives the paper's path.
        scale: Multiplies the static kernel, so level k is weighted by `scale**k`.
        backend: "numba", "pysiglib" or "sigkernel".
        device: "cpu", or a CUDA device for the "pysiglib" back end.

    Example:
        For a line of length 1 with itself, it is the sum of 1 / (k!)² over k.

        >>> from sbi_signature.kernels import SignatureKernel
        >>> SignatureKernel(dyadic_order=5, static_kernel="linear")([[0.0, 1.0]]).round(2)
        array([[2.28]])
    """

    bandwidth: float = 1.0
    dyadic_order: int = 1
    _: KW_ONLY
    static_kernel: Literal["rbf", "linear"] = "rbf"
    integrated: bool = False
    scale: float = 1.0
    backend: str = "numba"
    device: str = "cpu"

    def __post_init__(self) -> None:
        require_positive(bandwidth=self.bandwidth, scale=self.scale)
        if self.dyadic_order not in range(MAX_DYADIC_ORDER + 1):
            raise ValueError(
                f"dyadic_order must be an integer from 0 to {MAX_DYADIC_ORDER}, got "
                f"{self.dyadic_order!r}."
            )
        if self.static_kernel not in ("rbf", "linear"):
            raise ValueError(
                f"static_kernel must be 'rbf' or 'linear', got {self.static_kernel!r}."
            )
        check_backend(self.backend, self.device)

    def __call__(self, X: Any, Y: Any = None) -> Any:
        """The Gram matrix `(n, m)` of the n series X and the m series Y, by default X again."""
        left, right = self._paths(X, "X"), None if Y is None else self._paths(Y, "Y")
        if right is not None:
            require_same_channels(left.points, right.points)
        return like(_finite(gram_matrix(self._block, left, right)), X)

    def diag(self, X: Any) -> Any:
        """The kernel of each of the n series X with itself, `(n,)`."""
        paths = self._paths(X, "X")
        return like(_finite(self._block(paths, paths, paired=True)[0]), X)

    def _paths(self, series: Any, name: str) -> Paths:
        points, observed = finite_points(series, name)
        if self.static_kernel == "rbf":
            points = points / np.sqrt(self.bandwidth)
        if self.integrated:
            weights = observed / observed.sum(1, keepdims=True) * np.sqrt(self.scale)
        else:
            weights = np.full(observed.shape, float(self.scale))
        return Paths(points, weights)

    def _block(
        self, X: Paths, Y: Paths, lower: bool = False, paired: bool = False
    ) -> np.ndarray:
        rbf, order = self.static_kernel == "rbf", int(self.dyadic_order)
        integrated = bool(self.integrated)
        if self.backend != "numba":
            solver = PEER_SOLVERS[self.backend](order, self.device)
            return solver.block(X, Y, rbf, integrated, paired)
        arrays = X.points, Y.points, X.weights, Y.weights
        return goursat.solve(*arrays, rbf, integrated, 2**order, paired, lower)


def _finite(values: np.ndarray) -> np.ndarray:
    if not np.isfinite(values).all():
        raise ValueError(
            f"The signature kernel overflowed for {(~np.isfinite(values)).sum()} "
            "pair(s): it grows exponentially with the length of the lifted paths. "
            "Shrink the series, lower `scale` or raise `bandwidth`."
        )
    return values
