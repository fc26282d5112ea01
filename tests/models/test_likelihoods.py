"""Each likelihood against the exact one of a model in its class."""

import numpy as np
import pytest
import torch
from scipy import special, stats

from benchmarks.helpers.probes import cases
from sbi_signature.data.format import SeriesFormat
from sbi_signature.models.autoregressive.fitting import FINAL, fit_models
from sbi_signature.models.curve.covariance import estimate_covariance
from sbi_signature.models.curve.likelihood import fit_curve
from sbi_signature.models.likelihood import Runs
from sbi_signature.samplers.batched import weighted_draws

TIME, LAGS = np.linspace(0, 1, 30), np.abs(np.subtract.outer(*[np.arange(30)] * 2))
GRID = np.linspace(-1.5, 1.5, 121)[:, None]


def gaussian(covariance):
    return lambda z: stats.multivariate_normal(np.zeros(30), covariance(z))


class DoubleWell:
    def __init__(self, z):
        self.depth = 0.3 + 0.15 * z

    def mean(self, x):
        return x + self.depth * (x - x.clip(-1.8, 1.8) ** 3)

    def rvs(self, random_state):
        x = [np.zeros(())]
        for _ in range(79):
            x.append(np.array(random_state.normal(self.mean(x[-1]), 0.4)))
        return np.array(x)

    def logpdf(self, x):
        x = np.array(x)
        return stats.norm.logpdf(x[:, 1:], self.mean(x[:, :-1]), 0.4)


class Volatile:
    """Each step's variance follows the last step's square."""

    def __init__(self, z):
        self.memory = 0.4 + 0.2 * z

    def sd(self, x):
        return np.sqrt(0.3 + self.memory * x**2)

    def rvs(self, random_state):
        x = [np.zeros(())]
        for _ in range(119):
            x.append(np.array(random_state.normal(0, self.sd(x[-1]))))
        return np.array(x)

    def logpdf(self, x):
        x = np.array(x)
        return stats.norm.logpdf(x[:, 1:], 0, self.sd(x[:, :-1]))


class Hopping:
    """Counts in one of two states, which z makes more or less lasting."""

    def __init__(self, z):
        self.stay = special.expit(1 + 0.7 * z)

    def rvs(self, random_state):
        return 10.0 * ((random_state.random(60) > self.stay).cumsum() % 2)

    def logpmf(self, x):
        return np.log(np.where(np.diff(x, prepend=0) == 0, self.stay, 1 - self.stay))


def fit_steps(runs):
    return fit_models(runs, [], FINAL)[0]


def fit_mean(runs):
    return fit_curve(runs).model


MODELS = {
    "curve": (fit_mean, lambda z: stats.norm(np.sin(z + 3 * TIME), 0.5 * np.exp(z / 4))),
    "volatile": (fit_steps, Volatile),
    "hopping": (fit_steps, Hopping),
    "bistable": (fit_steps, DoubleWell),
    "autoregression": (fit_steps, gaussian(lambda z: (z / 2.5) ** LAGS / (1 - (z / 2.5) ** 2))),
    "moving average": (
        fit_steps,
        gaussian(lambda z: (LAGS == 0) * (1 + z**2 / 4) + (LAGS == 1) * z / 2),
    ),
    "counts": (fit_steps, lambda z: stats.poisson(np.exp(z * TIME))),
    "overdispersed": (
        fit_steps,
        lambda z: stats.nbinom(np.exp(1 + z), 1 / (1 + np.exp(1 - z + TIME))),
    ),
    "binary": (fit_steps, lambda z: stats.bernoulli(special.expit(2 * z * np.cos(9 * TIME)))),
}


def batch(x):
    return SeriesFormat().to_batch(np.array(x, float)[..., None])


@pytest.mark.parametrize("name", MODELS)
def test_the_posterior_is_near_the_exact_one(name):
    (fit, law), rng = MODELS[name], np.random.default_rng(0)
    z = rng.uniform(-1.7, 1.7, (320, 1))
    x = [law(one).rvs(random_state=rng) for one in z[:, 0]]
    model = fit(Runs(z[:300], batch(x[:300]), batch(x[:300]), np.arange(300)))
    codes, grid = model.encode(batch(x[300:])), torch.tensor(GRID)
    ours = model.log_likelihood(grid[None], codes)
    paired = model.log_likelihood(grid.expand(20, -1, -1), codes)
    torch.testing.assert_close(paired, ours, atol=1e-3, rtol=1e-5)
    laws = [law(one) for one in GRID[:, 0]]
    exact = [
        (getattr(one, "logpdf", None) or one.logpmf)(x[300:]).reshape(20, -1).sum(1)
        for one in laws
    ]
    distance = (ours.softmax(1) - torch.tensor(np.array(exact)).T.softmax(1)).abs().sum(1) / 2
    assert distance.mean() < 0.13


@pytest.mark.parametrize("has_far_runs", [False, True])
def test_neither_short_series_nor_runs_at_absurd_distances_spoil_the_fit(has_far_runs):
    rng = np.random.default_rng(0)
    z = rng.normal(size=(200, 4))
    x = rng.normal(z[:, None], 1, (200, 20, 4))
    z[150:, 0] = np.where(z[150:, 0] < 0, -500, z[150:, 0])

    def runs(rows, far=None):
        series = SeriesFormat().to_batch(x[rows])
        return Runs(z[rows], series, series, np.arange(len(series)), far=far)

    far, new = runs(slice(150, 200)) if has_far_runs else None, runs(slice(100, 150))
    model = fit_steps(runs(slice(100), far))
    ours = model.log_likelihood(torch.tensor(new.z[:, None]), model.encode(new.series))[:, 0]
    exact = stats.norm.logpdf(x[100:150], new.z[:, None]).sum((1, 2))
    assert np.mean(exact - ours.numpy()) < 4  # Nats, over 80 values.


def test_a_series_with_gaps_counts_for_less_and_may_end_early():
    rng, grid = np.random.default_rng(0), torch.tensor(GRID)[None]
    z = rng.uniform(-1.7, 1.7, (260, 1))
    x = rng.normal(z, 1, (260, 40))
    x[rng.random(x.shape) < rng.uniform(0, 0.7, (260, 1))] = np.nan
    x[::3, 25:] = np.nan
    model = fit_steps(Runs(z[:240], batch(x[:240]), batch(x[:240]), np.arange(240)))
    ours = model.log_likelihood(grid, model.encode(batch(x[240:]))).softmax(1)
    exact = torch.tensor(np.nansum(stats.norm.logpdf(x[240:, None], GRID), 2)).softmax(1)
    assert (ours - exact).abs().sum(1).mean() / 2 < 0.2


def test_parameters_that_have_no_effect_are_ignored():
    """Whatever slope they were given would be noise, which shifts a posterior."""
    rng = np.random.default_rng(0)
    z = rng.uniform(-1.7, 1.7, (130, 4))
    x = batch([Volatile(one).rvs(rng) for one in z[:, 0]])
    model = fit_steps(Runs(z[:100], x[:100], x[:100], np.arange(100)))
    points = np.repeat(z[100:, None], 50, 1)
    points[..., 1:] = z[:50, 1:]
    spread = model.log_likelihood(torch.tensor(points), model.encode(x[100:])).std(1)
    assert spread.mean() < 0.9


def test_a_curve_that_misses_a_little_beats_a_place_that_no_run_has_been_to():
    """The first parameter is held under its true value, and the runs crowd at that bound."""

    def decay(z):
        return (3 + z[:, :1]) * np.exp(-(4 + 2 * z[:, 1:]) * TIME)

    edge, found = np.c_[np.full(71, 1.7), np.linspace(-1.7, 1.7, 71)], []
    for rng in map(np.random.default_rng, range(20)):
        crowd = np.c_[1.7 - rng.exponential(0.05, 30), rng.normal(-0.9, 0.2, 30)]
        z = rng.permutation(np.vstack([crowd, rng.uniform(-1.7, 1.7, (10, 2))]))
        x = batch(rng.normal(decay(z), 0.1))
        x_o = batch(rng.normal(decay(np.array([[2.3, -0.8]])), 0.1))
        model = fit_curve(Runs(z, x, x, np.arange(40))).model
        values = model.log_likelihood(torch.tensor(edge)[None], model.encode(x_o))
        found.append(edge[values.argmax(), 1])
    assert np.abs(np.array(found) + 1).max() < 0.4


def test_a_fit_to_few_runs_holds_between_them():
    """Under the exact likelihood, the truth lies about a nat below the best z."""
    rng = np.random.default_rng(0)
    z = rng.uniform(-1, 1, (230, 2))
    x = batch(cases(z, rng))
    model = fit_steps(Runs(z[:30], x[:30], x[:30], np.arange(30)))
    table = model.log_likelihood(torch.tensor(z[30:])[None], model.encode(x[30:]))
    assert (table.amax(1) - table.diagonal()).mean() < 3


def test_a_covariance_is_found_from_fewer_runs_than_steps():
    rng, spike = np.random.default_rng(0), np.cos(5 * TIME)
    truth = 0.6**LAGS + 3 * np.outer(spike, spike)
    samples = torch.tensor(rng.multivariate_normal(np.zeros(30), truth, (20, 25)))
    estimates = np.array([estimate_covariance(one).numpy() for one in samples])
    ratios = np.linalg.eigvals(np.linalg.solve(estimates, truth)).real
    # One estimate's largest ratio is about 3.7, give or take 0.9.
    assert np.median(ratios.min(1)) > 0.2 and np.median(ratios.max(1)) < 4.6


def test_batched_draws_integrate_sharp_ratios():
    centres, sd = torch.tensor([[0.0, 0, 0], [1, -1, 0.5]]).double(), 0.02
    prior = torch.distributions.Independent(torch.distributions.Normal(0 * centres[0], 1), 1)

    def log_ratio(points):
        return torch.distributions.Normal(centres[:, None], sd).log_prob(points).sum(2)

    _, log_weights = weighted_draws(log_ratio, prior.sample((1000,)), prior.log_prob, 6)
    torch.testing.assert_close(
        log_weights.logsumexp(1), prior.log_prob(centres), atol=0.25, rtol=0
    )


def test_an_offset_of_each_run_does_not_blur_the_covariance_of_the_rest():
    truth = 0.01 * np.eye(30) + 4
    samples = np.random.default_rng(0).multivariate_normal(np.zeros(30), truth, 90)
    estimate = estimate_covariance(torch.tensor(samples)).numpy()
    ratios = np.linalg.eigvals(np.linalg.solve(estimate, truth)).real
    assert ratios.min() > 0.4 and ratios.max() < 2
