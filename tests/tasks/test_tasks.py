import numpy as np
import pytest
import torch
from sbi.inference import simulate_for_sbi
from scipy import stats

from sbi_signature.tasks import TASK_NAMES, get_task


@pytest.mark.parametrize("name", TASK_NAMES)
def test_simulators_follow_the_global_seed_under_sbi(name):
    task = get_task(name)

    def simulate(seed):
        torch.manual_seed(seed)
        return task.simulator(task.true_theta.expand(3, -1))

    assert torch.equal(simulate(1), simulate(1))
    assert not torch.equal(simulate(1), simulate(2))
    assert torch.equal(task.observation, get_task(name).observation)
    theta, x = simulate_for_sbi(task.simulator, task.prior, 50, show_progress_bar=False)
    assert task.prior.log_prob(theta).isfinite().all()
    assert x.shape[1:] == task.observation.shape[1:]
    assert task.summaries(x).isfinite().all()


def test_an_unknown_task_lists_the_known():
    with pytest.raises(ValueError, match="ou, ma2, gse"):
        get_task("lorenz")


@pytest.mark.parametrize("name", ["ou", "ma2"])
def test_the_likelihood_peaks_at_the_simulated_theta(name):
    task = get_task(name)
    x = task.simulator(task.true_theta.expand(200, -1))
    nearby = task.true_theta + 0.03 * torch.tensor([[0, 0], [1, 0], [-1, 0], [0, 1], [0, -1]])
    assert sum(task.log_likelihood(nearby, one) for one in x).argmax() == 0


@pytest.mark.parametrize("name", ["forced_var", "brock_hommes"])
def test_the_likelihood_is_the_simulators_density(name):
    """Only then does the likelihood ratio of a nearby theta have a mean of 1."""
    task = get_task(name)
    nearby = task.true_theta + (0.02 if name == "forced_var" else 0.006)
    theta, x = torch.stack([task.true_theta, nearby]), task.simulator(nearby.expand(300, -1))
    log_ratios = torch.stack([-task.log_likelihood(theta, one).diff() for one in x])
    assert log_ratios.std() > 0.5
    assert log_ratios.exp().mean() == pytest.approx(1, abs=0.15)


def test_ou_likelihood_and_summaries_in_closed_form():
    task = get_task("ou", noise_sd=0.3)
    expected = stats.norm.logpdf(9.0, 10 + 0.1 * (np.e - 10), 0.3)
    assert task.log_likelihood([0.5, 1.0], [10.0, 9.0]).item() == pytest.approx(expected)
    intercept, slope, _ = task.summaries(get_task("ou", noise_sd=0.0).observation)[0]
    assert (intercept, slope) == pytest.approx((0.1 * np.e, 0.9), abs=1e-4)


def test_ma2_likelihood_is_the_dense_gaussian():
    task = get_task("ma2")
    x = task.observation.flatten().double().numpy()
    for first, second in task.prior.sample((5,)).tolist():
        mixing = (np.eye(51) + first * np.eye(51, k=-1) + second * np.eye(51, k=-2))[1:]
        expected = stats.multivariate_normal(cov=mixing @ mixing.T).logpdf(x[1:])
        theta = torch.tensor([first, second], dtype=torch.float64)
        assert task.log_likelihood(theta, x).item() == pytest.approx(expected, rel=1e-7)


def test_the_triangle_prior_is_uniform():
    draws = get_task("ma2").prior.sample((40_000,))
    torch.testing.assert_close(draws.mean(0), torch.tensor([0, 1 / 3]), atol=0.015, rtol=0)
    torch.testing.assert_close(draws.var(0), torch.tensor([2 / 3, 2 / 9]), atol=0.015, rtol=0)


def test_epidemic_likelihood_matches_simulated_frequencies():
    task, theta, count = get_task("gse", population=4), torch.tensor([0.7, 0.8]), 40_000
    paths, counts = task.simulator(theta.expand(count, -1))[:, :3].unique(
        dim=0, return_counts=True
    )
    probabilities = torch.cat([task.log_likelihood(theta, path).exp() for path in paths])
    errors = (counts - count * probabilities) / (count * probabilities).sqrt()
    assert len(paths) > 40
    assert probabilities.sum() == pytest.approx(1, abs=1e-3)
    assert errors[counts > 20].abs().max() < 4


def test_reference_samples_match_quadrature():
    task = get_task("ou")
    grid = torch.cartesian_prod(torch.linspace(0.2, 0.8, 150), torch.linspace(0.4, 1.6, 150))
    weights = task.log_likelihood(grid, task.observation).softmax(0).float()
    mean = weights @ grid
    samples = task.reference_samples(4000)
    torch.testing.assert_close(samples.mean(0), mean, atol=0.004, rtol=0)
    torch.testing.assert_close(samples.var(0), weights @ (grid - mean) ** 2, atol=0, rtol=0.1)


@pytest.mark.parametrize("name", ["lynx", "arma"])
def test_reference_samples_agree_with_plain_importance_sampling_around_them(name):
    task = get_task(name)
    samples = task.reference_samples(2000)
    proposal = torch.distributions.MultivariateNormal(samples.mean(0), 1.5 * samples.T.cov())
    theta = proposal.sample((20_000,))
    theta = theta[task.prior.log_prob(theta).isfinite()]
    log_target = task.log_likelihood(theta, task.observation) + task.prior.log_prob(theta)
    weights = (log_target - proposal.log_prob(theta)).softmax(0).float()
    mean = weights @ theta
    assert ((mean - samples.mean(0)).abs() < 0.2 * samples.std(0)).all()
    np.testing.assert_allclose(
        (weights @ (theta - mean) ** 2) ** 0.5, samples.std(0), rtol=0.15
    )
    assert ((task.true_theta - mean).abs() < 3 * samples.std(0)).all()
