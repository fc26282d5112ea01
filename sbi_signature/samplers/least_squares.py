"""Many small least-squares problems at once, by Levenberg and Marquardt's method."""

from collections.abc import Callable

import torch
from torch import Tensor

NUM_STEPS, STEP = 24, 1e-4  # The second is that of the finite differences.
DAMPINGS = torch.tensor(
    [0.03, 0.3, 3, 30, 1000], dtype=torch.float64
)  # All tried at each step.
MAX_MOVE = 1.0  # Of any coordinate in one step.


@torch.no_grad()
def minimise_squares(residuals: Callable[[Tensor], Tensor], starts: Tensor) -> Tensor:
    """`residuals` maps points `(n, m, P)` to `(n, m, R)`, where row i is problem i's."""
    points, rows = starts, torch.arange(len(starts))
    identity = torch.eye(starts.shape[1], dtype=torch.float64)
    current, damping = residuals(points[:, None])[:, 0], torch.ones_like(starts[:, 0])
    for _ in range(NUM_STEPS):
        slopes = (
            (residuals(points[:, None] + STEP * identity) - current[:, None]) / STEP
        ).nan_to_num(0, 0, 0)
        dampings = damping[:, None] * DAMPINGS
        systems = (slopes @ slopes.mT)[:, None] + dampings[..., None, None] * identity
        pulls = (slopes @ current[..., None])[:, None].expand(-1, len(DAMPINGS), -1, -1)
        moves = -torch.linalg.solve_ex(systems, pulls)[0][..., 0].nan_to_num(0, 0, 0)
        moves /= (moves.abs().amax(-1, keepdim=True) / MAX_MOVE).clamp(1)
        tried = residuals(points[:, None] + moves)
        lowest, best = tried.square().sum(-1).nan_to_num(torch.inf).min(1)
        is_better = lowest < current.square().sum(-1)
        points = points + moves[rows, best] * is_better[:, None]
        current = torch.where(is_better[:, None], tried[rows, best], current)
        damping = torch.where(is_better, dampings[rows, best], 1e3 * damping).clamp(1e-2, 1e12)
    return points
