"""sbi's tools work on our fits, or say why not."""

import pickle
import warnings

import pytest
import torch
from helpers import OU, fit, noisy_level
from sbi.analysis import ActiveSubspace
from sbi.inference import ratio_estimator_based_potential
from sbi.utils import BoxUniform

from sbi_signature import K2RE, SignatuRE

BOX = BoxUniform(-3 * torch.ones(2), 3 * torch.ones(2))
LEVEL = torch.tensor([1.5, -1.0])


def warnings_of(call):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        call()
    return " ".join(str(one.message) for one in caught)


@pytest.fixture(scope="module")
def levels():
    """Two channels of 4 steps, so each parameter's posterior has an sd of 0.5."""
    torch.manual_seed(0)
    theta = BOX.sample((150,))
    x = noisy_level(theta, 4)
    return theta, x, *fit(BOX, theta, x)


def test_amortised_vi_finds_the_posterior_of_each_series(levels):
    theta, x, inference, _ = levels
    posterior = inference.build_posterior(sample_with="vi")
    options = {"batch_size": 32, "learning_rate": 2e-2, "flow_type": "maf"}
    options |= {"max_num_iters": 60, "stop_after_iters": 60, "num_transforms": 1}
    options |= {"n_particles": 8, "validation_n_particles": 32, "gamma": 0.96}
    posterior.train_amortized(theta, x, show_progress_bar=False, **options)
    posterior = pickle.loads(pickle.dumps(posterior))
    x_o = torch.stack([LEVEL, -LEVEL])[:, None] + torch.tensor([[0.4], [-1], [1], [-0.4]])
    draws = posterior.sample_batched((1000,), x_o)
    assert (draws.mean(0) - x_o.mean(1)).abs().max() < 0.5
    assert (draws.std(0) / 0.5).log().abs().max() < 0.5
    one = posterior.sample((1000,), x=x_o[0])
    assert (one.mean(0) - draws[:, 0].mean(0)).abs().max() < 0.15
    entropy = torch.distributions.Normal(0, one.std(0)).entropy().sum().item()
    assert -posterior.log_prob(one, x=x_o[0]).mean() == pytest.approx(entropy, abs=0.3)
    exact = inference.build_posterior().potential(one, x=x_o[0])
    assert torch.equal(posterior.potential(one, x=x_o[0]), exact)


def test_amortised_vi_says_that_it_takes_no_gaps(levels):
    theta, x, inference, _ = levels
    x = x.index_fill(1, torch.tensor([3]), torch.nan)
    with pytest.raises(ValueError, match="gaps or unequal lengths"):
        inference.build_posterior(sample_with="vi").train_amortized(theta, x)


def test_sbis_own_potential_warns_once_of_many_trials_and_of_nothing_else(levels):
    theta, x, inference, estimator = levels
    trials = noisy_level(LEVEL.repeat(20, 1), 4)
    potential = ratio_estimator_based_potential(estimator, BOX)[0]

    def harmless():
        estimator(theta, x)
        estimator(theta, x[:50].repeat_interleave(3, 0))
        potential.bind(trials[:2])(theta)
        inference.build_posterior().potential(theta, x=trials)

    assert "too narrow" not in warnings_of(harmless)
    assert "These 20 series" in warnings_of(lambda: potential.bind(trials)(theta))
    assert "too narrow" not in warnings_of(lambda: potential.bind(trials)(theta))


def test_the_active_subspace_ends_with_the_posteriors_narrowest_axis(ou_inference):
    posterior = ou_inference.build_posterior().set_default_x(OU.observation)
    _, axes = ActiveSubspace(posterior).find_directions(posterior_log_prob_as_property=True)
    covariance = (posterior.sample((2000,)) / OU.prior.stddev).T.cov()
    assert (axes[:, -1] @ torch.linalg.eigh(covariance)[1][:, 0]).abs() > 0.98


@pytest.mark.parametrize(
    "simulator, lost",
    [
        (lambda theta: theta + 0.3 * torch.randn_like(theta), "about θ[0], θ[1]."),
        (noisy_level, None),
        (lambda theta: theta[:, :1] + theta[:, 1:].exp() * torch.arange(9), None),
    ],
    ids=["a vector", "a level in each channel", "a rising line"],
)
def test_k2re_warns_where_only_order_tells_the_entries_apart(simulator, lost):
    theta = BOX.sample((60,))
    said = warnings_of(lambda: fit(BOX, theta, simulator(theta), K2RE))
    assert lost in said if lost else "ignores the order" not in said


def test_the_refusal_of_images_says_how_to_flatten_them():
    theta, x = OU.prior.sample((20,)), torch.randn(20, 5, 3, 4)
    with pytest.raises(ValueError, match=r"x\.reshape\(N, T, -1\)"):
        SignatuRE(OU.prior).append_simulations(theta, x)
    stored = SignatuRE(OU.prior).append_simulations(theta, x.reshape(20, 5, -1))
    assert torch.equal(stored.get_simulations()[1], x.flatten(2))
