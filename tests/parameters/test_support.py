"""With data that say nothing, every sampler gives the prior back."""

import copy
import pickle

import numpy as np
import pytest
import torch
from helpers import QUICK_MCMC, fit
from sbi.inference.posteriors import VIPosteriorParameters
from sbi.utils import BoxUniform, MultipleIndependent
from scipy import stats
from torch import distributions as D

from sbi_signature.parameters.priors import finite_log_prob, prepare_prior, snap
from sbi_signature.tasks import get_task

pytestmark = pytest.mark.filterwarnings(
    "ignore:When the inference object is pickled",
    "ignore:All .* are identical",
    "error:The runs do not",
)

ONE, SILENCE, COUNT = torch.ones(1), torch.zeros(8, 1), 600


def moved(base, *transforms):
    return D.TransformedDistribution(base, list(transforms))


def mixed(components):
    return D.MixtureSameFamily(D.Categorical(torch.tensor([0.3, 0.7])), components)


class AroundScipy:
    """A prior of the user's own, which holds a distribution of scipy's."""

    def __init__(self, law):
        self.law = law

    def sample(self, shape=()):
        return torch.tensor(self.law.icdf(torch.rand(*shape, 1).numpy() + 1e-9)).float()

    def log_prob(self, theta):
        return torch.tensor(self.law.logpdf(theta.detach().numpy()))[..., 0]


def between(low, high=np.inf):
    return lambda theta: (low <= theta) & (theta <= high)


def counts(low, high=np.inf):
    return lambda theta: between(low, high)(theta) & (theta == theta.round())


def shares(theta):
    return (theta >= 0).all(1) & ((theta.sum(1) - 1).abs() < 1e-4)


ANYWHERE, SHIFT = torch.isfinite, D.AffineTransform(1.0, 1.0)
# Each prior, with a rule for its support that does not depend on its own density.
PRIORS = {
    "box": (BoxUniform(-ONE, 2 * ONE), between(-1, 2)),
    "exponential": (D.Exponential(ONE), between(0)),
    "shifted": (moved(D.Exponential(2 * ONE), SHIFT), between(1)),
    "mirrored": (moved(D.Gamma(ONE, ONE), D.AffineTransform(3.0, -1.0)), between(-np.inf, 3)),
    "stretched beta": (moved(D.Beta(ONE, ONE), D.AffineTransform(2.0, 3.0)), between(2, 5)),
    "shifted Pareto": (moved(D.Pareto(ONE, 3 * ONE), SHIFT), between(2)),
    "exponential of a half line": (moved(D.Exponential(4 * ONE), D.ExpTransform()), between(1)),
    "composed": (
        moved(D.Normal(0 * ONE, ONE), D.ComposeTransform([D.SigmoidTransform(), SHIFT])),
        between(1, 2),
    ),
    "log-uniform": (moved(D.Uniform(0 * ONE, ONE), D.ExpTransform()), between(1, np.e)),
    "shifted in float64": (moved(D.Exponential(ONE.double()), SHIFT), between(1)),
    "shifted in a list": ([moved(D.Exponential(ONE), SHIFT), stats.uniform(1, 2)], between(1)),
    "shifted vector": (
        D.Independent(moved(D.Exponential(torch.ones(2)), SHIFT), 1),
        between(1),
    ),
    "two intervals": (
        mixed(D.Uniform(torch.tensor([0.0, 2]), torch.tensor([1.0, 3]), False)),
        lambda theta: between(0, 1)(theta) | between(2, 3)(theta),
    ),
    "triangle": (get_task("ma2").prior, lambda t: t[:, 0].abs() <= 1 + t[:, 1]),
    "torch Cauchy": (D.Cauchy(ONE, ONE), ANYWHERE),
    "torch Student": (D.StudentT(2 * ONE), ANYWHERE),
    "torch half Cauchy": (D.HalfCauchy(ONE), between(0)),
    "torch Dirichlet": (D.Dirichlet(torch.tensor([1.0, 2, 3])), shares),
    "torch geometric": (D.Geometric(0.5 * ONE), counts(0)),
    "shifted geometric": (moved(D.Geometric(0.5 * ONE), SHIFT), counts(1)),
    "Bernoulli": (D.Bernoulli(0.3), counts(0, 1)),
    "categorical": (D.Categorical(torch.tensor([0.5, 0.2, 0.3])), counts(0, 2)),
    "sbi's list": (MultipleIndependent([D.Poisson(ONE), D.Exponential(ONE)]), between(0)),
    "expon": (stats.expon(1, 2), between(1)),
    "weibull_max": (stats.weibull_max(1), between(-np.inf, 0)),
    "truncnorm": (stats.truncnorm(0, 1), between(0, 1)),
    "loguniform": (stats.loguniform(1e-3, 1e3), between(1e-3, 1e3)),
    "cauchy": (stats.cauchy(), ANYWHERE),
    "beta with poles": (stats.beta(0.1, 0.1), between(0, 1)),
    "geom": (stats.geom(0.5), counts(1)),
    "poisson": (stats.poisson(1), counts(0)),
    "nbinom": (stats.nbinom(2, 0.6), counts(0)),
    "zipf": (stats.zipf(2.5), counts(1)),
    "binom": (stats.binom(3, 0.5), counts(0, 3)),
    "randint": (stats.randint(-1, 3), counts(-1, 2)),
    "skellam": (stats.skellam(1, 2), counts(-np.inf)),
    "gaps": (
        stats.rv_discrete(values=([1, 4, 20], [0.5, 0.2, 0.3])),
        lambda theta: torch.isin(theta, torch.tensor([1.0, 4, 20])),
    ),
    "dirichlet": (stats.dirichlet([1, 2, 3]), shares),
    "dirichlet and more": (
        [stats.dirichlet([2, 2]), stats.geom(0.5)],
        lambda theta: shares(theta[:, :2]) & counts(1)(theta[:, 2]),
    ),
    "multinomial": (stats.multinomial(4, [0.2, 0.3, 0.5]), lambda theta: theta.sum(1) == 4),
    "multivariate_t": (stats.multivariate_t([0, 1], df=3), ANYWHERE),
}
if hasattr(stats, "Binomial"):  # From scipy 1.16 on.
    NORMAL = stats.Normal(mu=3, sigma=0.1)
    PRIORS |= {
        "poisson_binom": (stats.poisson_binom([0.2, 0.5, 0.7], loc=1), counts(1, 4)),
        "Normal": (NORMAL, ANYWHERE),
        "truncated Normal": (stats.truncate(NORMAL, lb=3), between(3)),
        "Mixture": (stats.Mixture([NORMAL, stats.Normal(mu=4, sigma=0.2)]), ANYWHERE),
        "Normal in a class": (AroundScipy(NORMAL), ANYWHERE),
        "made gamma": (stats.make_distribution(stats.gamma)(a=2), between(0)),
        "made poisson": (stats.make_distribution(stats.poisson)(mu=1), counts(0)),
    }


def own_draws(prior, count):
    """By the user's own object, and through none of our code."""
    if isinstance(prior, list):
        return np.hstack([own_draws(part, count) for part in prior])
    if hasattr(prior, "rvs"):
        draws = prior.rvs(size=count, random_state=0)
    elif hasattr(prior, "log_prob"):
        draws = prior.sample((count,))
    else:
        draws = prior.sample(count, rng=0)
    return np.asarray(draws).astype(np.float32).reshape(count, -1)


def silent_trainer(prior):
    theta = own_draws(prior, 40)
    return fit(prior, theta, SILENCE.expand(40, -1, -1))[0]


def assert_is_prior(name, samples, tolerance=0.12):
    prior, is_allowed = PRIORS[name]
    assert is_allowed(samples).all()
    # The rounding forgives the last digit of a draw that lies on a bound.
    both = samples.numpy(), own_draws(prior, 4000)
    ours, exact = (one.astype(float).round(5) for one in both)
    assert stats.ks_2samp(ours, exact, method="asymp").statistic.max() < tolerance


@pytest.mark.parametrize("name", PRIORS)
def test_the_prior_comes_back_from_a_copy_of_a_pickled_trainer(name):
    inference = copy.deepcopy(pickle.loads(pickle.dumps(silent_trainer(PRIORS[name][0]))))
    quick = {"max_sampling_batch_size": 2000, "num_iter_to_find_max": 1}
    for sampler, options in {"mcmc": {}, "importance": {}, "rejection": quick}.items():
        posterior = inference.build_posterior(sample_with=sampler)
        samples = posterior.sample((COUNT,), SILENCE, show_progress_bars=False, **options)
        assert_is_prior(name, samples)


@pytest.mark.parametrize("name", ["shifted", "geom"])
def test_the_prior_comes_back_from_slice_sampling(name):
    posterior = silent_trainer(PRIORS[name][0]).build_posterior(posterior_parameters=QUICK_MCMC)
    assert_is_prior(name, posterior.sample((200,), SILENCE, show_progress_bars=False), 0.2)


@pytest.mark.parametrize("name", ["triangle", "dirichlet and more"])
def test_a_variational_posterior_is_cut_off_at_the_support(name):
    parameters = VIPosteriorParameters(q="maf", num_transforms=1)
    posterior = silent_trainer(PRIORS[name][0]).build_posterior(posterior_parameters=parameters)
    posterior.set_default_x(SILENCE)
    posterior.train(max_num_iters=5, quality_control=False, show_progress_bar=False)
    samples = posterior.sample((COUNT,))
    assert_is_prior(name, samples, 0.3)  # So small a flow has another shape.
    assert posterior.log_prob(samples).isfinite().all()
    assert (posterior.log_prob(samples - 10) == -torch.inf).all()


@pytest.mark.parametrize("name", PRIORS)
def test_the_density_is_finite_at_the_priors_draws_and_nowhere_outside(name):
    prior, is_allowed = PRIORS[name]
    prepared, draws = prepare_prior(prior), torch.from_numpy(own_draws(prior, 300))
    # float32 rounds some draws of the beta onto its pole.
    assert finite_log_prob(prepared, draws).isfinite().float().mean() > (
        0.8 if "poles" in name else 0.995
    )
    around = snap(prepared, draws + 3 * torch.randn(len(draws), 1).round())
    outside = ~is_allowed(around).reshape(len(around), -1).all(1)
    assert (finite_log_prob(prepared, around)[outside] == -torch.inf).all()


@pytest.mark.parametrize("kind", ["mixture", "shifted", "list"])
def test_torchs_checks_raise_nothing_and_stay_on_in_the_users_prior(kind):
    low = torch.tensor([0.0, 2])
    pair, unit = D.Uniform(low, low + 1, True), D.Uniform(0 * ONE, ONE, True)
    weights = D.Categorical(torch.tensor([0.3, 0.7]))
    prior, point, density = {
        "mixture": (D.MixtureSameFamily(weights, pair, True), [2.5], 0.7),
        "shifted": (D.TransformedDistribution(unit, [SHIFT], True), [1.5], 1.0),
        "list": ([unit, D.Exponential(ONE, True)], [0.5, 1.0], np.exp(-1)),
    }[kind]
    theta = torch.tensor([point, [-1.0] * len(point)])
    found = finite_log_prob(prepare_prior(prior), theta).exp()
    assert found.tolist() == pytest.approx([density, 0])
    for own in (pair, unit):
        with pytest.raises(ValueError, match="within the support"):
            own.log_prob(-ONE)


def test_a_gaussian_family_for_shares_is_refused_with_the_way_on():
    parameters = VIPosteriorParameters(q="gaussian")
    inference = silent_trainer(PRIORS["dirichlet"][0])
    with pytest.raises(ValueError, match="shares.*maf"):
        inference.build_posterior(posterior_parameters=parameters).train(SILENCE)


@pytest.mark.parametrize("name", ["shifted", "geom"])
def test_amortised_vi_refuses_a_prior_with_steps(name):
    inference = silent_trainer(PRIORS[name][0])
    with pytest.raises(ValueError, match="Amortised VI.*default sampler"):
        inference.build_posterior(sample_with="vi").train_amortized(
            *inference.get_simulations()[:2]
        )
