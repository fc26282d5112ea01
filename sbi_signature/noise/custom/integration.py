"""Many small integrals ∫ exp f(u) du at once, by adaptive Gauss-Hermite quadrature.

Newton's method finds each mode. Its derivatives are differences over one standard deviation, so
f need not be smooth. The nodes are then laid along the normal approximation,

    ∫ exp f = |L| Σ_j w_j exp(f(mode + L t_j) + ‖t_j‖² / 2),    L L' = (-f'')⁻¹.

Each f is taken to have one mode, and u to have a prior that is about standard normal.
"""

from collections.abc import Callable
from functools import cache
from itertools import product
from typing import NamedTuple

import numpy as np
import torch
from scipy import stats
from torch import Tensor

from sbi_signature.runtime import linalg
from sbi_signature.runtime.saving import saved

LogDensity = Callable[[Tensor, Tensor], Tensor]
"""From the rows `(r,)` of some problems and points `(r, S, K)`, to f `(r, S)`."""

MAX_STEPS = 30
MAX_MOVE = 1.5  # In the prior's sd: of one step, and of the approximation's own sd.
TOLERANCE = 0.5  # In its sd, and of its log variance. The quadrature mends what is left.
MAX_ORDER, MAX_NODES = 7, 32
NUM_CANDIDATES, DEGREES = 48, 5  # Of the Student-t from which a draw is resampled.


@saved("noise.Peak")
class Peak(NamedTuple):
    """Normal approximations, with the modes `(R, K)` and the roots L `(R, K, K)`."""

    mode: Tensor
    root: Tensor

    def at(self, offsets: Tensor) -> Tensor:
        """The points `(R, S, K)` at standard offsets `(S, K)` or `(R, S, K)`."""
        return self.mode[:, None] + offsets @ self.root.mT


@torch.no_grad()
def find_peaks(f: LogDensity, start: Peak) -> Peak:
    mode, root = start.mode.clone(), start.root.clone()
    if not (size := mode.shape[1]):
        return start
    rows, move = torch.arange(len(mode)), torch.zeros_like(mode)
    best = torch.full_like(mode[:, 0], -torch.inf)
    for _ in range(MAX_STEPS):
        tried = Peak(mode[rows] + move[rows], root[rows])
        values = f(rows, tried.at(_stencil(size)))
        # Within half a nat, a step may follow the differences and not the very top.
        is_better = values[:, 0] > best[rows] - TOLERANCE
        step, new_root, is_settled = _newton(values, tried.root)
        taken = rows[is_better]
        mode[taken], root[taken] = tried.mode[is_better], new_root[is_better]
        best[taken] = values[is_better, 0]
        move[rows] = torch.where(is_better[:, None], step, move[rows] / 4)
        is_done = is_better & is_settled
        mode[rows[is_done]] += step[is_done]
        if not len(rows := rows[~is_done & best[rows].isfinite()]):
            break
    return Peak(mode, root)


def _newton(values: Tensor, root: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """From f on the stencil: a step, a new root, and whether both have settled."""
    size = root.shape[1]
    falls = (values[:, :1] - values[:, 1:]).nan_to_num(0, 1e12).clamp(-1e12, 1e12)
    ahead, behind = falls.chunk(2, 1)
    slope, bends = (behind - ahead)[:, :size] / 2, ahead + behind
    curvature = torch.diag_embed(bends[:, :size])
    i, j = torch.triu_indices(size, size, 1)
    curvature[:, j, i] = (bends[:, size:] - bends[:, i] - bends[:, j]) / 2
    precisions, axes = (bends, torch.ones_like(root)) if size == 1 else linalg.eigh(curvature)
    directions = root @ axes
    widest = directions.square().sum(1) / MAX_MOVE**2
    precisions = precisions.abs().maximum(widest)
    along = (slope[:, None] @ axes)[:, 0] / precisions
    step = (directions @ along[..., None])[..., 0]
    step = step / (step.norm(dim=1, keepdim=True) / MAX_MOVE).clamp(1)
    is_near = (along * precisions.sqrt()).norm(dim=1) < TOLERANCE
    is_settled = is_near & (precisions.log().abs() < TOLERANCE).all(1)
    # Differences over far too wide a span overstate the curvature.
    return step, directions / precisions.clamp(max=1e3).sqrt()[:, None], is_settled


def log_integrals(f: LogDensity, peak: Peak) -> Tensor:
    """`(R,)`, with a gradient in whatever else f depends on."""
    nodes, log_weights = _rule(peak.mode.shape[1])
    values = f(torch.arange(len(peak.mode)), peak.at(nodes))
    return (values + log_weights).logsumexp(1) + torch.linalg.slogdet(peak.root)[1]


@torch.no_grad()
def draw(f: LogDensity, peak: Peak, rng: np.random.Generator) -> Tensor:
    """One u `(R, K)` from each density exp f, by importance resampling."""
    count, size = peak.mode.shape
    if not size:
        return peak.mode
    offsets = rng.standard_t(DEGREES, (count, NUM_CANDIDATES, size))
    points, rows = peak.at(torch.from_numpy(offsets)), torch.arange(count)
    log_weights = f(rows, points).numpy() - stats.t.logpdf(offsets, DEGREES).sum(2)
    return points[rows, (log_weights + rng.gumbel(size=log_weights.shape)).argmax(1)]


@cache
def _stencil(size: int) -> Tensor:
    """The origin, a step along each axis and each pair of axes, and the opposite steps."""
    axes, (i, j) = torch.eye(size, dtype=torch.float64), torch.triu_indices(size, size, 1)
    steps = torch.cat([axes, axes[i] + axes[j]])
    return torch.cat([0 * axes[:1], steps, -steps])


@cache
def _rule(size: int) -> tuple[Tensor, Tensor]:
    """The nodes t `(J, K)` of a product rule, and log w + ‖t‖² / 2."""
    order = max(n for n in range(1, MAX_ORDER + 1) if n**size <= MAX_NODES)
    nodes, weights = np.polynomial.hermite_e.hermegauss(order)
    places = np.array(list(product(range(order), repeat=size)), int)
    log_weights = (np.log(weights) + nodes**2 / 2)[places].sum(1)
    return torch.from_numpy(nodes[places]), torch.from_numpy(log_weights)
