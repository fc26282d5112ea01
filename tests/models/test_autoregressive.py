"""The parts of the autoregressive likelihood, against closed forms and other libraries."""

import itertools

import numpy as np
import pytest
import scipy.signal
import torch
from scipy import stats

from sbi_signature.data.format import SeriesFormat
from sbi_signature.models.autoregressive import density, feedback
from sbi_signature.models.autoregressive.fitting import PLANNING, fit_models
from sbi_signature.models.autoregressive.seasons import Seasons
from sbi_signature.models.autoregressive.selection import RIDGE, Equations, select
from sbi_signature.models.autoregressive.signatures import TIME_STEP, recent_signatures
from sbi_signature.models.likelihood import Runs


def fitted(z, x):
    series = SeriesFormat().to_batch(np.asarray(x, float))
    return fit_models(Runs(z, series, series, np.arange(len(z))), [], PLANNING)[0]


def log_likelihood(model, z, x):
    """Of each series at its own z."""
    codes = model.encode(SeriesFormat().to_batch(np.asarray(x, float)))
    return model.log_likelihood(torch.tensor(z)[:, None], codes)[:, 0].numpy()


def test_the_density_and_its_intervals_are_those_of_scipys_student():
    rng = np.random.default_rng(0)
    outputs, low = torch.tensor(rng.normal(0, 0.7, (5, 50))), rng.normal(0, 3, 50)
    location, log_scale, logit, offset, ratio = outputs.numpy()
    scale, share = np.exp(log_scale), 1 / (1 + np.exp(-logit))
    laws = [
        stats.t(16, location + s * scale * offset, scale * np.exp(s * ratio)) for s in (1, -1)
    ]

    def mixed(function):
        return np.log(share * function(laws[0]) + (1 - share) * function(laws[1]))

    ends = torch.tensor(low), torch.tensor(low + 0.5)
    np.testing.assert_allclose(
        density.log_density(outputs, ends[0]), mixed(lambda t: t.pdf(low)), atol=1e-4
    )
    masses = mixed(lambda t: t.sf(low) - t.sf(low + 0.5))
    np.testing.assert_allclose(density.log_probability(outputs, *ends), masses, atol=1e-3)
    for function, given in ((density.log_density, ends[:1]), (density.log_probability, ends)):
        assert torch.autograd.gradcheck(
            lambda at, f=function, y=given: f(at, *y).double(),
            (outputs.requires_grad_(),),
            eps=1e-2,
            atol=0.02,
            rtol=0.02,
        )


def test_an_interval_that_float32_cannot_resolve_has_a_moderate_slope():
    outputs = torch.tensor([[3.0], [8], [0], [0.6], [0]], requires_grad=True)
    density.log_probability(outputs, torch.zeros(1), torch.full((1,), 1e-6)).backward()
    assert outputs.grad.abs().max() < 100


def test_feedback_inverts_a_moving_average_and_has_the_right_gradient():
    shocks = np.random.default_rng(0).normal(size=(1, 1, 40))
    values = torch.tensor(scipy.signal.lfilter([1, 0.6, -0.3], [1], shocks))
    errors = feedback.filtered(values, torch.tensor([[[0, 0.6, -0.3]]]).double(), torch.ones(1))
    np.testing.assert_allclose(errors, shocks, atol=1e-6)
    residuals, matrices = torch.randn(2, 2, 6).double(), 0.3 * torch.randn(2, 2, 6).double()
    mask = torch.tensor([[0, 0, 1, 1, 1, 1], [1, 0, 1, 1, 1, 1]])
    assert torch.autograd.gradcheck(
        lambda r, m: feedback.filtered(r, m * mask, torch.ones(1).double()),
        (residuals.requires_grad_(), matrices.requires_grad_()),
    )


def test_only_an_unstable_filter_is_scaled_and_only_as_far_as_needed():
    roots = np.array([[0.5, -0.8], [1.3, 0.2], [1.1j, -1.1j]])
    matrices = torch.tensor([[[0, *np.poly(pair).real[1:]]] for pair in roots]).float()
    found = feedback.stabilised(matrices)
    assert torch.equal(found[0], matrices[0])
    radii = [np.abs(np.roots([1, *one[0, 1:]])).max() for one in found[1:]]
    np.testing.assert_allclose(radii, feedback.MAX_RADIUS, atol=0.02)


def test_a_signature_that_does_not_fade_is_the_iterated_integral():
    values, rate, fine = np.array([0.0, 0.4, -0.3, 0.9, 7.0]), 1 - 1e-6, 2000
    found = np.sinh(recent_signatures(values[None, :, None], rate, np.array([4]))[0, 0])
    moves = np.c_[np.full(4, TIME_STEP), np.diff(values[:4], prepend=0)].repeat(fine, 0) / fine
    expected = []
    for word in (w for n in (2, 3) for w in itertools.product((0, 1), repeat=n) if any(w)):
        integral = np.ones(len(moves))
        for letter in word:
            integral = np.cumsum(integral * moves[:, letter])
        expected.append(integral[-1])
    np.testing.assert_allclose(found / (1 - rate), expected, atol=3e-3)


def test_selection_finds_the_products_that_matter_with_their_least_squares_weights():
    rng = np.random.default_rng(0)
    terms, inputs = np.c_[np.ones(60), rng.normal(size=(60, 3))], rng.normal(size=(60, 20, 5))
    design = (terms[:, None, :, None] * inputs[:, :, None]).reshape(60, 20, -1)
    target = design[..., [0, 7, 18]] @ [1, -2, 0.5] + rng.normal(size=(60, 20))
    parts = terms, inputs.mT @ inputs, (inputs.mT @ target[..., None])[..., 0]
    orders, start = torch.tensor([0, 1, 1, 1]), torch.zeros(1).long()
    chosen, weights, _ = select(Equations(*map(torch.tensor, parts)), orders, start)
    assert {0, 7, 18} <= set(chosen.tolist()) and len(chosen) < 10
    own = design[..., chosen].reshape(1200, -1)
    exact = np.linalg.solve(own.T @ own + RIDGE * np.eye(len(chosen)), own.T @ target.ravel())
    np.testing.assert_allclose(weights, exact)


LAWS = {
    "large values": lambda z: stats.norm(5e4 + 1e3 * z, 700),
    "shocks that grow with the level": lambda z: stats.lognorm(0.3, scale=np.exp(z)),
    "heavy tails": lambda z: stats.t(3, z),
    "counts with zeros": lambda z: stats.poisson(np.exp(z)),
}


@pytest.mark.parametrize("name", LAWS)
def test_the_density_is_normalised_in_the_units_of_the_data(name):
    """No normalised density beats the true one on average, and a good one comes near it."""
    rng = np.random.default_rng(0)
    z = rng.uniform(-1.7, 1.7, (400, 1))
    law = LAWS[name](z)
    x = law.rvs((400, 30), random_state=rng)
    exact = (getattr(law, "logpdf", None) or law.logpmf)(x)[150:].sum(1)
    model = fitted(z[:150], x[:150, :, None])
    loss = np.mean(exact - log_likelihood(model, z[150:], x[150:, :, None])) / 30
    assert -0.005 < loss < 0.06


def test_a_channel_that_is_the_same_in_every_run_is_a_known_input():
    """Without the rain, a value's error would be three times as large."""
    rng = np.random.default_rng(0)
    z, rain = rng.uniform(-1.7, 1.7, (200, 1)), rng.exponential(size=60)
    shocks = rng.normal(0, 0.3, (200, 60))
    flow = scipy.signal.lfilter([1], [1, -0.5], (1 + 0.4 * z) * rain + shocks)
    x = np.dstack([flow, np.broadcast_to(rain, flow.shape)])
    ours = log_likelihood(fitted(z[:100], x[:100]), z[100:], x[100:])
    loss = np.mean(stats.norm.logpdf(shocks[100:], 0, 0.3).sum(1) - ours) / 60
    assert -0.005 < loss < 0.1


@pytest.mark.parametrize("period", [2, 7, 12, 52])
def test_a_cycle_that_differs_from_run_to_run_is_found(period):
    rng = np.random.default_rng(period)
    errors = rng.normal(size=(50, 260, 2))
    errors[..., 1] += rng.normal(0, 0.7, (50, period))[:, np.arange(260) % period]
    assert Seasons.of(errors).period == period


@pytest.mark.parametrize("memory", [-0.5, 0, 0.8])
def test_a_memory_of_the_past_is_no_cycle(memory):
    shocks = np.random.default_rng(0).normal(size=(100, 120, 3))
    assert Seasons.of(scipy.signal.lfilter([1], [1, -memory], shocks, 1)) is None


def test_each_day_of_the_week_gets_its_own_level():
    rng, days = np.random.default_rng(0), np.arange(70) % 7
    z = rng.normal(size=(200, 7))
    x = rng.normal(z[:, days])
    exact = stats.norm.logpdf(x, z[:, days]).sum(1)
    found = log_likelihood(fitted(z[:150], x[:150, :, None]), z[150:], x[150:, :, None])
    assert (exact[150:] - found).mean() < 3
