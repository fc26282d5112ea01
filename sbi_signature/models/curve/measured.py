"""An emulator's curve μ(z) under the noise of the measurement.

    log p(x | z) = log p_noise(x | μ(z), h(z) C) - penalty(z)

C is the covariance of what the emulator misses of runs that it has not seen: its own error, and
any noise of the simulator's. `noise/laws.py` adds it to the noise. Its height h is learnt as a
function of z, or for a deterministic simulator is fixed.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from sbi_signature.data.batch import SeriesBatch
from sbi_signature.models.basis import SmoothBasis
from sbi_signature.models.channel_noise import by_channel
from sbi_signature.models.curve.emulator import Emulator
from sbi_signature.models.curve.spaces import Space
from sbi_signature.models.likelihood import ChannelNoise
from sbi_signature.models.scale import Scale
from sbi_signature.noise.blocks import Choice
from sbi_signature.noise.model import Noise
from sbi_signature.runtime.saving import saved

GAP = -1e300  # Stands for NaN in a code, which must be finite.
VALUES_PER_CHUNK = 380_000  # Keeps the outputs of a long series in the cache.


def error_features(basis: SmoothBasis, z: Tensor, uncertainty: Tensor) -> Tensor:
    return torch.cat([basis(z), (0.1 + uncertainty).log()[..., None]], -1)


@saved("LearntHeight")
@dataclass(frozen=True)
class LearntHeight:
    basis: SmoothBasis
    scale: Scale

    def __call__(self, z: Tensor, uncertainty: Tensor) -> tuple[Tensor, Tensor]:
        return self.scale(error_features(self.basis, z, uncertainty)), 0 * uncertainty


@saved("FixedHeight")
@dataclass(frozen=True)
class FixedHeight:
    """One height for all z, as in the approximation error method (Kaipio and Somersalo, 2007).

    A height that rose with the uncertainty would cut a ridge short where the data fit, and draw
    the posterior away from the runs where they do not. Only beyond `reach`, where the emulator
    knows next to nothing, does each unit of uncertainty cost `price` nats.
    """

    height: float
    reach: float
    price: float

    def __call__(self, z: Tensor, uncertainty: Tensor) -> tuple[Tensor, Tensor]:
        beyond = (uncertainty - self.reach).clamp(0)
        return torch.full_like(uncertainty, self.height), self.price * beyond


@saved("MeasuredCurve")
@dataclass(frozen=True)
class MeasuredCurve:
    """The emulator gives a flattened series in `space`.

    Attributes:
        shares_sizes: Whether trials have one unknown size of noise. In fits that were saved in
            format 3, each has its own.
    """

    emulator: Emulator
    space: Space
    noise: Noise
    height: Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]
    shares_sizes: bool = False

    def outputs(self, z: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """μ, h and the penalty."""
        mean, uncertainty = self.emulator(z)
        return self.space.inverse(mean), *self.height(z, uncertainty)

    def encode(self, series: SeriesBatch) -> Tensor:
        return self.noise.encode(series).nan_to_num(GAP)

    def log_likelihood(self, z: Tensor, codes: Tensor) -> Tensor:
        codes = codes.masked_fill(codes == GAP, torch.nan)
        terms = [
            self.noise.log_likelihood(codes, mean, height) - penalty
            for mean, height, penalty in self._outputs_in_chunks(z)
        ]
        return torch.cat(terms, 1)

    def log_likelihood_of_trials(self, z: Tensor, codes: Tensor) -> Tensor:
        """`(n, m)`, which adds up to the joint likelihood of the n trials."""
        if not self.shares_sizes or self.noise.is_known:
            return self.log_likelihood(z, codes)
        codes = codes.masked_fill(codes == GAP, torch.nan)
        terms = [
            self.noise.log_likelihood_of_trials(codes, mean[0], height[0]) / len(codes)
            - penalty
            for mean, height, penalty in self._outputs_in_chunks(z)
        ]
        return torch.cat(terms, 1).expand(len(codes), -1)

    def _outputs_in_chunks(self, z: Tensor) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
        """Of z `(n, m, P)`, along m."""
        size = max(VALUES_PER_CHUNK // len(self.emulator.offset), 1)
        return map(self.outputs, z.split(size, 1))

    def draw_noise(self, x_o: SeriesBatch, z: Tensor, rng: np.random.Generator) -> list[Choice]:
        """Each block's unknowns at each z `(m, P)`, from their posterior."""
        mean, height, _ = self.outputs(z)
        return self.noise.draw_posterior(self.noise.encode(x_o), mean, height, rng)

    def noise_of(
        self, x_o: SeriesBatch, z: Tensor, rng: np.random.Generator
    ) -> dict[int, ChannelNoise]:
        mean, height, _ = self.outputs(z)
        choices = self.noise.draw_posterior(self.noise.encode(x_o), mean, height, rng)
        return by_channel(self.noise, mean, choices, x_o.times[0], rng)
