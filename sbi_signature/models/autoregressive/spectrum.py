"""Stationary noise by its spectrum: Whittle's likelihood of a short filter, smooth in z.

An autoregression draws a spectrum's peaks with a few lags, but needs very many for its
troughs. A filter of white noise draws the troughs, and they are where z shows best.
"""

from dataclasses import dataclass, replace

import numpy as np
import torch
from scipy.fft import dst
from torch import Tensor

from sbi_signature.data.batch import SeriesBatch
from sbi_signature.data.grid import choose_grid, on_grid, pool
from sbi_signature.models.autoregressive.varying import VaryingRegression
from sbi_signature.models.basis import SmoothBasis
from sbi_signature.models.curve.spaces import Space
from sbi_signature.models.likelihood import (
    CrossFit,
    Kind,
    Likelihood,
    Runs,
    Unsuited,
    inner,
)
from sbi_signature.runtime.saving import saved

NUM_TAPS, NUM_CURVED, MAX_BANDS = 5, 18, 100  # Longer memories are the autoregression's.
MAX_CHANNELS, MAX_PARAMETERS, MIN_STEPS = 4, 6, 20  # They bound the cost.
MAX_MEMORY = 0.7  # The typical lag-1 correlation, beyond which no short filter fits.
LEAKAGE = 0.4  # Over the steps: the share of power that a finite series spills into a trough.
NUM_STEPS, NUM_FOLD_STEPS = 10, 2  # Of Fisher scoring, from white noise and from near the end.


@saved("SpectrumLikelihood")
@dataclass(frozen=True)
class SpectrumLikelihood:
    """For each channel, `filters` `(F, taps)` map features of z to the filter's taps.

    Attributes:
        grid: The steps that vary between runs.
        responses: `(bands, taps, taps)`. A band's power is this form of the taps.
    """

    grid: np.ndarray
    space: Space
    responses: Tensor
    basis: SmoothBasis
    filters: tuple[Tensor, ...]

    def values(self, series: SeriesBatch) -> np.ndarray:
        return on_grid(
            self.space(torch.from_numpy(series.values).double()).numpy(),
            series.times,
            self.grid,
        ).values

    def encode(self, series: SeriesBatch) -> Tensor:
        """Each channel's power in the bands of a sine transform."""
        power = pool(dst(self.values(series), 1, axis=1, norm="ortho") ** 2, MAX_BANDS)
        return torch.from_numpy(power).mT.flatten(1)

    def log_likelihood(self, z: Tensor, codes: Tensor) -> Tensor:
        features = self.basis(z)
        power = torch.cat([self.power(features @ weights) for weights in self.filters], -1)
        return (inner(codes, 1 / power) + power.log().sum(-1)) * (-self.band_size / 2)

    def power(self, taps: Tensor) -> Tensor:
        return (taps[..., None] * taps[..., None, :]).flatten(-2) @ self.responses.flatten(
            1
        ).T + 1e-6

    @property
    def band_size(self) -> float:
        return len(self.grid) / len(self.responses)


def fit_spectrum(runs: Runs) -> CrossFit | Unsuited:
    series, few = runs.series, runs.series[:100]
    if series.values.shape[2] > MAX_CHANNELS or runs.z.shape[1] > MAX_PARAMETERS:
        return Unsuited(
            f"there are over {MAX_CHANNELS} channels or {MAX_PARAMETERS} parameters"
        )
    if runs.noise is not None and not runs.noise.is_known:
        return Unsuited("the noise is unknown")
    basis, grid = SmoothBasis.of(runs.z, NUM_CURVED), choose_grid(series)
    model = SpectrumLikelihood(
        grid, Space.linear(few.values.astype(float)), torch.zeros(0), basis, ()
    )
    values = model.values(few)
    grid = grid[np.ptp(values, axis=0).any(1)]
    memory = (values[:, 1:] * values[:, :-1]).sum((1, 2)) / (
        np.square(values).sum((1, 2)) + 1e-30
    )
    if len(grid) < MIN_STEPS or np.median(np.abs(memory)) > MAX_MEMORY:
        return Unsuited("the series are too short, or too smooth for a short filter")
    lags = np.subtract.outer(*[np.arange(NUM_TAPS)] * 2).ravel()
    waves = np.cos(np.pi * np.arange(1, len(grid) + 1)[:, None] / (len(grid) + 1) * lags)
    responses = pool((waves + LEAKAGE / len(grid) * (lags == 0))[None], MAX_BANDS)[0]
    model = replace(
        model, grid=grid, responses=torch.tensor(responses).view(-1, NUM_TAPS, NUM_TAPS)
    )
    features = basis(torch.from_numpy(runs.z))
    fits = [
        _fit_channel(model, power, features, runs)
        for power in model.encode(series).split(len(responses), 1)
    ]
    models: list[Likelihood] = [
        replace(model, filters=filters) for filters in zip(*fits, strict=True)
    ]
    return CrossFit(models[0], models[1:])


def _fit_channel(
    model: SpectrumLikelihood, observed: Tensor, features: Tensor, runs: Runs
) -> list[Tensor]:
    """For all runs, and then without each fold."""
    regression = VaryingRegression.of(features, model.basis.groups, NUM_TAPS)

    def equations(taps: Tensor) -> tuple[Tensor, Tensor]:
        power = model.power(taps)
        slopes = 2 * torch.einsum("bjk,nk->nbj", model.responses, taps) / power[..., None]
        # Where the power is far above the model's, a plain step would overshoot.
        ratios = observed / power
        trust = (ratios / 4).clamp(1)[..., None] * model.band_size / 2
        grams = (slopes * trust).mT @ slopes
        scores = ((ratios - 1)[..., None] * slopes).sum(1) * model.band_size / 2
        return grams, (grams @ taps[..., None])[..., 0] + scores

    taps = torch.nn.functional.pad(
        observed.mean(1, keepdim=True).sqrt() + 0.01, (0, NUM_TAPS - 1)
    )
    for step in range(NUM_STEPS):
        solution, updated = regression.shared_step(*regression.moments(*equations(taps)), step)
        taps = taps.lerp(features @ solution, 0.7)
        regression = updated if step > 2 else regression
    solutions = []
    for rows in [np.ones(len(taps), bool), *(~fold for fold in runs.folds)]:
        own = taps
        for _ in range(NUM_FOLD_STEPS):
            solution = regression.own_solution(*regression.moments(*equations(own), rows))
            own = own.lerp(features @ solution, 0.7)
        solutions.append(solution)
    return solutions


KIND = Kind("spectrum", "the spectrum of its noise", fit_spectrum)
