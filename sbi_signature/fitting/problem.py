"""From stored simulations to a fitted estimator."""

import warnings
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch.distributions import Distribution

from sbi_signature.fitting.design import follows_prior
from sbi_signature.fitting.failures import FlatModel, with_failures
from sbi_signature.fitting.interface import (
    Fit,
    Recipe,
    TrainingSet,
)
from sbi_signature.parameters.priors import finite_log_prob
from sbi_signature.runtime.limits import MIN_SIMULATIONS
from sbi_signature.runtime.progress import Progress
from sbi_signature.runtime.seeding import seeded
from sbi_signature.runtime.threads import single_threaded
from sbi_signature.series.batch import SeriesBatch
from sbi_signature.series.envelope import observe_like
from sbi_signature.series.format import SeriesFormat
from sbi_signature.simulations.store import SimulationStore

NUM_PRIOR_DRAWS = 10_000  # Enough to resolve 9 nats of gain.


@dataclass(frozen=True)
class Problem:
    """Everything that a fit needs, checked.

    `drawn_from_prior` speaks of all runs, while `data` holds only the valid ones.
    """

    data: TrainingSet
    failed_theta: np.ndarray
    drawn_from_prior: bool
    recipe: Recipe
    seed: int
    format: SeriesFormat
    x_shape: tuple[int, ...]

    def fit(self, progress: Progress, rows: Any = slice(None)) -> Fit:
        """Fit to the valid simulations, or to some rows of them."""
        data, rng = self.data[rows], np.random.default_rng(self.seed)
        with single_threaded():
            if _all_identical(data.series):
                fit = Fit(FlatModel(), 0.0, 0.0)
            else:
                fit = self.recipe.fit(data, rng, progress)
            if len(self.failed_theta):
                count = -(-len(self.failed_theta) * len(data.theta) // len(self.data.theta))
                failed = rng.permutation(self.failed_theta)[:count]
                model = with_failures(fit.model, data.theta, failed, rng)
                fit = replace(fit, model=model)
        progress(1.0)
        return fit

    def read(self, x_o: Any) -> SeriesBatch:
        has_stamps = self.format.time_channel is not None
        num_channels = self.data.series.values.shape[2] + has_stamps
        return self.format.to_batch(self.format.read_observations(x_o, num_channels))


def prepare_problem(
    store: SimulationStore,
    prior: Distribution | None,
    recipe: Recipe,
    seed: int,
    first_round: int = 0,
    observed_like: Any = None,
) -> Problem:
    theta, x, failed, rounds = store.since(first_round)
    if (~failed).sum() < MIN_SIMULATIONS:
        raise ValueError(
            f"Got {(~failed).sum()} valid simulations; training needs at least "
            f"{MIN_SIMULATIONS}, and 50 or more is advisable. Append more."
        )
    valid = theta[~failed].astype(np.float64)
    if (fixed := np.ptp(valid, axis=0) == 0).any():
        raise ValueError(
            f"Column {np.argmax(fixed)} of theta is the same in every simulation, so "
            "nothing can be learned about it. Vary it, or drop it from theta and the prior."
        )
    draws, from_prior = valid, False
    if prior is not None:
        _check_support(prior, theta)
        with seeded(seed + 7_919):  # Apart from the seed that may have drawn theta.
            draws = prior.sample((NUM_PRIOR_DRAWS,)).double().cpu().numpy()
        from_prior = not rounds.any() and follows_prior(theta, draws)

    series = store.format.to_batch(x[~failed] if failed.any() else x)
    problem = Problem(
        TrainingSet(valid, series, draws, from_prior and not failed.any()),
        theta[failed].astype(np.float64),
        from_prior,
        recipe,
        seed,
        store.format,
        store.as_given(x).shape[1:],
    )
    if observed_like is not None:
        template = problem.read(observed_like)
        series = observe_like(series, template, store.format.time_channel is not None)
        steps = store.format.read_observations(observed_like, x.shape[2]).shape[1]
        x_shape = store.as_given(np.empty((0, steps, x.shape[2]))).shape[1:]
        problem = replace(problem, data=replace(problem.data, series=series), x_shape=x_shape)
    problem = replace(problem, recipe=recipe.prepared(series, problem.read))
    if _all_identical(series):
        warnings.warn(
            f"All {len(series)} series are identical, so they say nothing about theta "
            "and the posterior is the prior. Check that the simulator uses theta.",
            stacklevel=4,
        )
    return problem


def _all_identical(series: SeriesBatch) -> bool:
    return all(
        np.array_equal(one, array[0], equal_nan=True)
        for array in (series.values, series.times)
        for one in array
    )


def _check_support(prior: Distribution, theta: np.ndarray) -> None:
    """A design may be wider than the prior, but it must cover some of it."""
    inside = int(finite_log_prob(prior, torch.from_numpy(theta)).isfinite().sum())
    if inside < max(len(theta) // 50, 2):
        raise ValueError(
            f"Only {inside} of {len(theta)} simulated theta lie in the prior's support. "
            "Check the order and units of the columns of theta against the prior."
        )
