"""All that an autoregression needs of a series.

That is the Gram matrix of (1, is first, past values, bends of the last, present values).
"""

from dataclasses import dataclass, replace

import numpy as np
import torch
from scipy.spatial.distance import cdist
from torch import Tensor

from sbi_signature.data.batch import SeriesBatch
from sbi_signature.data.grid import GridSeries, choose_grid, on_grid
from sbi_signature.models.curve.spaces import MIN_LOG_ADVANTAGE, Space
from sbi_signature.runtime import linalg
from sbi_signature.runtime.saving import saved

MAX_PAST_VALUES = 10  # A fit's cost is their number, cubed.
STRAIGHT = 1e3  # In spreads: a linear space must not bend where steps still count.
EXTREME = 5.0  # In spreads from the median.
ROUNDING = 1.0  # In spreads, of the bend at each knot.
MIN_BEND_ADVANTAGE = -0.01  # Nats per step. Needless lags fit more noise than needless bends.
MIN_STEPS = 12  # Fewer cannot show a memory that the mean curve would miss.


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


def fit_lag_reader(series: SeriesBatch, may_bend: bool) -> LagReader | None:
    """The longest memory that most steps have, and the scale and terms that predict best."""
    series, channels = series[:150], series.values.shape[2]
    grid, values = choose_grid(series), torch.from_numpy(series.values).double()
    spaces = [Space.linear(values.numpy(), STRAIGHT)]
    if np.nanmin(series.values) > 0:
        spaces.append(Space.logarithmic(values.numpy()))
    standards = [Space.linear(space(values).numpy(), STRAIGHT) for space in spaces]
    for lag in (min(MAX_PAST_VALUES // channels, max(len(grid) // 5, 1)), 1):
        identity = torch.eye(2 + channels * (lag + 1), dtype=torch.float64)
        readers = [
            LagReader(grid, *pair, lag, identity)
            for pair in zip(spaces, standards, strict=True)
        ]
        outputs = [reader(series) for reader in readers]
        if outputs[0][1].median() >= max(
            MIN_STEPS, (lag > 1) * 0.7 * np.median(series.lengths)
        ):
            break
    else:
        return None
    scores = [
        _score(reader, values, *output) for reader, output in zip(readers, outputs, strict=True)
    ]
    best = int(scores[-1].nanmedian() > scores[0].nanmedian() + MIN_LOG_ADVANTAGE)
    reader, grams = readers[best], outputs[best][0]
    if may_bend and (bent := _with_knots(reader, values)) is not None:
        output = bent(series)
        advantage = (_score(bent, values, *output) - scores[best]).nanmedian()
        if advantage > MIN_BEND_ADVANTAGE:
            reader, grams = bent, output[0]
    moments = (grams / (grams.diagonal(dim1=1, dim2=2).mean(1) + 1e-9)[:, None, None]).mean(0)
    return replace(
        reader, rotation=linalg.inverse(linalg.cholesky(moments + 1e-8 * identity)).T
    )


def _score(reader: LagReader, values: Tensor, grams: Tensor, counts: Tensor) -> Tensor:
    """Each run's log density per value, under its own best regression."""
    moments = grams / counts.clamp(1)[:, None, None]
    factors = linalg.cholesky(moments + 1e-7 * torch.eye(grams.shape[1]))
    errors = factors.diagonal(dim1=1, dim2=2)[:, -values.shape[2] :].log().mean(1)
    slopes = reader.space.log_slope(values) + reader.standard.log_slope(reader.space(values))
    return slopes.nanmean((1, 2)) - errors


def _with_knots(reader: LagReader, values: Tensor) -> LagReader | None:
    """As many regressors, with bends in place of the longer lags."""
    channels = values.shape[2]
    lag = max(2 // channels, 1)
    count = (reader.lag - lag) * channels
    points = reader.standard(reader.space(values)).flatten(0, 1).numpy()
    points = points[(np.abs(points) < EXTREME).all(1)]
    points = np.unique(points[:: len(points) // 2000 + 1], axis=0)
    if count < 3 or len(points) < 3 * count:
        return None
    # Each knot is the point farthest from those before it.
    knots = points[[np.square(points).sum(1).argmin()]]
    for _ in range(count - 1):
        knots = np.vstack([knots, points[cdist(points, knots).min(1).argmax()]])
    return replace(reader, lag=lag, knots=knots)
