"""Tell a simulator's own noise from two runs at all but the same theta.

Without such noise their outputs differ only by the slope times their distance. It is not enough
that the difference is small, since the size of the noise may itself be a parameter.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from sbi_signature.models.curve.comparison import Comparison
from sbi_signature.runtime import linalg

TWIN_DISTANCE = 2e-3  # In the prior's sd, for each parameter.
NUDGE = 3e-4  # The same. Six digits of theta can still tell the two apart.
STEEPER = 300.0  # Squared: a slope may be so much steeper than the chords to other runs.
INVISIBLE = 1e-5  # Of the squared misfit. A gap under it is rounding, or a solver's tolerance.
NEGLIGIBLE = 0.05  # Of the noise's variance: own noise that an emulator's error can stand for.
ALIKE = 0.1  # Two sums of squared noise seldom differ by more.
MAX_COMPARED = 2000


class Twins(NamedTuple):
    """The squared residuals between them, and whether a smooth output would explain those."""

    gap: float
    is_smooth: bool


def find_twins(comparison: Comparison) -> Twins | None:
    """The nearest two runs, if they are near enough. Of exact replicates, the noisiest."""
    misfits, rows = (part[:MAX_COMPARED] for part in comparison.misfits(False).sort())
    z, targets = comparison.z[rows], comparison.targets[rows]
    distances = torch.cdist(z, z, compute_mode="donot_use_mm_for_euclid_dist")
    pairs = distances + torch.full_like(distances, torch.inf).tril()
    if pairs.min() > TWIN_DISTANCE * z.shape[1] ** 0.5:
        return None
    found = []
    for first, second in (pairs <= 2 * pairs.min()).nonzero()[:20].tolist():
        gaps, apart = (targets - targets[first]).square().sum(1), distances[first]
        others = apart.masked_fill(apart <= 3 * apart[second], torch.inf).argsort()[:3]
        if (gaps[others] > 0).any():  # An outcome that many theta give exactly hides any noise.
            expected = (gaps / apart.square())[others].max() * apart[second] ** 2
            is_smooth = bool(gaps[second] <= max(STEEPER * expected, INVISIBLE * misfits[0]))
            if is_smooth and gaps[second] > NEGLIGIBLE * comparison.num_values:
                is_smooth = not _is_like_the_scatter(z, targets, first, second)
            found.append(Twins(float(gaps[second]), is_smooth))
    return max(found, default=None)


def _is_like_the_scatter(z: Tensor, targets: Tensor, first: int, second: int) -> bool:
    """Whether a gap is the scatter of the nearest runs about a plane, and not its slope.

    Among crowded runs, noise makes the chords to the neighbours steep as well.
    """
    size, offsets = z.shape[1], z - z[first]
    order = offsets.norm(dim=1).argsort()
    near = order[(order != first) & (order != second)][: 2 * size + 6]
    if (freedom := len(near) - size - 1) < 3:
        return False
    design = torch.nn.functional.pad(offsets[near], (0, 1), value=1)
    plane = linalg.pseudo_inverse(design) @ targets[near]
    scatter = (targets[near] - design @ plane).square().sum() / freedom
    gap = targets[second] - targets[first]
    unexplained = (gap - offsets[second] @ plane[:-1]).square().sum()
    return bool(gap.square().sum() > ALIKE * 2 * scatter and unexplained > ALIKE * gap @ gap)


def wanted_twin(comparison: Comparison) -> Tensor | None:
    """A theta next to that of the best run whose output is its own."""
    for row in comparison.misfits(False).argsort()[:20]:
        if (comparison.outputs == comparison.outputs[row]).all(1).sum() == 1:
            return comparison.transform.inv(comparison.v[row] + NUDGE)
    return None
