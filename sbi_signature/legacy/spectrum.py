"""The likelihood of a spectrum in formats 2 and 3: Whittle's, for a short filter."""

from dataclasses import dataclass

import numpy as np
import torch
from scipy.fft import dst
from torch import Tensor

from sbi_signature.data.batch import SeriesBatch
from sbi_signature.data.grid import on_grid, pool
from sbi_signature.models.basis import SmoothBasis
from sbi_signature.models.curve.spaces import Space
from sbi_signature.models.likelihood import inner
from sbi_signature.runtime.saving import saved

MAX_BANDS = 100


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
