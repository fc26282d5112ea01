"""A likelihood of one's own: exact posteriors, refusals before any run, and files."""

import pickle
import zipfile
from unittest import mock

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import special, stats
from torch import distributions as D

import sbi_signature
from sbi_signature import SignatuRE, calibrate
from sbi_signature.noise import Custom, Normal, Poisson
from sbi_signature.noise.blocks import Measurements
from sbi_signature.noise.custom.block import CustomBlock
from sbi_signature.noise.custom.likelihood import CustomLikelihood
from sbi_signature.noise.custom.probing import probed

TIME = np.linspace(0, 4, 20)
PRIOR = {"dose": stats.uniform(1, 9), "rate": stats.uniform(0.1, 1.9)}
GRID = np.stack(np.meshgrid(np.linspace(2, 10, 400), np.linspace(0.3, 1, 200)), -1).reshape(
    -1, 2
)


def decay(theta):
    return theta["dose"] * np.exp(-theta["rate"] * TIME)


def run(simulator, x_o, noise, count=40):
    options = {"batch_size": 10, "seed": 0, "show_progress_bars": False}
    return calibrate(simulator, PRIOR, x_o, count, noise=noise, **options)


def rng():
    return np.random.default_rng(1)


CLEAN, CURVES = (
    decay({"dose": 5, "rate": 0.6}),
    decay({"dose": GRID[:, :1], "rate": GRID[:, 1:]}),
)
X_O, COUNTS = rng().normal(CLEAN, 0.1), rng().poisson(12 * CLEAN)
TESTED = rng().integers(100, 400, 20)
COVARIANCE = 0.1**2 * (np.eye(20) + np.cos(3 * np.subtract.outer(TIME, TIME)))
OFFSET = Custom(lambda output, offset: D.Normal(output + offset, 0.1), offset=stats.norm(0, 2))
SHARE = Custom(
    lambda output, share: D.Poisson(share * output), share=stats.gamma(50, scale=0.006)
)


def assert_exact(samples, log_likelihoods, shift=0.2, rtol=0.12):
    weights = special.softmax(log_likelihoods)
    mean = weights @ GRID
    sd = np.sqrt(weights @ np.square(GRID - mean))
    assert (np.abs(samples.numpy().mean(0) - mean) < shift * sd).all()
    np.testing.assert_allclose(samples.std(0), sd, rtol=rtol)


def with_offset(x, variance=0.1**2):
    return stats.multivariate_normal.logpdf(x - CURVES, cov=variance * np.eye(20) + 2**2)


# The unit of the outputs, the function, and the same distribution in scipy.
KNOWN = {
    "binomial": (
        0.1,
        lambda y: D.Binomial(torch.tensor(TESTED), y),
        lambda y: stats.binom(TESTED, y),
    ),
    "student": (1, lambda y: D.StudentT(2, y, 0.1), lambda y: stats.t(2, y, 0.1)),
    "uniform": (1, lambda y: D.Uniform(y - 0.5, y + 0.5), lambda y: stats.uniform(y - 0.5, 1)),
    "beta": (
        0.099,
        lambda y: D.Beta(200 * y, 200 - 200 * y),
        lambda y: stats.beta(200 * y, 200 - 200 * y),
    ),
    "rounded": (
        40,
        lambda y: D.Binomial(y.round(), 0.5),
        lambda y: stats.binom(y.round().astype(int), 0.5),
    ),
}


@pytest.mark.parametrize("name", KNOWN)
def test_values_one_by_one(name):
    unit, function, reference = KNOWN[name]
    x_o, exact = reference(unit * CLEAN).rvs(random_state=1), reference(unit * CURVES)
    result = run(lambda theta: unit * decay(theta), x_o, Custom(function))
    log_density = getattr(exact, "logpmf" if x_o.dtype.kind == "i" else "logpdf")
    assert_exact(result.samples, log_density(x_o).sum(1))
    assert not result.summary().concerns
    if name == "binomial":
        draws = result.predict().samples[..., 0].numpy()
        assert (draws == draws.round()).all()
        np.testing.assert_allclose(draws.mean(0), TESTED * unit * CLEAN, rtol=0.25)


def test_a_full_covariance():
    x_o = rng().multivariate_normal(CLEAN, COVARIANCE)
    result = run(
        decay, x_o, Custom(lambda y: D.MultivariateNormal(y, torch.tensor(COVARIANCE)))
    )
    assert_exact(result.samples, stats.multivariate_normal.logpdf(x_o - CURVES, cov=COVARIANCE))


def test_a_reported_share():
    """A gamma prior is conjugate, so the share integrates out in closed form."""
    result = run(lambda theta: 40 * decay(theta), COUNTS, SHARE)
    shape, rates = 50 + COUNTS.sum(), 1 / 0.006 + 40 * CURVES.sum(1)
    log_likelihoods = np.log(CURVES) @ COUNTS - shape * np.log(rates)
    assert_exact(result.samples, log_likelihoods)
    rates = rng().choice(rates, 20_000, p=special.softmax(log_likelihoods))
    expected = np.quantile(rng().gamma(shape, 1 / rates), [0.5, 0.05, 0.95])
    np.testing.assert_allclose(result.summary().noise["share"], expected, rtol=0.06)


@pytest.fixture(scope="module")
def offset_result():
    return run(decay, X_O + 1.5, OFFSET)


def test_an_offset_reaches_the_posterior_the_summary_and_the_forecast(offset_result):
    assert_exact(offset_result.samples, log_likelihoods := with_offset(X_O + 1.5))
    mean = special.softmax(log_likelihoods) @ (X_O + 1.5 - CURVES).mean(1)
    assert offset_result.summary().noise["offset"].median == pytest.approx(mean, abs=0.03)
    draws = offset_result.predict().samples[..., 0]
    np.testing.assert_allclose(draws.mean(0), CLEAN + 1.5, atol=0.15)
    assert draws.std(0).min() > 0.09 and draws.std(0).max() < 0.15


def test_an_offset_on_a_stochastic_simulator():
    def simulator(theta, seed):
        return np.random.default_rng(seed).normal(decay(theta), 0.1)

    x_o = rng().normal(CLEAN + 1.5, 0.02**0.5)
    options = {"batch_size": 40, "seed": 0, "show_progress_bars": False}
    result = calibrate(simulator, PRIOR, x_o, 120, noise=OFFSET, **options)
    assert_exact(result.samples, with_offset(x_o, 0.02), 0.8, 0.5)
    assert result.summary().noise["offset"].median == pytest.approx(1.5, abs=0.3)


def test_trials_with_gaps_share_the_parameters():
    x_o = rng().normal(CLEAN + 1.5, 0.1, (2, 20))
    x_o[0, 3] = x_o[:, 7] = np.nan
    seen = ~np.isnan(x_o.ravel())
    errors = (x_o.ravel() - np.tile(CURVES, 2))[:, seen]
    expected = stats.multivariate_normal.logpdf(errors, cov=0.01 * np.eye(seen.sum()) + 4)
    assert_exact(run(decay, x_o[..., None], OFFSET).samples, expected)


def test_one_channel_beside_a_built_in_form():
    def simulator(theta):
        return pd.DataFrame({"level": decay(theta), "clicks": 12 * decay(theta)})

    x_o = pd.DataFrame({"level": X_O + 1.5, "clicks": COUNTS})
    result = run(simulator, x_o, {"level": OFFSET, "clicks": Poisson()})
    counts = stats.poisson.logpmf(COUNTS, 12 * CURVES).sum(1)
    assert_exact(result.samples, with_offset(X_O + 1.5) + counts)
    assert list(result.summary().noise) == ["offset"]


def test_a_built_in_form_and_its_density_give_one_posterior():
    size = stats.loguniform(0.01, 1)
    built_in = run(decay, X_O, Normal(size))
    custom = run(decay, X_O, Custom(lambda y, sd: D.Normal(y, sd), sd=size))
    sd = built_in.samples.std(0)
    assert ((custom.samples - built_in.samples).mean(0).abs() < 0.15 * sd).all()
    np.testing.assert_allclose(custom.samples.std(0), sd, rtol=0.1)
    sizes = custom.summary().noise["sd"], built_in.summary().noise["channel 0"]
    np.testing.assert_allclose(*sizes, rtol=0.12)


def test_the_checks_hold_the_data_against_it():
    too_small = Custom(lambda y, sd: D.Normal(y, sd), sd=stats.uniform(0.01, 0.02))
    with pytest.warns(UserWarning):
        concerns = run(decay, X_O, too_small).summary().concerns
    assert (
        "misfit" in concerns and "sd against its upper bound of 0.03" in concerns["prior_edge"]
    )


def test_the_quadrature_gives_a_normal_integral_in_three_dimensions():
    design = torch.tensor(np.c_[np.ones(20), TIME, np.sin(TIME)])

    def drifting(y, a, b, c):
        return D.Normal(y + torch.cat([a, b, c], -1) @ design.T, 0.1)

    custom = Custom(drifting, a=stats.norm(0, 2), b=stats.norm(0, 2), c=stats.norm(0, 2))
    x, outputs = torch.tensor(X_O)[None], CURVES[::8001]
    density = probed(custom, x, "x_o")
    found = CustomLikelihood(density, x[None])(torch.tensor(outputs), torch.zeros(len(outputs)))
    covariance = 0.01 * np.eye(20) + 4 * (design @ design.T).numpy()
    expected = stats.multivariate_normal.logpdf(X_O - outputs, cov=covariance)
    np.testing.assert_allclose(found, expected, atol=0.01)


def test_an_emulators_error_adds_to_the_covariance_even_where_it_mimics_the_offset():
    x, mean = torch.tensor(X_O + 1.5)[None], torch.tensor(CLEAN).expand(50, -1)
    errors = rng().normal(size=(50, 2)) @ np.c_[np.ones(20), TIME / 3].T
    outputs, heights = mean + torch.tensor(errors), torch.ones(50).double()
    block = CustomBlock(torch.arange(20), probed(OFFSET, x, "x_o"), x)
    data = Measurements(x, torch.zeros(1).long())
    found = block.blurred(outputs, mean, heights).log_likelihood_of_trials(
        data, outputs, heights
    )
    covariance = 0.01 * np.eye(20) + 4 + errors.T @ errors / 50
    expected = stats.multivariate_normal.logpdf((x - outputs).numpy(), cov=covariance)
    np.testing.assert_allclose(found, expected, atol=0.05)


@pytest.mark.parametrize(
    "noise, x_o, message",
    [
        (Custom(lambda y: 1 / 0), X_O, "ZeroDivisionError"),
        (Custom(lambda y: stats.norm(y)), X_O, "torch distribution"),
        (Custom(lambda y: D.Binomial(TESTED, y)), COUNTS, "torch.tensor"),
        (Custom(lambda y: D.Normal(y[..., :5], 1)), X_O, r"shape \(2, 5\)"),
        (Custom(lambda y: D.Normal(y / y.sum(), 1)), X_O, "mixes the rows"),
        (Custom(lambda y: D.Normal(y.detach(), 1)), X_O, "cannot trace"),
        (Custom(lambda y: D.Laplace(y, -1)), X_O, "no valid distribution"),
        (Custom(D.Poisson), X_O, "no probability"),
        (Custom(lambda y: D.Binomial(50, y)), COUNTS, r"row\(s\) \[0.*no probability"),
        (Custom(lambda y, sd: D.Normal(y, sd), sd=stats.norm(0.1, 0.1)), X_O, "for sd = -"),
        (Custom(lambda y, rate: D.Normal(y, rate), rate=stats.expon()), X_O, "cannot share"),
        (SHARE, rng().poisson(np.full(60, 50)).cumsum(), "cumulative counts"),
    ],
)
def test_a_wrong_function_is_refused_before_any_run(noise, x_o, message):
    runs = []
    with pytest.raises(ValueError, match=message):
        run(runs.append, x_o, noise)
    assert not runs


def test_a_file_asks_for_the_function_and_a_pickle_keeps_it(offset_result, tmp_path):
    theta, path = offset_result.samples[:20], tmp_path / "fit"
    expected = offset_result.posterior.potential(theta)
    offset_result.posterior.potential_fn.ratio_estimator.save(path)
    with zipfile.ZipFile(path) as archive:
        assert all(name.endswith((".json", ".npy")) for name in archive.namelist())
    with pytest.raises(ValueError, match=r"load\(path, noise="):
        sbi_signature.load(path)
    wider = Custom(lambda y, offset: D.Normal(y + offset, 0.2), offset=stats.norm(0, 2))
    with pytest.raises(ValueError, match="other densities"):
        sbi_signature.load(path, noise=wider)
    loaded = SignatuRE(PRIOR).build_posterior(sbi_signature.load(path, noise=OFFSET))
    torch.testing.assert_close(loaded.potential(theta, x=X_O + 1.5), expected)
    prior = OFFSET.parameters["offset"].prior
    # Another version of torch, or another processor, draws other values from the same prior.
    with mock.patch("sbi_signature.noise.custom.parameters.NUM_DRAWS", 1500):
        elsewhere = Custom(OFFSET.function, offset=prior)
    loaded = SignatuRE(PRIOR).build_posterior(sbi_signature.load(path, noise=elsewhere))
    torch.testing.assert_close(
        loaded.potential(theta, x=X_O + 1.5), expected, atol=0.01, rtol=0
    )
    narrower = Custom(OFFSET.function, offset=stats.norm(prior.mean(), 0.9 * prior.std()))
    with pytest.raises(ValueError, match="other densities"):
        sbi_signature.load(path, noise=narrower)
    again = pickle.loads(pickle.dumps(offset_result))
    torch.testing.assert_close(again.posterior.potential(theta), expected)
    assert again.summary().noise == offset_result.summary().noise
