"""Refuse data that a stated form cannot give.

Differences of a high order k remove a smooth curve and leave the noise. Those of independent
errors have C(2k, k) times their variance, and those of cumulative counts C(2k - 2, k - 1)
times the rate of the counts.
"""

from math import comb

import numpy as np
import torch
from scipy import stats

from sbi_signature.noise.cumulative import MIN_VALUES, may_be_totals
from sbi_signature.noise.custom.block import CustomBlock
from sbi_signature.noise.forms import Form, LogNormal, NegativeBinomial, Poisson
from sbi_signature.noise.laws import Law
from sbi_signature.noise.stating import Measured

ORDER = 4
INDEPENDENT, ADDED_UP = comb(2 * ORDER, ORDER), comb(2 * ORDER - 2, ORDER - 1)
PER_WITNESS = 3  # Neighbouring differences are correlated, so this many count as one.
MIN_ROUGHNESS = 0.4  # Of the increments' variance as counts. Rounding alone gives under 0.3.
FALSE_REFUSAL_RATE = 5e-3  # A bound: far fewer series with independent errors are refused.
TOTALS = (
    "x_o looks like cumulative counts in {}. Their errors add up, but {} noise takes them as "
    "independent, which would make the posterior several times too narrow. Pass the "
    "increments, np.diff(totals, prepend=0), both in x_o and from the simulator. Or pass "
    'noise="infer", which allows for totals, or noise=None if the simulator draws the counts.'
)


def check_data(form: Form, x: np.ndarray, rows: np.ndarray, label: str) -> None:
    """`rows` are those of `x_o` that hold the values x."""
    if isinstance(form, Poisson | NegativeBinomial):
        is_wrong, need = (x < 0) | (x % 1 > 0), "counts: whole and not negative"
    elif isinstance(form, LogNormal):
        is_wrong = (x <= 0) & (form.bounds[0] <= 0)
        need = "positive values. For those under a detection limit, pass limits=(low, None)"
    else:
        return
    if is_wrong.any():
        raise ValueError(
            f"x_o has the value {x[is_wrong][0]:g} in {label}, row(s) "
            f"{np.unique(rows[is_wrong])[:8].tolist()}, but {type(form).__name__} noise gives "
            f"only {need}. Mend or drop such values, or choose another form of noise."
        )


def refuse_totals(form: Form, law: Law, x: np.ndarray, series: np.ndarray, label: str) -> None:
    """For a law with independent errors. The first series of x `(trials, V)` speaks for all."""
    values = torch.from_numpy(x[0]).clamp(1)
    scale = law.spread(values, law.factors.amin(0)) * (values if law.form == "lognormal" else 1)
    is_own = (series == 0) & ~np.isnan(x[0]) & (law.sides(torch.from_numpy(x[0])) == 0).numpy()
    has_floor = law.form == "counts" or len(law.factors) == 1
    if _are_plainly_totals(x[0, is_own], scale.numpy()[is_own], has_floor):
        raise ValueError(TOTALS.format(label, type(form).__name__))


def refuse_custom_totals(block: CustomBlock, measured: Measured) -> None:
    """For one that treats the values one by one. Its draws show the size of its errors."""
    x, channels = block.observed[0].numpy(), block.cells.numpy() % len(measured.channels)
    for c in np.unique(channels) if block.density.is_separable else ():
        is_own = (channels == c) & ~np.isnan(x)
        if may_be_totals(np.diff(x[is_own])):
            scale = block.sd_at_the_data().numpy()[is_own]
            floors = {True, block.is_known}  # Unknown sizes are at their least there.
            if any(_are_plainly_totals(x[is_own], scale, one) for one in floors):
                raise ValueError(TOTALS.format(measured.label(c), "this Custom"))


def _are_plainly_totals(x: np.ndarray, scale: np.ndarray, has_floor: bool) -> bool:
    """The stated errors have an sd of `scale` or more, or else one in proportion to it."""
    steps = np.diff(x)
    if (x % 1).any() or not may_be_totals(steps) or x[-1] < x[0]:
        return False
    rates = np.convolve(steps, np.ones(ORDER) / ORDER, "valid")
    if len(rising := np.flatnonzero(rates >= 1)) < MIN_VALUES:
        return False
    differences, rates, middle = np.diff(x, ORDER)[rising], rates[rising], rising + ORDER // 2
    as_totals = differences**2 / (ADDED_UP * rates)
    alternates = (differences[1:] * differences[:-1] < 0).mean() > 0.5  # A curve's do not.
    if not alternates or _variance(as_totals) < MIN_ROUGHNESS:
        return False
    as_stated = differences**2 / (INDEPENDENT * scale[middle] ** 2)
    if has_floor:
        return _is_too_smooth(as_stated)
    # Errors that are as large as the roughness implies would sometimes make the series fall,
    # and would not grow and shrink with the rate.
    sd = np.sqrt(2 * as_stated.mean()) * scale[1:]
    log_chance = stats.norm.logcdf((steps + 0.5) / sd).sum() * (steps.min() >= 0)
    if_totals = as_totals.mean() * ADDED_UP * rates
    if_stated = as_stated.mean() * INDEPENDENT * scale[middle] ** 2
    log_chance += np.log(if_totals / if_stated).sum() / (2 * PER_WITNESS)
    are_no_counts = _is_too_smooth(differences**2 / (INDEPENDENT * x[middle].clip(1)))
    return are_no_counts and bool(log_chance < np.log(FALSE_REFUSAL_RATE))


def _is_too_smooth(squares: np.ndarray) -> bool:
    """Whether their mean or their median rules out a variance of 1."""
    freedom = len(squares) / PER_WITNESS * np.array([1, 0.37])  # The median's efficiency.
    chances = stats.chi2.cdf(freedom * [squares.mean(), _variance(squares)], freedom)
    return bool(chances.min() < FALSE_REFUSAL_RATE)


def _variance(squares: np.ndarray) -> float:
    """From the median, which a few sharp bends do not move."""
    return float(np.median(squares) / stats.chi2.median(1))
