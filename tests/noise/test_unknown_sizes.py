"""The data decide the size of the noise, unless the user's own prior does."""

import numpy as np
import pytest
from scipy import stats

from sbi_signature import calibrate
from sbi_signature.noise import NegativeBinomial, Normal, Poisson

TIME = np.linspace(0, 4, 30)
PRIOR = {"dose": stats.uniform(1, 9), "rate": stats.uniform(0.1, 1.9)}
QUIET = {"batch_size": 10, "seed": 0, "show_progress_bars": False}


def decay(theta):
    return theta["dose"] * np.exp(-theta["rate"] * TIME)


CLEAN = decay({"dose": 5, "rate": 0.6})
SHOCKS = stats.zscore(np.random.default_rng(1).normal(size=30))


def assert_widths(result, sd, rtol):
    """Against the Fisher information, for errors `sd` of the curve."""
    slopes = np.c_[CLEAN / 5, -TIME * CLEAN] / np.reshape(sd, (-1, 1))
    expected = np.diag(np.linalg.inv(slopes.T @ slopes)) ** 0.5
    np.testing.assert_allclose(result.samples.double().std(0), expected, rtol=rtol)


@pytest.mark.parametrize("noise", [Normal(), Normal(stats.uniform(0, 1)), "infer"])
def test_tiny_noise_is_found_under_a_broad_prior(noise):
    result = calibrate(decay, PRIOR, CLEAN + 2e-5 * SHOCKS, 60, noise=noise, **QUIET)
    assert_widths(result, 2e-5, 0.35)
    assert result.summary().noise["channel 0"].median == pytest.approx(2e-5, rel=0.4)
    assert "prior_edge" not in result.summary().concerns


@pytest.mark.parametrize("form", [Poisson(), NegativeBinomial()])
def test_huge_counts_give_the_right_width(form):
    x_o = (2e9 * CLEAN + (2e9 * CLEAN) ** 0.5 * SHOCKS).round()
    result = calibrate(lambda theta: 2e9 * decay(theta), PRIOR, x_o, 60, noise=form, **QUIET)
    assert_widths(result, (CLEAN / 2e9) ** 0.5, 0.35)


@pytest.mark.parametrize("sd, said", [(0.003, "lower bound of 0.01"), (0.03, "")])
@pytest.mark.filterwarnings("ignore:prior_edge")
def test_a_size_beyond_its_own_prior_is_a_concern(sd, said):
    noise = Normal(stats.loguniform(0.01, 1))
    result = calibrate(decay, PRIOR, CLEAN + sd * SHOCKS, 40, noise=noise, **QUIET)
    concern = result.summary().concerns.get("prior_edge", "")
    assert said in concern and ("the noise's sd" in concern) == bool(said)
