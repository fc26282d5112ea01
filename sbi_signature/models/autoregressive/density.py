"""The density of one value y: a mixture of two Student-t laws, set by five outputs.

    y ~ π t(m + σ δ, σ e^ρ) + (1 - π) t(m - σ δ, σ e^-ρ)

The outputs are the location m, log σ, logit π, δ and ρ. The last three give the shape: skew,
heavy tails or two modes. A count, or a value at a bound, stands for an interval of y, and has
that interval's probability. With 16 degrees of freedom both are algebraic in y, so the compiler
can take many values at once.
"""

import math
from typing import Any

import numpy as np
import torch
from numba.extending import register_jitable
from torch import Tensor

from sbi_signature.runtime.compiling import compiled

Outputs = Tensor | tuple[Tensor, ...]

NUM_OUTPUTS = 5
LOCATION, LOG_SCALE = 0, 1
DEGREES = 16  # The powers below, and so saved fits, rest on it.
PEAK = math.exp(math.lgamma(8.5) - math.lgamma(8)) / math.sqrt(DEGREES * math.pi)
SERIES = tuple(float(math.comb(7 + k, k)) for k in range(7, -1, -1))
ROUNDING = 1e-7  # Of float32.

real: Any = np.float32  # A plain number would make the compiled loops twice as wide.


def log_density(outputs: Outputs, values: Tensor) -> Tensor:
    location, log_scale, share, offset, stretch = _bounded(outputs)
    standard = (values - location) * (-log_scale).exp()
    return _LogMixture.apply(share, offset, stretch, standard) - log_scale


def log_probability(outputs: Outputs, low: Tensor, high: Tensor) -> Tensor:
    """Of the interval from `low` to `high`, which are finite."""
    location, log_scale, share, offset, stretch = _bounded(outputs)
    precision = (-log_scale).exp()
    ends = (low - location) * precision, (high - location) * precision
    return _LogMixture.apply(share, offset, stretch, *ends)


def draw(outputs: Outputs, rng: np.random.Generator) -> Tensor:
    location, log_scale, share, offset, stretch = _bounded(outputs)
    is_first = torch.from_numpy(rng.random(share.shape)) < share
    shocks = torch.from_numpy(rng.standard_t(DEGREES, share.shape)).to(share.dtype)
    standard = torch.where(is_first, offset + shocks * stretch, shocks / stretch - offset)
    return location + log_scale.exp() * standard


def _bounded(outputs: Outputs) -> tuple[Tensor, ...]:
    """m, log σ, π, δ and e^ρ, within what float32 can hold."""
    location, log_scale, logit, offset, ratio = outputs
    share, stretch = logit.clamp(-12, 12).sigmoid(), ratio.clamp(-4, 4).exp()
    return location, log_scale.clamp(-12, 8), share, offset, stretch


class _LogMixture(torch.autograd.Function):
    """For m = 0 and σ = 1: at one point, or between two."""

    @staticmethod
    def forward(context: torch.autograd.Function, *parts: Tensor) -> Tensor:
        arrays = [part.detach().float().contiguous().numpy().ravel() for part in parts]
        total = (_densities if len(parts) == 4 else _masses)(*arrays)
        context.arrays = arrays, total  # type: ignore[attr-defined]
        return torch.from_numpy(total).log().view(parts[0].shape)

    @staticmethod
    def backward(context: torch.autograd.Function, slope: Tensor) -> tuple[Tensor, ...]:
        arrays, total = context.arrays  # type: ignore[attr-defined]
        slopes = (_density_slopes if len(arrays) == 4 else _mass_slopes)(*arrays)
        factor = slope / torch.from_numpy(total).view(slope.shape)
        return tuple(torch.from_numpy(one).view(slope.shape) * factor for one in slopes)


@register_jitable(inline="always")
def _student(t: float) -> float:
    u = real(DEGREES) / (real(DEGREES) + min(t * t, real(1e5)))
    square = u * u
    return real(PEAK) * (square * square) * (square * square) * np.sqrt(u)


@register_jitable(inline="always")
def _tail(t: float) -> float:
    """The mass beyond |t|: the incomplete beta function I_u(8, 8), as a finite sum."""
    size = min(abs(t), real(300))
    root = np.sqrt(size * size + real(DEGREES))
    u = real(DEGREES / 2) / ((size + root) * root)
    v, square = real(1) - u, u * u
    a, b, c, d, e, f, g, h = SERIES
    first = ((real(a) * v + real(b)) * v + real(c)) * v + real(d)
    total = (((first * v + real(e)) * v + real(f)) * v + real(g)) * v + real(h)
    return (square * square) * (square * square) * total


@register_jitable(inline="always")
def _between(low: float, high: float) -> float:
    """From the tails, which keep their precision far out."""
    left, right = np.copysign(real(1), low), np.copysign(real(1), high)
    tail = _tail(low)
    mass = abs((right - left) / real(2) + left * tail - right * _tail(high))
    # A mass that was rounded to 0 would give its logarithm a vast slope.
    return mass + real(ROUNDING) * tail


@compiled
def _densities(p: np.ndarray, d: np.ndarray, s: np.ndarray, y: np.ndarray) -> np.ndarray:
    total = np.empty_like(y)
    for i in range(len(y)):
        first, second = (
            _student((y[i] - d[i]) / s[i]) / s[i],
            _student((y[i] + d[i]) * s[i]) * s[i],
        )
        total[i] = p[i] * first + (real(1) - p[i]) * second + real(1e-34)
    return total


@compiled
def _masses(
    p: np.ndarray, d: np.ndarray, s: np.ndarray, low: np.ndarray, high: np.ndarray
) -> np.ndarray:
    total = np.empty_like(p)
    for i in range(len(p)):
        first = _between((low[i] - d[i]) / s[i], (high[i] - d[i]) / s[i])
        second = _between((low[i] + d[i]) * s[i], (high[i] + d[i]) * s[i])
        total[i] = p[i] * first + (real(1) - p[i]) * second + real(1e-34)
    return total


@compiled
def _density_slopes(
    p: np.ndarray, d: np.ndarray, s: np.ndarray, y: np.ndarray
) -> tuple[np.ndarray, ...]:
    by_p, by_d, by_s, by_y = (
        np.empty_like(p),
        np.empty_like(p),
        np.empty_like(p),
        np.empty_like(p),
    )
    for i in range(len(y)):
        t, u = (y[i] - d[i]) / s[i], (y[i] + d[i]) * s[i]
        first, second = _student(t) / s[i], _student(u) * s[i]
        by_p[i] = first - second
        first, second = p[i] * first, (real(1) - p[i]) * second
        by_t = first * real(-DEGREES - 1) * t / (real(DEGREES) + t * t)
        by_u = second * real(-DEGREES - 1) * u / (real(DEGREES) + u * u)
        by_d[i], by_y[i] = by_u * s[i] - by_t / s[i], by_u * s[i] + by_t / s[i]
        by_s[i] = (second + by_u * u - first - by_t * t) / s[i]
    return by_p, by_d, by_s, by_y


@compiled
def _mass_slopes(
    p: np.ndarray, d: np.ndarray, s: np.ndarray, low: np.ndarray, high: np.ndarray
) -> tuple[np.ndarray, ...]:
    by_p, by_s = np.empty_like(p), np.empty_like(p)
    by_d, by_low, by_high = np.empty_like(p), np.empty_like(p), np.empty_like(p)
    for i in range(len(p)):
        t_low, t_high = (low[i] - d[i]) / s[i], (high[i] - d[i]) / s[i]
        u_low, u_high = (low[i] + d[i]) * s[i], (high[i] + d[i]) * s[i]
        by_p[i] = _between(t_low, t_high) - _between(u_low, u_high)
        a, b = p[i] * _student(t_low), p[i] * _student(t_high)
        c, e = (real(1) - p[i]) * _student(u_low), (real(1) - p[i]) * _student(u_high)
        by_low[i], by_high[i] = -a / s[i] - c * s[i], b / s[i] + e * s[i]
        by_d[i] = (a - b) / s[i] + (e - c) * s[i]
        by_s[i] = (a * t_low - b * t_high + e * u_high - c * u_low) / s[i]
    return by_p, by_d, by_s, by_low, by_high
