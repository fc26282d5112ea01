"""Find a large part of the prior that holds no run, where a posterior would be a guess.

Each test measures the prior's mass h in a gap of the design, and asks how likely n draws from
the prior are to leave such a gap. Only gaps count, since runs may crowd anywhere without harm.
Parameters are compared by their ranks among the prior's draws, which makes them uniform.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy import stats

FALSE_ALARM_RATE = 1e-4  # Of each kind of gap.
# The n of the tests stops here. So a small gap is never reported, and nor is any design that
# includes this many draws from the prior.
MAX_COUNTED = 50
MAX_COUNTED_BEFORE_ROUNDS = 20  # Later rounds may fill a widened prior with few runs.
MIN_LEVELS = 10  # Between fewer values of a parameter, a grid has wide gaps by design.
RUNS_PER_PARAMETER = 8  # With fewer, some columns of a Sobol design are nearly equal.

UNCOVERED = (
    "The runs do not cover the prior: {:.0%} of it has no run, namely {}. The posterior is a "
    "guess there, and may lack a mode. Add runs there, such as draws from the prior, or narrow "
    "the prior. If these runs were chosen for x_o, append them with from_round=1."
)


class Gap(NamedTuple):
    """The prior's mass in a gap, the chance that its own draws leave one, and where it is."""

    mass: float
    chance: float
    place: str


def coverage_warning(
    theta: np.ndarray, num_first: int, draws: np.ndarray, names: Sequence[str]
) -> str | None:
    """What to tell the user, if the runs leave a gap in the prior.

    Args:
        theta: The distinct theta `(N, P)` of all runs, failed ones included.
        num_first: How many of them were not chosen for an observation.
        draws: `(M, P)` from the prior.
        names: Of the parameters.
    """
    limit = MAX_COUNTED if num_first == len(theta) else MAX_COUNTED_BEFORE_ROUNDS
    if (count := min(num_first, limit)) < 2:
        return None
    for find in (_beyond_ends, _between_runs, _off_the_axes, _beyond_diagonals):
        for gap in find(theta, draws, count, names):
            if gap.chance < FALSE_ALARM_RATE:
                return UNCOVERED.format(gap.mass, gap.place)
    return None


def _beyond_ends(
    theta: np.ndarray, draws: np.ndarray, count: int, names: Sequence[str]
) -> Iterator[Gap]:
    """The prior beyond the runs' range: at the worst end, and in all parameters together."""
    low, high, size = theta.min(0), theta.max(0), theta.shape[1]
    ends = np.stack([draws < low, draws > high])
    masses = ends.mean(1)
    excess = (masses - [_grid_step(column) for column in theta.T]).clip(0)
    side, index = np.unravel_index(excess.argmax(), excess.shape)
    place = f"{names[index]} {('below', 'above')[side]} {(low, high)[side][index]:.3g}"
    yield Gap(masses[side, index], 2 * size * (1 - excess.max()) ** count, place)

    index = excess.sum(0).argmax()
    place = f"{names[index]} outside {low[index]:.3g} to {high[index]:.3g}"
    chance = size * stats.beta.sf(excess.sum(0).max(), 2, count - 1)
    yield Gap(masses[:, index].sum(), chance, place)

    # Each end adds an exponential term. Dependent parameters share theirs, hence the cap.
    outside = ends.any((0, 2)).mean()
    kept = max(np.prod(1 - excess.sum(0)), 1 - outside, 1e-300)
    chance = stats.gamma.sf(-count * np.log(kept), 2 * size)
    yield Gap(outside, chance, f"{place}, and the ends of other parameters")


def _grid_step(column: np.ndarray) -> float:
    """The mass that each value stands for, if the values are used about equally often."""
    counts = np.unique(column, return_counts=True)[1]
    return 1 / len(counts) if counts.max() < 3 * counts.min() else 0.0


def _between_runs(
    theta: np.ndarray, draws: np.ndarray, count: int, names: Sequence[str]
) -> Iterator[Gap]:
    """The prior between two neighbouring values of one parameter."""
    for name, column, own in zip(names, theta.T, np.sort(draws, 0).T, strict=True):
        levels = np.unique(column)
        num_inside = min(((own[0] <= levels) & (levels <= own[-1])).sum(), count)
        if num_inside >= MIN_LEVELS:
            between = own.searchsorted(levels[1:]) - own.searchsorted(levels[:-1], "right")
            at, mass = between.argmax(), between.max() / len(own)
            chance = len(names) * num_inside * (1 - mass) ** num_inside
            yield Gap(mass, chance, f"{name} between {levels[at]:.3g} and {levels[at + 1]:.3g}")


def _off_the_axes(
    theta: np.ndarray, draws: np.ndarray, count: int, names: Sequence[str]
) -> Iterator[Gap]:
    """Two parameters that never leave their usual values in the same run."""
    usual = stats.mode(theta).mode
    moved, free = ((values != usual).astype(float) for values in (theta, draws))
    masses = free.T @ free / len(draws)
    for i, j in np.argwhere(np.triu(moved.T @ moved == 0, 1)):
        chance = len(names) ** 2 * (1 - masses[i, j]) ** count
        place = f"where {names[i]} and {names[j]} both vary, as the runs vary one at a time"
        yield Gap(masses[i, j], chance, place)


def _beyond_diagonals(
    theta: np.ndarray, draws: np.ndarray, count: int, names: Sequence[str]
) -> Iterator[Gap]:
    """The prior beyond the runs' range in the sum or the difference of two parameters."""
    size = theta.shape[1]
    if len(theta) < RUNS_PER_PARAMETER * size:
        return
    runs = _ranks(theta, draws)
    # What lies beyond the range of one parameter was judged already.
    prior = _ranks(draws, draws).clip(runs.min(1, keepdims=True), runs.max(1, keepdims=True))
    margin = len(draws) / 100  # Two shares that sum to one have a constant sum of ranks.
    for i in range(size - 1):
        for sign in (1, -1):
            ours, theirs = (ranks[i] + sign * ranks[i + 1 :] for ranks in (runs, prior))
            low, high = ours.min(1, keepdims=True), ours.max(1, keepdims=True)
            masses = ((theirs < low - margin) | (theirs > high + margin)).mean(1)
            chance = size**2 * stats.beta.sf(masses.max(), 2, count - 1)
            place = f"some combinations of {names[i]} and {names[i + 1 + masses.argmax()]}"
            yield Gap(masses.max(), chance, place)


def _ranks(theta: np.ndarray, draws: np.ndarray) -> np.ndarray:
    """`(P, N)`: how many of the prior's draws lie below each value."""
    pairs = zip(np.sort(draws, 0).T, theta.T, strict=True)
    return np.stack([own.searchsorted(column) for own, column in pairs])
