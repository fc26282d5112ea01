"""A series as an autoregression, whose coefficients and noise are smooth in z.

All that it needs of a series is the Gram matrix of (1, is first, past values, present values).
"""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from sbi_signature.likelihoods.basis import SmoothBasis
from sbi_signature.likelihoods.interface import CrossFit, Likelihood, Runs, inner
from sbi_signature.likelihoods.scale import Scale, fit_scale, fit_shape, log_student
from sbi_signature.likelihoods.spaces import MIN_LOG_ADVANTAGE, Space
from sbi_signature.likelihoods.varying import VaryingRegression
from sbi_signature.series.batch import SeriesBatch
from sbi_signature.series.grid import GridSeries, choose_grid, on_grid

MAX_CHANNELS, MAX_PAST_VALUES, MAX_PARAMETERS = 4, 10, 12  # The cost is their product, cubed.
NUM_CURVED = 30  # Features of z.
STRAIGHT = 1e3  # In spreads: a linear space must not bend where steps still count.
EXTREME = 5.0  # In spreads from the median.
MIN_STEPS = 12  # Fewer cannot show a memory that the mean curve would miss.
NUM_PASSES = 4  # Of weighting the runs and choosing the features.


@dataclass(frozen=True)
class LagReader:
    """Maps values through `space` and then `standard`, which centres and scales them.

    `rotation` is triangular: it takes from each column what those before it predict.
    """

    grid: np.ndarray
    space: Space
    standard: Space
    lag: int
    rotation: Tensor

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
            size_before = np.abs(points[..., channels : 2 * channels]).max(2)
            trust = ((weights > 0.99) / (1 + (size_before / EXTREME) ** 4))[..., None]
            columns = np.dstack(
                [trust**0, 0 * trust, points[..., channels:], points[..., :channels]]
            )
            # The first step has no past, so a column of its own gives its mean.
            first = np.zeros_like(columns[:, :1])
            first[..., 1], first[..., -channels:] = 1, part.values[:, self.lag - 1, None]
            trust = np.hstack([part.step_weights[:, :1, None] > 0.99, trust])
            columns = np.hstack([first, columns]) * np.sqrt(trust)
            rotated = torch.from_numpy(columns) @ self.rotation
            grams.append(rotated.mT @ rotated)
            counts.append(torch.from_numpy(trust.sum((1, 2))).double())
        return torch.cat(grams), torch.cat(counts)


@dataclass(frozen=True)
class DynamicLikelihood:
    """For each channel, `coefficients` `(F, g)` map features of z to g regressors' slopes."""

    reader: LagReader
    basis: SmoothBasis
    coefficients: tuple[Tensor, ...]
    scales: tuple[Scale, ...]

    def encode(self, series: SeriesBatch) -> Tensor:
        grams, counts = self.reader(series)
        return torch.cat([counts[:, None], grams.flatten(1)], 1)

    def log_likelihood(self, z: Tensor, codes: Tensor) -> Tensor:
        counts, grams = codes[:, :1], codes[:, 1:].unflatten(1, self.reader.rotation.shape)
        features, terms = self.basis(z), []
        for coefficients, scale in zip(self.coefficients, self.scales, strict=True):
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


def fit_dynamics(runs: Runs) -> CrossFit | None:
    channels = runs.series.values.shape[2]
    too_large = channels > MAX_CHANNELS or runs.z.shape[1] > MAX_PARAMETERS
    if (
        too_large
        or runs.noise_spread is not None
        or (reader := _fit_reader(runs.series)) is None
    ):
        return None
    grams, counts = reader(runs.series)
    basis = SmoothBasis.of(runs.z, NUM_CURVED)
    features, size = basis(torch.from_numpy(runs.z)), grams.shape[1]
    fits = [
        _fit_channel(grams[:, :end, :end], counts, features, basis.groups, runs.folds)
        for end in range(size - channels + 1, size + 1)
    ]
    models: list[Likelihood] = [
        DynamicLikelihood(reader, basis, *zip(*parts, strict=True))
        for parts in zip(*fits, strict=True)
    ]
    return CrossFit(models[0], models[1:])


def _fit_reader(series: SeriesBatch) -> LagReader | None:
    """The longest memory that most steps have, and the scale that predicts best."""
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
    scores = []
    for reader, (grams, counts) in zip(readers, outputs, strict=True):
        moments = grams / counts.clamp(1)[:, None, None]
        factors = torch.linalg.cholesky(moments + 1e-7 * identity)
        errors = factors.diagonal(dim1=1, dim2=2)[:, -channels:].log().mean(1)
        slopes = reader.space.log_slope(values) + reader.standard.log_slope(
            reader.space(values)
        )
        scores.append(float((slopes.nanmean((1, 2)) - errors).nanmedian()))
    best = int(scores[-1] > scores[0] + MIN_LOG_ADVANTAGE)
    grams = outputs[best][0]
    moments = (grams / (grams.diagonal(dim1=1, dim2=2).mean(1) + 1e-9)[:, None, None]).mean(0)
    return replace(
        readers[best], rotation=torch.linalg.cholesky(moments + 1e-8 * identity).inverse().T
    )


def _fit_channel(
    grams: Tensor, counts: Tensor, features: Tensor, groups: np.ndarray, folds: list[np.ndarray]
) -> list[tuple[Tensor, Scale]]:
    """The last column on the others: for all runs, and then without each fold."""
    size, counts = grams.shape[1] - 1, counts.clamp(1)
    regression, everything = (
        VaryingRegression.of(features, groups, size),
        np.ones(len(grams), bool),
    )

    def mean_squares(solution: Tensor) -> Tensor:
        return _squared_errors((features @ solution)[:, None], grams)[:, 0] / counts

    squares = grams[:, size, size] / counts
    for step in range(NUM_PASSES):
        # Each run counts by its own error, so that those that fit badly count little.
        weighted = grams / (squares + 0.02 * squares.median() + 1e-9)[:, None, None]
        equations = weighted[:, :size, :size], weighted[:, size, :size]
        gram, moment = regression.moments(*equations)
        solution, regression = regression.shared_step(gram, moment, step)
        squares = mean_squares(solution)
    solutions = []
    for fold in [~everything, *folds]:
        part = regression.moments(*equations, fold)
        solutions.append(regression.own_solution(gram - part[0], moment - part[1]))
        squares[fold] = mean_squares(solutions[-1])[fold]
    fits = []
    for fold, solution in zip([~everything, *folds], solutions, strict=True):
        scale, held_out = fit_scale(features[~fold], groups, squares[~fold] + 1e-10)
        _, *shape = fit_shape(squares[~fold] * counts[~fold] / held_out, counts[~fold])
        fits.append((solution, scale.adjusted(*shape)))
    return fits
