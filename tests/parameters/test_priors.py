import numpy as np
import pytest
import torch
from helpers import QUICK_MCMC, fit, noisy_level
from scipy import stats
from torch import distributions as D

from sbi_signature import SignatuRE
from sbi_signature.parameters.maps import unconstraining
from sbi_signature.parameters.priors import finite_log_prob, prepare_prior
from sbi_signature.tasks import get_task

pytestmark = pytest.mark.usefixtures("rough_fits")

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


@pytest.mark.parametrize("prior", ["uniform", object(), []])
def test_an_unusable_prior_is_refused_at_construction(prior):
    with pytest.raises(ValueError, match="where a distribution is expected"):
        SignatuRE(prior)


class Plain:
    """Only `sample` and `log_prob`."""

    def sample(self, shape=()):
        return torch.rand(*shape, 2)

    def log_prob(self, theta):
        return torch.where(((theta > 0) & (theta < 1)).all(-1), 0.0, -torch.inf)


SHARES, LEAF = D.Dirichlet(torch.ones(3)), torch.ones(2, requires_grad=True)
AWKWARD = {
    "whole": ([stats.randint(0, 5), D.Poisson(2.0)], lambda t: t == t.round()),
    "shares": (SHARES, lambda t: (t.sum(1) - 1).abs() < 1e-4),
    "shares and more": (
        [SHARES, stats.uniform()],
        lambda t: (t[:, :3].sum(1) - 1).abs() < 1e-4,
    ),
    "plain": (Plain(), lambda t: (t > 0) & (t < 1)),
    "not leaves": (D.Normal(0 * LEAF, LEAF / 2), torch.isfinite),
}


@pytest.mark.parametrize("name", AWKWARD)
def test_awkward_priors_work_under_the_default_sampler(name):
    prior, is_allowed = AWKWARD[name]
    proposer = SignatuRE(prior, seed=0)
    theta = proposer.propose(80)
    x = noisy_level(5 * theta)
    samples = (
        fit(prior, theta, x)[0]
        .build_posterior()
        .sample((100,), x=x[0], show_progress_bars=False)
    )
    assert is_allowed(theta).all() and is_allowed(samples).all()
    assert (samples.mean(0) - theta[0]).abs().max() < 0.2


def test_whole_numbers_get_their_exact_masses():
    theta = torch.poisson(torch.full((300, 1), 3.0))
    inference, _ = fit(stats.poisson(3), theta, noisy_level(0.3 * theta))
    posterior, counts = inference.build_posterior(sample_with="importance"), torch.arange(12.0)
    distances = []
    for x_o in noisy_level(0.3 * torch.arange(1.0, 7)[:, None]):
        exact = (
            D.Normal(0.3 * counts, 1).log_prob(x_o).sum(0) + D.Poisson(3.0).log_prob(counts)
        ).softmax(0)
        shares = (posterior.sample((4000,), x=x_o) == counts).float().mean(0)
        distances.append(float((shares - exact).abs().sum()) / 2)
    assert sum(distances) / len(distances) < 0.12


@pytest.mark.parametrize(
    "prior",
    [
        {"rate": stats.norm(), "size": 3.0},
        D.Uniform(torch.tensor([0.0, 3]), torch.tensor([1.0, 3]), False),
    ],
)
def test_a_fixed_parameter_is_refused_with_the_way_on(prior):
    with pytest.raises(ValueError, match="('size'|1) is held fixed.*inside the simulator"):
        SignatuRE(prior)


@pytest.mark.parametrize(
    "part, message",
    [
        ((0, 1), "where a distribution is expected"),
        (np.array([1, 2.5, 5]), "where a distribution is expected"),
        (stats.rv_discrete(values=([0.1, 0.2], [0.5, 0.5])), "not whole"),
        (stats.vonmises(2), "circular"),
        (D.VonMises(0.0, 1.0), "circular"),
        (stats.uniform(1.7e9, 540), "float32.*offset"),
        (stats.norm(1e12, 1), "float32.*offset"),
        (stats.randint(10**9, 10**9 + 50), "float32.*offset"),
    ],
)
def test_a_prior_that_would_go_wrong_is_refused_by_name(part, message):
    with pytest.raises(ValueError, match=f"'odd'.*{message}"):
        SignatuRE({"rate": stats.uniform(), "odd": part})


def random_variables():
    """scipy's newer kind of distribution, which is complete from version 1.16."""
    if not hasattr(stats, "Binomial"):
        return []
    return [
        stats.Normal(mu=3, sigma=2),
        stats.exp(stats.Uniform(a=-1, b=1)),
        stats.Binomial(n=10, p=0.3),
    ]


@pytest.mark.parametrize(
    "part",
    [
        *random_variables(),
        stats.randint(10**6, 10**8),
        stats.uniform(-1e7, 2e7),
        stats.vonmises_line(2),
    ],
)
def test_a_parameter_that_the_data_ignore_comes_back_as_its_prior(part):
    inference = SignatuRE({"rate": stats.uniform(), "idle": part}, seed=0)
    theta = inference.propose(40)
    x = noisy_level(5 * theta[:, :1])
    inference.append_simulations(theta, x).train()
    idle = inference.build_posterior(sample_with="importance").sample((1000,), x=x[0])[:, 1]
    exact = part.rvs(4000, random_state=0) if hasattr(part, "rvs") else part.sample(4000, rng=0)
    assert stats.ks_2samp(idle, exact).statistic < 0.2
    assert (idle == idle.round()).all() or not (exact == exact.round()).all()


def test_vague_bounds_never_fail_sbis_check_of_the_transform():
    prior = prepare_prior([stats.uniform(-1e5, 2e5)] * 5)
    for _ in range(50):
        assert unconstraining(prior).inv(torch.zeros(5)).abs().max() < 1


def test_a_posterior_too_narrow_for_float32_is_named():
    prior = {"day": stats.uniform(2_460_000, 100), "idle": stats.uniform()}
    inference = SignatuRE(prior, seed=0)
    theta = prepare_prior(prior).sample((100,))
    x = noisy_level(30 * (theta[:, :1] - 2_460_000))
    inference.append_simulations(theta, x).train()
    with pytest.warns(match="draws of day take only.*offset"):
        inference.build_posterior(sample_with="importance").sample((500,), x=x[0])
