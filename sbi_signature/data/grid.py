"""Put ragged, gappy and unevenly sampled series on one grid of times."""

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from scipy.sparse import csr_array

from sbi_signature.data.batch import SeriesBatch

# A bridged value is smoother than a real one, so statistics of the noise discount it.
BRIDGED_WEIGHT = 0.05
SPARSE_STEPS, SPARSE_SEGMENTS = 2000, 8  # Beyond both, a sparse product averages faster.


@dataclass(frozen=True)
class GridSeries:
    """Finite values `(N, G, d)`, and how far to trust each.

    The weight is 1 where observed, small where bridged, and 0 outside a series' span.
    """

    values: np.ndarray
    weights: np.ndarray

    @cached_property
    def step_weights(self) -> np.ndarray:
        return self.weights.mean(2)

    def delays(self, lag: int, stride: int = 1) -> tuple[np.ndarray, np.ndarray]:
        """Points (x_t, x_(t - stride), ..., x_(t - lag stride)), and their weights."""
        steps = self.values.shape[1]
        windows = [slice((lag - i) * stride, steps - i * stride) for i in range(lag + 1)]
        points = np.concatenate([self.values[:, window] for window in windows], 2)
        return points, np.min([self.step_weights[:, window] for window in windows], 0)


def choose_grid(series: SeriesBatch) -> np.ndarray:
    """The stamps themselves if the series share them, or else their quantiles."""
    stamps, longest = np.unique(series.times), series.times.shape[1]
    stamps = stamps[~np.isnan(stamps)]
    if len(stamps) <= 2 * longest:
        return stamps
    return np.quantile(stamps, np.linspace(0, 1, longest))


def on_grid(values: np.ndarray, times: np.ndarray, grid: np.ndarray) -> GridSeries:
    """Interpolate scaled values, holding the first and last beyond a series' ends."""
    if times.shape[1] == len(grid) and (times == grid).all() and not np.isnan(values).any():
        return GridSeries(values, np.ones_like(values))
    shape = len(values), len(grid), values.shape[2]
    gridded, weights = np.zeros(shape), np.zeros(shape)
    cell_edges = (grid[1:] + grid[:-1]) / 2
    for row, channel in np.ndindex(shape[0], shape[2]):
        seen = ~np.isnan(values[row, :, channel])
        if seen.any():
            stamps = times[row, seen]
            gridded[row, :, channel] = np.interp(grid, stamps, values[row, seen, channel])
            cells = np.searchsorted(cell_edges, stamps)
            weights[row, cells[0] : cells[-1], channel] = BRIDGED_WEIGHT
            weights[row, cells, channel] = 1.0
    return GridSeries(gridded, weights)


def pool(values: np.ndarray, num_segments: int, power: float = 1.0) -> np.ndarray:
    """Average axis 1 over segments: equal ones, or with `power` > 1 growing ones."""
    steps = values.shape[1]
    if num_segments >= steps and power == 1:
        return values
    matrix = _averaging_matrix(steps, min(num_segments, steps), power)
    if isinstance(matrix, np.ndarray):
        return matrix @ values
    return np.stack([matrix @ one for one in values])


@lru_cache(maxsize=64)
def _averaging_matrix(steps: int, num_segments: int, power: float) -> np.ndarray | csr_array:
    edges, starts = steps * np.linspace(0, 1, num_segments + 1) ** power, np.arange(steps)
    overlap = np.minimum(edges[1:, None], starts + 1) - np.maximum(edges[:-1, None], starts)
    matrix = overlap.clip(0) / np.diff(edges)[:, None]
    is_large = steps > SPARSE_STEPS and num_segments > SPARSE_SEGMENTS
    return csr_array(matrix) if is_large else matrix


def weighted_pool(values: np.ndarray, weights: np.ndarray, num_segments: int) -> np.ndarray:
    """Weighted means `(N, S, d)`. An empty segment takes the mean of the whole series."""
    sums, totals = pool(values * weights, num_segments), pool(weights, num_segments)
    overall = sums.sum(1, keepdims=True) / (totals.sum(1, keepdims=True) + 1e-12)
    return (sums + 1e-6 * overall) / (totals + 1e-6)
