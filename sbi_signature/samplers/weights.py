"""Weighted candidates, as all our importance samplers hold them."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from sbi_signature.parameters.priors import finite_or_impossible

Potential = Callable[[Tensor], Tensor]

ROWS_PER_CALL = 10_000  # Bounds the memory of a potential that we know nothing about.


class Pool(NamedTuple):
    """Candidates, with the potential at each and its importance weight."""

    theta: Tensor
    log_target: Tensor
    log_weights: Tensor


def evaluate(potential: Potential, theta: Tensor) -> Tensor:
    values = torch.cat([potential(b).reshape(-1) for b in theta.split(ROWS_PER_CALL)])
    return finite_or_impossible(values.double())


def effective_size(log_weights: Tensor) -> float:
    return float(1 / log_weights.softmax(0).square().sum())


def tempered(log_weights: Tensor, min_size: float) -> Tensor:
    """Flatten the weights until enough points count to fit a proposal."""
    power = 1.0
    while effective_size(power * log_weights) < min_size and power > 1e-9:
        power *= 0.7
    return (power * log_weights).softmax(0)


def resample(log_weights: Tensor, count: int) -> Tensor:
    """Systematic resampling, which repeats a candidate only where its weight demands it."""
    levels = (torch.randperm(count) + torch.rand((), dtype=torch.float64)).double()
    cumulative = log_weights.softmax(0).cumsum(0)
    return torch.searchsorted(cumulative, levels / count * cumulative[-1])
