"""From selected runs to a checked problem: focused, and with its noise."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch.distributions import Distribution

from sbi_signature.fitting.decisions import Decisions
from sbi_signature.fitting.design import follows_prior
from sbi_signature.fitting.focus import Region
from sbi_signature.fitting.interface import (
    Recipe,
    TrainingSet,
    shuffled_rows,
)
from sbi_signature.fitting.problem import Problem, all_identical
from sbi_signature.likelihoods.interface import Runs
from sbi_signature.likelihoods.misfit import excess_misfit
from sbi_signature.parameters.priors import finite_log_prob, snap
from sbi_signature.parameters.scores import NormalScores
from sbi_signature.runtime.limits import MIN_SIMULATIONS
from sbi_signature.runtime.seeding import seeded
from sbi_signature.runtime.threads import single_threaded
from sbi_signature.series.batch import SeriesBatch
from sbi_signature.series.noise import (
    add_known_noise,
    add_unknown_noise,
    noise_per_channel,
    spread_of,
)
from sbi_signature.simulations.store import Selection
from sbi_signature.simulations.theta import Names, label_parameters

NUM_PRIOR_DRAWS = 10_000  # Enough to resolve 9 nats of gain.
MAX_MISFIT_RUNS = 300  # Enough to show a misfit, at a small part of a fit's cost.
MIN_DISTINCT = 5  # Theta: one for each fold.


@dataclass(frozen=True)
class Observed:
    """What is known of the measurement.

    Attributes:
        x_o: The observation, if the trainer has one.
        noise: None, "auto", "infer", or each channel's standard deviation.
        recent: The theta lately chosen for `x_o`, if any were.
    """

    x_o: Any = None
    noise: Any = None
    recent: np.ndarray | None = None


@single_threaded()
def prepare_problem(
    selection: Selection,
    prior: Distribution | None,
    recipe: Recipe,
    seed: int,
    observed: Observed | None = None,
) -> Problem:
    theta, x, failed, rounds, _ = selection.runs
    valid, observed = theta[~failed].astype(np.float64), observed or Observed()
    _check_design(valid, selection.parameter_names)
    draws, from_prior = valid, False
    if prior is not None:
        _check_support(prior, theta)
        with seeded(seed + 7_919):  # Apart from the seed that may have drawn theta.
            draws = snap(prior, prior.sample((NUM_PRIOR_DRAWS,))).double().cpu().numpy()
        from_prior = not rounds.any() and follows_prior(theta, draws)
    is_continuous = bool((draws != draws.round()).any())
    if is_continuous and (count := len(np.unique(valid, axis=0))) < MIN_DISTINCT:
        raise ValueError(
            f"The {len(valid)} valid simulations have only {count} different theta; training "
            f"needs at least {MIN_DISTINCT}. Spend more runs on new theta, and fewer on seeds."
        )
    series = selection.format.to_batch(x[~failed] if failed.any() else x)
    scores = NormalScores.of(draws)
    data = TrainingSet(
        valid,
        series,
        draws,
        from_prior and not failed.any(),
        scores,
        series,
        None,
        is_continuous,
    )
    problem = Problem(
        data,
        theta[failed].astype(np.float64),
        from_prior,
        recipe,
        seed,
        selection.format,
        selection.x_shape,
        Decisions(len(valid), len(valid), selection.matched, selection.warnings),
        selection.parameter_names,
    )
    if observed.recent is not None:
        problem = _focused(problem, observed.recent)
    problem = replace(problem, recipe=recipe.prepared(problem.data.series, problem.read))
    problem = problem.decided(are_identical=all_identical(problem.data.series))
    return _with_noise(problem, observed)


def _focused(problem: Problem, recent: np.ndarray) -> Problem:
    data, failed = problem.data, problem.failed_theta
    region = Region.around(recent, data.theta, data.scores)
    if (inside := region.holds(data.theta)).all():
        return problem
    data = replace(
        data[inside], scores=data.scores.near(data.theta[inside]).varying_in(data.theta[inside])
    )
    problem = problem.decided(num_used=len(data.theta))
    return replace(problem, data=data, failed_theta=failed[region.holds(failed)], region=region)


def _with_noise(problem: Problem, observed: Observed) -> Problem:
    """Add the noise that the user named, or that `x_o` calls for, to the simulations."""
    noise, data = observed.noise, problem.data
    x_o = None if observed.x_o is None or noise is None else problem.admit(observed.x_o)
    if isinstance(noise, str) and noise == "auto":
        complaint = None if x_o is None else _unexplained(problem, x_o)
        noise = complaint and "infer"
        problem = problem.decided(inferred_because=complaint or "")
    if noise is None:
        return problem
    rng, spread = np.random.default_rng([problem.seed, 1]), None
    order = shuffled_rows(data, rng)
    if isinstance(noise, str):
        spread = spread_of(data.clean[order])
        spread = spread if x_o is None else np.clip(spread_of(x_o), 1e-3 * spread, spread)
        noisy = add_unknown_noise(data.clean[order], spread, rng)
    else:
        sd = noise_per_channel(noise, problem.format.channel_names, data.clean.values.shape[2])
        noisy = add_known_noise(data.clean[order], sd, rng)
    return replace(
        problem.decided(noise="given" if spread is None else "inferred"),
        data=replace(data, series=noisy[np.argsort(order)], noise_spread=spread),
    )


def _unexplained(problem: Problem, x_o: SeriesBatch) -> str | None:
    label = problem.format.label
    if complaint := problem.typicality.complaint(x_o, label):
        return complaint
    data = problem.data[
        shuffled_rows(problem.data, np.random.default_rng(problem.seed))[:MAX_MISFIT_RUNS]
    ]
    runs = Runs(data.scores.of_array(data.theta), data.series, data.series, data.groups)
    misses = excess_misfit(runs, x_o).items()
    return (
        "; ".join(
            f"in {label(c)}, the nearest curve misses it by {times:.0f} times the usual"
            for c, times in misses
        )
        or None
    )


def _check_design(valid: np.ndarray, names: Names) -> None:
    if len(valid) < MIN_SIMULATIONS:
        raise ValueError(
            f"Got {len(valid)} valid simulations; training needs at least "
            f"{MIN_SIMULATIONS}, and 50 or more is advisable. Append more."
        )
    if (fixed := np.ptp(valid, axis=0) == 0).any():
        raise ValueError(
            f"{label_parameters(names, len(fixed))[np.argmax(fixed)]} is fixed: the "
            "same in every simulation, so "
            "nothing can be learned about it. Vary it, or drop it from theta and the prior."
        )


def _check_support(prior: Distribution, theta: np.ndarray) -> None:
    """A design may be wider than the prior, but it must cover some of it."""
    inside = int(finite_log_prob(prior, torch.from_numpy(theta)).isfinite().sum())
    if inside < max(len(theta) // 50, 2):
        raise ValueError(
            f"Only {inside} of {len(theta)} simulated theta lie in the prior's support. "
            "Check the order and units of the columns of theta against the prior."
        )
