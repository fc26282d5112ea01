"""Scenarios and other data, on a random walk whose forecast has a closed form."""

import io
from functools import partial

import numpy as np
import pandas as pd
import pytest
import torch
from helpers import known_fault
from matplotlib.figure import Figure
from scipy import stats
from simulators import DESIGN, QUIET, SD, STEPS, X_O, line, run

from sbi_signature import SignatuRE

DAYS = pd.date_range("2024-01-01", periods=30, name="date")
PRIOR = {"drift": stats.uniform(-1, 2)}
pytestmark = pytest.mark.filterwarnings("ignore:unfinished", "ignore:Only", "ignore:x_o has")


def walk(theta, seed, pushed_from=30, order=1):
    shocks = np.random.default_rng(seed).normal(size=30)[::order]
    steps = theta["drift"] + shocks - (np.arange(30) >= pushed_from)
    return pd.DataFrame({"level": steps.cumsum()}, DAYS)


LEVELS = walk({"drift": 0.2}, 1)[:20]


@pytest.fixture(scope="module")
def result():
    return run(walk, 90, LEVELS, PRIOR, batch_size=45, noise=None)


def goes_on(forecast, step, push):
    """The walk has the data before `step`, and then its own law at each draw's drift."""
    levels, known = forecast.samples[..., 0].numpy(), LEVELS.level.to_numpy()[:step]
    assert (levels[:, :step] == known).all()
    shocks = (levels[:, step + 3] - known[-1] - 4 * (forecast.theta[:, 0].numpy() - push)) / 2
    assert abs(shocks.mean()) < 0.4 and 0.75 < shocks.std() < 1.3


def counted(simulator, calls):
    def call(theta, seed):
        calls.append(seed)
        return simulator(theta, seed)

    return call


@pytest.mark.parametrize("step", [12, 20])
def test_a_scenario_goes_on_from_the_data_before_it_departs(result, step):
    calls = []
    goes_on(result.predict(counted(partial(walk, pushed_from=step), calls), 100), step, 1)
    assert len(calls) == 103 and result.summary().num_simulations == 90


def test_other_random_numbers_get_a_question_before_the_runs(result):
    calls, scenario = [], partial(walk, pushed_from=20, order=-1)
    with pytest.raises(ValueError, match="Pass since=.*end at 2024-01-20"):
        result.predict(counted(scenario, calls))
    assert len(calls) == 2
    goes_on(result.predict(scenario, 100, since="2024-01-21"), 20, 1)
    plain = result.predict(counted(scenario, calls), 1, since="start")
    own = scenario({"drift": plain.theta.item()}, calls[-1])
    np.testing.assert_allclose(plain.samples[0], own, atol=1e-5)
    for wrong in (20, "soon", np.nan):
        with pytest.raises(ValueError, match="from 2024-01-01 to 2024-01-30"):
            result.predict(scenario, since=wrong)


def test_a_difference_pairs_the_runs_that_both_finished(result):
    calls = iter(range(100))

    def pushed(theta, seed):
        return None if next(calls) == 9 else walk(theta, seed, 25)

    with pytest.warns(match="1 of the 100 runs failed"):
        scenario = result.predict(pushed, 100, since=DAYS[25])
    change = scenario - result.predict(walk, 100)
    assert change.num_failed == 1 and torch.equal(change.theta, scenario.theta)
    expected = -(np.arange(30) - 24).clip(0)
    assert np.abs(change.samples[..., 0].numpy() - expected).mean() < 0.15
    both = result.predict(partial(walk, pushed_from=25)) - result.predict(walk)
    np.testing.assert_allclose(both.samples[..., 0], np.tile(expected, (50, 1)), atol=1e-6)
    with pytest.raises(ValueError, match="same n"):
        scenario - both
    with pytest.raises(ValueError, match="Only scenarios"):
        scenario - result.predict(n=100)


def test_derived_numbers_need_no_replay(result):
    calls = []
    forecast = result.predict(
        counted(lambda theta, seed: {"twice": 2 * theta["drift"]}, calls), 9
    )
    assert len(calls) == 9 and forecast.channels == ["twice"]
    np.testing.assert_allclose(forecast.samples[:, 0], 2 * forecast.theta, rtol=1e-6)
    figure = forecast.plot(figure=Figure())
    figure.savefig(io.BytesIO())
    assert figure.axes[0].lines[0].get_ydata() == forecast.samples.median().item()


def test_a_simulator_without_memory_may_be_another_world():
    calls, result = [], run(line, 60, batch_size=30)
    forecast = result.predict(counted(lambda theta, seed: line(theta, seed) + 5, calls), 20)
    assert (
        len(calls) == 20
        and np.abs(forecast.samples.mean(0)[:, 0].numpy() - X_O - 5).max() < 0.5
    )
    with pytest.raises(ValueError, match="spent for other data"):
        result.predict(x_o=line({"start": -1, "end": 1}, 4))


def test_a_batch_is_replayed_whole():
    def batch(theta, pushed_from=30):
        return (
            theta + torch.randn(len(theta), 30) - 1.0 * (torch.arange(30) >= pushed_from)
        ).cumsum(1)

    result = run(
        batch, 60, LEVELS.to_numpy(), [PRIOR["drift"]], batch_size=30, batched=True, noise=None
    )
    goes_on(result.predict(partial(batch, pushed_from=12), 100), 12, 1)


@pytest.fixture(scope="module")
def backtest_and_exact(result):
    # The drift given 10 steps, within the prior. Given all 20, its mean would be 0.24.
    mean, sd = LEVELS.level.iloc[9] / 10, 10**-0.5
    exact = stats.truncnorm((-1 - mean) / sd, (1 - mean) / sd, mean, sd)
    return result.predict(x_o=LEVELS[:10]), exact


@known_fault("From 90 runs, a backtest's posterior can miss the exact width.")
def test_a_backtest_has_the_exact_width(backtest_and_exact):
    backtest, exact = backtest_and_exact
    assert 0.8 * exact.std() < backtest.theta.std() < 1.5 * exact.std()


def test_a_backtest_and_a_trainer_forecast_from_other_data(backtest_and_exact):
    backtest, exact = backtest_and_exact
    goes_on(backtest, 10, 0)
    assert abs(backtest.theta.mean() - exact.mean()) < 0.5 * exact.std()
    assert 0.75 * exact.std() < backtest.theta.std() < 1.6 * exact.std()
    theta = np.linspace(-1, 1, 150)
    runs = [walk({"drift": one}, seed) for seed, one in enumerate(theta)]
    trainer = SignatuRE(PRIOR, **QUIET).append_simulations(theta, runs)
    goes_on(trainer.predict(LEVELS), 20, 0)
    with pytest.raises(ValueError, match="Pass x_o"):
        trainer.predict()


def test_newer_data_bring_their_own_error_bars():
    def straight(theta):
        return pd.DataFrame({"time": STEPS, "y": DESIGN @ [theta["start"], theta["end"]]})

    newer = pd.DataFrame({"time": STEPS, "y": X_O, "sd": SD * np.linspace(1, 3, 10)})
    result = run(straight, 40, newer[:7], noise=newer.sd[:7], batch_size=10)
    white = DESIGN / newer.sd.to_numpy()[:, None]
    sd = np.linalg.inv(white.T @ white).diagonal() ** 0.5
    theta = result.predict(x_o=newer).theta.numpy()
    assert (np.abs(theta.mean(0) - np.linalg.lstsq(white, X_O / newer.sd)[0]) < 0.2 * sd).all()
    np.testing.assert_allclose(theta.std(0), sd, rtol=0.12)
    with pytest.raises(ValueError, match="column of error bars"):
        result.predict(x_o=newer[["time", "y"]])
