"""Forecasts against closed forms: a line, and Kalman's filter."""

import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats
from simulators import DESIGN, EXACT_MEAN, SD, X_O, run

from benchmarks.helpers.forecasts import against_kalman

DAYS = pd.date_range("2024-01-01", periods=16, name="date")
LONGER = np.c_[1 - np.arange(16) / 9, np.arange(16) / 9]
EXACT_SPREAD = SD * np.sqrt((LONGER @ np.linalg.inv(DESIGN.T @ DESIGN) * LONGER).sum(1))


def table(theta):
    level = LONGER @ [theta["start"], theta["end"]]
    return pd.DataFrame({"hidden": np.exp(level), "level": level}, DAYS)


@pytest.fixture(scope="module")
def result():
    return run(table, 40, pd.DataFrame({"level": X_O}, DAYS[:10]), noise=SD, batch_size=10)


def test_it_gives_every_channel_and_time_of_the_runs(result):
    clean, noisy = result.predict(noise=False), result.predict()
    assert clean.channels == ["hidden", "level"] and (clean.times == DAYS.to_numpy()).all()
    hidden, level = clean.samples.numpy().T.swapaxes(1, 2)
    assert (np.abs(level.mean(0) - LONGER @ EXACT_MEAN) < 0.15 * EXACT_SPREAD).all()
    np.testing.assert_allclose(level.std(0), EXACT_SPREAD, rtol=0.1)
    np.testing.assert_allclose(hidden, np.exp(level), rtol=0.02)
    np.testing.assert_allclose(
        noisy.samples[..., 1].std(0), np.hypot(EXACT_SPREAD, SD), rtol=0.1
    )
    assert torch.equal(noisy.samples[..., 0], clean.samples[..., 0])


def test_the_table_and_the_figure_show_the_bands_on_real_dates(result):
    forecast = pickle.loads(pickle.dumps(result)).predict()
    row = forecast.to_pandas().loc[DAYS[12], "level"]
    expected = np.quantile(forecast.samples[:, 12, 1], [0.05, 0.25, 0.5, 0.75, 0.95])
    np.testing.assert_allclose(row, expected)
    dates, values = forecast.plot().axes[1].lines[-1].get_data()
    assert (dates == DAYS[:10].to_numpy()).all() and (values == X_O).all()


def test_a_scenario_runs_at_draws_and_counts_its_failures(result):
    def doubled(theta):
        return None if theta["start"] > EXACT_MEAN[0] else 2 * table(theta)

    with pytest.raises(
        RuntimeError, match=r"\d+ of the 30 runs failed.*had start from"
    ) as caught:
        result.predict(doubled, 30, noise=False)
    forecast = caught.value.forecast
    theta = result.samples[:30].double().numpy()
    theta = theta[theta[:, 0] <= EXACT_MEAN[0]]
    assert forecast.num_failed == 30 - len(theta) and result.summary().num_simulations == 40
    np.testing.assert_allclose(forecast.samples[..., 1], 2 * theta @ LONGER.T, atol=1e-6)
    np.testing.assert_array_equal(forecast.theta, theta)
    with pytest.raises(RuntimeError, match="(?s)All 3 runs.*ZeroDivision"):
        result.predict(lambda theta: 1 / 0, 3)


def test_a_channel_that_the_runs_cannot_support_points_to_new_runs():
    def wild(theta):
        return table(theta).assign(hidden=np.sin(1e4 * theta["start"] + np.arange(16)))

    result = run(wild, 40, pd.DataFrame({"level": X_O}, DAYS[:10]), noise=SD, batch_size=10)
    with pytest.warns(UserWarning, match=r"prediction of 'hidden':.*predict\(simulator, n\)"):
        result.predict()


def test_a_long_table_and_a_solvers_own_steps():
    def solved(theta):
        times = np.r_[0, np.sort(np.random.default_rng().uniform(0, 2, 30)), 2]
        level = theta["start"] + (theta["end"] - theta["start"]) * times
        return pd.DataFrame(
            {
                "time": np.tile(times, 2),
                "site": np.repeat(["a", "b"], 32),
                "y": np.r_[level, -level],
            }
        )

    x_o = pd.DataFrame({"time": DESIGN[:, 1], "site": "b", "y": -X_O})
    forecast = run(solved, 40, x_o, noise=SD, batch_size=10).predict(noise=False)
    assert forecast.channels == ["a", "b"] and forecast.times[-1] == 2
    np.testing.assert_array_equal(forecast.times[:10], x_o.time)
    expected = np.c_[1 - forecast.times, forecast.times] @ EXACT_MEAN
    np.testing.assert_allclose(forecast.samples.mean(0), np.c_[expected, -expected], atol=0.03)


@pytest.mark.filterwarnings("ignore")
def test_a_wandering_series_goes_on_as_kalmans_filter_says():
    figures = against_kalman(seed=0, count=150)
    assert (
        figures["largest shift"] < 0.5
        and figures["narrowest"] > 0.7
        and figures["widest"] < 1.4
    )


@pytest.mark.filterwarnings("ignore")
def test_the_bands_of_a_wrong_model_hold_later_data():
    time = np.linspace(0, 1.5, 45)
    data = 0.5 - time + 0.6 * time**2 + np.random.default_rng(0).normal(0, 0.01, 45)
    x_o = pd.DataFrame({"time": time, "y": data})

    def straight(theta):
        return x_o.assign(y=theta["start"] + theta["end"] * time)

    result = run(straight, 40, x_o[:30], noise=0.01, batch_size=10)
    low, high = np.quantile(result.predict().samples[:, 30:, 0], [0.05, 0.95], 0)
    assert "misfit" in result.summary().concerns
    assert np.mean((low < data[30:]) & (data[30:] < high)) > 0.8 and (high - low).max() < 4


@pytest.mark.filterwarnings("ignore")
def test_only_the_noise_takes_a_wrong_positive_model_below_zero():
    time = np.linspace(0, 8, 60)
    data = np.random.default_rng(0).normal(5 * np.exp(-0.8 * time) + 0.6, 0.05)

    def decay(theta):
        return np.exp(1.5 + theta["start"] - np.exp(theta["end"]) * time)

    draws = run(decay, 30, data[:20], noise=0.05, batch_size=10).predict().samples[:, -1, 0]
    assert draws.min() > -0.25 and draws.quantile(0.95) > 0.6


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("periods", ["W", "M"])
def test_totals_go_on_over_periods_like_those_measured(periods):
    days = pd.date_range("2024-01-01", periods=190, name="date")

    def daily(theta):
        cases = np.linspace(theta["start"], theta["end"], 190)
        return pd.DataFrame({"cases": cases, "deaths": cases / 10}, days)

    # The runs end within a week and within a month, which must not count.
    totals = daily({"start": 1.0, "end": 0.5}).groupby(days.to_period(periods)).sum()[:-1]
    x_o = totals[["cases"]][:5].drop(totals.index[1])
    result = run(daily, 30, x_o, noise=0.01, aggregate="sum")
    clean, noisy = (result.predict(aggregate=True, noise=flag) for flag in (False, True))
    assert list(clean.times) == list(totals.index) and len(result.predict().times) == 190
    np.testing.assert_allclose(clean.samples.mean(0), totals, rtol=0.01)
    assert float((noisy.samples - clean.samples)[..., 0].std()) == pytest.approx(0.01, rel=0.1)


def test_only_periods_can_be_aggregated(result):
    with pytest.raises(ValueError, match="totals or means"):
        result.predict(aggregate=True)


def test_arviz_gets_the_prior_the_data_and_replicates_of_them(result):
    data = result.to_arviz()
    np.testing.assert_array_equal(data.observed_data["level"], X_O)
    np.testing.assert_array_equal(data.observed_data["time"], DAYS[:10])
    assert stats.kstest(data.prior["end"][0], stats.uniform(-2, 4).cdf).statistic < 0.05
    lines = np.c_[data.posterior["start"][0], data.posterior["end"][0]] @ DESIGN.T
    errors = data.posterior_predictive["level"].to_numpy()[0] - lines
    np.testing.assert_allclose(errors.std(0), SD, rtol=0.1)
    assert [data.attrs[key] for key in ("seed", "num_simulations", "concerns")] == [0, 40, ""]
