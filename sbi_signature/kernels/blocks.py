"""Assemble a Gram matrix from blocks, on threads or on joblib's active back end."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from joblib import Parallel, delayed
from joblib.parallel import ThreadingBackend, get_active_backend

from sbi_signature.kernels.lanes import LANES
from sbi_signature.runtime.threads import thread_budget

# In point pairs times channels. A block takes well under a second, so Ctrl-C is heard.
WORK_PER_BLOCK = 4e8
WORK_WORTH_THREADS = 2e7


@dataclass(frozen=True)
class Paths:
    """Finite points `(n, T, d)`, and the weight `(n, T)` of each."""

    points: np.ndarray
    weights: np.ndarray

    def __len__(self) -> int:
        return len(self.points)

    def __getitem__(self, rows: slice) -> "Paths":
        return Paths(self.points[rows], self.weights[rows])


def gram_matrix(
    block: Callable[[Paths, Paths, bool], np.ndarray], X: Paths, Y: Paths | None
) -> np.ndarray:
    """Call `block(rows, columns, lower)` over X against Y, or over half of X against X."""
    if Y is not None and len(Y) < min(len(X), LANES):
        return gram_matrix(block, Y, X).T  # Lanes run across columns: fill them.
    columns = X if Y is None else Y
    work = X.points.shape[1] * columns.points.shape[1] * (X.points.shape[2] + 8)
    # Asked with a preference, joblib reports one worker where none was configured.
    backend, num_workers = get_active_backend(prefer="threads")[0], get_active_backend()[1]
    if not backend.supports_return_generator:  # "multiprocessing" would also fork.
        backend, num_workers = ThreadingBackend(nesting_level=0), None
    if num_workers is None:
        on_threads = getattr(backend, "uses_threads", False)
        num_workers = thread_budget() if on_threads else -1
        if on_threads and len(X) * len(columns) * work < WORK_WORTH_THREADS:
            num_workers = 1
    side = min((WORK_PER_BLOCK / work) ** 0.5, max(len(X), len(columns)) / 4)
    width = LANES * max(int(side / LANES), 1)
    height = width if work < WORK_PER_BLOCK / LANES**2 else max(int(side**2 / LANES), 1)
    tiles = [
        (slice(row, row + height), slice(column, column + width))
        for column in range(0, len(columns), width)
        for row in range(column if Y is None else 0, len(X), height)
    ]
    results = Parallel(num_workers, backend, return_as="generator")(
        delayed(block)(X[rows], columns[across], Y is None and rows == across)
        for rows, across in tiles
    )
    gram = np.zeros((len(X), len(columns)))
    for tile, result in zip(tiles, results, strict=True):
        gram[tile] = result
    if Y is None:
        for row in range(len(gram)):
            gram[row, row:] = gram[row:, row]
    return gram
