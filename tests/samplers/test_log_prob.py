"""`log_prob` integrates to one."""

import pytest
import torch
from helpers import fit, noisy_level
from sbi.inference.posteriors import VIPosteriorParameters
from sbi.utils import BoxUniform
from scipy import stats
from torch import distributions as D

from sbi_signature.parameters.priors import finite_log_prob, prepare_prior
from sbi_signature.samplers.bridge import log_normaliser

BOX = BoxUniform(-torch.ones(6), torch.ones(6))
SHARP = D.MultivariateNormal(torch.full((6,), 0.3), 1e-6 * (0.7 + 0.3 * torch.eye(6)))
SHARES = D.Dirichlet(torch.tensor([300.0, 500, 200]), validate_args=False)
TARGETS = {
    "sharp": (BOX, SHARP.log_prob),
    "two modes": (
        BoxUniform(-torch.ones(1), torch.ones(1)),
        lambda t: D.Normal(0.5, 0.01).log_prob(t.abs())[:, 0] - torch.tensor(2.0).log(),
    ),
    "shares": (D.Dirichlet(torch.ones(3)), SHARES.log_prob),
}


@pytest.mark.parametrize("name", TARGETS)
def test_the_constant_of_a_known_density_is_found(name):
    prior, log_density = TARGETS[name]
    found = log_normaliser(lambda theta: log_density(theta) - 123, prior, 5000)
    assert found == pytest.approx(-123, abs=0.1)


@pytest.fixture(scope="module")
def count_and_level():
    """A whole number, and a level whose prior ends where the observation pushes it."""
    torch.manual_seed(0)
    shifted = D.TransformedDistribution(D.Exponential(torch.ones(1)), D.AffineTransform(1, 1))
    prior = [stats.geom(0.5), shifted]
    counts = torch.tensor(prior[0].rvs((60, 1), random_state=0))
    theta = torch.cat([counts, shifted.sample((60,))], 1)
    x = noisy_level(torch.tensor([[1.5, 1.0], [3.0, 2.0]]))
    return prior, fit(prior, theta, noisy_level(theta))[0], x


def total_mass(posterior, x):
    grid = torch.cartesian_prod(torch.arange(-1.0, 14), torch.arange(0.01, 10, 0.02))
    return 0.02 * float(posterior.log_prob(grid, x).exp().sum())


@pytest.mark.parametrize("sampler", ["mcmc", "importance", "rejection"])
def test_a_posterior_has_a_mass_of_one_for_each_observation(count_and_level, sampler):
    prior, inference, x = count_and_level
    posterior, state = inference.build_posterior(sample_with=sampler), torch.get_rng_state()
    assert [total_mass(posterior, one) for one in x] == pytest.approx([1, 1], abs=0.05)
    assert torch.equal(state, torch.get_rng_state())
    outside = torch.tensor([[0.0, 2], [1, 0.9]])
    assert not finite_log_prob(prepare_prior(prior), outside).isfinite().any()
    assert not posterior.log_prob(outside, x[0]).isfinite().any()


def test_a_variational_posterior_has_a_mass_of_one(count_and_level):
    _, inference, x = count_and_level
    posterior = inference.build_posterior(
        posterior_parameters=VIPosteriorParameters("gaussian")
    )
    posterior.train(x[0], max_num_iters=5, quality_control=False, show_progress_bar=False)
    assert total_mass(posterior, x[0]) == pytest.approx(1, abs=0.04)
