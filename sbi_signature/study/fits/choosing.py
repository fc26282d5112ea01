"""Is the simulator deterministic? This is the one place that decides, and so picks the fit."""

from collections.abc import Sequence
from typing import NamedTuple

from torch import Tensor

from sbi_signature.models.curve.comparison import Comparison
from sbi_signature.models.curve.replicates import (
    NEGLIGIBLE,
    Pair,
    closer_replicate,
    first_replicate,
    nearest_pair,
    replicates_of_outliers,
)
from sbi_signature.models.model import Model
from sbi_signature.models.problem import all_identical
from sbi_signature.study.checks.coarseness import refuse_coarse_runs
from sbi_signature.study.fits.deterministic import MIN_LOCAL_RUNS, DeterministicFit
from sbi_signature.study.fits.fit import Fit
from sbi_signature.study.fits.setting import Setting
from sbi_signature.study.fits.stochastic import StochasticFit

MAX_VALUES = 20_000_000  # Of all runs together, which an emulator holds several times over.


class Choice(NamedTuple):
    """`replicates` are theta next to those of runs, whose outputs will settle the choice."""

    fit: Fit
    replicates: Sequence[Tensor] = ()


def choose_fit(setting: Setting, is_planning: bool = False) -> Choice:
    """Two runs at nearly one theta show whether a simulator is stochastic.

    Until there are such runs, a plan trusts a user who states the noise to have no other. The
    final fit must be surer: unless they show a smooth output, the emulator must predict nearly
    all of the nearer half of the runs with an error that is negligible beside the noise.
    Chance may act only now and then, so a run that stands out is replicated too.
    """
    if not _emulator_may_serve(setting):
        return Choice(StochasticFit(setting))
    fit, pair = DeterministicFit(setting), nearest_pair(setting.comparison)
    if pair is None:
        is_deterministic = not setting.observed.is_auto if is_planning else _is_predicted(fit)
    else:
        is_small = _is_negligible(pair, setting)
        is_deterministic = pair.is_smooth or (is_small and (is_planning or _is_predicted(fit)))
        may_try = is_planning and not pair.is_jump
        is_deterministic |= pair.may_be_smooth and (may_try or fit.near.is_accurate)
    if is_deterministic and (pair is not None or not is_planning):
        refuse_coarse_runs(setting)
    replicates = _replicates(setting.comparison, pair, is_deterministic) if is_planning else []
    return Choice(fit if is_deterministic else StochasticFit(setting), replicates)


def _replicates(comparison: Comparison, pair: Pair | None, is_smooth: bool) -> list[Tensor]:
    if pair is None:
        return first_replicate(comparison)
    if pair.is_worth_closer:
        return closer_replicate(comparison, pair)
    return replicates_of_outliers(comparison) if is_smooth else []


def fit_of(setting: Setting, model: Model) -> Fit:
    """Join a model that was trained before with its runs."""
    return (DeterministicFit if model.caveats.is_deterministic else StochasticFit)(
        setting, model
    )


def _emulator_may_serve(setting: Setting) -> bool:
    series, has_noise = setting.problem.data.clean, setting.noise is not None
    is_stated = setting.prior is not None and setting.x_o is not None and has_noise
    is_small = series.values.size <= MAX_VALUES
    return (
        is_stated and setting.recipe.allows_emulator and is_small and not all_identical(series)
    )


def _is_negligible(pair: Pair, setting: Setting) -> bool:
    comparison = setting.comparison
    return pair.gap < NEGLIGIBLE * comparison.num_values and comparison.noise.is_known


def _is_predicted(fit: DeterministicFit) -> bool:
    near, comparison = fit.near, fit.near.comparison
    errors = (comparison.targets[near.rows] - near.fitted.means).square().sum(1)
    nearer = errors[: max(len(errors) // 2, MIN_LOCAL_RUNS)]
    return not nearer.quantile(0.9) > NEGLIGIBLE * comparison.num_values
