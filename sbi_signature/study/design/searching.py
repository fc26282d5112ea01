"""Choose the runs of a deterministic simulator, by Gauss-Newton steps on its emulator.

The draws of a `Neighbourhood` are as hot as the misfit that is still to be gained. So they
begin as a broad, cautious descent, and end as draws from the posterior at 1.2 times its width.
Runs that the best valley's middle no longer needs go to its ends, and to the best runs
elsewhere, which may lead to a deeper one.

Until some run fits, a part of each round descends on the first part of the data alone. A cycle
with the wrong period is a valley for the whole series, but not for its start.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution

from sbi_signature.models.curve.comparison import Comparison
from sbi_signature.models.curve.neighbourhood import Neighbourhood
from sbi_signature.parameters.priors import finite_log_prob
from sbi_signature.runtime.threads import run_tasks
from sbi_signature.study.design.targeting import QUANTILES

HEAT_SHARE = 0.3  # Of the misfit to be gained, for each parameter.
FINAL_HEAT = 1.5
CAUTION_DECADES = 2.0  # A round's caution runs from 1 down. Bold draws push the runs outwards.
EXPLORING_SHARE, MAX_DESCENTS = 0.6, 3
DOUBTING_SHARE = 0.85  # In its place, while the best run misses the data.
FRESH_SHARE = 0.3  # Of those runs, which are drawn from the prior as new starts.
OUTWARD_SHARE = 0.7  # Of those runs, which may go to the best valley's ends once it fits.
OUTWARD_SPREAD, NUM_TRIES = 2.0, 6
DOUBT = 10.0  # A misfit of this many times the emulator's squared error may be its own fault.
EARLY_SHARE, EARLY_SPAN = 0.4, 0.4  # Of a round, and of the times, while the data are missed.
# Squared, in units of the noise. At a tenth of it, exploring has its share.
SETTLED_ERROR = 0.3
RADIUS = 0.5  # Of a valley, in the prior's sd for each parameter.
# Squared residuals for each parameter, by which another valley's outputs differ.
DISTINCT = 10.0
NUM_BELIEF_DRAWS = 60


class Shares(NamedTuple):
    """How many of a round's runs go where."""

    here: int
    early: int
    spare: int


def search(
    comparison: Comparison, prior: Distribution, count: int, rng: np.random.Generator
) -> tuple[Tensor, np.ndarray]:
    """Theta `(count, P)`, and rough `QUANTILES` of the posterior."""
    best = int(comparison.misfits(True).argmin())
    if not comparison.is_plausible(best):
        best = int(comparison.misfits(False).argmin())
    near = Neighbourhood.around(comparison, best)
    heat = _heat(near, best)
    is_descending, is_plausible = heat > near.coolest, comparison.is_plausible(best)
    shares = _shares(near, best, is_descending, is_plausible, count, rng)
    is_settled = is_plausible and not is_descending
    ends = _push_outwards(near, rng.binomial(shares.spare, OUTWARD_SHARE * is_settled), rng)
    elsewhere = rng.binomial(shares.spare - len(ends), 1 - FRESH_SHARE)
    num_descents = np.clip(elsewhere // (comparison.z.shape[1] + 2), 1, MAX_DESCENTS)
    others = _other_valleys(comparison, best, count, rng)[:num_descents]
    counts = map(len, np.array_split(range(elsewhere), len(others) or 1))
    jobs = [(comparison, *job) for job in zip(others, counts, strict=False) if job[1]]
    if shares.early:
        early = comparison.until(EARLY_SPAN)
        jobs.append((early, int(early.misfits(False).argmin()), shares.early))

    def descend(job: tuple[tuple[Comparison, int, int], np.random.Generator]) -> Tensor:
        (view, start, number), own_rng = job
        there = Neighbourhood.around(view, start)
        return _descend(there, _heat(there, start), number, own_rng)

    v = [
        _descend(near, heat, shares.here, rng)
        if is_descending
        else _sample(near, shares.here, rng),
        ends,
        *run_tasks(descend, zip(jobs, rng.spawn(len(jobs)), strict=True)),
    ]
    theta = _inside(comparison, prior, torch.cat(v), comparison.v[best])
    ones = torch.ones(NUM_BELIEF_DRAWS, dtype=torch.float64)
    starts = near.good_starts(len(ones), rng)
    belief = near.draw(starts, ones * max(heat, 1), 0.1 * ones, not is_descending, rng)
    return (
        torch.cat([theta, prior.sample((count,))])[:count],
        np.quantile(comparison.transform.inv(belief), QUANTILES, 0),
    )


def _shares(
    near: Neighbourhood,
    best: int,
    is_descending: bool,
    is_plausible: bool,
    count: int,
    rng: np.random.Generator,
) -> Shares:
    comparison = near.comparison
    spare = EXPLORING_SHARE if is_plausible else DOUBTING_SHARE
    if is_descending:  # Only a stall lets other valleys have a turn.
        spare *= len(comparison.z) - best > 3 * max(count, comparison.z.shape[1])
    else:
        spare *= np.clip(np.log10(SETTLED_ERROR / (near.usual_error + 1e-12)), 0, 1)
    early, away = (
        min(int(share * count + rng.random()), count - 1)
        for share in (EARLY_SHARE * (not is_plausible), spare)
    )
    away = max(away - early, 0)
    return Shares(count - early - away, early, away)


def _heat(near: Neighbourhood, centre: int) -> float:
    start = near.comparison.v[centre][None]
    misfit = float(near.comparison.misfits(False)[centre])
    gain = max(misfit - float(near.misfits(near.optima(start, 0.1, False), False)), 0)
    return HEAT_SHARE * min(gain + near.usual_error, misfit) / start.shape[1]


def _descend(near: Neighbourhood, heat: float, count: int, rng: np.random.Generator) -> Tensor:
    rows = near.rows[: max(count, near.comparison.z.shape[1])]
    rows = rows[near.comparison.misfits(False)[rows].argsort()]
    rank, warmth, boldness = torch.from_numpy(rng.random((3, count)))
    starts = near.comparison.v[rows[(rank.square() * len(rows)).long()]]
    heats = 3 * max(heat, near.coolest) * warmth.square()
    return near.draw(starts, heats, 10 ** (-2 * boldness), False, rng)


def _sample(near: Neighbourhood, count: int, rng: np.random.Generator) -> Tensor:
    caution = torch.from_numpy(10 ** (-CAUTION_DECADES * rng.random(count)))
    return near.draw(near.good_starts(count, rng), 0 * caution + FINAL_HEAT, caution, True, rng)


def _push_outwards(near: Neighbourhood, count: int, rng: np.random.Generator) -> Tensor:
    """Up to `count` wide draws that the emulator does not know, and that may yet fit.

    Plain draws seldom reach the end of a ridge, and the posterior stops where the runs do.
    """
    if not count:
        return near.comparison.v[:0]
    starts = near.good_starts(count * NUM_TRIES, rng)
    heat = torch.full_like(starts[:, 0], FINAL_HEAT)
    v = near.draw(starts, heat, 0 * heat, True, rng, OUTWARD_SPREAD)
    errors, usual = near.error * near.outputs(v)[1], 3 * v.shape[1] + 6
    excess = near.misfits(v, True) - near.comparison.misfits(True).min() - usual
    merits = torch.where(excess < DOUBT * errors, errors, -excess).view(count, NUM_TRIES)
    merits, chosen = merits.max(1)
    return v.view(count, NUM_TRIES, -1)[torch.arange(count), chosen][merits > SETTLED_ERROR]


def _other_valleys(
    comparison: Comparison, best: int, count: int, rng: np.random.Generator
) -> list[int]:
    """Runs with no better one nearby, from which few later runs have set out.

    They come in a random order that favours the best, and those on a descent that is under way.
    """
    misfits, size = comparison.misfits(False), comparison.z.shape[1]
    is_close = torch.cdist(comparison.z, comparison.z) < RADIUS * size**0.5
    is_lowest = ~(is_close & (misfits < misfits[:, None])).any(1)
    is_fresh = is_close.triu(1).sum(1) < max(count, 1.5 * size)
    is_distinct = (comparison.targets - comparison.targets[best]).square().sum(
        1
    ) > DISTINCT * size
    rows = (is_lowest & is_fresh & is_distinct).nonzero()[:, 0]
    rows = rows[misfits[rows].argsort()].numpy()
    chances = (1 + 4 * (rows >= len(misfits) - count)) / (1 + np.arange(len(rows))) ** 1.5
    return rows[np.argsort(rng.exponential(size=len(rows)) / chances)].tolist()


def _inside(comparison: Comparison, prior: Distribution, v: Tensor, anchor: Tensor) -> Tensor:
    """A prior that is no box rules out some v. Those move towards a good run."""
    for _ in range(20):
        theta = comparison.transform.inv(v).float()
        if (is_possible := finite_log_prob(prior, theta).isfinite()).all():
            return theta
        v = torch.where(is_possible[:, None], v, v.lerp(anchor, 0.2))
    return torch.where(is_possible[:, None], theta, prior.sample((len(v),)))
