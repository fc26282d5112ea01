"""Data as people hold it: names, dates, long tables, precision and missing values."""

import datetime
from dataclasses import replace

import numpy as np
import pandas as pd
import polars as pl
import pytest
import torch
import xarray as xr
from helpers import fit
from scipy import stats

import sbi_signature
from sbi_signature import SignatuRE
from sbi_signature.data.format import SeriesFormat
from sbi_signature.plugin.trainers.kernel import study_of

pytestmark = pytest.mark.usefixtures("rough_fits")

PRIOR = {"level": stats.uniform(-1, 2), "spread": stats.uniform(0.2, 1)}
NAMES, COUNT, STEPS = ["a", "b"], 24, 8
DAYS = pd.date_range("2024-03-27", periods=STEPS)
RNG = np.random.default_rng(0)
THETA = RNG.uniform([-1, 0.2], [1, 1.2], (COUNT, 2))
X = RNG.normal(3 * THETA[:, None, :1], THETA[:, None, 1:], (COUNT, STEPS, 2))
POINTS = torch.tensor(THETA).float()


def potential(inference, x_o):
    return inference.build_posterior().potential(POINTS, x=x_o)


def stored(x, theta=THETA, **options):
    return SignatuRE(PRIOR, **options).append_simulations(theta, x).get_simulations()[1].numpy()


def frames(times=DAYS):
    return [pd.DataFrame(one, times, NAMES) for one in X]


def mixed(frame, rng):
    return frame.iloc[rng.permutation(len(frame)), rng.permutation(frame.shape[1])]


def long(x, times=DAYS, name="date"):
    index = pd.MultiIndex.from_product([range(len(x)), times], names=["run", name])
    return pd.DataFrame(x.reshape(-1, 2), index, NAMES)


def flat(x, rng, *args):
    return mixed(long(x, *args).reset_index(), rng)


def as_polars(frame):
    return pl.DataFrame({name: frame[name].to_numpy() for name in frame})


# Each makes a batch of series, with rows and columns in any order that it allows.
CONTAINERS = {
    "frames": lambda x, rng: [mixed(pd.DataFrame(one, DAYS, NAMES), rng) for one in x],
    "polars frames": lambda x, rng: [
        as_polars(flat(one[None], rng).drop(columns="run")) for one in x
    ],
    "records": lambda x, rng: [
        flat(one[None], rng).drop(columns="run").to_records(index=False) for one in x
    ],
    "dicts": lambda x, rng: [
        flat(one[None], rng).drop(columns="run").to_dict("list") for one in x
    ],
    "dict of arrays": lambda x, rng: {NAMES[c]: x[..., c] for c in rng.permutation(2)},
    "long by index": lambda x, rng: mixed(long(x), rng).swaplevel(),
    "long by columns": flat,
    "long by steps": lambda x, rng: flat(x, rng, range(1, STEPS + 1), "step"),
    "long polars": lambda x, rng: as_polars(flat(x, rng)),
    "dataset": lambda x, rng: xr.Dataset.from_dataframe(long(x)).transpose("date", "run"),
    "data array": lambda x, rng: (
        xr.Dataset.from_dataframe(long(x)).to_dataarray().isel(variable=[1, 0])
    ),
    "masked": lambda x, rng: np.ma.masked_invalid(x),
}


@pytest.fixture(scope="module")
def dated():
    return fit(PRIOR, THETA, frames())[0]


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("container", CONTAINERS)
def test_one_data_set_gives_one_posterior(dated, container, seed):
    rng, pack = np.random.default_rng(seed), CONTAINERS[container]
    order = rng.permutation(COUNT)
    theta = pd.DataFrame(THETA[order], columns=list(PRIOR)).iloc[:, rng.permutation(2)]
    inference = SignatuRE(PRIOR, seed=0, show_progress_bars=False)
    # The first table fixes the channels' order, and so the order of sums in the fit.
    store = study_of(inference).store
    store.selector = replace(store.selector, format=SeriesFormat(names=tuple(NAMES)))
    inference.append_simulations(theta, pack(X[order], rng)).train()
    assert torch.equal(potential(inference, pack(X[:1], rng)), potential(dated, X[0]))


def test_names_survive_saving_and_any_difference_is_refused_by_name(dated, tmp_path):
    dated.build_posterior().potential_fn.ratio_estimator.save(tmp_path / "fit")
    posterior = SignatuRE(PRIOR).build_posterior(sbi_signature.load(tmp_path / "fit"))
    x_o = frames()[0]
    assert torch.equal(posterior.potential(POINTS, x=x_o[["b", "a"]]), potential(dated, X[0]))
    spoiled = {
        "lacks the channel 'b'": x_o[["a"]],
        "unknown channel 'c'": x_o.assign(c=1),
        "more than one channel 'a'": x_o[["a", "b", "a"]],
    }
    for message, table in spoiled.items():
        with pytest.raises(ValueError, match=message):
            posterior.potential(POINTS, x=table)
    with pytest.raises(ValueError, match="lacks the parameter 'spread'"):
        stored(X, pd.DataFrame(THETA, columns=["level", "sd"]))


@pytest.mark.parametrize(
    "times",
    [
        DAYS.tz_localize("Europe/Berlin"),  # One day has 23 hours.
        pd.date_range("2024-10-26 23:00", periods=STEPS, freq="h", tz="Europe/Berlin"),
        pd.date_range("2024-01-31", periods=STEPS, freq="ME"),
        pd.date_range("2001", periods=STEPS, freq="YS"),
        pd.period_range("2024-01", periods=STEPS, freq="Q"),
        pd.to_timedelta(np.arange(STEPS), "ms"),
        [datetime.date(2024, 2, 25) + datetime.timedelta(7 * week) for week in range(STEPS)],
    ],
)
def test_regular_dates_are_steps_newest_first_too(times):
    np.testing.assert_array_equal(
        stored([frame[::-1] for frame in frames(times)]), X.astype(np.float32)
    )


def test_an_observation_in_another_zone_is_the_same_instants():
    hours = pd.date_range("2024-10-26 23:00", periods=STEPS, freq="h", tz="Europe/Berlin")
    inference = fit(PRIOR, THETA, frames(hours))[0]
    assert torch.equal(
        potential(inference, frames(hours)[0].tz_convert("UTC")), potential(inference, X[0])
    )


def test_missing_days_are_gaps_and_uneven_dates_are_stamps():
    kept = np.arange(STEPS) % 4 != 2
    np.testing.assert_array_equal(
        stored([f[kept] for f in frames()]),
        np.where(kept[:, None], X, np.nan).astype(np.float32),
    )
    seconds = np.array([0, 70, 100, 217, 250, 400, 431, 500])
    x = stored(frames(DAYS[0] + pd.to_timedelta(seconds, "s")))
    np.testing.assert_allclose(x[0], np.c_[seconds / 69, X[0]], rtol=1e-6)


@pytest.mark.parametrize(
    "spoil, message",
    [
        (lambda f: f.iloc[[0, 1, 1, 2]], "repeats a time in row"),
        (lambda f: f.assign(sampled=DAYS + pd.Timedelta("1D")), "unclear which"),
        (lambda f: f.set_axis(DAYS + pd.Timedelta("5h")), "between the simulations' steps"),
        (lambda f: f.set_axis(DAYS - pd.Timedelta("400D")), "give it their dates"),
        (
            lambda f: f.assign(b=[1, 2, "1,5", 4, 5, 6, 7, 8]),
            "Column 'b' of x_o holds '1,5' in row 2",
        ),
        (lambda f: f.assign(a=["n/a"] * 8), "Column 'a' of x_o holds 'n/a' in row 0"),
    ],
)
def test_what_is_ambiguous_is_refused_with_the_cause(dated, spoil, message):
    with pytest.raises((ValueError, TypeError), match=message):
        potential(dated, spoil(frames()[0]))


def test_labelled_runs_are_paired_by_label_or_refused():
    labels = [f"run{index}" for index in range(COUNT)]
    table = long(X).rename(index=dict(enumerate(labels)), level="run")
    theta = pd.DataFrame(THETA, labels, list(PRIOR))
    np.testing.assert_array_equal(stored(table, theta), X.astype(np.float32))
    with pytest.raises(ValueError, match="which row of theta"):
        stored(table)


@pytest.mark.parametrize(
    "pack",
    [
        lambda x: np.ma.masked_equal(np.nan_to_num(x, nan=-99), -99),
        lambda x: pd.DataFrame(x).astype("Float64"),
        lambda x: pl.DataFrame(x).fill_nan(None),
        lambda x: np.where(np.isnan(x), None, x).tolist(),
    ],
)
def test_missing_values_are_gaps(pack):
    gappy = np.where(np.random.default_rng(1).random(X.shape) < 0.1, np.nan, X)
    np.testing.assert_array_equal(
        stored(list(map(pack, gappy)), allow_missing=True), gappy.astype(np.float32)
    )


def test_small_changes_on_a_large_value_and_epoch_stamps_are_kept():
    seconds = np.cumsum(RNG.uniform(5, 15, (COUNT, STEPS, 1)), 1)
    small, large = np.dstack([seconds, X]), np.dstack([1.7e9 + seconds, 101_325 + 1e-3 * X])
    first, second = (
        potential(fit(PRIOR, THETA, x, time_channel=0)[0], x[0]).softmax(0)
        for x in (small, large)
    )
    assert (first - second).abs().sum() < 0.05 and first.max() > 0.15
    assert stored(large, time_channel=0).dtype == np.float32


def test_event_times_get_advice():
    events = [np.sort(RNG.random(count)) for count in range(COUNT)]
    for first in (0, 1):
        with pytest.raises(ValueError, match="np.histogram"):
            stored(events[first:], THETA[first:])
    with pytest.warns(UserWarning, match="np.histogram"):
        stored(events[2:], THETA[2:])


def test_labels_pair_the_rows_of_theta_and_x_and_order_its_columns():
    theta = pd.DataFrame(THETA, [f"run {i}" for i in range(COUNT)], list(PRIOR)).iloc[:, ::-1]
    x = pd.DataFrame(X[..., 0], theta.index).sample(frac=1, random_state=0)
    for rows in (theta, [row for _, row in theta.iterrows()], list(theta.itertuples())):
        found = SignatuRE(PRIOR).append_simulations(rows, x).get_simulations()
        np.testing.assert_array_equal(found[0], THETA.astype(np.float32))
        np.testing.assert_array_equal(found[1], X[..., 0].astype(np.float32))


def test_a_saved_fit_serves_a_reordered_prior(dated):
    estimator = dated.build_posterior().potential_fn.ratio_estimator
    posterior = SignatuRE(dict(reversed(PRIOR.items()))).build_posterior(estimator)
    assert torch.equal(posterior.potential(POINTS.flip(1), x=X[0]), potential(dated, X[0]))
    with pytest.raises(ValueError, match="lacks the parameter 'spread'"):
        SignatuRE({"level": PRIOR["level"], "sd": PRIOR["spread"]}).build_posterior(estimator)
