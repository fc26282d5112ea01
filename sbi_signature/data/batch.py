"""The one form in which checked series travel through the package."""

from dataclasses import dataclass
from typing import Any

import numpy as np


@dataclass(frozen=True)
class SeriesBatch:
    """Values `(N, T, d)` at times `(N, T)`.

    A value that was not observed is NaN. Times are NaN only past a series' end.
    """

    values: np.ndarray
    times: np.ndarray

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, rows: Any) -> "SeriesBatch":
        return SeriesBatch(self.values[rows], self.times[rows])

    @property
    def lengths(self) -> np.ndarray:
        return np.isfinite(self.times).sum(1)

    @property
    def gaps(self) -> np.ndarray:
        """Where a value is missing before its series' end, `(N, T, d)`."""
        return np.isnan(self.values) & np.isfinite(self.times)[..., None]

    def interpolated(self) -> np.ndarray:
        """Values with gaps bridged linearly. A channel never observed stays NaN."""
        values = self.values.astype(np.float64)
        gaps = self.gaps
        for row, channel in np.argwhere(gaps.any(1)):
            column, times = values[row, :, channel], self.times[row]
            seen, wanted = np.isfinite(column), gaps[row, :, channel]
            if seen.any():
                column[wanted] = np.interp(times[wanted], times[seen], column[seen])
        return values
