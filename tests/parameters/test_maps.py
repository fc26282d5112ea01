import gzip
import pickle

import numpy as np
import pytest
import torch
from helpers import FIXTURES
from scipy import stats
from torch import distributions as D

from sbi_signature.parameters.maps import NormalScores, standardising
from sbi_signature.parameters.priors import prepare_prior


@pytest.mark.parametrize(
    "prior, size",
    [
        ([stats.lognorm(2), stats.norm(5, 0.01)], 2),
        (stats.multivariate_normal([0, 9], [[1, 0.9], [0.9, 1]]), 2),
        ([D.Dirichlet(5 * torch.ones(3)), stats.uniform()], 3),
    ],
)
def test_standardising_whitens_a_prior_and_leads_back(prior, size):
    prior = prepare_prior(prior)
    draws = prior.sample((4000,)).double()
    transform = standardising(prior, draws.numpy())
    v = transform(draws)
    assert v.mean(0).abs().max() < 0.15
    assert (v.T.cov() - torch.eye(size)).abs().max() < 0.3
    torch.testing.assert_close(
        transform.inv(v.view(2, -1, size)), draws.view(2, 2000, -1), atol=1e-5, rtol=1e-5
    )


def test_a_released_posterior_over_shares_and_a_rate_opens():
    """Its pickle names the class of its map. Its data say nothing, so it is its prior."""
    pickled = gzip.decompress((FIXTURES / "fbb774f_shares.pkl.gz").read_bytes())
    posterior = pickle.loads(pickled)
    samples = posterior.sample((2000,))
    assert samples.mean(0).tolist() == pytest.approx([1 / 6, 2 / 6, 3 / 6, 1], rel=0.1)
    transform = posterior.theta_transform
    torch.testing.assert_close(transform.inv(transform(samples)), samples)


def test_only_a_parameter_that_is_always_positive_gets_a_logarithm_near_the_posterior():
    rng = np.random.default_rng(0)
    every, near = rng.uniform([-2, 0.01], 2, (200, 2)), rng.lognormal(-1, 0.4, (100, 2))
    scores = NormalScores.of(every).near(near, every)
    assert scores.logged == (1,)
    expected = (every[:, 0] - near[:, 0].mean()) / near[:, 0].std()
    np.testing.assert_allclose(scores.of_array(every)[:, 0], expected)
