"""Each form's density against scipy's, and what is refused before any run."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import integrate, special, stats

from sbi_signature import SignatuRE, calibrate
from sbi_signature.data.format import SeriesFormat
from sbi_signature.noise import LogNormal, NegativeBinomial, Normal, Poisson, StudentT
from sbi_signature.noise.building import build_noise
from sbi_signature.plugin.trainers.kernel import study_of

PRIOR = {"level": stats.uniform(1, 1)}
TIMES = np.array([0, 1, 1.5, 4, 4.2, 7, 9])
X = np.array([3.0, 5, 2, 8, 6, 9, 1])
MEAN = np.array([3.4, 4.1, 2.5, 7.0, 6.6, 8.2, 1.7])
BARS = np.linspace(0.3, 1.2, 7)
CORRELATION = np.exp(-np.abs(np.subtract.outer(TIMES, TIMES)) / 2)


def log_density(noise, x_o, run):
    """Of `x_o` if `run` were the output, by the same route as a fit's."""
    study = study_of(SignatuRE(PRIOR, x_o=x_o, noise=noise).append_simulations([1.5], [run]))
    selection, measured = study.setting().selection, study.setting().observed.measured
    built, options = build_noise(study.noise, measured), selection.format
    observed = options.to_batch(options.read_observations(x_o, selection.x.shape[2]))
    output = built.encode(options.to_batch(selection.x.astype(float)))[:, 1:]
    return float(built.log_likelihood(built.encode(observed), output.nan_to_num()[None]).sum())


def timed(values):
    return pd.DataFrame({"time": TIMES, "y": values})


def integrated(density, prior):
    return np.log(
        integrate.quad(
            lambda s: np.exp(density(s).sum()) * prior.pdf(s), 0, 60, points=[0.2, 1, 5]
        )[0]
    )


def censored(law):
    return np.select([X <= 2, X >= 8], [law.logcdf(2), law.logsf(8)], law.logpdf(X))


SIZE = stats.lognorm(0.7, scale=0.8)
FORMS = {
    "number": (0.7, stats.norm.logpdf(X, MEAN, 0.7)),
    "bars": (BARS, stats.norm.logpdf(X, MEAN, BARS)),
    "relative": (
        Normal(0.2, relative=0.1),
        stats.norm.logpdf(X, MEAN, np.hypot(0.2, 0.1 * MEAN)),
    ),
    "no floor": (Normal(0, relative=0.3), stats.norm.logpdf(X, MEAN, 0.3 * MEAN)),
    "memory": (
        Normal(BARS, memory=2),
        stats.multivariate_normal.logpdf(X, MEAN, CORRELATION * np.outer(BARS, BARS)),
    ),
    "lognormal": (LogNormal(0.2), stats.lognorm.logpdf(X, 0.2, scale=MEAN)),
    "lognormal memory": (
        LogNormal(0.2, memory=2),
        stats.multivariate_normal.logpdf(np.log(X), np.log(MEAN), 0.04 * CORRELATION)
        - np.log(X).sum(),
    ),
    "student": (StudentT(0.5, 3), stats.t.logpdf(X, 3, MEAN, 0.5)),
    "poisson": (Poisson(), stats.poisson.logpmf(X, MEAN)),
    "overdispersed": (NegativeBinomial(2), stats.nbinom.logpmf(X, 2, 2 / (2 + MEAN))),
    "limits": (Normal(0.7, limits=(2, 8)), censored(stats.norm(MEAN, 0.7))),
    "lognormal limits": (
        LogNormal(0.2, limits=(2, 8)),
        censored(stats.lognorm(0.2, scale=MEAN)),
    ),
    "student limits": (StudentT(0.5, limits=(2, 8)), censored(stats.t(4, MEAN, 0.5))),
    "unknown sd": (Normal(SIZE), integrated(lambda s: stats.norm.logpdf(X, MEAN, s), SIZE)),
    "unknown scale": (
        StudentT(SIZE),
        integrated(lambda s: stats.t.logpdf(X, 4, MEAN, s), SIZE),
    ),
    "unknown dispersion": (
        NegativeBinomial(SIZE),
        integrated(lambda k: stats.nbinom.logpmf(X, k, k / (k + MEAN)), SIZE),
    ),
}


@pytest.mark.parametrize("name", FORMS)
def test_the_density_is_scipys(name):
    noise, expected = FORMS[name]
    assert log_density(noise, timed(X), timed(MEAN)) == pytest.approx(
        np.sum(expected), abs=5e-3
    )


def test_memory_on_dates_is_in_days_or_a_duration():
    dates = pd.Timestamp("2024-01-01") + pd.to_timedelta(TIMES, "D")
    x_o, run = (pd.DataFrame({"y": values}, dates) for values in (X, MEAN))
    expected = stats.multivariate_normal.logpdf(X, MEAN, 0.25 * CORRELATION)
    for memory in (2, pd.Timedelta("48h"), np.timedelta64(2, "D")):
        assert log_density(Normal(0.5, memory=memory), x_o, run) == pytest.approx(
            expected, abs=1e-3
        )


def test_error_bars_follow_the_rows_of_x_o():
    names, order = ["a"] * 4 + ["b"] * 3, [4, 0, 6, 2, 1, 5, 3]
    table = pd.DataFrame({"time": [0, 1, 1, 2, 0, 1, 3], "name": names, "value": X})
    expected, bars = stats.norm.logpdf(X, MEAN, BARS), pd.Series(BARS)
    shuffled = table.iloc[order]
    for noise in (bars, bars[::-1], BARS[order], Normal(bars)):
        assert log_density(noise, shuffled, MEAN[order]) == pytest.approx(
            expected.sum(), abs=1e-4
        )
    gappy = table.assign(value=np.where(X == 8, np.nan, X))
    found = log_density(bars.where(X != 8), gappy, MEAN)
    assert found == pytest.approx(expected[X != 8].sum(), abs=1e-4)


def test_each_channel_has_its_own_form_and_bars():
    x_o, run = (pd.DataFrame({"time": TIMES, "a": v, "b": v[::-1]}) for v in (X, MEAN))
    own = stats.norm.logpdf(X, MEAN, BARS).sum()
    found = log_density({"b": Poisson(), "a": BARS}, x_o, run)
    assert found == pytest.approx(own + stats.poisson.logpmf(X, MEAN).sum(), abs=1e-4)
    table = pd.DataFrame({"b": BARS[::-1], "a": BARS})
    for noise in (table, table[["a", "b"]].to_numpy(), table.assign(time=TIMES)):
        assert log_density(noise, x_o, run) == pytest.approx(2 * own, abs=1e-4)


@pytest.mark.parametrize(
    "name", ["memory", "lognormal", "student", "overdispersed", "relative"]
)
def test_draws_follow_the_density(name):
    """Under the right law, the mean score at the true output is zero, and nowhere else."""
    study = study_of(SignatuRE(PRIOR, x_o=timed(X), noise=FORMS[name][0]))
    study.append([1.5], [timed(MEAN)], False, 0)
    noise = build_noise(study.noise, study.setting().observed.measured)
    stamped = np.tile(np.c_[noise.grid, MEAN], (60_000, 1, 1))
    series = SeriesFormat(0).to_batch(stamped)
    codes = noise.encode(noise.add_to(series, np.random.default_rng(0)))
    means = torch.tensor(MEAN) * torch.tensor([0.96, 1, 1.04])[:, None]
    table = noise.log_likelihood(codes, means[None])
    assert table.mean(0).argmax() == 1
    # The mean of a likelihood ratio is 1, which a wrong spread or memory would spoil.
    assert special.logsumexp((table[:, 2] - table[:, 1]).numpy()) == pytest.approx(
        np.log(len(table)), abs=0.02
    )


@pytest.mark.parametrize(
    "make, message",
    [
        (lambda: Normal(-1), "negative"),
        (lambda: Normal(stats.norm()), "positive values"),
        (lambda: Normal(relative=np.nan), "finite number"),
        (lambda: Normal(1, memory=-1), "memory"),
        (lambda: Normal(1, limits=(3, 1)), "low under high"),
        (lambda: Normal(1, limits=3), "limits"),
        (lambda: StudentT(1, df=0), "df"),
        (lambda: NegativeBinomial(0), "above 0"),
        (lambda: BARS[:5], "5 values"),
        (lambda: Normal(BARS[:5]), "shape"),
        (lambda: np.where(X == 8, np.nan, BARS), r"NaN.*row\(s\) \[3\]"),
        (lambda: -BARS, "negative"),
        (lambda: Normal(1, memory=pd.Timedelta("1D")), "no dates"),
        (lambda: Poisson(), "-0.5.*counts"),
        (lambda: LogNormal(), "-0.5.*limits"),
        (lambda: "lognormal", "sbi_signature.noise"),
    ],
)
def test_what_cannot_be_right_is_refused_before_any_run(make, message):
    calls = []
    with pytest.raises(ValueError, match=message):
        calibrate(calls.append, PRIOR, np.where(X == 1, -0.5, X), 20, noise=make())
    assert not calls
