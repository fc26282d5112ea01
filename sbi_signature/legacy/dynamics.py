"""The likelihood of dynamics in formats 2 and 3: an autoregression that is smooth in z."""

from dataclasses import dataclass
from itertools import cycle

import numpy as np
import torch
from torch import Tensor

from sbi_signature.data.batch import SeriesBatch
from sbi_signature.data.grid import GridSeries, on_grid
from sbi_signature.models.basis import SmoothBasis
from sbi_signature.models.curve.spaces import Space
from sbi_signature.models.likelihood import inner
from sbi_signature.models.scale import Scale, log_student
from sbi_signature.runtime import linalg
from sbi_signature.runtime.saving import saved

EXTREME = 5.0  # In spreads from the median.
ROUNDING = 1.0  # In spreads, of the bend at each knot.
MIN_SPARE_STEPS = 3  # Beyond the regressors, to show s².


@saved("LagReader")
@dataclass(frozen=True)
class LagReader:
    """Maps values through `space` and then `standard`, which centres and scales them.

    `rotation` is triangular: it takes from each column what those before it predict.
    With `knots` `(K, d)`, the last values also enter through their smoothed distance to each.
    """

    grid: np.ndarray
    space: Space
    standard: Space
    lag: int
    rotation: Tensor
    knots: np.ndarray | None = None

    def __call__(self, series: SeriesBatch) -> tuple[Tensor, Tensor]:
        """Gram matrices `(n, G, G)`, and the steps behind each."""
        values = self.standard(self.space(torch.from_numpy(series.values).double())).numpy()
        gridded = on_grid(values, series.times, self.grid)
        # The median stands in for the past that the first steps lack.
        padding = ((0, 0), (self.lag - 1, 0), (0, 0))
        padded = GridSeries(
            np.pad(gridded.values, padding), np.pad(gridded.weights, padding, "edge")
        )
        channels, grams, counts = values.shape[2], [], []
        size = max(200_000 // len(self.grid), 1)
        for row in range(0, len(values), size):
            part = GridSeries(padded.values[row : row + size], padded.weights[row : row + size])
            points, weights = part.delays(self.lag)
            # No smooth coefficient is exact enough for a step that follows an extreme one.
            last, past = points[..., channels : 2 * channels], [points[..., channels:]]
            trust = ((weights > 0.99) / (1 + (np.abs(last).max(2) / EXTREME) ** 4))[..., None]
            if self.knots is not None:
                past.append(
                    np.sqrt(np.square(last[:, :, None] - self.knots).sum(3) + ROUNDING**2)
                )
            columns = np.dstack([trust**0, 0 * trust, *past, points[..., :channels]])
            # The first step has no past, so a column of its own gives its mean.
            first = np.zeros_like(columns[:, :1])
            first[..., 1], first[..., -channels:] = 1, part.values[:, self.lag - 1, None]
            trust = np.hstack([part.step_weights[:, :1, None] > 0.99, trust])
            columns = np.hstack([first, columns]) * np.sqrt(trust)
            rotated = torch.from_numpy(columns) @ self.rotation
            grams.append(rotated.mT @ rotated)
            counts.append(torch.from_numpy(trust.sum((1, 2))).double())
        return torch.cat(grams), torch.cat(counts)


@saved("DynamicLikelihood")
@dataclass(frozen=True)
class DynamicLikelihood:
    """For each channel, `coefficients` `(F, g)` map features of z to g regressors' slopes.

    A code holds a Gram matrix for each channel's `slack`. Fits of format 2 have none of that,
    and one matrix for all channels.
    """

    reader: LagReader
    basis: SmoothBasis
    coefficients: tuple[Tensor, ...]
    scales: tuple[Scale, ...]
    slack: tuple[Tensor, ...] = ()

    def encode(self, series: SeriesBatch) -> Tensor:
        grams, counts = self.reader(series)
        tables = [loosened(grams, counts, slack) for slack in self.slack] or [grams]
        return torch.cat([counts[:, None], *(table.flatten(1) for table in tables)], 1)

    def log_likelihood(self, z: Tensor, codes: Tensor) -> Tensor:
        counts = codes[:, :1]
        tables = codes[:, 1:].unflatten(1, (-1, *self.reader.rotation.shape))
        features, terms = self.basis(z), []
        for coefficients, scale, grams in zip(
            self.coefficients, self.scales, cycle(tables.unbind(1))
        ):
            variance = scale(features)
            distance = _squared_errors(features @ coefficients, grams) / variance
            terms.append(
                log_student(distance, counts, scale.degrees) - counts / 2 * variance.log()
            )
        return torch.stack(terms).sum(0)


def _squared_errors(slopes: Tensor, grams: Tensor) -> Tensor:
    """Of predicting column g from those before, for slopes `(n or 1, m, g)`: `(n, m)`."""
    filters = torch.cat([slopes, -torch.ones_like(slopes[..., :1])], -1)
    grams = grams[:, : filters.shape[-1], : filters.shape[-1]]
    if len(filters) == len(grams):
        return (filters @ grams * filters).sum(-1).clamp(0)
    return inner(
        grams.flatten(1), (filters[..., None] * filters[..., None, :]).flatten(-2)
    ).clamp(0)


def loosened(grams: Tensor, counts: Tensor, slack: Tensor) -> Tensor:
    """The Gram matrices with δ integrated out."""
    size = len(slack)
    roots = (slack / _own_variance(grams, counts, size)[:, None]).sqrt()
    side = roots[:, :, None] * grams[:, :size]
    system = side[:, :, :size] * roots[:, None] + torch.eye(size)
    return grams - side.mT @ linalg.solve(system, side)


def _own_variance(grams: Tensor, counts: Tensor, size: int) -> Tensor:
    """s². A series that is too short to show it borrows the mean square of y."""
    grams = grams[:, : size + 1, : size + 1]
    jitter = 1e-9 * (1 + grams.amax((1, 2), keepdim=True)) * torch.eye(size + 1)
    left = linalg.cholesky(grams + jitter)[:, -1, -1].square()
    lacking = (size + MIN_SPARE_STEPS - counts).clamp(0)
    return (left + lacking * grams[:, -1, -1] / counts.clamp(1)) / (counts - size + lacking)
