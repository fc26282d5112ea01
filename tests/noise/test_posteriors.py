"""A deterministic simulator under each form of noise, against the exact posterior on a grid."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy import special, stats

import sbi_signature
from benchmarks.helpers.deterministic import DETERMINISTIC, solved
from sbi_signature import SignatuRE, calibrate
from sbi_signature.noise import LogNormal, NegativeBinomial, Normal, Poisson, StudentT
from sbi_signature.samplers.hamiltonian import hamiltonian_draws

TIME = np.linspace(0, 3, 24)
PRIOR = {"height": stats.uniform(10, 90), "rate": stats.uniform(0.1, 1.9)}
QUIET = {"seed": 0, "show_progress_bars": False}
GRID = np.stack(np.meshgrid(np.linspace(10, 100, 200), np.linspace(0.1, 1.5, 200)), -1).reshape(
    -1, 2
)
SIZES = np.geomspace(0.02, 50, 60)[:, None, None]
CORRELATION = np.exp(-np.abs(np.subtract.outer(*[np.arange(24)] * 2)) / 3)
pytestmark = pytest.mark.filterwarnings("ignore:The runs do not explain")


def decay(theta):
    return theta["height"] * np.exp(-theta["rate"] * TIME)


CLEAN, ON_GRID = (
    decay({"height": 50, "rate": 0.7}),
    decay({"height": GRID[:, :1], "rate": GRID[:, 1:]}),
)
SHOCKS = np.random.default_rng(3).normal(size=24)
WILD = CLEAN + 2 * SHOCKS + 200 * (np.arange(24) == 9)


def over_sizes(terms):
    return special.logsumexp(terms.sum(-1), 0)


CASES = {
    "bars": (
        0.5 + TIME,
        CLEAN + (0.5 + TIME) * SHOCKS,
        lambda x, m: stats.norm.logpdf(x, m, 0.5 + TIME).sum(1),
    ),
    "relative": (
        Normal(1, relative=0.15),
        CLEAN * (1 + 0.15 * SHOCKS),
        lambda x, m: stats.norm.logpdf(x, m, np.hypot(1, 0.15 * m)).sum(1),
    ),
    "memory": (
        Normal(3, memory=3),
        CLEAN + 3 * np.linalg.cholesky(CORRELATION) @ SHOCKS,
        lambda x, m: stats.multivariate_normal.logpdf(x - m, cov=9 * CORRELATION),
    ),
    "limit": (
        Normal(2, limits=(20, None)),
        np.maximum(CLEAN + 2 * SHOCKS, 20),
        lambda x, m: np.where(
            x > 20, stats.norm.logpdf(x, m, 2), stats.norm.logcdf(x, m, 2)
        ).sum(1),
    ),
    "unknown": (
        LogNormal(),
        CLEAN * np.exp(0.2 * SHOCKS),
        lambda x, m: -12 * np.log(np.square(np.log(x / m)).sum(1)),
    ),
    "student": (StudentT(2), WILD, lambda x, m: stats.t.logpdf(x, 4, m, 2).sum(1)),
    "poisson": (
        Poisson(),
        np.random.default_rng(0).poisson(CLEAN),
        lambda x, m: stats.poisson.logpmf(x, m).sum(1),
    ),
    "overdispersed": (
        NegativeBinomial(5),
        np.random.default_rng(0).negative_binomial(5, 5 / (5 + CLEAN)),
        lambda x, m: stats.nbinom.logpmf(x, 5, 5 / (5 + m)).sum(1),
    ),
}


def assert_exact(samples, log_likelihoods, shift=0.15, rtol=0.1):
    weights = special.softmax(log_likelihoods)
    mean = weights @ GRID
    sd = np.sqrt(weights @ np.square(GRID - mean))
    assert (np.abs(samples.numpy().mean(0) - mean) < shift * sd).all()
    np.testing.assert_allclose(samples.std(0), sd, rtol=rtol)


@pytest.mark.parametrize("name", CASES)
def test_each_form_gives_the_exact_posterior(name):
    noise, x_o, log_likelihood = CASES[name]
    result = calibrate(decay, PRIOR, x_o, 40, noise=noise, batch_size=10, **QUIET)
    assert_exact(result.samples, log_likelihood(x_o, ON_GRID))
    sizes = result.summary().noise
    assert bool(sizes) == (name == "unknown")
    if sizes:
        assert sizes["channel 0"].median == pytest.approx(0.2 * SHOCKS.std(), rel=0.15)


def inferred(x_o):
    return calibrate(decay, PRIOR, x_o, 40, noise="infer", batch_size=10, **QUIET)


def test_infer_says_which_form_it_chose_and_a_wild_value_moves_nothing():
    shocks = np.random.default_rng(0).normal(size=24)
    plain, wild = (inferred(CLEAN + 2 * shocks + size * (TIME[9] == TIME)) for size in (0, 200))
    assert "normal, of one size" in str(plain.summary()) and "outliers" in str(wild.summary())
    assert ((wild.samples - plain.samples).mean(0).abs() < 0.6 * plain.samples.std(0)).all()
    assert "proportional" in str(inferred(CASES["unknown"][1]).summary())


def test_one_round_serves_too_and_the_fit_saves(tmp_path):
    noise, x_o, log_likelihood = CASES["bars"]
    inference = SignatuRE(PRIOR, x_o=x_o, noise=noise, **QUIET)
    theta = inference.propose(60)
    x = [decay(dict(zip(PRIOR, row, strict=True))) for row in theta.double().numpy()]
    inference.append_simulations(theta, x).train().save(tmp_path / "fit")
    posterior = SignatuRE(PRIOR).build_posterior(
        sbi_signature.load(tmp_path / "fit"), sample_with="importance"
    )
    assert_exact(posterior.sample((2000,), x=x_o), log_likelihood(x_o, ON_GRID))
    again = pickle.loads(pickle.dumps(inference)).train()
    torch.testing.assert_close(
        posterior.potential(theta, x=x_o), inference.build_posterior(again).potential(theta)
    )


def test_the_simulators_own_noise_adds_to_the_measurements():
    def noisy(theta, seed):
        return np.random.default_rng(seed).normal(decay(theta), 2)

    x_o = CLEAN + 8**0.5 * SHOCKS
    result = calibrate(noisy, PRIOR, x_o, 120, noise=Normal(2), batch_size=30, **QUIET)
    # From one seed to the next, the mean has a standard error of a third of an sd.
    assert_exact(result.samples, stats.norm.logpdf(x_o, ON_GRID, 8**0.5).sum(1), 1.0, 0.25)


@pytest.mark.parametrize("own_sd", [0, 2])
def test_crowded_runs_show_whether_the_simulator_has_noise(own_sd):
    rng = np.random.default_rng(0)
    theta = rng.normal([50, 0.7], [1, 0.02], (100, 2))
    x = rng.normal(decay({"height": theta[:, :1], "rate": theta[:, 1:]}), own_sd)
    inference = SignatuRE(PRIOR, x_o=CLEAN + 2 * SHOCKS, noise="infer", **QUIET)
    estimator = inference.append_simulations(theta, x).train()
    assert estimator.caveats.decisions.is_deterministic == (own_sd == 0)


def test_both_of_two_mirrored_valleys_are_kept():
    prior = PRIOR | {"height": stats.uniform(-100, 200)}
    mirrored = lambda theta: np.abs(decay(theta))  # noqa: E731
    result = calibrate(mirrored, prior, CLEAN + 2 * SHOCKS, 80, noise=2, batch_size=8, **QUIET)
    assert (result.samples[:, 0] > 0).float().mean() == pytest.approx(0.5, abs=0.1)


@pytest.mark.parametrize("name, count", [("wide", 200), ("failing", 80)])
def test_the_search_finds_a_narrow_valley_and_keeps_clear_of_failures(name, count):
    problem, x_o, reference = solved(name)
    result = calibrate(problem.simulator, problem.prior, x_o, count, noise=problem.sd, **QUIET)
    assert (
        np.abs(result.samples.numpy().mean(0) - reference.mean(0)) < 0.3 * reference.std(0)
    ).all()
    np.testing.assert_allclose(result.samples.std(0), reference.std(0), rtol=0.2)
    assert result.summary().num_failed < count / 5


def test_hamiltonian_chains_follow_a_bent_ridge():
    def potential(theta):
        return -(theta[:, 0].square() + ((theta[:, 1] - theta[:, 0] ** 2) / 0.2).square()) / 2

    identity = torch.distributions.transforms.IndependentTransform(
        torch.distributions.AffineTransform(0, 1), 1
    )
    draws = hamiltonian_draws(potential, identity, 0.1 * torch.randn(200, 2), 2000)
    assert draws[:, 0].std() == pytest.approx(1, abs=0.12)
    assert (draws[:, 1] - draws[:, 0] ** 2).std() == pytest.approx(0.2, rel=0.1)


@pytest.fixture(scope="module")
def ridge_coverage():
    """The least share of the exact posterior that a parameter's 90% interval holds.

    The data fix only the product of dose and gap, up to the bound of the prior.
    """
    model = replace(DETERMINISTIC["wide"], truth=np.array([1.52, -1.27, -0.99, -1.42]))
    x_o, options = model.observe(6), {"seed": 6, "show_progress_bars": False}
    samples = calibrate(
        model.simulator, model.prior, x_o, 200, noise=model.sd, **options
    ).samples
    low, high = np.quantile(samples, [0.05, 0.95], 0)
    reference = model.reference(x_o, 1000, 600)
    return ((low < reference) & (reference < high)).mean(0).min()


def test_the_runs_reach_both_ends_of_a_long_ridge(ridge_coverage):
    assert ridge_coverage > 0.8
