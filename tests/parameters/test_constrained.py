"""A prior that a rule restricts, against the densities and the posterior that it implies."""

import pickle

import numpy as np
import pytest
import torch
from helpers import QUICK_MCMC
from scipy import special, stats
from torch import distributions as D

from sbi_signature import SignatuRE, calibrate, constrained
from sbi_signature.parameters.priors import finite_log_prob, prepare_prior

TIME = np.linspace(0, 4, 20)
RATES = dict.fromkeys(("fast", "slow"), stats.uniform(0.1, 2.9))
ORDERED = constrained(RATES, lambda t: t["fast"] > t["slow"])


def decays(theta):
    assert np.all(theta["fast"] > theta["slow"])
    return 3 * (np.exp(-theta["fast"] * TIME) + np.exp(-theta["slow"] * TIME))


X_O = np.random.default_rng(1).normal(decays({"fast": 0.81, "slow": 0.79}), 0.1)


@pytest.fixture(scope="module")
def result():
    options = {"noise": 0.1, "batch_size": 10, "seed": 0, "show_progress_bars": False}
    return calibrate(decays, ORDERED, X_O, 50, **options)


def test_the_density_is_normalised_and_the_draws_follow_it():
    log_prob = ORDERED.log_prob(torch.tensor([[2.0, 1], [1, 2], [4, 1]]))
    assert log_prob[0] == pytest.approx(np.log(2 / 2.9**2), abs=0.03)
    assert log_prob[1:].isneginf().all()
    larger = stats.beta(2, 1, 0.1, 2.9)
    assert stats.kstest(ORDERED.sample((4000,))[:, 0], larger.cdf).pvalue > 1e-4


def test_no_run_is_outside_and_the_posterior_is_exact(result):
    assert result.summary().num_failed == 0
    assert list(result.summary().parameters) == ["fast", "slow"]
    grid = np.stack(np.meshgrid(*[np.linspace(0.3, 1.8, 300)] * 2), -1).reshape(-1, 2)
    grid = grid[grid[:, 0] > grid[:, 1]]
    curves = decays({"fast": grid[:, :1], "slow": grid[:, 1:]})
    weights = special.softmax(stats.norm.logpdf(X_O, curves, 0.1).sum(1))
    mean = weights @ grid
    sd = np.sqrt(weights @ np.square(grid - mean))
    assert (np.abs(result.samples.numpy().mean(0) - mean) < 0.3 * sd).all()
    np.testing.assert_allclose(result.samples.std(0), sd, rtol=0.2)


@pytest.mark.parametrize("sampler", ["importance", "mcmc", "slice", "rejection", "vi"])
def test_no_sampler_draws_outside(result, sampler):
    options = {"sample_with": sampler}
    if sampler == "slice":
        options = {"posterior_parameters": QUICK_MCMC}
    posterior = result.inference.build_posterior(**options)
    if sampler == "vi":
        posterior.train(max_num_iters=3, show_progress_bar=False, quality_control=False)
    draws = posterior.sample((100,), show_progress_bars=False)
    assert (draws[:, 0] > draws[:, 1]).all()
    assert (draws.median(0).values - 0.8).abs().max() < 0.3


@pytest.mark.filterwarnings("ignore:When the inference object is pickled")
def test_a_pickle_keeps_a_lambda(result):
    theta = pickle.loads(pickle.dumps(result)).inference.propose(20)
    assert (theta[:, 0] > theta[:, 1]).all()


def test_a_rule_that_cuts_off_little_still_holds_for_the_first_runs():
    prior = constrained(RATES, lambda t: t["fast"] + t["slow"] < 5.93)
    for seed in range(5):
        assert (SignatuRE(prior, seed=seed).propose(4000).sum(1) < 5.93).all()


def test_the_rule_gets_whole_numbers_vectors_and_shares_as_the_simulator_does():
    limits = np.array([0.2, 0.5, 0.9])
    prior = {"kind": stats.randint(0, 3), "shares": D.Dirichlet(torch.ones(3))}
    prior = constrained(prior, lambda t: t["shares"][:, 0] < limits[t["kind"]])
    for theta in (prior.sample((3000,)), SignatuRE(prior).propose(3000)):
        assert (theta[:, 1].numpy() < limits[theta[:, 0].long()]).all()
        chances = 1 - (1 - limits) ** 2
        counts = [(theta[:, 0] == kind).float().mean() for kind in range(3)]
        np.testing.assert_allclose(counts, chances / chances.sum(), atol=0.04)


def test_it_may_be_one_entry_of_a_prior_or_be_restricted_again():
    pair = constrained([stats.uniform(), stats.uniform()], lambda t: t[:, 0] > t[:, 1])
    prior = constrained({("a", "b"): pair, "c": stats.uniform()}, lambda t: t["b"] > t["c"])
    prior = prepare_prior(constrained(prior, lambda t: t["a"] < 0.5))
    np.testing.assert_allclose(prior.sample((4000,)).mean(0), [3 / 8, 2 / 8, 1 / 8], atol=0.01)
    theta = torch.tensor([[0.4, 0.3, 0.2], [0.3, 0.4, 0.2], [0.4, 0.2, 0.3], [0.6, 0.3, 0.2]])
    np.testing.assert_allclose(finite_log_prob(prior, theta).exp(), [48, 0, 0, 0], rtol=0.06)


@pytest.mark.parametrize(
    "rule, message",
    [
        (lambda t: t["fast"] == t["slow"], "holds for only 0 "),
        (lambda t: t["fast"] < 0.1005, "holds for only 0.000"),
        (lambda t: t["fast"] > 1 and t["slow"] < 1, "ValueError(.|\n)*with & and"),
        (lambda t: t["quick"] > 1, "KeyError: 'quick'"),
        (lambda t: t["fast"] - t["slow"], "returned float64"),
        (lambda t: True, r"shape \(\)"),
    ],
)
def test_a_rule_that_cannot_serve_is_refused(rule, message):
    with pytest.raises(ValueError, match=message):
        constrained(RATES, rule)
