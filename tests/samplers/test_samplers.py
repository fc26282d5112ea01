import pytest
import torch
from sbi.utils import BoxUniform
from torch.distributions import MultivariateNormal

from sbi_signature.samplers import importance_resample, metropolis_hastings


def gaussian(dim, sd):
    target = MultivariateNormal(torch.full((dim,), 0.3), sd**2 * (0.7 + 0.3 * torch.eye(dim)))
    return target, BoxUniform(-torch.ones(dim), torch.ones(dim))


def assert_follows(samples, target):
    whitened = (samples - target.mean) @ target.scale_tril.inverse().T
    assert whitened.mean(0).abs().max() < 0.12
    assert (whitened.T.cov() - torch.eye(len(target.mean))).abs().max() < 0.18


def test_metropolis_hastings_recovers_a_correlated_gaussian():
    target, prior = gaussian(2, 0.02)
    samples = metropolis_hastings(target.log_prob, prior, 1000, num_pilot_steps=1000, thin=10)
    assert_follows(samples, target)


def test_importance_resampling_adapts_to_a_sharp_posterior():
    target, prior = gaussian(6, 0.01)
    samples, size = importance_resample(target.log_prob, prior, 4000, num_candidates=20_000)
    assert size >= 8000
    assert_follows(samples, target)


def test_without_adaptation_a_low_effective_size_is_reported():
    target, prior = gaussian(6, 0.01)
    with pytest.warns(UserWarning, match="effective sample size"):
        assert importance_resample(target.log_prob, prior, 1000, adapt=False)[1] < 5


def test_importance_resampling_keeps_the_weights_of_two_modes():
    target, prior = gaussian(2, 0.02)

    def potential(theta):
        return torch.logaddexp(target.log_prob(theta) + 1.0986, target.log_prob(-theta))

    samples = importance_resample(potential, prior, 2000, num_candidates=5000).samples
    assert (samples[:, 0] > 0).float().mean() == pytest.approx(0.75, abs=0.04)


def test_an_impossible_potential_is_refused():
    def nowhere(theta):
        return torch.full((len(theta),), torch.nan)

    _, prior = gaussian(2, 1.0)
    with pytest.raises(ValueError, match="-inf or NaN at all"):
        importance_resample(nowhere, prior, 10)
    with pytest.raises(ValueError, match="not finite at start"):
        metropolis_hastings(nowhere, prior, 10, start=torch.zeros(2))


def test_sharp_modes_that_lie_far_apart_are_resolved():
    prior = BoxUniform(-torch.ones(2), torch.ones(2))
    centres = torch.tensor([[-0.6, 0], [0.6, 0]])

    def potential(theta):
        return (-(torch.cdist(theta.double(), centres.double()) / 3e-4).square() / 2).logsumexp(
            1
        )

    samples, size = importance_resample(potential, prior, 1000, num_candidates=3000)
    assert size > 1000 and samples[:, 1].std() == pytest.approx(3e-4, rel=0.15)
    assert (samples[:, 0] > 0).float().mean() == pytest.approx(0.5, abs=0.07)
