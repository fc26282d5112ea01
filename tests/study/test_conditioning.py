"""The parts of a forecast that need no fit, against Gaussian closed forms and known laws."""

import numpy as np
import pytest
from scipy import signal, sparse, stats

from sbi_signature.study.prediction.conditioning import (
    Ensemble,
    conditioned,
    runs_like_the_data,
)
from sbi_signature.study.prediction.discrepancy import BACKTEST_SHARES, Backtest, Discrepancy
from sbi_signature.study.prediction.known import Known
from sbi_signature.study.prediction.memory import has_memory
from sbi_signature.study.prediction.rules import Rules, like_the_runs, rules_of
from sbi_signature.study.prediction.scales import Power


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def autoregression(rng, shape, memory=0.9):
    shocks = rng.normal(0, (1 - memory**2) ** 0.5, shape)
    shocks[..., 0] = rng.normal(size=shape[:-1])
    return signal.lfilter([1], [1, -memory], shocks)


def first_channel(series, weights):
    """The first series is the data, and the others are the runs."""
    measured = series[..., 0] @ weights.T
    return [Known(0, sparse.csr_array(weights), measured[0], measured[1:], True)]


def smoothed(series, weights, rng):
    runs, known = series[1:], first_channel(series, weights)
    idle = Ensemble(rng.normal(size=(len(runs), 2)))
    draws = conditioned(runs, idle, known, idle, np.eye(len(runs)), resizes=True)
    return like_the_runs(draws, rules_of(runs), known)


@pytest.mark.parametrize("period", [1, 4])
def test_a_hidden_state_follows_as_kalmans_smoother_says(rng, period):
    state = autoregression(rng, (301, 40))
    series = np.stack([rng.normal(state, 0.7), state], 2)
    weights = np.eye(40)[:32].reshape(-1, period, 40).sum(1)
    prior = 0.9 ** np.abs(np.arange(40) - np.arange(40)[:, None])
    gain = prior @ weights.T @ np.linalg.inv(weights @ (prior + 0.49 * np.eye(40)) @ weights.T)
    mean, sd = (
        gain @ weights @ series[0, :, 0],
        (prior - gain @ weights @ prior).diagonal() ** 0.5,
    )
    draws = smoothed(series, weights, rng)
    assert np.abs((draws[..., 1].mean(0) - mean) / sd).mean() < 0.3
    np.testing.assert_allclose(draws[..., 1].std(0), sd, rtol=0.3)
    np.testing.assert_allclose((draws[..., 0] - series[0, :, 0]) @ weights.T, 0, atol=1e-6)


def test_a_hidden_volatility_follows_the_size_of_the_data(rng):
    level = autoregression(rng, (61, 300), 0.96)
    series = np.stack([np.exp(0.7 * level) * rng.normal(size=level.shape), level], 2)
    draws = smoothed(series, np.eye(300), rng)[..., 1]
    errors = draws.mean(0) - level[0]
    assert errors.std() < 0.65 and 0.6 < (errors / draws.std(0)).std() < 1.3


def test_an_unrelated_channel_stays_as_wide_as_few_runs_are(rng):
    series = rng.normal(size=(21, 60, 2))
    draws = smoothed(series, np.eye(60)[:50], rng)[..., 1]
    assert 0.93 < draws.std(0, ddof=1).mean() / series[1:, :, 1].std(0, ddof=1).mean() < 1.15


def test_a_running_total_follows_exactly_and_goes_on_in_whole_rising_steps(rng):
    new = rng.poisson(3 * np.exp(0.5 * autoregression(rng, (81, 30)) - np.arange(30) / 10))
    series = np.stack([new, new.cumsum(1)], 2).astype(float)
    draws = smoothed(series, np.eye(30)[:20], rng)
    assert (draws[:, :20] == series[0, :20]).all() and (draws == draws.round()).all()
    assert draws.min() >= 0 and np.diff(draws[..., 1]).min() == 0


def test_a_hidden_channel_follows_each_draws_own_measured_one(rng):
    new = rng.normal(size=(110, 30))
    series = np.stack([new, new.cumsum(1)], 2)
    own, runs, z = series[:50], series[50:], rng.normal(size=(60, 2))
    known = first_channel(series[49:], np.eye(30))
    draws = Ensemble(z[:50], values=own * [1, np.nan])
    moved = conditioned(runs, Ensemble(z), known, draws, np.eye(60)[:50], resizes=True)
    np.testing.assert_allclose(moved[..., 1], own[..., 1], atol=1e-3)


def test_runs_that_have_died_out_do_not_speak_for_data_that_have_not(rng):
    series = rng.poisson(9, (31, 12, 1)) * (np.arange(31) % 3 < 2)[:, None, None]
    rows = runs_like_the_data(first_channel(series, np.eye(12)), 30)
    np.testing.assert_array_equal(rows, np.flatnonzero(series[1:].any((1, 2))))


def test_bounds_are_those_that_the_runs_crowd_against(rng):
    growth = 1 / (1 + np.exp(5 - rng.uniform(0.2, 1, (60, 1)) * np.arange(25)))
    for runs, bounds in [
        (1000 * growth, (0, 1000)),
        ((763 * growth).round(), (5, 763)),
        (rng.normal(size=(60, 25)).cumsum(1), (-np.inf, np.inf)),
        (-rng.lognormal(size=(60, 25)), (-np.inf, 0)),
    ]:
        rules = Rules.of(runs)
        assert bounds[0] <= rules.low <= runs.min() and rules.high == pytest.approx(
            bounds[1], abs=0.1
        )
        assert np.isinf(rules.low) == np.isinf(bounds[0])


def test_no_part_of_a_conserved_total_can_pass_it(rng):
    regions = [rng.multinomial(size, [0.5, 0.2, 0.3], (20, 30)) for size in (1000, 400)]
    shares = 7 * rng.dirichlet([20, 30], (20, 30))
    ever_infected, free = (
        regions[0][..., 1:].sum(2, keepdims=True),
        rng.gamma(2, size=(20, 30, 2)),
    )
    runs = np.concatenate([ever_infected, *regions, shares, free], 2)
    highs = [rules.high for rules in rules_of(runs)]
    np.testing.assert_allclose(highs, np.repeat([1000, 400, 7, np.inf], [4, 3, 2, 2]), 1e-3)


def test_data_that_break_a_rule_overrule_it():
    rules = Rules.of(np.tile([0.0, 1, 2, 2], (20, 1)))
    draws, nothing = np.array([[-1, 1.4, 0.4, 9]]), np.full(4, np.nan)
    assert rules.obeyed(draws, nothing).tolist() == [[0, 1, 1, 2]]
    assert rules.obeyed(draws, np.array([3, 1, np.nan, np.nan])).tolist() == [[3, 1, 0, 9]]


def test_scatter_does_not_lift_a_channel_that_only_rises(rng):
    rules, draws = (
        rules_of(rng.random((20, 60, 1)).cumsum(1) ** 2),
        rng.normal(9, 1, (200, 60, 1)),
    )
    rising = like_the_runs(draws, rules, [])
    assert np.diff(rising, axis=1).min() == 0 and rising.mean() == pytest.approx(draws.mean())
    parted = draws - 5 * (np.arange(60) >= 40)[:, None]
    first, second = (like_the_runs(one, rules, [], is_causal=True) for one in (draws, parted))
    assert np.diff(second, axis=1).min() == 0 and (first == second)[:, :40].all()


def test_each_kind_of_error_gets_its_scale(rng):
    level = np.geomspace(3, 300, 500)
    laws = {
        1: rng.normal(level, 0.5),
        0.5: rng.poisson(level),
        0: rng.lognormal(np.log(level), 0.3),
    }
    for power, values in laws.items():
        scale = Power.steadiest(values, level)
        assert scale.power == power
        np.testing.assert_allclose(scale.inverse(scale(level - 9)), level - 9)


def test_memory_is_found_in_values_across_channels_and_in_sizes(rng):
    white, level = (
        rng.normal(size=(60, 200, 1)),
        autoregression(rng, (60, 200), 0.95)[..., None],
    )
    assert not has_memory(white * rng.lognormal(size=(60, 1, 1)) * rng.lognormal(size=(200, 1)))
    assert has_memory(white + level) and has_memory(white * np.exp(level / 2))
    assert has_memory(np.concatenate([white[:, 1:], white[:, :-1]], 2))


def later_draws(data, fit, rng):
    """`fit(k)` is a model's curve over all times, fitted to the first k values."""
    times, count = np.arange(len(data), dtype=float), len(data) // 2
    ends = [int(share * count) for share in BACKTEST_SHARES]
    backtests = [Backtest(end - 1, fit(end)[:count]) for end in ends]
    errors = Discrepancy.of(times[:count], data[:count], fit(count)[:count], backtests)
    return errors.added_to(np.tile(fit(count), (500, 1)), times, 1.0, rng)[:, count:]


def test_steady_skewed_errors_get_steady_skewed_bands(rng):
    shape = np.exp(np.sin(np.arange(1600) / 9))
    data = shape * np.exp(0.6 * autoregression(rng, (1600,), 0.6))
    draws = later_draws(data, lambda k: shape * data[:k].mean() / shape[:k].mean(), rng)
    exact = stats.lognorm(0.6).ppf([0.05, 0.5, 0.95])
    for part in (slice(20, 100), slice(-80, None)):
        ratios = (draws / shape[800:])[:, part]
        np.testing.assert_allclose(np.quantile(ratios, [0.05, 0.5, 0.95]), exact, rtol=0.25)


def test_errors_that_grow_get_bands_that_do(rng):
    time = np.linspace(0, 1, 80)
    data = rng.normal(time**2, 0.003)
    draws = later_draws(
        data, lambda k: np.polyval(np.polyfit(time[:k], data[:k], 1), time), rng
    )
    low, high = np.quantile(draws, [0.05, 0.95], 0)
    assert ((low < data[40:]) & (data[40:] < high)).mean() > 0.6
    assert (high - low)[-1] > 3 * (high - low)[3]
