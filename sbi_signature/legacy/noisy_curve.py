r"""The likelihood of format 2 for a mean curve in noise of unknown size and shape.

A channel's errors have the covariance u h(z) (C + κ S). C is the simulator's own noise
and the emulator's error, h its size, u a random factor, and S one of the shapes. In the
axes that diagonalise C and S, a whole grid of κ costs one product. Noise that scales
with the signal is the same on the logarithmic scale.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.signal
import torch
from torch import Tensor

from sbi_signature.data.batch import SeriesBatch
from sbi_signature.models.curve.likelihood import MeanCurve
from sbi_signature.models.curve.spaces import Space
from sbi_signature.models.likelihood import (
    ChannelNoise,
)
from sbi_signature.models.scale import Scale, log_student
from sbi_signature.runtime.saving import saved

PAIRS_PER_CALL = 2000  # Keeps the tables of one call in the cache.
DRIFT_SIZES = np.array([1.0, 1.0, 0.6, 0.3, 0.1])  # Of the slowest cosines, from a constant up.


class NoiseShape(NamedTuple):
    """Unit-variance noise: an autoregression with `memory`, and a share of slow `drift`."""

    memory: float
    drift: float
    prior: float

    def sample(self, length: int, rng: np.random.Generator) -> np.ndarray:
        shocks = rng.normal(size=length)
        shocks[1:] *= np.sqrt(1 - self.memory**2)
        quick = scipy.signal.lfilter([1], [1, -self.memory], shocks)
        slow = _cosines(length) @ rng.normal(size=len(DRIFT_SIZES))
        return np.sqrt(1 - self.drift) * quick + np.sqrt(self.drift) * slow


SHAPES = (
    NoiseShape(0.0, 0.0, 0.25),
    NoiseShape(0.5, 0.0, 0.1),
    NoiseShape(0.8, 0.0, 0.1),
    NoiseShape(0.95, 0.0, 0.07),
    NoiseShape(0.0, 0.5, 0.18),
    NoiseShape(0.0, 0.9, 0.22),
    NoiseShape(0.0, 0.993, 0.08),
)


def _cosines(length: int) -> np.ndarray:
    waves = (
        np.cos(np.pi * np.linspace(0, 1, length)[:, None] * np.arange(len(DRIFT_SIZES)))
        * DRIFT_SIZES
    )
    return waves / np.sqrt(np.square(waves).sum(1).mean())


@saved("NoisyErrors")
@dataclass(frozen=True)
class NoisyErrors:
    """One channel's errors in one space, for every shape and every κ.

    Attributes:
        axes: `(T, shapes × T)`.
        precisions: `(shapes, T, K)` along those axes.
        log_heights: `(shapes, K)` the normalising constants and the shapes' prior.
        log_range: Of the noise's variance.
    """

    axes: Tensor
    precisions: Tensor
    log_heights: Tensor
    log_ratios: Tensor
    log_range: tuple[float, float]
    scale: Scale

    def log_terms(self, residuals: Tensor, features: Tensor) -> Tensor:
        """The joint log density of each shape and κ: `(n, m, shapes, K)`."""
        size, log_size = len(self.axes), self.scale(features).log()[..., None].float()
        white = (
            (residuals / self.scale(features).sqrt()[..., None]).clamp(-1e9, 1e9).flatten(0, 1)
        )
        squares = (white.float() @ self.axes).square().view(len(white), -1, size)
        distance = (squares.transpose(0, 1) @ self.precisions).transpose(0, 1)
        log_variance, (low, high) = log_size + self.log_ratios, self.log_range
        # Each κ stands for a band of variances, of which this much lies within the range.
        inside = sum(
            torch.nn.functional.logsigmoid(3 * gap)
            for gap in (log_variance - low, high - log_variance)
        )
        kernel = log_student(distance, size, self.scale.degrees) + self.log_heights
        return (
            kernel.unflatten(0, residuals.shape[:2])
            + (inside - size / 2 * log_size)[..., None, :]
        )


@saved("NoisyCurveLikelihood")
@dataclass(frozen=True)
class NoisyCurveLikelihood:
    """`errors` holds, for each channel, those of each of `spaces`: linear, then log."""

    curve: MeanCurve
    spaces: tuple[Space, ...]
    errors: tuple[tuple[NoisyErrors, ...], ...]

    def encode(self, series: SeriesBatch) -> Tensor:
        return self.curve.reader(series).flatten(1)

    def log_likelihood(self, z: Tensor, codes: Tensor) -> Tensor:
        size, outputs = max(PAIRS_PER_CALL // len(codes), 1), []
        for part in z.split(size, 1):
            channels = [terms.flatten(2) for terms in self._log_terms(part, codes)]
            tops = [terms.detach().amax(2, keepdim=True) for terms in channels]
            sums = [
                (t - top).clamp(-30).exp().sum(2).log() + top[..., 0]
                for t, top in zip(channels, tops, strict=True)
            ]
            outputs.append(torch.stack(sums).sum(0))
        return torch.cat(outputs, 1).double()

    def _log_terms(self, z: Tensor, codes: Tensor) -> list[Tensor]:
        """For each channel `(n, m, spaces × shapes, K)`."""
        mean, _, features = self.curve(z)
        mean = self.curve.space.inverse(mean)
        observed = codes.view(len(codes), 1, *mean.shape[2:])
        mapped = [
            (space(observed) - space(mean), space.log_slope(observed)) for space in self.spaces
        ]
        channels = []
        for (c, steps), errors in zip(self.curve.reader.channels, self.errors, strict=True):
            terms = [
                each.log_terms(residuals[..., steps, c], features)
                + slopes[..., steps, c].sum(-1)[..., None, None].float()
                for each, (residuals, slopes) in zip(errors, mapped, strict=True)
            ]
            channels.append(torch.cat(terms, 2))
        return channels

    def noise_of(
        self, x_o: SeriesBatch, z: Tensor, rng: np.random.Generator
    ) -> dict[int, ChannelNoise]:
        # The noise is laid on the fitted curve, which is read at the observation's times.
        curve = self.curve.space.inverse(self.curve(z)[0].mean(0)).numpy()
        reader = self.curve.reader
        times, report = reader.blocks(reader.grid[None, :, None])[0, :, 0], {}
        signal = torch.zeros(x_o.values.shape[1:], dtype=torch.float64)
        for c, steps in reader.channels:
            signal[:, c] = torch.from_numpy(
                np.interp(x_o.times[0], times[steps], curve[steps, c])
            )
        for c, draws in self._sample_noise(z, self.encode(x_o[:1])[0], rng):
            errors, sd = [], []
            for index, shape, size in draws:
                space = self.spaces[int(index)]
                shocks = torch.from_numpy(size * SHAPES[int(shape)].sample(len(signal), rng))
                errors.append(
                    (space.inverse(space(signal) + shocks[:, None]) - signal)[:, c].numpy()
                )
                sd.append(
                    size * float((-2 * space.log_slope(signal)[:, c]).exp().mean().sqrt())
                )
            traits = ("proportional to the signal", "correlated in time")
            shares = zip(traits, (draws[:, :2] > 0).mean(0), strict=True)
            form = " and ".join(f"{one} (probability {p:.2f})" for one, p in shares if p > 0.8)
            report[c] = ChannelNoise({"sd": np.array(sd)}, np.stack(errors), form)
        return report

    def _sample_noise(
        self, z: Tensor, code: Tensor, rng: np.random.Generator
    ) -> list[tuple[int, np.ndarray]]:
        """For each channel, one posterior draw of the noise at each z `(m, P)`.

        Its columns `(m, 3)` are the index of the space, that of the shape, and the
        standard deviation of a single step in that space.
        """
        features, draws = self.curve(z)[2], []
        channels = zip(
            self.curve.reader.channels,
            self.errors,
            self._log_terms(z[None], code[None]),
            strict=True,
        )
        mean = self.curve.space.inverse(self.curve(z)[0])
        for (c, steps), errors, terms in channels:
            picks = (
                terms[0].flatten(1).numpy() + rng.gumbel(size=(len(z), terms[0, 0].numel()))
            ).argmax(1)
            rows = []
            for row, (space, shape, ratio) in enumerate(
                zip(
                    *np.unravel_index(picks, (len(errors), len(SHAPES), terms.shape[-1])),
                    strict=True,
                )
            ):
                each, size = errors[space], len(steps)
                residuals = (
                    self.spaces[space](code.view(mean.shape[1:]))
                    - self.spaces[space](mean[row])
                )[steps, c]
                along = (residuals.float() @ each.axes).view(-1, size)[shape]
                distance = float(along.square() @ each.precisions[shape, :, ratio])
                degrees = each.scale.degrees
                variance = (
                    distance + degrees * float(each.scale(features[row]))
                ) / rng.chisquare(degrees + size)
                # Averaging blocks of steps has shrunk the white part of the noise.
                white = (1 - SHAPES[shape].drift) * (SHAPES[shape].memory == 0)
                variance *= math.exp(each.log_ratios[ratio]) * (
                    1 + white * (self.curve.reader.block - 1)
                )
                rows.append((space, shape, variance**0.5))
            draws.append((c, np.array(rows)))
        return draws
