"""Running totals, whose errors add up."""

import numpy as np
import pytest
import torch
from helpers import known_fault
from scipy import special, stats

from sbi_signature import SignatuRE, calibrate
from sbi_signature.noise import LogNormal, NegativeBinomial, Normal, Poisson
from sbi_signature.noise.cumulative import CumulativeLaw
from sbi_signature.noise.laws import Law

DAYS = np.arange(60)
PRIOR = {"size": stats.uniform(20, 200), "peak": stats.uniform(20, 20)}


def daily(theta):
    return theta["size"] * np.exp(-0.5 * ((DAYS - theta["peak"]) / 9) ** 2)


DAILY = daily({"size": 100, "peak": 30})
COUNTS = np.random.default_rng(0).poisson(DAILY)


def test_the_density_is_that_of_the_increments_across_gaps_and_series():
    zeros, ones = torch.zeros(2, 1, 6).double(), torch.ones(1, 2).double()
    law = CumulativeLaw.of(Law("counts", zeros, ones, torch.zeros(1)), np.repeat([0, 1], 3))
    x, mean = torch.tensor([[[[2, np.nan, 9, 1, 4, 4]]], [[[3, 5, 8, 2, 3, 3.5]]]]).double()
    found = law.log_terms(x, torch.zeros(1).long(), mean, None, torch.zeros(1, 1))
    expected = stats.poisson.logpmf([2, 7, 1, 3, 0], [3, 5, 2, 1, 0.5]).sum()
    assert float(found) == pytest.approx(expected, abs=1e-6)


@pytest.fixture(scope="module", params=[(1, "infer"), (0.037, "auto")])
def fitted_totals(request):
    """The unit, the result, and the exact mean and sd under Poisson increments."""
    unit, noise = request.param

    def totals(theta):
        return unit * daily(theta).cumsum()

    options = {"noise": noise, "batch_size": 10, "seed": 0, "show_progress_bars": False}
    result = calibrate(totals, PRIOR, unit * COUNTS.cumsum(), 40, **options)
    axes = np.meshgrid(np.linspace(85, 115, 100), np.linspace(29, 31, 100))
    grid = np.stack(axes, -1).reshape(-1, 2)
    curves = daily({"size": grid[:, :1], "peak": grid[:, 1:]})
    weights = special.softmax(stats.poisson.logpmf(COUNTS, curves).sum(1))
    mean = weights @ grid
    return unit, result, mean, np.sqrt(weights @ np.square(grid - mean))


@known_fault("With inferred noise, the posterior can be 1.3 times too wide.")
@pytest.mark.filterwarnings("ignore:The runs do not explain", "ignore:misfit")
def test_totals_give_the_width_of_their_increments(fitted_totals):
    _, result, _, sd = fitted_totals
    np.testing.assert_allclose(result.samples.std(0), sd, rtol=0.3)


@pytest.mark.filterwarnings("ignore:The runs do not explain", "ignore:misfit")
def test_totals_give_the_posterior_of_their_increments(fitted_totals):
    unit, result, mean, sd = fitted_totals
    assert (np.abs(result.samples.numpy().mean(0) - mean) < 0.6 * sd).all()
    # The fit is not told that the errors are Poisson's, so it may be somewhat wider.
    assert (abs(result.samples.numpy().std(0) / sd - 1.15) < 0.35).all()
    assert "running total" in str(result.summary())
    if unit == 1:
        draws = result.predict(n=50).samples[..., 0]
        assert (draws.diff() >= 0).all() and (draws == draws.round()).all()


@pytest.mark.parametrize(
    "form", [Poisson(), NegativeBinomial(), Normal(), Normal(50), LogNormal(0.1)]
)
def test_a_form_with_independent_errors_is_refused_for_totals(form):
    with pytest.raises(ValueError, match="cumulative counts.*np.diff"):
        SignatuRE(PRIOR, x_o=1 + COUNTS.cumsum(), noise=form)


def test_rising_counts_that_are_no_totals_are_taken():
    rng = np.random.default_rng(0)
    curves = [10 * np.exp(0.25 * DAYS[:30]), 1e6 / (1 + np.exp(9 - 0.3 * DAYS)), DAILY.cumsum()]
    for curve in curves:
        for x_o in (curve.round(), *rng.poisson(curve, (5, len(curve)))):
            for form in (Poisson(), Normal()):
                assert SignatuRE(PRIOR, x_o=x_o, noise=form).pending.numel() == 0
