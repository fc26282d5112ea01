"""Tell whether a simulator's own noise is negligible, and if so turn to its emulator."""

from dataclasses import replace

import numpy as np

from sbi_signature.models.curve.comparison import Comparison
from sbi_signature.models.curve.recipe import (
    DeterministicRecipe,
    around_best_curve,
    plausible_noise,
)
from sbi_signature.models.curve.twins import NEGLIGIBLE, find_twins, may_search
from sbi_signature.models.focus import Region
from sbi_signature.models.pool.recipe import DefaultRecipe
from sbi_signature.models.problem import Problem, all_identical
from sbi_signature.noise.model import Noise

MAX_VALUES = 20_000_000  # Of all runs together, which are held several times over.
MIN_LOCAL_RUNS = 40
MARGIN = 1.5  # Around the near runs. The emulator's own caution acts well within it.
EXACT = 3e-3  # Of the data's spread: a misfit under it needs no word of explanation.
NO_OWN_NOISE = (
    "the simulator has next to no noise of its own, and no curve of it passes through x_o"
)


def emulator_may_serve(problem: Problem) -> bool:
    recipe, series = problem.recipe, problem.data.clean
    return (
        isinstance(recipe, DefaultRecipe)
        and any(kind.name == "curve" for kind in recipe.kinds)
        and series.values.size <= MAX_VALUES
        and not all_identical(series)
    )


def as_deterministic(
    problem: Problem, comparison: Comparison, is_targeted: bool, is_auto: bool
) -> tuple[Problem, Noise] | None:
    """The problem of the runs near `x_o`, with its noise. None if the runs are noisy.

    Unless twins show the output to be smooth, the emulator must foretell nearly all of the
    nearer half of the runs with an error that is negligible beside the noise.
    """
    twins = find_twins(comparison)
    if not may_search(comparison, twins, is_stated=True):
        return None
    near = around_best_curve(comparison)
    comparison = near.comparison
    if twins is None or not twins.is_smooth:
        errors = (comparison.targets[near.rows] - near.fitted.means).square().sum(1)
        if (
            errors[: max(len(errors) // 2, MIN_LOCAL_RUNS)].quantile(0.9)
            > NEGLIGIBLE * comparison.num_values
        ):
            return None
    noise, data = plausible_noise(near, np.random.default_rng(problem.seed)), problem.data
    if is_targeted:
        misfits, size = comparison.misfits(True), data.theta.shape[1]
        count = max(
            int((misfits < misfits.min() + 4 * size + 20).sum()), MIN_LOCAL_RUNS, 3 * size
        )
        data = data[np.sort(misfits.argsort()[:count].numpy())]
        region = Region.around(data.theta, data.theta, data.scores).widened(MARGIN)
        failed = problem.failed_theta[region.holds(problem.failed_theta)]
        problem = replace(problem, data=data, failed_theta=failed, region=region)
    errors = (comparison.curve - comparison.x).square().mean().sqrt()
    is_noisy = is_auto and bool(errors > EXACT * comparison.x.std())
    problem = problem.decided(
        num_used=len(data.theta),
        is_deterministic=True,
        inferred_because=NO_OWN_NOISE * is_noisy,
    )
    recipe = DeterministicRecipe(problem.recipe.kernel, near, noise, data.theta)
    return replace(problem, recipe=recipe), noise
