"""Feed the model's own errors back into its location, which gives it a hidden state.

    e_t = r_t - B_0 e_t - B_1 e_(t-1) - B_2 e_(t-2)

r is the value less the location without feedback. The matrices depend on theta, and B_0 is
strictly lower triangular, so it correlates the channels' shocks. This is the innovations form
of a state-space model: exact for ARMA, and for Kalman's filter in its steady state. Where the
recursion would be unstable, with the spectral radius ρ, each B_k is scaled by (MAX_RADIUS /
ρ)^k.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from sbi_signature.runtime.compiling import compiled

NUM_LAGS = 3  # From lag 0.
LARGEST = 1e3  # In a channel's spreads. No error is larger.
MAX_RADIUS, NUM_SQUARINGS = 0.96, 5


def stabilised(matrices: Tensor) -> Tensor:
    """`(..., d, lags d)`. Gelfand's formula gives ρ from powers of the companion matrix."""
    now, past = matrices.tensor_split([channels := matrices.shape[-2]], -1)
    if not past.any():
        return matrices
    top = -torch.linalg.solve_triangular(now, past, upper=False, unitriangular=True)
    shift = torch.eye(past.shape[-1])[:-channels].expand(*past.shape[:-2], -1, -1)
    power, log_norm = torch.cat([top, shift], -2), top.new_zeros(*top.shape[:-2], 1, 1)
    for _ in range(NUM_SQUARINGS):
        power = power @ power
        norm = (power.square().sum((-2, -1), keepdim=True) + 1e-12).sqrt()
        power, growth = power / norm, log_norm + norm.log()
        log_norm = log_norm + growth
    excess = (growth / 2 ** (NUM_SQUARINGS - 1) - np.log(MAX_RADIUS)).clamp(min=0)
    return matrices * (-excess * torch.arange(NUM_LAGS).repeat_interleave(channels)).exp()


def filtered(residuals: Tensor, matrices: Tensor, is_scored: Tensor) -> Tensor:
    """The errors `(n, d, S)`, for matrices `(n, d, lags d)`. One that is not scored is 0."""
    return _Filter.apply(residuals, matrices, is_scored.expand_as(residuals))


def as_inputs(errors: Tensor) -> Tensor:
    """`(n, lags d, S)`: what the matrices multiply."""
    steps = errors.shape[-1]
    padded = torch.nn.functional.pad(errors, (NUM_LAGS - 1, 0))
    return torch.cat([padded[..., k : k + steps] for k in range(NUM_LAGS - 1, -1, -1)], -2)


class _Filter(torch.autograd.Function):
    """The gradient is carried back through the recursion by its adjoint."""

    @staticmethod
    def forward(
        context: torch.autograd.function.FunctionCtx,
        residuals: Tensor,
        matrices: Tensor,
        is_scored: Tensor,
    ) -> Tensor:
        errors = _run(residuals, matrices, is_scored, False)
        context.save_for_backward(errors, matrices, is_scored)
        return errors

    @staticmethod
    def backward(context: Any, slopes: Tensor) -> tuple[Tensor, Tensor, None]:
        errors, matrices, is_scored = context.saved_tensors
        adjoint = _run(slopes, matrices, is_scored * (errors.abs() < LARGEST), True)
        return adjoint, -adjoint @ as_inputs(errors).mT, None


def _run(series: Tensor, matrices: Tensor, mask: Tensor, is_adjoint: bool) -> Tensor:
    channels, lags_and_sources = torch.nonzero(matrices.abs().amax(0)).T
    lags, sources = lags_and_sources // series.shape[1], lags_and_sources % series.shape[1]
    weights = matrices[:, channels, lags_and_sources].T
    links = torch.stack([sources, channels, -lags] if is_adjoint else [channels, sources, lags])
    arrays = (one.detach().contiguous().numpy() for one in (series, mask, weights, links))
    largest = np.float32(1e12 if is_adjoint else LARGEST)
    return torch.from_numpy(_recur(*arrays, is_adjoint, largest))


@compiled
def _recur(
    series: np.ndarray,
    mask: np.ndarray,
    weights: np.ndarray,
    links: np.ndarray,
    is_backwards: bool,
    largest: float,
) -> np.ndarray:
    """Each link is a target, a source and a lag."""
    count, channels, steps = series.shape
    # With the series last, the compiler can take many at once.
    table, found = np.empty((steps, channels, count), series.dtype), np.empty_like(series)
    for place in range(steps * channels):
        t, c = divmod(steps * channels - 1 - place if is_backwards else place, channels)
        row = table[t, c]
        for i in range(count):
            row[i] = series[i, c, t]
        for link in range(links.shape[1]):
            if links[0, link] == c and 0 <= t - links[2, link] < steps:
                source, weight = table[t - links[2, link], links[1, link]], weights[link]
                for i in range(count):
                    row[i] -= weight[i] * source[i]
        for i in range(count):
            found[i, c, t] = row[i] = min(max(row[i], -largest), largest) * mask[i, c, t]
    return found
