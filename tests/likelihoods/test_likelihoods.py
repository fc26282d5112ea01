"""Each likelihood against the exact one of a model in its class."""

import numpy as np
import pytest
import torch
from scipy import special, stats

from sbi_signature.likelihoods.counts import fit_counts
from sbi_signature.likelihoods.covariance import estimate_covariance
from sbi_signature.likelihoods.curve import fit_curve
from sbi_signature.likelihoods.dynamics import fit_dynamics
from sbi_signature.likelihoods.interface import Runs
from sbi_signature.likelihoods.spectrum import fit_spectrum
from sbi_signature.samplers.batched import weighted_draws
from sbi_signature.series.format import SeriesFormat

TIME, LAGS = np.linspace(0, 1, 30), np.abs(np.subtract.outer(*[np.arange(30)] * 2))
GRID = np.linspace(-1.5, 1.5, 121)[:, None]


def gaussian(covariance):
    return lambda z: stats.multivariate_normal(np.zeros(30), covariance(z))


MODELS = {
    "curve": (fit_curve, lambda z: stats.norm(np.sin(z + 3 * TIME), 0.5 * np.exp(z / 4))),
    "dynamics": (fit_dynamics, gaussian(lambda z: (z / 2.5) ** LAGS / (1 - (z / 2.5) ** 2))),
    "spectrum": (
        fit_spectrum,
        gaussian(lambda z: (LAGS == 0) * (1 + z**2 / 4) + (LAGS == 1) * z / 2),
    ),
    "counts": (fit_counts, lambda z: stats.poisson(np.exp(z * TIME))),
    "binary": (fit_counts, lambda z: stats.bernoulli(special.expit(2 * z * np.cos(9 * TIME)))),
}


def batch(x):
    return SeriesFormat().to_batch(np.array(x, float)[..., None])


@pytest.mark.parametrize("name", MODELS)
def test_the_posterior_is_near_the_exact_one(name):
    (fit, law), rng = MODELS[name], np.random.default_rng(0)
    z = rng.uniform(-1.7, 1.7, (320, 1))
    x = [law(one).rvs(random_state=rng) for one in z[:, 0]]
    model = fit(Runs(z[:300], batch(x[:300]), batch(x[:300]), np.arange(300))).model
    codes, grid = model.encode(batch(x[300:])), torch.tensor(GRID)
    ours = model.log_likelihood(grid[None], codes)
    torch.testing.assert_close(model.log_likelihood(grid.expand(20, -1, -1), codes), ours)
    laws = [law(one) for one in GRID[:, 0]]
    exact = [
        (getattr(one, "logpdf", None) or one.logpmf)(x[300:]).reshape(20, -1).sum(1)
        for one in laws
    ]
    distance = (ours.softmax(1) - torch.tensor(np.array(exact)).T.softmax(1)).abs().sum(1) / 2
    assert distance.mean() < 0.13


def test_a_covariance_is_found_from_fewer_runs_than_steps():
    rng, spike = np.random.default_rng(0), np.cos(5 * TIME)
    truth = 0.6**LAGS + 3 * np.outer(spike, spike)
    estimate = estimate_covariance(
        torch.tensor(rng.multivariate_normal(np.zeros(30), truth, 25))
    )
    ratios = np.linalg.eigvals(np.linalg.solve(estimate, truth)).real
    assert ratios.min() > 0.15 and ratios.max() < 4


def test_batched_draws_integrate_sharp_ratios():
    centres, sd = torch.tensor([[0.0, 0, 0], [1, -1, 0.5]]).double(), 0.02
    prior = torch.distributions.Independent(torch.distributions.Normal(0 * centres[0], 1), 1)

    def log_ratio(points):
        return torch.distributions.Normal(centres[:, None], sd).log_prob(points).sum(2)

    _, log_weights = weighted_draws(log_ratio, prior.sample((1000,)), prior.log_prob, 6)
    torch.testing.assert_close(
        log_weights.logsumexp(1), prior.log_prob(centres), atol=0.25, rtol=0
    )
