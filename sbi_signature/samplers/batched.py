"""Adaptive importance sampling of many posteriors at once."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from sbi_signature.runtime import linalg
from sbi_signature.samplers.mixture import log_student

DEGREES = 5  # Of the proposals: tails heavy enough to keep the weights bounded.
POWERS = 0.5 ** torch.arange(16, dtype=torch.float64)  # By which weights are flattened.


def weighted_draws(
    log_ratio: Callable[[Tensor], Tensor],
    pool: Tensor,
    log_density: Callable[[Tensor], Tensor],
    num_stages: int = 4,
    stage_size: int = 100,
) -> tuple[Tensor, Tensor]:
    """Draw from n posteriors, each a ratio times one density. It is deterministic.

    Each stage fits a Student-t to the weighted points so far, and draws from it.

    Args:
        log_ratio: Maps points `(n or 1, m, P)` to `(n, m)`.
        pool: `(M, P)` draws from the density.
        log_density: Maps points `(..., P)` to `(...)`.
        num_stages: Each narrows the proposal by up to a few nats.
        stage_size: Draws in each stage.

    Returns:
        Points `(n, m, P)`, and log weights `(n, m)` that sum to each ratio's mean.
    """
    generator, size = torch.Generator().manual_seed(0), pool.shape[1]
    ratios = log_ratio(pool[None]).double()
    points = pool.expand(len(ratios), -1, -1)
    densities = log_density(pool).double().expand_as(ratios)
    pooled = densities + math.log(len(pool))  # The density of all draws together.
    floor = torch.diag(1e-12 * pool.var(0) + 1e-300)
    proposals: list[tuple[Tensor, Tensor]] = []

    def log_stage(at: Tensor, mean: Tensor, root: Tensor) -> Tensor:
        return log_student(at, mean, root, DEGREES) + math.log(stage_size)

    def log_weights() -> Tensor:
        return (ratios + densities - pooled).nan_to_num(-torch.inf, -torch.inf, -torch.inf)

    for _ in range(num_stages):
        best, rows = log_weights().topk(min(max(150, 15 * size), len(pool)))
        weights = _flattened(best, 2 * size + 4)[..., None]
        chosen = points.gather(1, rows[..., None].expand(-1, -1, size))
        mean = (weights * chosen).sum(1, keepdim=True)
        covariance = (weights * (chosen - mean)).mT @ (chosen - mean)
        covariance += 1e-3 * covariance.diagonal(dim1=1, dim2=2).diag_embed() + floor
        root = linalg.cholesky(covariance)
        proposals.append((mean, root))
        pooled = pooled.logaddexp(log_stage(points, mean, root))

        noise = torch.randn(stage_size, size + DEGREES, generator=generator).double()
        standard = noise[:, :size] / noise[:, size:].square().mean(1, keepdim=True).sqrt()
        new = mean + standard @ root.mT
        new_densities = log_density(new).double()
        parts = [log_stage(new, *proposal) for proposal in proposals]
        new_pooled = torch.stack([new_densities + math.log(len(pool)), *parts]).logsumexp(0)
        points, ratios = torch.cat([points, new], 1), torch.cat([ratios, log_ratio(new)], 1)
        densities = torch.cat([densities, new_densities], 1)
        pooled = torch.cat([pooled, new_pooled], 1)
    return points, log_weights()


def _flattened(log_weights: Tensor, min_size: float) -> Tensor:
    """Each row's weights, at the highest power that leaves enough effective points."""
    weights = (POWERS[:, None, None] * log_weights.clamp(-1e300)).softmax(2)
    too_few = (1 / weights.square().sum(2) < min_size).sum(0).clamp(max=len(POWERS) - 1)
    return weights[too_few, torch.arange(len(log_weights))]
