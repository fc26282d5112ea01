"""A stochastic fit's error, its residuals and its evidence, against closed forms."""

from unittest import mock

import numpy as np
import pytest
import scipy.signal
import torch
from helpers import STANDARD_NORMAL, draw, fit, noisy_level
from scipy import special, stats

from sbi_signature import calibrate, compare
from sbi_signature.data.format import SeriesFormat
from sbi_signature.models.preparing import _is_noisier
from sbi_signature.study.checks.own_error import jackknife
from sbi_signature.study.checks.residuals import traits
from sbi_signature.study.fits.stochastic import StochasticFit

PRIOR = {"memory": stats.uniform(-0.9, 1.8)}


def autoregression(theta, seed, steps=80):
    shocks = np.random.default_rng(seed).normal(size=steps)
    return scipy.signal.lfilter([1], [1, -theta["memory"]], shocks)


def moving_average(theta, seed):
    shocks = np.random.default_rng(seed).normal(size=80)
    return scipy.signal.lfilter([1, theta["memory"]], [1], shocks)


def calibrated(simulator, x_o, count=100):
    return calibrate(
        simulator, PRIOR, x_o, count, batch_size=50, seed=0, show_progress_bars=False
    )


def test_the_jackknife_gives_the_shift_and_the_stretch_of_a_normal_posterior():
    """A slope of a moves a standard normal by a, and a curvature b scales it by 1 + b / 2."""
    u = np.random.default_rng(0).normal(size=(20_000, 2))
    changes = np.outer([1, -1], 0.3 * u[:, 0] + 0.1 * u[:, 1] ** 2 / 2)
    error = jackknife(u * [5, 0.01], [changes], 0)
    np.testing.assert_allclose(error.shifts, [0.3, 0], atol=0.025)
    np.testing.assert_allclose(error.stretches, [1, 1.05], atol=0.015)
    assert jackknife(u, [], 0.25).total == pytest.approx(0.5**0.5)


def test_each_trait_of_the_residuals_sees_its_own_fault():
    white = np.random.default_rng(0).normal(size=(200, 1, 300))
    sizes = np.where(np.arange(300) // 30 % 2, 0.3, 1.38)
    faulty = (
        white + 0.5,
        1.5 * white,
        scipy.signal.lfilter([0.8], [1, -0.6], white),
        sizes * white,
    )
    usual = traits(white)[:, 0]
    scores = [(traits(one)[:, 0].mean(0) - usual.mean(0)) / usual.std(0) for one in faulty]
    assert np.argmax(scores, 1).tolist() == [0, 1, 2, 3] and np.diagonal(scores).min() > 5


@pytest.mark.filterwarnings("ignore")
def test_the_evidence_and_the_ranking_are_near_the_exact_ones():
    x_o, grid = autoregression({"memory": 0.85}, 2), np.linspace(-0.9, 0.9, 400)
    models = {"ar": autoregression, "ma": moving_average}
    results = {name: calibrated(model, x_o) for name, model in models.items()}
    shocks = [scipy.signal.lfilter([1, -one], [1], x_o) for one in grid]
    exact = special.logsumexp(stats.norm.logpdf(shocks).sum(1), b=1 / len(grid))
    value, error = results["ar"].summary().log_evidence
    assert value == pytest.approx(exact, abs=2.5) and 0.02 < error < 2
    assert compare(results).probabilities["ar"] > 0.95
    assert "misfit" not in results["ar"].summary().concerns


def test_spells_that_the_model_lacks_are_a_misfit():
    def simulator(theta, seed):
        return autoregression(theta, seed, 300)

    x_o = simulator({"memory": 0}, 1) * np.where(np.arange(300) // 50 % 2, 0.6, 1.28)
    with pytest.warns(
        UserWarning, match="misfit: .*channel 0, they come in calm and wild spells"
    ):
        calibrated(simulator, x_o)


def test_sampling_says_when_more_trials_can_no_longer_help():
    theta = STANDARD_NORMAL.sample((60,))
    inference, _ = fit(STANDARD_NORMAL, theta, noisy_level(theta))
    with pytest.warns(UserWarning, match="all 200 trials.*add simulations"):
        draw(inference, noisy_level(torch.zeros(200, 1)), 100)


def test_an_extreme_series_gets_no_noise_unless_it_is_harder_to_predict():
    runs = np.array([autoregression({"memory": 0.5}, seed, 200) for seed in range(40)])
    wandering = autoregression({"memory": 0.99}, 50, 200)
    noisy = runs[0] + np.random.default_rng(51).normal(size=200)
    batches = [
        SeriesFormat().to_batch(x[..., None]) for x in (runs, wandering[None], noisy[None])
    ]
    assert [_is_noisier(x_o, batches[0]) for x_o in batches[1:]] == [False, True]


def test_a_last_round_that_has_collapsed_does_not_become_the_posterior():
    def collapsed(self, count, rng):
        theta = torch.tensor(rng.normal(0.1, 1e-3, (count, 1))).float()
        return theta, np.quantile(theta, [0.05, 0.5, 0.95], 0)

    x = autoregression({"memory": 0.4}, 1)
    with mock.patch.object(StochasticFit, "next_runs", collapsed):
        samples = calibrated(autoregression, x).samples
    mean, sd = x[1:] @ x[:-1] / (x[:-1] @ x[:-1]), (x[:-1] @ x[:-1]) ** -0.5
    assert abs(samples.mean() - mean) < sd and 0.7 < samples.std() / sd < 2.5
