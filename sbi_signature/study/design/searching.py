"""Choose the runs of a deterministic simulator, by Gauss-Newton steps on its emulator.

Let m be the misfit ‖r‖² of the best run, g what the emulator expects to gain on it, P the
number of parameters, and s = max(1, m / D) for D values, so that the stated size of the noise
does not matter. Each run is a draw of `neighbourhood.py`, with a caution κ from 0.001 to 1.

- **Descent,** while g > 3 P s. The draws are tempered, with T up to g / P, and one is the
  emulator's optimum. So the runs span the region that the next step needs, as in a
  derivative-free trust-region method.
- **Sampling,** after that. Among draws at T = 1.5, runs go to those that the emulator knows
  least (active learning by maximum variance). Draws end where the emulator's knowledge does,
  so once it knows them, spare runs go to hotter ones. Those lead on along a ridge.
- **Restarts** get the runs that those do not need. They descend from runs with no better one
  nearby, as in multi-level single linkage (Rinnooy Kan and Timmer, 1987), or are drawn from the
  prior. While no run fits, some descend on the first part of the data alone, as in incremental
  shooting: a cycle with the wrong period is a local optimum for a series, but not for its
  start.

From a user's first guess, the first runs are finite differences, since its optimum may be far
narrower than the prior. All state is in the runs, so that a search can be taken up anywhere.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg
import torch
from torch import Tensor
from torch.distributions import Distribution

from sbi_signature.models.curve.comparison import Comparison
from sbi_signature.models.curve.neighbourhood import WIDER, Neighbourhood
from sbi_signature.models.curve.optima import local_optima
from sbi_signature.parameters.priors import finite_log_prob
from sbi_signature.study.design.targeting import QUANTILES

CAUTION_DECADES = 3
NUDGE = 1e-3  # Of a finite difference, in the prior's sd.
PATIENCE = 3  # Rounds without a clear gain, after which a descent has stalled.
CANDIDATES_PER_RUN = 4
TELLING_ERROR = 0.3  # The emulator's squared error E, where it begins to shape a posterior.
MIN_SHARE = 0.2  # Of a round, for the best optimum.
HOT = 15.0  # The temperature of draws that look beyond the posterior.
FRESH_SHARE = 0.3  # Of the restarts' runs, which are drawn from the prior.
EARLY_SHARE = 0.4  # Of the restarts while no run fits, and of the times that those use.


class _Plan(NamedTuple):
    """The v of the runs for one optimum, and of draws that outline it."""

    runs: np.ndarray
    draws: np.ndarray


def search(
    comparison: Comparison,
    prior: Distribution,
    count: int,
    rng: np.random.Generator,
    may_lead: np.ndarray,
) -> tuple[Tensor, np.ndarray]:
    """Theta `(count, P)`, and rough `QUANTILES` of the posterior.

    Until some run fits, only those in the mask `may_lead` can be the best.
    """
    best = int(comparison.misfits(True).argmin())
    if is_plausible := comparison.is_plausible(best):
        near = Neighbourhood.around(comparison, best).exact()
    else:
        best = int(np.where(may_lead, comparison.misfits(False), np.inf).argmin())
        near = Neighbourhood.around(comparison, best, is_local=True)
    plan = _improve(near, is_plausible, count, rng, may_lead)
    v = [plan.runs]
    if num_restarts := rng.binomial(count - len(plan.runs), 1 - FRESH_SHARE):
        is_early = not is_plausible and rng.random() < EARLY_SHARE
        view = comparison.until(EARLY_SHARE) if is_early else comparison
        v.append(_restart(view, None if is_early else best, num_restarts, count, rng))
    theta = _inside(comparison, prior, torch.from_numpy(np.vstack(v)), comparison.v[best])
    belief = comparison.transform.inv(torch.from_numpy(plan.draws))
    fresh = prior.sample((count,))
    return torch.cat([*theta, fresh])[:count], np.quantile(belief, QUANTILES, 0)


def _improve(
    near: Neighbourhood,
    is_plausible: bool,
    count: int,
    rng: np.random.Generator,
    may_lead: np.ndarray,
) -> _Plan:
    """As many of the round's runs as the best optimum needs."""
    comparison, size = near.comparison, near.comparison.v.shape[1]
    optimum, gain = near.step
    clear_gain = 3 * size * near.overdispersion
    if not comparison.noise.is_known:  # Then the misfit is always about D.
        clear_gain = min(clear_gain, near.misfit / 2)
    misfits = comparison.misfits(near.is_exact).numpy()[may_lead | is_plausible]
    before = misfits[: -PATIENCE * max(count, size)].min(initial=np.inf)
    has_stalled = before - near.misfit < clear_gain
    if len(stencil := _stencil(near, may_lead)[:count]):
        return _Plan(stencil, stencil)
    if gain > clear_gain:
        runs = _descend(near, max(count // 2, 1) if has_stalled else count, rng)
        return _Plan(runs, runs)

    near, number = near.exact(), CANDIDATES_PER_RUN * max(count, size)
    targets = near.targets(np.full(number, WIDER), _cautions(number, rng), rng)
    draws = near.solve(near.good_starts(number, rng), targets)
    share = max(_need(near, draws, 0.8), MIN_SHARE)
    share *= 0.5 if has_stalled and not is_plausible else 1
    runs = _least_known(near, draws, int(share * count + rng.random()))
    if is_plausible and len(runs) < count:
        hot = near.solve(draws, targets._replace(temperature=np.full(number, HOT)))
        spare = _need(near, hot, 0.95) * (count - len(runs)) * (1 - FRESH_SHARE)
        runs = np.vstack([_least_known(near, hot, int(spare + rng.random())), runs])
    if gain > near.overdispersion and len(runs):
        runs[-1] = optimum
    return _Plan(runs, draws)


def _need(near: Neighbourhood, draws: np.ndarray, level: float) -> float:
    """A share of the runs: 1 if this quantile of E is telling, and 0 at a hundredth of that."""
    error = np.quantile(near.predicted(draws)[1], level) / near.overdispersion
    return float(np.clip(1 + np.log10(error / TELLING_ERROR) / 2, 0, 1))


def _stencil(near: Neighbourhood, may_lead: np.ndarray) -> np.ndarray:
    """Small steps from a first guess, until its slopes are known in every direction."""
    steps = near.comparison.v.numpy()[may_lead] - near.centre
    if may_lead.all() or len(steps) > len(near.centre):
        return steps[:0]
    return near.centre + NUDGE * scipy.linalg.null_space(steps).T


def _cautions(count: int, rng: np.random.Generator) -> np.ndarray:
    return 10 ** (-CAUTION_DECADES * _stratified(count, rng))


def _stratified(count: int, rng: np.random.Generator) -> np.ndarray:
    return (rng.permutation(count) + rng.random(count)) / count


def _descend(near: Neighbourhood, count: int, rng: np.random.Generator) -> np.ndarray:
    optimum, gain = near.step
    temperatures = max(gain / len(optimum), 0.1) * _stratified(count, rng) ** 2
    targets = near.targets(temperatures + 1e-3, _cautions(count, rng), rng)
    runs = near.solve(np.tile(near.centre, (count, 1)), targets)
    if count > 1 or rng.random() < 0.5:  # Optima alone would leave the slopes unknown.
        runs[temperatures.argmin()] = optimum
    return runs


def _least_known(near: Neighbourhood, v: np.ndarray, count: int) -> np.ndarray:
    """Each has the highest variance given those before, as in a pivoted Cholesky factor."""
    covariance, chosen = near.kriging.covariance(near.z_of(v)), list[int]()
    for _ in range(count):
        variances = covariance.diagonal().copy()
        variances[chosen] = -np.inf
        chosen.append(row := int(variances.argmax()))
        covariance -= np.outer(covariance[row], covariance[row]) / max(variances[row], 1e-13)
    return v[chosen]


def _restart(
    comparison: Comparison,
    best: int | None,
    count: int,
    round_size: int,
    rng: np.random.Generator,
) -> np.ndarray:
    """A descent from another run, with the chance 1 / rank². One under way is favoured."""
    rows, tries = local_optima(comparison)
    rows = rows[tries < max(round_size, 2 * comparison.v.shape[1])]
    rows = rows if best is None else rows[comparison.differs(rows, best)]
    if not len(rows):
        return comparison.v.numpy()[:0]
    is_recent = rows >= len(comparison.v) - PATIENCE * round_size
    chances = (1 + 3 * is_recent) / (1 + np.arange(len(rows))) ** 2
    start = rng.choice(rows, p=chances / chances.sum())
    return _descend(Neighbourhood.around(comparison, start, is_local=True), count, rng)


def _inside(
    comparison: Comparison, prior: Distribution, v: Tensor, anchor: Tensor
) -> list[Tensor]:
    """A prior that is no box rules out some v. Those move to a good run, or are dropped."""
    if not len(v):
        return []
    for _ in range(20):
        theta = comparison.transform.inv(v).float()
        if (is_possible := finite_log_prob(prior, theta).isfinite()).all():
            break
        v = torch.where(is_possible[:, None], v, v.lerp(anchor, 0.2))
    return [theta[is_possible]]
