"""The likelihood of steps in format 3: a mixture whose parameters come from two networks."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.signal
import torch
from torch import Tensor
from torch.nn.functional import silu

from sbi_signature.data.batch import SeriesBatch
from sbi_signature.models.curve.spaces import Space
from sbi_signature.runtime.saving import saved

RATES = (0.5, 0.8, 0.95)
NUM_RECENT = 2
GRAIN_SHARE, FINEST = 0.4, 1e-2  # The least spread: of a lattice's step, or of the usual error.
DEGREES, NUM_COMPONENTS = 15, 3
NUM_FEATURES, Z_GAIN = 12, 0.3
VALUES_PER_CALL = 60_000  # Keeps the tables of one call in the cache.


class Pasts(NamedTuple):
    """For n series, at S steps. Weights are 0 for a value that is absent.

    Attributes:
        context: `(n, S, C)` bounded inputs.
        linear: `(n, S, L)` a constant, the whitened past values, and this step's targets.
        targets: `(n, S, d)`, with their least spreads `floors`.
    """

    context: Tensor
    linear: Tensor
    targets: Tensor
    floors: Tensor
    weights: Tensor


@saved("PastReader")
@dataclass(frozen=True)
class PastReader:
    """`space` and then `standard` map the values.

    Attributes:
        line: `(1 + lag d, d)` from a constant and the past values to the next.
        whitening: Of those same inputs.
        unit: `(d,)` the usual size of that line's errors.
        grain: `(d,)` the step between a channel's values, or 0 if they lie on no lattice.
        span: The first time, the length of a series and its usual step.
    """

    space: Space
    standard: Space
    lag: int
    line: np.ndarray
    whitening: np.ndarray
    unit: np.ndarray
    grain: np.ndarray
    span: np.ndarray
    stride: int = 1
    num_steps: int = 0

    def mapped(self, values: np.ndarray) -> np.ndarray:
        return self.standard(self.space(torch.from_numpy(values).double())).numpy()

    def log_slopes(self, values: np.ndarray) -> np.ndarray:
        x = torch.from_numpy(values).double()
        return (self.space.log_slope(x) + self.standard.log_slope(self.space(x))).numpy()

    def lags(self, held: np.ndarray) -> np.ndarray:
        """`(n, T, 1 + lag d)`. Zeros stand in for the past that the first steps lack."""
        padded, steps = np.pad(held, ((0, 0), (self.lag, 0), (0, 0))), held.shape[1]
        pasts = [padded[:, self.lag - k :][:, :steps] for k in range(1, self.lag + 1)]
        return np.dstack([np.ones(held.shape[:2]), *pasts])

    def __call__(self, series: SeriesBatch, steps: np.ndarray | None = None) -> Pasts:
        if steps is None:
            steps = np.arange(self.num_steps) * self.stride
            size = max(200_000 // series.values[0].size, 1)
            chunks = (
                self(series[row : row + size], steps) for row in range(0, len(series), size)
            )
            return Pasts(*map(torch.cat, zip(*chunks, strict=True)))
        values, times = _packed(series, int(steps[-1]) + 1)
        is_seen, mapped = ~np.isnan(values), self.mapped(values)
        held = _held(mapped, is_seen)
        lags = self.lags(held)
        errors = np.where(is_seen, held - lags @ self.line, 0) / self.unit
        later = errors * (np.arange(errors.shape[1]) > 0)[:, None]  # The first has no line.
        start, length, spacing = self.span
        clock = np.nan_to_num(2 * (times[:, steps] - start) / length - 1)
        gaps = np.nan_to_num(
            np.diff(times, prepend=times[:, :1] - spacing)[:, steps] / spacing, nan=1
        )
        recent = [_before(np.arcsinh(later), k) for k in range(1, NUM_RECENT + 1)]
        recent += [_before(np.arcsinh(held), k) for k in range(1, NUM_RECENT + 1)]
        recent += [np.log(np.abs(_before(later, 1)) + 0.2), 1.0 * _before(~is_seen, 1)]
        recent = [part[:, steps] for part in recent]
        for rate in RATES:
            level, size, square = (
                _fading(one, rate)[:, steps] for one in (held, np.abs(later), later**2)
            )
            recent += [np.arcsinh(level), np.log(size + 0.05), np.log(square + 0.01) / 2]
        timing = [
            clock,
            3 * clock**2 - 1,
            np.log(gaps + 0.05),
            0 * clock + 3 * (steps == 0),
            0 * clock + 2 / (1 + steps),
        ]
        floors = (
            GRAIN_SHARE
            * self.grain
            * np.exp(self.log_slopes(np.nan_to_num(values[:, steps])))
            / self.unit
        )
        parts = (
            np.dstack([*recent, *timing]),
            np.dstack([lags[:, steps] @ self.whitening, errors[:, steps, :-1]]),
            errors[:, steps],
            floors.clip(FINEST),
            is_seen[:, steps],
        )
        return Pasts(
            *(torch.from_numpy(np.ascontiguousarray(part, np.float32)) for part in parts)
        )


def _packed(series: SeriesBatch, length: int) -> tuple[np.ndarray, np.ndarray]:
    """With no empty rows before the end, so that a gap is a longer step."""
    is_empty = np.isnan(series.values).all(2)
    values, times = series.values.astype(np.float64), np.where(is_empty, np.nan, series.times)
    if is_empty.any():
        order = np.argsort(is_empty, 1, kind="stable")
        values = np.take_along_axis(values, order[..., None], 1)
        times = np.take_along_axis(times, order, 1)
    lacking = ((0, 0), (0, max(length - values.shape[1], 0)))
    return np.pad(values, (*lacking, (0, 0)), constant_values=np.nan), np.pad(
        times, lacking, constant_values=np.nan
    )


def _held(values: np.ndarray, is_seen: np.ndarray) -> np.ndarray:
    if is_seen.all():
        return values
    latest = np.maximum.accumulate(is_seen * np.arange(values.shape[1])[:, None], 1)
    return np.nan_to_num(np.take_along_axis(values, latest, 1))


def _before(values: np.ndarray, lag: int) -> np.ndarray:
    return np.pad(values, ((0, 0), (lag, 0), (0, 0)))[:, :-lag]


def _fading(values: np.ndarray, rate: float) -> np.ndarray:
    """The weighted mean of all earlier steps."""
    sums = scipy.signal.lfilter([0, 1 - rate], [1, -rate], values, 1)
    return sums / (1 - rate ** np.arange(values.shape[1])).clip(1 - rate)[:, None]


@saved("StepNetwork")
@dataclass(frozen=True)
class StepNetwork:
    """Each matrix has a last row of biases.

    Attributes:
        head: From z's features to W, which is `(features, d, 3, components)`.
    """

    first: Tensor
    second: Tensor
    bends: Tensor
    head: Tensor
    channels: int

    def features(self, pasts: Pasts) -> Tensor:
        """φ, `(members, n, S, features)`."""
        hidden = silu(_affine(pasts.context.flatten(0, 1)[None], self.first))
        learnt = _affine(hidden, self.second).unflatten(1, pasts.context.shape[:2])
        return torch.cat([learnt, pasts.linear.expand(len(learnt), -1, -1, -1)], -1)

    def weights(self, z: Tensor) -> Tensor:
        """W for z `(m, P)`, as `(members, m, 3 components d, features)`."""
        bends = _affine(z[None], self.bends).tanh()
        inputs = torch.cat([z.expand(len(bends), -1, -1), bends], -1) * Z_GAIN
        table = _affine(inputs, self.head).unflatten(-1, (-1, self.channels, 3, NUM_COMPONENTS))
        width = table.shape[2]
        places, mask = torch.arange(width), torch.ones(width, self.channels, 3, 1)
        # The last inputs are this step's targets, of which a channel sees those before it.
        mask[places[:, None] > width - self.channels + torch.arange(self.channels)] = 0
        # Only the mean follows the linear inputs, which are unbounded.
        mask[NUM_FEATURES + 1 :, :, ::2] = 0
        return (table * mask).permute(0, 1, 4, 5, 3, 2).flatten(2, 4)

    def mixture(self, outputs: Tensor, floors: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Logits, means and spreads `(..., components, d, S)`, from the product W φ."""
        logits, means, log_spreads = outputs.unflatten(-2, (3, NUM_COMPONENTS, -1)).unbind(-4)
        return logits.clamp(-9, 9), means, log_spreads.clamp(-12, 12).exp() + floors

    def log_densities(self, outputs: Tensor, targets: Tensor, floors: Tensor) -> Tensor:
        """`(..., d, S)`, up to a constant."""
        logits, means, spreads = self.mixture(outputs, floors)
        odds, inverse = logits.exp(), spreads.reciprocal()
        # The power is (DEGREES + 1) / 2, by squaring, which is far quicker than by logarithms.
        falls = (
            (((targets - means) * inverse).square() / DEGREES + 1).reciprocal().clamp(min=1e-3)
        )
        total = (falls.square().square().square() * inverse * odds).sum(-3)
        return (total / odds.sum(-3) + 1e-35).log()


def _affine(inputs: Tensor, matrix: Tensor) -> Tensor:
    return torch.baddbmm(matrix[:, -1:], inputs.expand(len(matrix), -1, -1), matrix[:, :-1])


@saved("StepLikelihood")
@dataclass(frozen=True)
class StepLikelihood:
    """The network sees (z - `centre`) `rotation`.

    A code holds φ, and the targets' three tables.
    """

    reader: PastReader
    network: StepNetwork
    centre: Tensor
    rotation: Tensor

    def encode(self, series: SeriesBatch) -> Tensor:
        pasts = self.reader(series)
        return (
            torch.cat([self.network.features(pasts)[0], *pasts[2:]], 2).mT.flatten(1).double()
        )

    def weights(self, z: Tensor) -> Tensor:
        flat = ((z - self.centre) @ self.rotation).float().flatten(0, -2)
        return self.network.weights(flat)[0].unflatten(0, z.shape[:-1])

    def log_likelihood(self, z: Tensor, codes: Tensor) -> Tensor:
        steps, channels = self.reader.num_steps, len(self.reader.unit)
        table, weights = codes.float().unflatten(1, (-1, steps)), self.weights(z)
        num_z = min(max(VALUES_PER_CALL // (steps * channels), 1), z.shape[1])
        num_series, rows = max(VALUES_PER_CALL // (steps * channels * num_z), 1), []
        for first in range(0, len(table), num_series):
            own = table[first : first + num_series]
            features = own[:, : -3 * channels]
            (targets, floors, seen) = own[:, None, -3 * channels :].chunk(3, 2)
            parts = []
            for part in (
                weights if len(weights) == 1 else weights[first : first + num_series]
            ).split(num_z, 1):
                outputs = (part.flatten(1, 2) @ features).unflatten(1, part.shape[1:3])
                terms = self.network.log_densities(
                    outputs[None], targets[:, :, None], floors[:, :, None]
                )[0]
                parts.append((terms * seen).sum((2, 3), dtype=torch.float64))
            rows.append(torch.cat(parts, 1))
        return torch.cat(rows)
