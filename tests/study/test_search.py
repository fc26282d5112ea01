"""The search of a deterministic simulator, on faults whose right answers are known."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import optimize, special, stats

from sbi_signature import SignatuRE, calibrate
from sbi_signature.models.curve.replicates import nearest_pair
from sbi_signature.noise import Normal, Poisson
from sbi_signature.parameters.priors import prepare_prior
from sbi_signature.plugin.trainers.kernel import study_of
from sbi_signature.runtime.progress import unwatched
from sbi_signature.study.design.starting import read_start
from sbi_signature.study.fits.deterministic import DeterministicFit

pytestmark = pytest.mark.filterwarnings("ignore")
TIME = np.linspace(0, 4, 30)
PRIOR = {"dose": stats.uniform(1, 9), "rate": stats.uniform(0.1, 1.9)}
SHOCKS = np.random.default_rng(1).normal(size=30)


def decay(theta, times=TIME):
    return theta["dose"] * np.exp(-theta["rate"] * times)


CLEAN = decay({"dose": 5, "rate": 0.6})


def run(simulator, x_o, prior=PRIOR, count=40, **options):
    options = {"seed": 0, "show_progress_bars": False, "batch_size": 10} | options
    return calibrate(simulator, prior, x_o, count, **options)


def assert_laplace(result, simulator, x_o, guess, sd=None, shift=0.3):
    """Against scipy's least squares, which estimates the noise unless `sd` is given."""

    def curve(_, *values):
        return simulator(dict(zip(guess, values, strict=True)))

    sigma = None if sd is None else np.broadcast_to(sd, len(x_o))
    mean, covariance = optimize.curve_fit(
        curve, None, x_o, list(guess.values()), sigma, absolute_sigma=sd is not None
    )
    draws, spread = result.samples.double().numpy(), covariance.diagonal() ** 0.5
    assert (np.abs(draws.mean(0) - mean) < shift * spread).all()
    np.testing.assert_allclose(draws.std(0), spread, rtol=0.2)


@pytest.mark.parametrize("seed", [8, 11])
def test_a_first_guess_finds_a_narrow_peak_and_is_run_once(tmp_path, seed):
    """Its flank is so steep that the first replicate differs by more than the noise."""
    places, calls = np.linspace(400, 500, 60), []
    prior = {"height": stats.uniform(0.5, 4), "place": stats.uniform(100, 1900)}
    guess = {"height": 1.5, "place": 450.0}

    def peak(theta):
        calls.append(dict(theta))
        return theta["height"] * np.exp(-0.5 * ((places - theta["place"]) / 4) ** 2)

    x_o = np.random.default_rng(0).normal(peak({"height": 2, "place": 451.5}), 0.03)
    options = {"noise": 0.03, "start": guess, "batch_size": 4, "runs": tmp_path, "seed": seed}
    run(peak, x_o, prior, 12, **options)
    result = run(peak, x_o, prior, 48, **options)
    assert calls[1] == guess and calls.count(guess) == 1
    assert_laplace(result, peak, x_o, guess, 0.03)


def test_a_poor_guess_does_no_harm():
    x_o = CLEAN + 0.1 * SHOCKS
    result = run(decay, x_o, count=60, noise=0.1, start={"dose": 9.9, "rate": 1.99})
    assert_laplace(result, decay, x_o, {"dose": 5, "rate": 0.6}, 0.1)


@pytest.mark.parametrize(
    "start",
    [
        {"rate": 0.5, "dose": 2},
        [2, 0.5],
        np.array([[2, 0.5], [2, 0.5]]),
        torch.tensor([2, 0.5]),
        pd.Series({"rate": 0.5, "dose": 2}),
        pd.DataFrame({"rate": [0.5], "dose": [2]}),
        [{"rate": 0.5, "dose": 2}],
    ],
)
def test_a_guess_is_read_in_any_form(start):
    (theta,) = read_start(start, prepare_prior(PRIOR), tuple(PRIOR))
    assert theta.tolist() == [2, 0.5]


@pytest.mark.parametrize(
    "start, said",
    [([20, 0.5], "outside the prior"), ({"dose": 2}, "rate"), ([2, np.nan], "start")],
)
def test_a_bad_guess_is_refused_before_any_run(start, said):
    with pytest.raises(ValueError, match=said):
        run(pytest.fail, CLEAN, start=start)


def test_bars_far_too_small_give_the_least_squares_fit_and_a_misfit():
    x_o = CLEAN + 0.1 * SHOCKS
    summary = run(decay, x_o, noise=1e-5).summary()
    best = optimize.curve_fit(lambda t, a, b: a * np.exp(-b * t), TIME, x_o)[0]
    assert [summary[name].median for name in PRIOR] == pytest.approx(best, rel=3e-3)
    assert "misfit" in summary.concerns


def test_tiny_noise_of_unknown_size_gives_the_right_width():
    x_o = CLEAN + 1e-5 * SHOCKS
    result = run(decay, x_o, count=60, noise=Normal())
    assert_laplace(result, decay, x_o, {"dose": 5, "rate": 0.6}, shift=0.5)


def test_huge_counts_give_the_right_width():
    def counts(theta):
        return 1e8 * decay(theta)

    x_o = np.random.default_rng(0).poisson(1e8 * CLEAN)
    result = run(counts, x_o, count=60, noise=Poisson())
    assert_laplace(result, counts, x_o, {"dose": 5, "rate": 0.6}, x_o**0.5)


def test_no_draw_lies_where_runs_are_known_to_fail():
    def two_rates(theta):
        fast, slow = theta.values()
        return 3 * (np.exp(-fast * TIME) + np.exp(-slow * TIME)) if fast > slow else None

    x_o = two_rates({"fast": 0.81, "slow": 0.79}) + 0.1 * SHOCKS
    prior = dict.fromkeys(("fast", "slow"), stats.uniform(0.1, 2.9))
    fast, slow = run(two_rates, x_o, prior, 60, noise=0.1).samples.T
    assert (fast <= slow).float().mean() < 0.02


def test_a_phase_keeps_both_ends_of_its_circle():
    def wave(theta):
        return theta["size"] * np.sin(3 * TIME + theta["phase"])

    prior = {"size": stats.uniform(1, 9), "phase": stats.uniform(0, 2 * np.pi)}
    result = run(wave, wave({"size": 5, "phase": 0}), prior, 80, noise=0.3, batch_size=4)
    assert (result.samples[:, 1] < 3).float().mean() == pytest.approx(0.5, abs=0.15)


def test_runs_too_coarse_to_interpolate_are_refused_early_and_fine_ones_serve():
    def level(theta, hours):
        absorbed = decay(theta, hours) - theta["dose"] * np.exp(-2 * hours)
        return pd.DataFrame({"time": hours, "y": absorbed})

    def every(step):
        hours, prior = np.arange(0, 25, step), PRIOR | {"rate": stats.uniform(0.02, 0.28)}
        return run(lambda theta: level(theta, hours), x_o, prior, noise=0.1)

    x_o = level({"dose": 5, "rate": 0.25}, np.array([0.5, 1, 1.5, 2, 3, 4, 6, 8, 12]))
    with pytest.raises(ValueError, match="too coarse.*'y'.*at the times of x_o") as caught:
        every(2.0)
    assert len(caught.value.inference.get_simulations()[0]) <= 20
    assert every(0.35).summary()["dose"].median == pytest.approx(5, abs=0.03)


def test_a_run_that_fits_badly_is_not_explained_away():
    """Half of the runs crowd a ridge. The marginal likelihood would take the rest for noise."""

    def outbreak(theta):
        return 20 * special.expit(2.5 * 10 ** theta.sum(1, keepdims=True) * TIME - 5)

    rng, x_o = np.random.default_rng(0), outbreak(np.zeros((1, 8)))[0]
    theta = rng.uniform(-1, 1, (240, 8))
    theta[:120] += rng.normal(0, 0.004, (120, 1)) - theta[:120].mean(1, keepdims=True)
    theta = theta.clip(-0.999, 0.999)
    inference = SignatuRE([stats.uniform(-1, 2)] * 8, x_o=x_o, noise=1.0, seed=0)
    study = study_of(inference.append_simulations(theta, outbreak(theta)))
    near = DeterministicFit(study.setting()).near
    predicted, true = (
        near.predicted(near.comparison.v.numpy())[0],
        near.comparison.misfits(True),
    )
    assert (true > 200).sum() > 50 and predicted[true > 200].min() > 30


@pytest.mark.parametrize("gap, is_smooth", [(0.1, True), (1.0, False)])
def test_a_steep_place_is_no_chance_event_unless_the_output_jumps(gap, is_smooth):
    """One replicate is smooth. The other is of a wild run, and has lost `gap` of its excess."""
    theta = np.random.default_rng(0).uniform([1, 0.1], [10, 2], (22, 2))
    theta[20:] = theta[:2] + 1e-5
    x = decay({"dose": theta[:, :1], "rate": theta[:, 1:]})
    x[[1, 21]] *= np.exp([[5], [5 * (1 - gap)]])
    inference = SignatuRE(PRIOR, x_o=CLEAN, noise=0.01, seed=0).append_simulations(theta, x)
    assert nearest_pair(study_of(inference).setting().comparison).is_smooth == is_smooth


@pytest.mark.parametrize("lowest, is_cut", [(5.0, True), (1.0, False)])
def test_a_posterior_that_ends_with_its_runs_is_unfinished(lowest, is_cut):
    """The data fix only dose × rate, on a thin ridge. The runs cover it from `lowest` up."""

    def wave(theta):
        return np.sin(theta.prod(1, keepdims=True) * TIME / 4)

    rng = np.random.default_rng(0)
    dose = np.geomspace(lowest, 9.99, 40)
    theta = np.c_[dose, rng.normal(1.8, 2e-3, 40) / dose]
    theta = np.r_[theta, rng.uniform([lowest, 0.1], [10, 2], (20, 2))]
    x_o = wave(np.array([[1.8]]))[0]
    inference = SignatuRE(PRIOR, x_o=x_o, noise=1e-3, seed=0)
    fit = DeterministicFit(study_of(inference.append_simulations(theta, wave(theta))).setting())
    fit.train(fit.problem(), unwatched)
    assert ("ends where the runs do" in fit.unfinished()) == is_cut
    assert (fit.samples[:, 0].min() > 1.5) == is_cut
