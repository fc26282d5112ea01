"""What `calibrate` finds, and how it reports it."""

import io
import warnings

import arviz
import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats
from simulators import DESIGN, EXACT_MEAN, EXACT_SD, PRIOR, QUIET, SD, STEPS, X_O, line, run

from benchmarks.accuracy.calibration import modes
from sbi_signature import K2RE, SignatuRE
from sbi_signature.data.format import SeriesFormat
from sbi_signature.models.curve.misfit import excess_misfit
from sbi_signature.models.likelihood import Runs


@pytest.fixture(scope="module")
def result():
    return run(count=100, batch_size=None)


def test_it_finds_the_exact_posterior_of_a_line(result):
    assert (result.samples.shape, result.samples.dtype) == ((2000, 2), torch.float32)
    for samples in (result.samples, result.posterior.sample((2000,))):
        assert (abs(samples.numpy().mean(0) - EXACT_MEAN) < 0.6 * EXACT_SD).all()
        np.testing.assert_allclose(samples.std(0), EXACT_SD, rtol=0.3)


def test_the_first_round_fills_the_prior_and_later_ones_close_in(result):
    theta, _, is_first = result.inference.get_simulations()
    assert len(theta) == 100 and is_first.sum() == 10
    # Eight points of a Sobol sequence take one eighth each. The eighths are those of draws
    # from the prior, so their edges are a little off.
    assert (theta[:8].sort(0).values.T - torch.linspace(-1.75, 1.75, 8)).abs().max() < 0.33
    assert (np.median(abs(theta[-30:].numpy() - EXACT_MEAN), 0) < 3 * EXACT_SD).all()


def test_the_summary_and_arviz_speak_by_name(result):
    summary = result.summary()
    assert summary["end"].median == pytest.approx(
        float(result.samples[:, 1].median()), abs=1e-3
    )
    assert summary["start"].low < EXACT_MEAN[0] < summary["start"].high
    assert (summary.num_simulations, summary.num_failed, summary.noise) == (100, 0, {})
    assert "holds for it alone" in str(summary) and ">start</td>" in result._repr_html_()
    assert "Explained by a mean curve" in str(summary) and "of 100 valid runs" in str(summary)
    table = arviz.summary(result.to_arviz())
    np.testing.assert_allclose(table.loc[["start", "end"], "mean"], EXACT_MEAN, atol=0.05)


def test_the_plot_shows_the_observation_and_the_narrowing(result):
    *_, series, narrowing = result.plot().axes
    np.testing.assert_array_equal(series.lines[-1].get_ydata(), X_O)
    runs, widths = narrowing.lines[0].get_data()
    assert list(runs) == list(range(10, 101, 10)) and widths[-1] == 1
    # A line is learned in a few rounds, though one round's fit may come out wide.
    assert np.median(np.abs(np.log(widths[3:-1]))) < 0.4


def test_diagnose_speaks_of_the_region_near_the_observation(result):
    report = result.inference.diagnose()
    assert "the runs near x_o" in str(report) and "about start" in str(report)
    assert report.coverage(0.9) > 0.78 and report.x_o_is_typical
    exact = np.log(4 / (EXACT_SD * np.sqrt(2 * np.pi * np.e)))
    np.testing.assert_allclose(report.parameter_gains, exact, atol=0.6)


def test_any_other_observation_is_warned_about(result):
    with pytest.warns(UserWarning, match="^This fit's runs were chosen for one observation"):
        result.posterior.sample((10,), x=X_O[::-1].copy())
    batch = torch.tensor(np.array([X_O, X_O + 1, X_O - 0.3])).float()
    with pytest.warns(UserWarning, match=r"row\(s\) 1, 2 of these 3 .* for one observation"):
        result.posterior.sample_batched((10,), x=batch, show_progress_bars=False)


def test_every_sampler_copes_with_the_sharp_posterior(result):
    for sampler in ("mcmc", "rejection"):
        samples = result.inference.build_posterior(sample_with=sampler).sample(
            (400,), show_progress_bars=False
        )
        np.testing.assert_allclose(samples.std(0), result.samples.std(0), rtol=0.25)


def test_two_equal_modes_keep_their_mass():
    assert modes(seed=0)["share"] == pytest.approx(0.5, abs=0.2)


@pytest.fixture(scope="module")
def with_failures():
    """The exact posterior of `start` peaks at 0.54, just inside the region that fails."""

    def fragile(theta, seed):
        if theta["start"] > 0.5:
            raise FloatingPointError
        return None if theta["end"] > 1.5 else line(theta, seed)

    return run(fragile, 90)


def test_failures_count_against_the_budget_and_are_avoided(with_failures):
    summary = with_failures.summary()
    assert summary.num_simulations == 90 and 5 < summary.num_failed < 50
    assert summary["start"].median < 0.5


def test_the_posterior_stays_out_of_a_failing_region(with_failures):
    assert (with_failures.samples[:, 0] > 0.56).float().mean() < 0.03


def test_the_simulator_gets_theta_in_the_promised_form():
    seen = []

    def simulator(theta):
        seen.append(theta)
        return np.random.normal(size=(len(theta), 10) if torch.is_tensor(theta) else 10)

    prior, noise = [stats.norm(), stats.randint(0, 9)], np.random.default_rng(0).normal(size=10)
    run(simulator, 12, noise, prior, noise=None)
    run(simulator, 12, noise, dict(zip("ab", prior, strict=True)), noise=None)
    run(simulator, 12, noise, prior, noise=None, batched=True)
    assert len(seen) == 25 and (seen[0].shape, seen[0].dtype) == ((2,), np.float64)
    assert seen[12] == dict(zip("ab", seen[0], strict=True)) and type(seen[12]["b"]) is int
    assert (seen[24].shape, seen[24].dtype) == ((12, 2), torch.float32)


def test_it_is_reproducible_and_leaves_no_trace(tmp_path, monkeypatch, capsys):
    def unseeded(theta):
        return line(theta, np.random.randint(2**31))

    monkeypatch.chdir(tmp_path)
    before = torch.get_rng_state(), np.random.get_state()[1].copy()
    first, second = run(unseeded), run(unseeded, show_progress_bars=True)
    assert torch.equal(first.samples, second.samples) and "30/30" in capsys.readouterr().err
    assert torch.equal(torch.get_rng_state(), before[0])
    assert (np.random.get_state()[1] == before[1]).all() and not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    "options, message",
    [
        ({"x_o": np.ones((10, 2))}, "2 channel"),
        ({"x_o": pd.DataFrame({"level": X_O})}, "lacks the channel 'height'"),
        ({"noise": [0.1, 0.2]}, "noise has 2 values"),
    ],
)
def test_a_mismatch_is_refused_after_one_run(options, message):
    with pytest.raises(ValueError, match=message) as caught:
        run(lambda theta, seed: {"height": line(theta, seed)}, **options)
    assert len(caught.value.inference.get_simulations()[0]) == 1


def test_an_observation_that_outlasts_every_run_is_refused_after_ten():
    with pytest.raises(ValueError, match="Crop x_o") as caught:
        run(x_o=np.ones(40))
    assert len(caught.value.inference.get_simulations()[0]) == 10


def test_names_stay_text():
    prior = dict(zip(["$_per_$ <b>", "_draw"], PRIOR.values(), strict=True))

    def simulator(theta, seed):
        return {"$^$": line(dict(zip(PRIOR, theta.values(), strict=True)), seed)}

    result = run(simulator, x_o={"$^$": X_O}, prior=prior, seed=np.int64(0))
    for figure in (result.inference.diagnose().plot(), result.plot()):
        figure.savefig(io.BytesIO())
    legend = [one.get_text().strip("\u200b") for one in figure.axes[-1].get_legend().texts]
    assert legend == [r"\$_per_\$ <b>", "_draw"] and "&lt;b&gt;" in result._repr_html_()
    assert list(result.to_arviz().posterior.data_vars) == list(prior)
    assert "Used 10 values of '$^$'" in str(result.summary())


@pytest.mark.parametrize(
    "options",
    [{"count": 5}, {"batch_size": 0}, {"num_workers": 0}, {"noise": -1}, {"x_o": X_O * np.inf}],
)
def test_bad_options_are_refused_before_any_run(options):
    calls = []
    with pytest.raises(ValueError, match="must be|Inf"):
        run(calls.append, **options)
    assert not calls


def test_a_short_observation_with_gaps_is_matched():
    with pytest.warns(UserWarning, match="cropped and masked"):
        result = run(count=60, x_o=np.where(np.arange(10) == 3, np.nan, X_O)[:8])
    measured = [0, 1, 2, 4, 5, 6, 7]
    design = DESIGN[measured]
    mean = np.linalg.lstsq(design, X_O[measured])[0]
    sd = SD * np.sqrt(np.linalg.inv(design.T @ design).diagonal())
    assert (abs(result.samples.numpy().mean(0) - mean) < sd).all()


def test_noise_that_the_simulator_lacks_is_inferred_and_shown():
    def clean(theta):
        return theta["start"] + (theta["end"] - theta["start"]) * np.linspace(0, 1, 40)

    x_o = clean({"start": 0.5, "end": -1}) + np.random.default_rng(1).normal(0, 0.05, 40)
    with pytest.warns(UserWarning, match='fits with noise="infer"'):
        result = run(clean, 60, x_o)
    (noise,) = result.summary().noise.values()
    # An exact 90% interval misses the truth on one seed in ten, but always holds least squares.
    (_, end), (squares,), *_ = np.linalg.lstsq(np.linspace([1, 0], [0, 1], 40), x_o)
    assert noise.low < np.sqrt(squares / 38) < noise.high < 0.25
    assert result.summary()["end"].low < end < result.summary()["end"].high
    band = result.plot().axes[-2].collections[0]
    assert np.mean(band.get_paths()[0].contains_points(np.c_[np.arange(40), x_o][1:-1])) > 0.8


@pytest.mark.parametrize("trainer", [SignatuRE, K2RE])
def test_by_hand_runs_come_back_late_twice_or_never(trainer):
    def results(theta):
        return [
            line(dict(zip(PRIOR, row, strict=True)), i) for i, row in enumerate(theta.tolist())
        ]

    inference = trainer(PRIOR, x_o=X_O, **QUIET)
    theta = torch.cat([inference.propose(20), inference.propose(10)])
    assert len(theta.unique(dim=0)) == 30 and torch.equal(inference.pending, theta)
    x, rounded = np.array(results(theta)), np.char.mod("%.6g", theta.numpy()).astype(float)
    inference.append_simulations(rounded[:4:-1], x[:4:-1]).append_simulations(
        rounded[5:9], x[5:9]
    )
    assert torch.equal(inference.pending, theta[:5])
    assert torch.equal(inference.get_simulations()[0], torch.tensor(rounded[5:]).float())
    later = torch.cat([inference.propose(8), inference.propose(8)])
    assert len(later.unique(dim=0)) == 16 and len(inference.pending) == 21
    inference.append_simulations(later, results(later))
    assert torch.equal(inference.get_simulations(1)[0], later)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        inference.train()
    assert inference.build_posterior().default_x.flatten().tolist() == X_O.tolist()
    assert inference.parameter_names == ("start", "end")


def test_a_whole_number_may_settle_on_one_value():
    def simulator(theta, seed):
        return np.random.default_rng(seed).normal(theta["count"] + theta["slope"] * STEPS, 0.1)

    prior = {"count": stats.randint(0, 6), "slope": stats.uniform()}
    x_o = simulator(
        {"count": 3, "slope": 0.4}, 0
    )  # A fit rightly doubts a series with no noise.
    samples = run(simulator, 96, x_o, prior, batch_size=12, noise=None).samples
    assert (samples[:, 0] == 3).all()
    assert samples[:, 1].std() == pytest.approx(0.1 / np.linalg.norm(STEPS), rel=0.35)


def test_data_without_any_noise_give_a_posterior_that_float32_can_hold():
    def decay(theta):
        return theta[0] * np.exp(-theta[1] * STEPS)

    samples = run(
        decay, 120, decay([2, 1]), [stats.uniform(1, 2), stats.uniform(0, 3)], batch_size=12
    ).samples
    assert len(samples.unique(dim=0)) > 1500
    assert ((samples.mean(0) - torch.tensor([2, 1])).abs() < 3 * samples.std(0)).all()
    assert (samples.std(0) < 0.01).all()


def test_noise_that_looks_like_the_signal_is_caught_by_the_nearest_curves():
    def wave(theta):
        return np.sin(theta[0] * np.arange(21) + theta[1])

    theta = np.random.default_rng(0).uniform([1.9, 0], [2.1, 0.5], (80, 2))
    x = SeriesFormat().to_batch(np.array([wave(row) for row in theta])[..., None])
    runs, own = Runs(theta, x, x, np.arange(80)), wave([2, 0.2])[None, :, None]
    assert not excess_misfit(runs, SeriesFormat().to_batch(own))
    noisy = own + np.random.default_rng(1).normal(0, 0.03, own.shape)
    assert excess_misfit(runs, SeriesFormat().to_batch(noisy))[0] > 3
