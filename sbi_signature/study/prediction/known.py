"""What the observation says of the very run that is being forecast."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from sbi_signature.study.prediction.canvas import Canvas


@dataclass(frozen=True)
class Known:
    """The V measured values of one channel of a canvas, beside those of N runs.

    Attributes:
        weights: `(V, T)` take them from a series: one step each, or a period's sum or mean.
        runs: `(N, V)` as they would be measured, so with any noise.
        is_exact: Whether they were measured without noise.
    """

    channel: int
    weights: sparse.csr_array
    values: np.ndarray
    runs: np.ndarray
    is_exact: bool

    @property
    def steps(self) -> np.ndarray:
        """`(V,)` rising: the last step that each value covers."""
        return self.weights.indices[self.weights.indptr[1:] - 1]

    @property
    def is_total(self) -> bool:
        return self.weights.nnz > len(self.values)

    def measure(self, outputs: np.ndarray) -> np.ndarray:
        """`(n, V)` from outputs `(n, T, d)`."""
        return outputs[..., self.channel] @ self.weights.T

    def only(self, rows: np.ndarray) -> "Known":
        """With these of its values."""
        return replace(
            self, weights=self.weights[rows], values=self.values[rows], runs=self.runs[:, rows]
        )


def known_values(
    canvas: Canvas, observed: np.ndarray, runs: np.ndarray, is_exact: bool
) -> list[Known]:
    """From the trials `(n, T_o, d_o)`, and the runs `(N, T_o, d_o)` as they would be measured.

    Several trials are other runs than the one to come, so they tell nothing.
    """
    found: dict[int, Known] = {}
    for c, place in enumerate(canvas.places.tolist() if len(observed) == 1 else ()):
        if place < 0 or place in found:
            continue
        weights, is_covered = canvas.reading_of(c)
        rows = np.flatnonzero(is_covered & ~np.isnan(observed[0, :, c]))
        one = Known(place, weights[rows], observed[0, rows, c], runs[:, rows, c], is_exact)
        if len(rows):
            found[place] = one.only(np.unique(one.steps, return_index=True)[1])
    return list(found.values())


def known_before(known: list[Known], canvas: Canvas, since: float) -> list[Known]:
    """The values before that time. A number that is no series may tell of any time."""
    series = [one for one in known if since == np.inf or canvas.is_series[one.channel]]
    earlier = [one.only(np.flatnonzero(canvas.clock[one.steps] < since)) for one in series]
    return [one for one in earlier if len(one.values)]


def exact_values(known: list[Known], shape: tuple[int, ...]) -> np.ndarray:
    """`(T, d)` the values that every draw must have, with NaN elsewhere."""
    values = np.full(shape, np.nan)
    for one in known:
        if one.is_exact and not one.is_total:
            values[one.steps, one.channel] = one.values
    return values
