"""Tell a simulator's own noise from two runs at all but the same theta.

Without such noise their outputs differ only by the slope times their distance. It is not enough
that the difference is small, since the size of the noise may itself be a parameter.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from sbi_signature.models.curve.comparison import Comparison
from sbi_signature.runtime import linalg

PAIR_DISTANCE = 2e-3  # In the prior's sd, for each parameter.
NUDGE = 3e-4  # The same. Six digits of theta can still tell the two apart.
CLOSER = 100.0  # A second replicate is so much nearer, where the first leaves doubt.
STEEPER = 300.0  # Squared: a slope may be so much steeper than the chords to other runs.
INVISIBLE = 1e-5  # Of the squared misfit. A gap under it is rounding, or a solver's tolerance.
NEGLIGIBLE = 0.05  # Of the noise's variance: own noise that an emulator's error can stand for.
ALIKE = 0.1  # Two sums of squared noise seldom differ by more.
MAX_COMPARED = 2000
MAX_PAIRS = 6  # They miss an event with even odds three times in a hundred.
PAIRS_PER_ROUND = 3
OUTLYING = 30.0  # As a factor on the squared gaps between the best runs.


class Pair(NamedTuple):
    """The squared residuals between two runs, and whether a smooth output would explain those.

    Attributes:
        may_be_smooth: Whether a steep output could, as across a ridge or a narrow peak.
        is_jump: Whether they are exact replicates, or differ as much as their neighbours do.
        is_worth_closer: Whether a closer replicate would tell a steep slope from chance.
        row: Of the first run.
    """

    gap: float
    is_smooth: bool
    may_be_smooth: bool
    is_jump: bool
    is_worth_closer: bool
    row: int


def nearest_pair(comparison: Comparison) -> Pair | None:
    """The noisiest of the nearest pairs of runs, if any are near enough."""
    misfits, rows = (part[:MAX_COMPARED] for part in comparison.misfits(False).sort())
    z, targets = comparison.z[rows], comparison.targets[rows]
    # Near a bound, a step that is tiny in z may be an ordinary one in v, and to the simulator.
    distances = torch.maximum(*map(_distances, (z, comparison.v[rows])))
    pairs = distances + torch.full_like(distances, torch.inf).tril()
    is_apart = distances > PAIR_DISTANCE * z.shape[1] ** 0.5
    # An outcome that many theta give exactly hides any noise.
    is_common = ((misfits == misfits[:, None]) & is_apart).any(1)
    pairs[is_apart | (is_common & is_common[:, None])] = torch.inf
    if pairs.min().isinf():
        return None
    is_alone = (~is_apart).sum(1) == 2  # As are those that were replicated on purpose.
    is_replicate = is_alone & is_alone[:, None] & (pairs < 2 * NUDGE * (2 * z.shape[1]) ** 0.5)
    nearest = ((pairs <= 2 * pairs.min()) | is_replicate).nonzero()[:20].tolist()
    invisible, negligible = INVISIBLE * float(misfits[0]), NEGLIGIBLE * comparison.num_values
    judged = (
        _judged(z, targets, distances[i], i, j, invisible, negligible) for i, j in nearest
    )
    found = [one._replace(row=int(rows[one.row])) for one in judged if one]
    if any(one.is_smooth for one in found):  # Elsewhere it may be steep, as beside a pole.
        found = [one for one in found if one.is_smooth or one.is_jump]
    return max(found, key=lambda one: (not one.is_smooth, one.gap), default=None)


def _distances(points: Tensor) -> Tensor:
    return torch.cdist(points, points, compute_mode="donot_use_mm_for_euclid_dist")


def _judged(
    z: Tensor,
    targets: Tensor,
    apart: Tensor,
    first: int,
    second: int,
    invisible: float,
    negligible: float,
) -> Pair | None:
    """`apart` are the runs' distances from the first."""
    gaps = (targets - targets[first]).square().sum(1)
    others = apart.masked_fill(apart <= 3 * apart[second], torch.inf).argsort()[:3]
    if not (gaps[others] > 0).any():
        return None
    gap = float(gaps[second])
    expected = float((gaps / apart.square())[others].max() * apart[second] ** 2)
    is_smooth = gap <= max(STEEPER * expected, invisible)
    may_be_smooth = bool(gap < ALIKE**2 * gaps[others].min())
    if is_smooth and gap > negligible:
        is_smooth = not _is_like_the_scatter(z, targets, first, second)
        may_be_smooth |= bool(gaps[apart > 0].min() < ALIKE**2 * gap)
    # Neighbours may all lie along a ridge, and only far runs show how steep its sides are.
    chords = (gaps / apart.square()).where(ALIKE * apart > apart[second], 0)
    may_be_smooth |= bool(gap < chords.max() * apart[second] ** 2)
    is_jump = bool(apart[second] == 0 or gap > ALIKE * gaps[others].min())
    # Runs that differ as much as far ones do are chaotic, which is as good as random.
    is_worth_closer = (
        apart[second] > NUDGE / CLOSER**0.5 and negligible < gap < ALIKE * gaps.median()
    )
    return Pair(gap, is_smooth, may_be_smooth, is_jump, bool(is_worth_closer), first)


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


def first_replicate(comparison: Comparison) -> list[Tensor]:
    """A theta next to that of the best run whose output is its own, if there is one."""
    for row in comparison.misfits(False).argsort()[:20]:
        if (comparison.outputs == comparison.outputs[row]).all(1).sum() == 1:
            return [comparison.transform.inv(comparison.v[row] + NUDGE)]
    return []


def closer_replicate(comparison: Comparison, pair: Pair) -> list[Tensor]:
    """A gap that comes from a slope shrinks with the distance, and one from chance does not."""
    return [comparison.transform.inv(comparison.v[pair.row] + NUDGE / CLOSER)]


def replicates_of_outliers(comparison: Comparison) -> list[Tensor]:
    """Theta next to runs that lie amid the best ones, and yet have a far other output."""
    order = comparison.misfits(False).argsort()[:MAX_COMPARED]
    z, targets = comparison.z[order], comparison.targets[order]
    is_paired = torch.cdist(z, z) < PAIR_DISTANCE * z.shape[1] ** 0.5
    is_repeat, count = is_paired.tril(-1).any(1), 2 * z.shape[1] + 3
    best = (~is_repeat).nonzero()[:count, 0]
    if (wanted := min(MAX_PAIRS - int(is_repeat.sum()), PAIRS_PER_ROUND)) <= 0 or len(
        best
    ) < count:
        return []
    whitening = linalg.pseudo_inverse(z[best] - z[best].mean(0))
    distances = ((z - z[best].mean(0)) @ whitening).norm(dim=1)
    gaps = (targets - targets[0]).square().sum(1)
    is_odd = gaps > OUTLYING * gaps[best].max() + comparison.num_values
    is_odd &= (distances <= 2 * distances[best].max()) & (is_paired.sum(1) == 1)
    rows = order[is_odd][distances[is_odd].argsort()[:wanted]]
    # The next float32, since beside a pole even a nudge changes everything.
    return list(comparison.theta[rows].float().nextafter(torch.tensor(torch.inf)))
