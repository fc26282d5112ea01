"""From selected runs to a checked problem: focused, and with its noise."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch.distributions import Distribution

from sbi_signature.data.batch import SeriesBatch
from sbi_signature.data.grid import choose_grid, on_grid
from sbi_signature.data.scaling import spread_of
from sbi_signature.data.theta import Names, label_parameters
from sbi_signature.models.autoregressive.inputs import MIN_STEPS
from sbi_signature.models.curve.comparison import Comparison
from sbi_signature.models.curve.misfit import excess_misfit
from sbi_signature.models.decisions import Decisions
from sbi_signature.models.design import follows_prior
from sbi_signature.models.focus import Region
from sbi_signature.models.interface import (
    Recipe,
    TrainingSet,
    shuffled_rows,
)
from sbi_signature.models.likelihood import Runs
from sbi_signature.models.pool.recipe import DefaultRecipe
from sbi_signature.models.problem import Problem, all_identical
from sbi_signature.models.ratio.dynamics import innovations
from sbi_signature.noise.building import build_noise
from sbi_signature.noise.model import Noise
from sbi_signature.noise.stating import Measured
from sbi_signature.parameters.maps import NormalScores, standardising
from sbi_signature.parameters.priors import finite_log_prob, snap
from sbi_signature.runs.selection import Selection
from sbi_signature.runtime.limits import MIN_SIMULATIONS
from sbi_signature.runtime.seeding import seeded

NUM_PRIOR_DRAWS = 10_000  # Enough to resolve 9 nats of gain.
MAX_MISFIT_RUNS = 300  # Enough to show a misfit, at a small part of a fit's cost.
NOISIER = 1.2  # Than nearly all runs, as a factor on the size of errors.
MIN_DISTINCT = 5  # Theta: one for each fold.


@dataclass(frozen=True)
class Observed:
    """What is known of the measurement.

    Attributes:
        x_o: The observation, if the trainer has one.
        noise: As `check_noise` returns it.
        measured: The values of `x_o` that the noise is stated for.
        recent: The theta lately chosen for `x_o`, if enough were.
        is_targeted: Whether any runs were chosen for it.
    """

    x_o: SeriesBatch | None = None
    noise: Any = None
    recent: np.ndarray | None = None
    measured: Measured | None = None
    is_targeted: bool = False

    @property
    def is_auto(self) -> bool:
        return isinstance(self.noise, str) and self.noise == "auto"


def compared(problem: Problem, prior: Distribution, observed: Observed) -> Comparison:
    noise = "infer" if isinstance(observed.noise, str | None) else observed.noise
    x_o, transform = observed.x_o, standardising(prior, problem.data.prior_draws)
    assert x_o is not None
    built = _built(noise, problem, observed, is_exact=True)
    return Comparison.of(problem.data, problem.failed_theta, transform, built, x_o)


def stochastic_problem(
    problem: Problem, observed: Observed, is_planning: bool = False
) -> Problem:
    """Focused on the recent runs, and with the noise that the user named or `x_o` calls for.

    An `x_o` unlike the runs may only lie at an extreme of the model, which noise would hide. So
    in rounds that are chosen for it, it must also be harder to predict than nearly all of them.
    """
    problem = replace(problem, data=replace(problem.data, is_planning=is_planning))
    if observed.recent is not None:
        problem = _focused(problem, observed.recent)
    problem = replace(
        problem, recipe=problem.recipe.prepared(problem.data.series, problem.read)
    )
    problem = problem.decided(are_identical=all_identical(problem.data.series))
    noise = observed.noise
    x_o = (
        None
        if observed.x_o is None or noise is None
        else problem.envelope.admit(observed.x_o, problem.format.label)
    )
    if observed.is_auto:
        is_in_rounds = is_planning or observed.is_targeted
        may_add = x_o is not None and (
            not is_in_rounds or _is_noisier(x_o, problem.data.series)
        )
        complaint = _unexplained(problem, x_o) if x_o is not None and may_add else None
        noise = complaint and "infer"
        problem = problem.decided(inferred_because=complaint or "")
    if noise is not None:
        problem = with_noise(problem, _built(noise, problem, observed))
    if isinstance(recipe := problem.recipe, DefaultRecipe) and recipe.summaries is not None:
        rows = shuffled_rows(problem.data, np.random.default_rng(0))
        summaries = recipe.summaries.laid_out(problem.format, problem.x_shape)
        recipe = replace(recipe, summaries=summaries.fitted(problem.data.series[rows]))
    return replace(problem, recipe=recipe)


def checked_problem(
    selection: Selection,
    prior: Distribution | None,
    recipe: Recipe,
    seed: int,
) -> Problem:
    """All valid runs, as the simulator gave them."""
    theta, x, failed, rounds = selection[:4]
    valid = theta[~failed].astype(np.float64)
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
    clean = series
    if selection.unmasked is not None:
        clean = selection.format.to_batch(selection.unmasked[~failed])
    scores = NormalScores.of(draws)
    data = TrainingSet(
        valid,
        series,
        draws,
        from_prior and not failed.any(),
        scores,
        clean,
        None,
        is_continuous,
    )
    decisions = Decisions(
        len(valid),
        len(valid),
        selection.matched,
        selection.warnings,
        design=np.unique(theta, axis=0),
        num_first=len(np.unique(theta[rounds == 0], axis=0)),
    )
    return Problem(
        data,
        theta[failed].astype(np.float64),
        from_prior,
        recipe,
        seed,
        selection.format,
        selection.x_shape,
        decisions,
        selection.parameter_names,
    )


def _focused(problem: Problem, recent: np.ndarray) -> Problem:
    data, failed = problem.data, problem.failed_theta
    region = Region.around(recent, data.theta, data.scores)
    if (inside := region.holds(data.theta)).all():
        return problem
    data = replace(
        data[inside],
        far=data[~inside],
        scores=data.scores.near(data.theta[inside], data.theta).varying_in(data.theta[inside]),
    )
    problem = problem.decided(num_used=len(data.theta))
    return replace(problem, data=data, failed_theta=failed[region.holds(failed)], region=region)


def _built(noise: Any, problem: Problem, observed: Observed, is_exact: bool = False) -> Noise:
    measured, series = observed.measured, problem.data.clean
    if measured is None:
        few = series[shuffled_rows(problem.data, np.random.default_rng(0))[:500]]
        grid, options = choose_grid(series), problem.format
        values = on_grid(few.values.astype(np.float64), few.times, grid).values
        measured = Measured.of_runs(values, grid, options.channel_names, options.channels_first)
    return build_noise(noise, measured, is_exact)


def with_noise(problem: Problem, noise: Noise) -> Problem:
    """Each run gets a draw of it, as if that run had been measured."""
    data, rng = problem.data, np.random.default_rng([problem.seed, 1])
    order = shuffled_rows(data, rng)
    noisy = noise.add_to(data.series[order], rng)[np.argsort(order)]
    problem = problem.decided(noise="inferred" if noise.is_inferred else "given")
    return replace(problem, data=replace(data, series=noisy, noise=noise, far=None))


def _is_noisier(x_o: SeriesBatch, runs: SeriesBatch) -> bool:
    """By the errors of each series' own autoregression, in any channel."""
    grid, spread = choose_grid(runs), spread_of(runs.values)
    if len(grid) < MIN_STEPS:
        return True
    ours, theirs = (
        innovations(on_grid(one.values / spread, one.times, grid)) for one in (x_o, runs)
    )
    return bool((np.median(ours, 0) > NOISIER * np.quantile(theirs, 0.95, 0)).any())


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
            f"{MIN_SIMULATIONS}, and 50 or more is advisable. Append more, or raise "
            "num_simulations."
        )
    if (fixed := np.ptp(valid, axis=0) == 0).any():
        raise ValueError(
            f"{label_parameters(names, len(fixed))[np.argmax(fixed)]} is fixed: the same in "
            "every simulation, so nothing can be learned about it. Vary it, or drop it from "
            "theta and the prior."
        )


def _check_support(prior: Distribution, theta: np.ndarray) -> None:
    """A design may be wider than the prior, but it must cover some of it."""
    inside = int(finite_log_prob(prior, torch.from_numpy(theta)).isfinite().sum())
    if inside < max(len(theta) // 50, 2):
        raise ValueError(
            f"Only {inside} of {len(theta)} simulated theta lie in the prior's support. "
            "Check the order and units of the columns of theta against the prior."
        )
