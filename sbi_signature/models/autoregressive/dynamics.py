"""A series as an autoregression, whose coefficients and noise are smooth in z.

    x_t = (a(z) + δ)' (1, past values, bends of the last) + σ(z) e_t

`lags.py` reads the regressors, `slack.py` integrates out δ, and `scale.py` gives σ.
"""

from dataclasses import dataclass
from itertools import cycle

import numpy as np
import torch
from torch import Tensor

from sbi_signature.data.batch import SeriesBatch
from sbi_signature.models.autoregressive.lags import LagReader, fit_lag_reader
from sbi_signature.models.autoregressive.slack import fit_slack, loosened
from sbi_signature.models.autoregressive.varying import VaryingRegression
from sbi_signature.models.basis import SmoothBasis
from sbi_signature.models.likelihood import (
    CrossFit,
    Kind,
    Likelihood,
    Runs,
    Unsuited,
    inner,
)
from sbi_signature.models.scale import Scale, fit_scale, fit_shape, log_student
from sbi_signature.runtime.saving import saved

MAX_CHANNELS, MAX_PARAMETERS = 4, 12  # The cost grows with the cube of each.
NUM_CURVED = 30  # Features of z.
NUM_PASSES = 4  # Of weighting the runs and choosing the features.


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


def fit_dynamics(runs: Runs, may_bend: bool = True) -> CrossFit | Unsuited:
    channels = runs.series.values.shape[2]
    if channels > MAX_CHANNELS or runs.z.shape[1] > MAX_PARAMETERS:
        return Unsuited(
            f"there are over {MAX_CHANNELS} channels or {MAX_PARAMETERS} parameters"
        )
    if runs.noise is not None and not runs.noise.is_known:
        return Unsuited("the noise is unknown")
    if (reader := fit_lag_reader(runs.series, may_bend)) is None:
        return Unsuited("too few steps follow each other")
    (grams, counts), z, folds = reader(runs.series), runs.z, runs.folds
    if (far := runs.far_within_reach()) is not None:
        grams, counts = map(torch.cat, zip((grams, counts), reader(far.series), strict=True))
        z, folds = np.vstack([z, far.z]), [np.pad(fold, (0, len(far.z))) for fold in folds]
    basis = SmoothBasis.of(z, NUM_CURVED)
    features, size = basis(torch.from_numpy(z)), grams.shape[1]
    fits = [
        _fit_channel(grams[:, :end, :end], counts, features, basis.groups, folds)
        for end in range(size - channels + 1, size + 1)
    ]
    models: list[Likelihood] = [
        DynamicLikelihood(reader, basis, *zip(*parts, strict=True))
        for parts in zip(*fits, strict=True)
    ]
    return CrossFit(models[0], models[1:])


def _fit_channel(
    grams: Tensor, counts: Tensor, features: Tensor, groups: np.ndarray, folds: list[np.ndarray]
) -> list[tuple[Tensor, Scale, Tensor]]:
    """The last column on the others: for all runs, and then without each fold.

    The far runs are in no fold. They teach the coefficients and the scale, not the slack.
    """
    size, counts = grams.shape[1] - 1, counts.clamp(1)
    regression = VaryingRegression.of(features, groups, size)
    near = np.any(folds, 0)
    folds = [np.zeros_like(near), *folds]

    def mean_squares(slopes: Tensor, grams: Tensor) -> Tensor:
        return _squared_errors(slopes[:, None], grams)[:, 0] / counts

    loose, squares = grams, grams[:, size, size] / counts
    for step in range(NUM_PASSES):
        # Each run counts by its own error, so that those that fit badly count little.
        weighted = loose / (squares + 0.02 * squares.median() + 1e-9)[:, None, None]
        equations = weighted[:, :size, :size], weighted[:, size, :size]
        gram, moment = regression.moments(*equations)
        solution, regression = regression.shared_step(gram, moment, step)
        slopes = features @ solution
        if 0 < step < NUM_PASSES - 1:  # The first solution is too rough to show the slack.
            loose = loosened(grams, counts, fit_slack(grams, counts, slopes))
        squares = mean_squares(slopes, loose)
    solutions = []
    for fold in folds:
        part = regression.moments(*equations, fold)
        solutions.append(regression.own_solution(gram - part[0], moment - part[1]))
        slopes[fold] = features[fold] @ solutions[-1]
    slack = fit_slack(grams[near], counts[near], slopes[near])
    squares, fits = mean_squares(slopes, loosened(grams, counts, slack)), []
    for fold, solution in zip(folds, solutions, strict=True):
        scale, held_out = fit_scale(features[~fold], groups, squares[~fold] + 1e-10)
        distances = (squares[~fold] * counts[~fold] / held_out)[near[~fold]]
        _, *shape = fit_shape(distances, counts[near & ~fold])
        fits.append((solution, scale.adjusted(*shape), slack))
    return fits


KIND = Kind("dynamics", "an autoregression", fit_dynamics)
