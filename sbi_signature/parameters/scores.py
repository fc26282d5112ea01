"""Map theta to a space that suits its prior, differentiably."""

from dataclasses import dataclass

import numpy as np
import torch
from scipy import stats
from torch import Tensor

TINY = 1e-38  # About the smallest normal float32.


@dataclass(frozen=True)
class NormalScores:
    """Standardises theta or log theta if that is near enough to normal or uniform.

    Any other marginal is mapped to a normal one, linearly between `knots`.

    Attributes:
        logged: The columns whose logarithm is taken first.
        knots: For each warped column, as a string, its `(2, K)` values and scores.
    """

    logged: tuple[int, ...]
    mean: Tensor
    sd: Tensor
    knots: dict[str, Tensor]

    @classmethod
    def of(cls, draws: np.ndarray) -> "NormalScores":
        logged, knots, draws = [], {}, draws.copy()
        reach = stats.norm.isf(min(7 / len(draws), 0.1))
        levels = np.linspace(-reach, reach, int(np.clip(len(draws) // 30, 5, 25)))
        for index, column in enumerate(draws.T):
            if column.min() >= 0 and stats.skew(column) > 0.4:
                logarithm = np.log(column.clip(TINY))
                if not _is_plain(column) or abs(stats.skew(logarithm)) < 0.2:
                    logged.append(index)
                    column[:] = logarithm
            if not _is_plain(column):
                values = np.quantile(column, stats.norm.cdf(levels))
                values, first = np.unique((values - column.mean()) / column.std(), True)
                if len(values) > 1:
                    knots[str(index)] = torch.tensor(np.stack([values, levels[first]]))
        return cls(
            tuple(logged),
            torch.tensor(draws.mean(0)),
            torch.tensor(draws.std(0)),
            knots,
        )

    def __call__(self, theta: Tensor) -> Tensor:
        theta = theta.double()
        if self.logged:
            theta = theta.clone()
            theta[..., self.logged] = theta[..., self.logged].clamp(TINY).log()
        z = (theta - self.mean) / self.sd
        for index, (values, scores) in self.knots.items():
            column = z[..., int(index)].clone(memory_format=torch.contiguous_format)
            piece = torch.searchsorted(values[1:-1], column.detach())
            slopes = scores.diff() / values.diff()
            z[..., int(index)] = scores[piece] + slopes[piece] * (column - values[piece])
        return z

    def of_array(self, theta: np.ndarray) -> np.ndarray:
        return self(torch.from_numpy(theta)).numpy()


def _is_plain(column: np.ndarray) -> bool:
    """Close to symmetric, light-tailed and without a hole, allowing for sampling error."""
    error, levels = 1 / np.sqrt(len(column)), np.linspace(0.1, 0.9, 17)
    gaps = np.quantile(stats.zscore(column), levels) - stats.norm.ppf(levels)
    return bool(
        abs(stats.skew(column)) < 0.7 + 2 * error
        and stats.kurtosis(column) < 0.5 + 8 * error
        and np.abs(gaps).max() < 0.35 + 2 * error
    )
