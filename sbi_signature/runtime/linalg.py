"""Every factorisation that can fail, for NumPy arrays and tensors, and for batches of them.

Each function returns what the array's own library returns, if that succeeds. Otherwise:

    cholesky          raises the diagonal tenfold at a time ("jitter")
    eigh, svd         use LAPACK's QR iteration, where divide and conquer did not converge
    solve, inverse    use the pseudo-inverse

So a finite matrix always gets an answer, whatever its rank.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import numpy as np
import scipy.linalg
import torch
from torch import Tensor

Matrix = TypeVar("Matrix", np.ndarray, Tensor)

FAILURES = (np.linalg.LinAlgError, torch.linalg.LinAlgError)
# Of the trace. It bounds what storing a kernel in float32 can do to an eigenvalue.
FIRST_JITTER = 2.0**-23
OVERFLOW = (
    "The fit met numbers too large for floating point. Look for huge values in theta, x and "
    "x_o: rescale them, and have a run that diverges return NaN."
)


def cholesky(matrix: Matrix, upper: bool = False) -> Matrix:
    """The Cholesky factor of a matrix that is positive semidefinite up to rounding."""
    library, jittered, jitter = _library(matrix), matrix, 0.0
    while True:
        try:
            return library.linalg.cholesky(jittered, upper=upper)
        except FAILURES:
            _require_finite(jittered)
        if matrix.ndim > 2:  # A matrix's factor must not depend on the rest of its batch.
            return library.stack([cholesky(one, upper) for one in matrix])
        size = max(matrix.trace().item(), abs(matrix).max().item())
        jitter = 10 * jitter or max(FIRST_JITTER * size, library.finfo(matrix.dtype).tiny)
        jittered = matrix + jitter * library.eye(len(matrix), dtype=matrix.dtype)


def eigh(matrix: Matrix) -> tuple[Matrix, Matrix]:
    """The eigenvalues of a symmetric matrix, ascending, and its eigenvectors as columns."""
    try:
        return _library(matrix).linalg.eigh(matrix)
    except FAILURES:
        return _in_scipy(partial(scipy.linalg.eigh, driver="ev"), "(n,n)->(n),(n,n)", matrix)


def eigvalsh(matrix: Matrix) -> Matrix:
    try:
        return _library(matrix).linalg.eigvalsh(matrix)
    except FAILURES:
        return eigh(matrix)[0]


def svd(matrix: Matrix) -> tuple[Matrix, Matrix, Matrix]:
    """The thin decomposition U, s and V', such that the matrix is U diag(s) V'."""
    try:
        return _library(matrix).linalg.svd(matrix, full_matrices=False)
    except FAILURES:
        by_qr = partial(scipy.linalg.svd, full_matrices=False, lapack_driver="gesvd")
        return _in_scipy(by_qr, "(m,n)->(m,k),(k),(k,n)", matrix)


def solve(matrix: Matrix, right: Matrix) -> Matrix:
    """If the matrix is singular, the least-squares solution of least norm."""
    try:
        return _library(matrix).linalg.solve(matrix, right)
    except FAILURES:
        return pseudo_inverse(matrix) @ right


def inverse(matrix: Matrix) -> Matrix:
    try:
        return _library(matrix).linalg.inv(matrix)
    except FAILURES:
        return pseudo_inverse(matrix)


def pseudo_inverse(matrix: Matrix, least: float | None = None) -> Matrix:
    """Singular values under `least` times the largest count as 0."""
    library = _library(matrix)
    left, values, right = svd(matrix)
    cutoff = (least or max(matrix.shape[-2:]) * library.finfo(matrix.dtype).eps) * values[
        ..., :1
    ]
    return right.mT / library.where(values > cutoff, values, np.inf)[..., None, :] @ left.mT


def _library(matrix: Matrix) -> Any:
    return torch if isinstance(matrix, Tensor) else np


def _require_finite(matrix: Matrix) -> None:
    if not _library(matrix).isfinite(matrix).all():
        raise ValueError(OVERFLOW) from None


def _in_scipy(function: Callable[..., Any], signature: str, matrix: Matrix) -> Any:
    _require_finite(matrix)
    array = matrix.detach().numpy() if isinstance(matrix, Tensor) else matrix
    parts = np.vectorize(function, signature=signature)(array.astype(np.float64))
    return tuple(_library(matrix).asarray(part, dtype=matrix.dtype) for part in parts)
