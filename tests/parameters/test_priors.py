import pytest
import torch
from helpers import QUICK_MCMC, fit, noisy_level
from scipy import stats
from torch import distributions as D

from sbi_signature import SignatuRE
from sbi_signature.parameters.priors import finite_log_prob, prepare_prior
from sbi_signature.tasks import get_task

PRIORS = {
    "list": [D.Uniform(torch.zeros(1), torch.ones(1)), D.Normal(0.0, 1.0)],
    "scipy list": [stats.uniform(0, 2), stats.gamma(2)],
    "scipy multivariate": stats.multivariate_normal([0, 1]),
    "float64 batch": D.Uniform(torch.zeros(2).double(), torch.ones(2).double()),
    "triangle": get_task("ma2").prior,
    "gamma": D.Gamma(torch.tensor([0.1, 0.2]), 2.0),
}


@pytest.mark.parametrize("name", PRIORS)
def test_sampling_and_map_stay_inside_the_support(name):
    prior = prepare_prior(PRIORS[name])
    theta = prior.sample((80,))
    x = noisy_level(4 * theta)
    inference, _ = fit(PRIORS[name], theta, x)
    posterior = inference.build_posterior(posterior_parameters=QUICK_MCMC).set_default_x(x[0])
    samples = posterior.sample((100,), show_progress_bars=False)
    best = posterior.map(num_iter=30, num_to_optimize=10, init_method=samples)
    assert finite_log_prob(prior, torch.cat([samples, best.reshape(1, 2)])).isfinite().all()
    assert (samples.mean(0) - theta[0]).abs().max() < 0.3


def test_a_scipy_prior_has_its_density_and_slope():
    theta = torch.tensor([[0.5], [3.0]], requires_grad=True)
    log_prob = prepare_prior(stats.gamma(2)).log_prob(theta)
    torch.testing.assert_close(log_prob, (theta.log() - theta)[:, 0])
    torch.testing.assert_close(torch.autograd.grad(log_prob.sum(), theta)[0], 1 / theta - 1)


def test_a_pole_of_the_prior_is_cut_off():
    assert finite_log_prob(prepare_prior(PRIORS["gamma"]), torch.zeros(1, 2)) == -torch.inf


@pytest.mark.parametrize("prior", ["uniform", object(), [], stats.poisson(3)])
def test_an_unusable_prior_is_refused_at_construction(prior):
    with pytest.raises(ValueError, match="Cannot use a prior"):
        SignatuRE(prior)
