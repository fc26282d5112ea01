"""What `x_o` selects from a run, as docs/data.md describes it."""

import io
import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
import torch
import xarray as xr
from selections import PRIOR, selection

from sbi_signature import SignatuRE, load
from sbi_signature.noise.building import build_noise
from sbi_signature.plugin.trainers.kernel import study_of

DAYS = pd.date_range("2024-03-20", periods=20, name="date")
STEPS = np.arange(20.0)
WIDE = pd.DataFrame({"a": STEPS, "b": 100 + STEPS})
pytestmark = [pytest.mark.filterwarnings("ignore:Only"), pytest.mark.usefixtures("rough_fits")]


def check(x_o, run, expected, **options):
    """The run gives `expected`, as does `x_o` itself, which these tests cut from the run."""
    found = selection(x_o, run, **options)
    observed = found.format.read_observations(x_o, found.x.shape[2])
    for array in (found.x, observed):
        values = found.format.to_batch(array).values[0]
        np.testing.assert_allclose(values[~np.isnan(values)], np.ravel(expected), rtol=1e-6)
    return found


def test_other_columns_fail_nothing_and_what_is_left_out_is_named():
    run = WIDE.assign(change=WIDE.a.diff(), note="fine")
    found = check(WIDE[["b"]].assign(tests=1.0), run, WIDE.b)
    assert found.matched == (
        "Used 20 values of 'b', from step 0 to step 19. Left out of x_o: 'tests'. "
        "Columns of x_o: values 'b'; ignored 'tests'."
    )
    assert "no 'tests'" in found.warnings[0]
    check(WIDE.b, run, WIDE.b)


TIMES = {
    "dates": lambda table: table.set_axis(DAYS),
    "zoned dates": lambda table: table.set_axis(DAYS.tz_localize("Europe/Berlin")),
    "durations": lambda table: table.set_axis(pd.to_timedelta(STEPS, "h")),
    "months": lambda table: table.set_axis(pd.date_range("2020", periods=20, freq="ME")),
    "text": lambda table: table.assign(day=DAYS.strftime("%Y-%m-%d")),
    "day first": lambda table: table.set_axis(DAYS.strftime("%d.%m.%Y")),
    "month names": lambda table: table.assign(when=DAYS.strftime("%b %d, %Y")),
    "twice": lambda table: table.set_axis(DAYS).assign(date=DAYS),
    "named index": lambda table: table.set_axis(pd.Index(STEPS / 4, name="age")),
    "column": lambda table: table.assign(Time=STEPS + 5),
    "step": lambda table: table.assign(STEP=STEPS),
}


@pytest.mark.parametrize("rows", [[5, 6, 7, 9], [3, 10, 17], [0, 1, 19]])
@pytest.mark.parametrize("kind", TIMES)
def test_time_in_any_usual_form(kind, rows):
    run = TIMES[kind](WIDE)
    assert not check(run.iloc[rows[::-1]], run, WIDE.iloc[rows]).warnings


def test_a_time_channel_by_name_or_by_place():
    run = WIDE.assign(age=STEPS**2)
    check(run.iloc[4:9], run, WIDE[4:9], time_channel="age")
    check(run.to_numpy()[4:9], run.to_numpy(), WIDE[4:9], time_channel=2)


def test_a_column_named_time_that_does_not_rise_is_a_channel():
    run = WIDE.assign(time=np.cos(STEPS))
    assert selection(run + 0.5, run).format.channel_names == ["a", "b", "time"]


def test_stated_times_are_used_though_the_rows_are_equally_many():
    with pytest.raises(ValueError, match="end early"):
        selection(WIDE.assign(time=STEPS + 1), WIDE.assign(time=STEPS))
    check(WIDE.assign(time=STEPS + 1), WIDE.assign(time=STEPS), WIDE, columns={"time": []})


def test_without_a_shared_time_it_says_what_it_assumed():
    found = selection(WIDE[:5], WIDE.to_numpy())
    np.testing.assert_array_equal(found.x[0], WIDE[:5])
    assert "first 5 steps" in found.warnings[0]
    assert not check(WIDE.set_axis(DAYS).drop(DAYS[3]), WIDE, WIDE.drop(3)).warnings


def test_a_column_that_could_be_time_is_never_passed_over():
    with pytest.raises(ValueError, match="the index, which holds '10', '12', '14'"):
        selection(WIDE[10::2], WIDE.to_numpy())
    runs = [(k * WIDE).assign(day=STEPS) for k in (1, 2)]
    with pytest.raises(ValueError, match="columns={'time': 'day'}"):
        selection(runs[0][5:].reset_index(drop=True), *runs)


def solved(times, noise=0.0):
    return np.c_[times, np.random.default_rng(0).normal(5 * np.exp(-times), noise)]


def test_a_solvers_own_steps_are_interpolated_and_their_number_is_no_evidence():
    x_o, grids = solved(np.linspace(0.1, 3.9, 9)), [np.linspace(0, 2, n) ** 2 for n in (25, 90)]
    found = selection(x_o, *map(solved, grids), time_channel=0, noise=0.01)
    np.testing.assert_allclose(found.x, [x_o, x_o], atol=1e-4)
    assert not found.warnings


@pytest.mark.parametrize(
    "count, noise, cause", [(5, 0, "too far apart"), (60, 0.1, "of their own")]
)
def test_poor_interpolation_is_named_with_its_fix(count, noise, cause):
    runs = [solved(np.linspace(0, 4, count), noise)] * 2
    (said,) = selection(
        solved(np.linspace(0.1, 3.9, 9)), *runs, time_channel=0, noise=0.01
    ).warnings
    assert cause in said and "at the times of x_o" in said


@pytest.mark.parametrize("order", [1, -1])
def test_a_run_that_ends_early_is_valid_whichever_comes_first(order):
    inference = SignatuRE(PRIOR, x_o=STEPS[:12])
    for level, steps in [(1.1, 1), (1.2, 7), (1.3, 20)][::order]:
        inference.append_simulations([level], [STEPS[:steps]])
    found = study_of(inference).setting().selection
    assert found.format.to_batch(found.x).lengths[::order].tolist() == [2, 7, 12]


def test_a_run_that_breaks_down_is_evidence_and_many_that_only_stop_are_refused():
    """The values say nothing, and runs last long enough only above 1.6."""
    theta, rng = np.linspace(1, 2, 100), np.random.default_rng(0)
    x, x_o = [rng.normal(size=int(50 * (level - 0.8))) for level in theta], rng.normal(size=40)
    with pytest.raises(ValueError, match="end early.*pad it.*return None"):
        selection(x_o, *x)
    inference = SignatuRE(PRIOR, x_o=x_o, noise=None, seed=0)
    x = [one if len(one) >= 40 else None for one in x]
    with pytest.warns(match="first 40 steps"):
        inference.append_simulations(theta, x, exclude_invalid_x=True).train()
    samples = inference.build_posterior(sample_with="importance").sample((1000,))
    np.testing.assert_allclose(np.quantile(samples, [0.1, 0.9]), [1.64, 1.96], atol=0.04)


LONG = pd.DataFrame(
    {
        "site": ["x"] * 5 + ["y"] * 3,
        "time": [0, 1, 1, 2, 3, 0.5, 2, 7],
        "value": [10.0, 11, 11, 12, 13, 20.5, 22, 27],
    }
)


def test_a_long_table_with_ragged_and_repeated_times():
    mixed, expected = LONG.sample(frac=1, random_state=0), [10, 20.5, 11, 11, 12, 22, 13, 27]
    found = check(mixed, LONG.drop(2).assign(other=np.nan), expected)
    assert found.format.channel_names == ["x", "x (2)", "y"]
    check(mixed, mixed.value.to_numpy(), expected)  # A plain vector, in the rows' order.
    times = np.arange(0, 8, 0.5)
    check(mixed, pd.DataFrame({"time": times, "x": 10 + times, "y": 20 + times}), expected)


def test_a_marker_makes_trials_unless_the_runs_carry_it():
    table = pd.concat([WIDE.assign(time=STEPS, replicate=k) for k in (1, 2)])
    for run, shape in ((WIDE.assign(time=STEPS), (2, 20, 2)), (table, (1, 20, 4))):
        assert selection(table, run).format.read_observations(table, shape[2]).shape == shape


def test_gaps_need_no_flag_but_nan_in_a_measured_value_fails_the_run():
    gappy = np.where(STEPS % 5 == 1, np.nan, STEPS)
    check(gappy, gappy, STEPS[STEPS % 5 != 1])
    with pytest.raises(ValueError, match="allow_missing"):
        selection(STEPS, gappy)


@pytest.mark.parametrize(
    "x_o, run, message",
    [
        (
            WIDE[:3].set_axis(["01/02/2024", "02/02/2024", "03/02/2024"]),
            WIDE.set_axis(DAYS),
            "swapped",
        ),
        (WIDE.assign(date=45_000 + STEPS), WIDE.set_axis(DAYS), "seems to be its time"),
        (WIDE.assign(a=["<1", *"123456789" * 2, "1"]), WIDE, "'<1' in row 0.*limits"),
        (WIDE.assign(time=STEPS - 5)[:9], WIDE.assign(time=STEPS), "starts before"),
        (WIDE.a.to_numpy(), WIDE, "1 channel.*have 2"),
        (
            LONG.assign(sigma=1).rename(columns={"value": "level"}),
            LONG.value.to_numpy(),
            "which of the col",
        ),
        (LONG, LONG.value.to_numpy()[:7], "one value for each of the 8 rows"),
        (
            WIDE.assign(time=STEPS),
            pd.concat(WIDE.assign(time=STEPS, site=s) for s in "xy"),
            "'site'",
        ),
    ],
)
def test_an_ambiguous_match_is_refused_after_one_run(x_o, run, message):
    with pytest.raises((ValueError, TypeError), match=message):
        selection(x_o, run)


def test_noise_may_have_entries_for_columns_that_are_not_measured():
    run = WIDE.assign(time=STEPS)
    for noise in ({"b": 0.2, "a": 0.1, "time": 0}, [0.1, 0.2, 0], 0.2):
        inference = SignatuRE(PRIOR, x_o=run[["time", "b"]], noise=noise)
        study = study_of(inference.append_simulations([1], [run]))
        assert build_noise(study.noise, study.setting().observed.measured).usual_sd() == [0.2]


def melted(table):
    return table.reset_index().melt("date", var_name="series")


def as_polars(table):
    return pl.DataFrame({name: table[name].tolist() for name in table})


CONTAINERS = [
    lambda table, rng: table.iloc[rng.permutation(len(table))],
    lambda table, rng: melted(table).sample(frac=1, random_state=rng),
    lambda table, rng: melted(table).set_index(["series", "date"]),
    lambda table, rng: as_polars(melted(table).sample(frac=1, random_state=rng)),
    lambda table, rng: table.reset_index().to_dict("list"),
    lambda table, rng: table.to_records(),
    lambda table, rng: xr.Dataset.from_dataframe(table).to_dataarray(),
    lambda table, rng: pd.read_csv(io.StringIO(table.to_csv())),
]


def tables(count):
    rng = np.random.default_rng(0)
    theta = rng.uniform(1, 2, count)
    values = rng.normal(theta[:, None, None], 0.3, (count, 20, 2)).round(3)
    return theta, [pd.DataFrame(one, DAYS, ["a", "b"]) for one in values]


def potential(x_o, theta, x, **options):
    inference = SignatuRE(PRIOR, x_o=x_o, seed=0, show_progress_bars=False, **options)
    if len(x):
        inference.append_simulations(theta, x)
    inference.train()
    return inference.build_posterior().potential(torch.linspace(1.1, 1.9, 9)[:, None])


@pytest.fixture(scope="module")
def expected():
    theta, x = tables(21)
    return potential(x[0][4:16], theta[1:], [one[4:16] for one in x[1:]])


@pytest.mark.parametrize("seed", range(len(CONTAINERS)))
def test_one_data_set_gives_one_posterior_whatever_else_the_runs_hold(expected, seed):
    (theta, x), rng = tables(21), np.random.default_rng(seed)
    pack, order = CONTAINERS[rng.integers(len(CONTAINERS))], 1 + rng.permutation(20)
    runs = [pack(x[i][rng.integers(4) :].assign(c=np.nan, d=rng.random()), rng) for i in order]
    assert expected.std() > 1
    assert torch.equal(
        potential(CONTAINERS[seed](x[0][4:16], rng), theta[order], runs), expected
    )


def test_a_new_observation_selects_again_from_the_same_folder(expected, tmp_path):
    theta, x = tables(21)
    first = SignatuRE(PRIOR, x_o=x[0][:5][["b"]], runs=tmp_path)
    first.append_simulations(theta[1:], [melted(one) for one in x[1:]])
    assert torch.equal(potential(x[0][4:16], [], [], runs=tmp_path), expected)


def test_a_fit_saves_and_pickles_with_its_observation(tmp_path):
    theta, x = tables(21)
    x_o, points = melted(x[0][4:16]), torch.tensor([[1.3], [1.6]])
    inference = SignatuRE(PRIOR, x_o=x_o, seed=0).append_simulations(theta, x)
    inference.train().save(tmp_path / "fit")
    values = inference.build_posterior().potential(points)
    loaded = SignatuRE(PRIOR).build_posterior(load(tmp_path / "fit"))
    assert torch.equal(loaded.potential(points, x=x[0][:16]), values)
    with pytest.raises(ValueError, match="goes on after"):
        loaded.potential(points, x=x[0])
    again = pickle.loads(pickle.dumps(inference))
    again.train()
    assert torch.equal(again.build_posterior().potential(points), values)


def test_an_empty_column_is_named_and_an_empty_table_is_refused():
    assert "Empty in x_o: 'b'" in selection(WIDE.assign(b=np.nan), WIDE).matched
    with pytest.raises(ValueError, match="no rows"):
        SignatuRE(PRIOR, x_o=WIDE[:0])
