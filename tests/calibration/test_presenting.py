"""The summary and the figures, against a posterior that is known."""

import io

import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy import stats
from simulators import DESIGN, EXACT_MEAN, EXACT_SD, PRIOR, SD, X_O, run

from sbi_signature.calibration.plots import posterior_panel
from sbi_signature.calibration.summary import contraction_of, is_like_prior

RNG = np.random.default_rng(0)


def straight(theta):
    return DESIGN @ [theta["start"], theta["end"]]


@pytest.fixture(scope="module")
def result():
    return run(straight, 45, prior=PRIOR | {"idle": stats.norm()}, noise=SD)


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


def test_the_table_holds_the_intervals_of_any_level_beside_the_priors(result):
    summary = result.summary(level=0.5)
    table, half = summary.to_pandas(), stats.norm.ppf(0.75)
    assert list(table.index) == list(result.to_pandas()) == ["start", "end", "idle"]
    np.testing.assert_allclose(table.high - table.low, 2 * half * np.r_[EXACT_SD, 1], rtol=0.15)
    np.testing.assert_allclose(table.prior_high, [1, 1, half], atol=0.03)
    np.testing.assert_allclose(1 - table.contraction, [*(12 * EXACT_SD**2 / 16), 1], rtol=0.25)
    assert "50% interval" in str(summary) and "idle *" in str(summary)
    assert "start *" not in str(summary)
    with pytest.raises(ValueError, match="such as 0.95"):
        result.summary(level=95)


def test_the_best_run_has_the_least_squares(result):
    theta, x, _ = result.inference.get_simulations()
    best = theta[np.square(x.numpy() - X_O).sum(1).argmin()]
    assert result.summary().best == dict(zip(result.to_pandas(), best.tolist(), strict=True))


def test_contraction_has_no_units_and_narrow_modes_count_as_informed():
    prior = RNG.uniform(-1, 1, 50_000)
    middle, modes = RNG.uniform(-0.5, 0.5, 5000), RNG.choice([-0.6, 0.6], 5000)
    for warp in (np.positive, lambda x: np.tan(np.pi / 2 * x)):
        assert contraction_of(warp(middle), warp(prior)) == pytest.approx(0.75, abs=0.02)
    assert contraction_of(modes, prior) < 0 and not is_like_prior(modes, prior)
    assert is_like_prior(RNG.integers(3, size=2000), RNG.integers(3, size=50_000))


@pytest.mark.parametrize("panel, count", [("posterior", 6), ("fit", 2), ("progress", 1)])
def test_a_panel_goes_into_the_users_figure(result, panel, count):
    figure = plt.figure()
    left, right = figure.subfigures(1, 2)
    assert result.plot(panel, figure=right) is right and len(right.axes) == count
    assert result.predict(n=10).plot(figure=left) is left and len(left.axes) == 1
    assert plt.get_fignums() == [figure.number]
    figure.savefig(io.BytesIO())


def test_residuals_are_in_units_of_the_predictive_spread(result):
    leverage = (DESIGN @ np.linalg.inv(DESIGN.T @ DESIGN) * DESIGN).sum(1)
    expected = (X_O - DESIGN @ EXACT_MEAN) / (SD * np.sqrt(1 + leverage))
    drawn = result.plot("fit").axes[0].lines[-1].get_ydata()
    np.testing.assert_allclose(drawn, expected, atol=0.3, rtol=0.2)


def test_a_wrong_panel_or_figure_is_refused(result):
    with pytest.raises(ValueError, match='"posterior", "fit" or "progress"'):
        result.plot("corner")
    with pytest.raises(TypeError, match="subfigures"):
        result.plot("fit", figure=plt.subplots()[1])


def test_contours_hold_their_masses_and_marginals_show_the_prior(result):
    first, pair, *_ = result.plot("posterior").axes
    exact = RNG.multivariate_normal(EXACT_MEAN, SD**2 * np.linalg.inv(DESIGN.T @ DESIGN), 4000)
    inner = pair.collections[0].get_paths()[1]
    assert inner.contains_points(exact).mean() == pytest.approx(0.5, abs=0.08)
    np.testing.assert_allclose(first.patches[1].get_data().values, 1 / 4, rtol=0.15)


def test_axes_suit_whole_tiny_logarithmic_and_settled_parameters():
    def columns(count):
        whole, tiny = RNG.integers(3, 9, count), RNG.uniform(1e-14, 2e-14, count)
        return np.c_[whole, tiny, 10 ** RNG.uniform(-4, 1, count), np.full(count, 2.0)]

    figure = posterior_panel(tuple("abcd"), columns(2000), columns(9000)).plot(None)
    whole, tiny, spanning, settled = (figure.axes[place] for place in (0, 2, 5, 9))
    np.testing.assert_array_equal(whole.patches[0].get_data().edges, np.arange(1.5, 10))
    np.testing.assert_allclose(tiny.get_xlim(), [1e-14, 2e-14], rtol=0.1)
    assert spanning.get_xscale() == "log" and np.ptp(settled.get_xlim()) < 4
    assert figure.axes[7].get_xlabel() == "b (×1e-14)"
    figure.savefig(io.BytesIO())
