"""What users bring as theta and x, and what becomes of it."""

import warnings

import numpy as np
import pandas as pd
import pytest
import torch
from helpers import (
    OU,
    draw,
    fit,
    gain_and_coverage,
    interval,
    log_ratio,
    noisy_level,
    simulate,
)
from sbi.utils import BoxUniform

from sbi_signature import K2RE, SignatuRE
from sbi_signature.tasks import get_task

BOX = BoxUniform(-3 * torch.ones(2), 3 * torch.ones(2))
BOTH = pytest.mark.parametrize("trainer", [SignatuRE, K2RE])


@pytest.fixture(scope="module")
def small():
    torch.manual_seed(1)
    theta = BOX.sample((40,))
    x = (10 * noisy_level(theta)).round()
    return theta, x, fit(BOX, theta, x)[1]


@pytest.mark.parametrize(
    "convert",
    [
        lambda t, x: (t.double().numpy(), x.long().numpy()),
        lambda t, x: (
            t.double().requires_grad_(),
            x.mT.contiguous().mT.requires_grad_(),
        ),
        lambda t, x: (t.tolist(), x.tolist()),
        lambda t, x: (list(t), list(x)),
        lambda t, x: (pd.DataFrame(t.numpy()), [pd.DataFrame(s.numpy()) for s in x]),
        lambda t, x: (t.flip(0), x.flip(0)),
    ],
    ids=["numpy", "views", "lists", "tensor lists", "frames", "reversed order"],
)
def test_containers_dtypes_and_order_do_not_change_the_fit(small, convert):
    theta, x, expected = small
    assert torch.equal(fit(BOX, *convert(theta, x))[1](theta, x), expected(theta, x))


def test_missing_axes_mean_one_channel_and_one_parameter(small):
    theta, x, prior = small[0][:, :1], small[1][..., :1], interval(-3.0, 3.0)
    inference, flat = fit(prior, theta[:, 0], x[..., 0])
    assert torch.equal(flat(theta, x[..., 0]), fit(prior, theta, x)[1](theta, x))
    assert torch.equal(inference.get_simulations()[1], x[..., 0])


def test_channels_first_is_warned_about_and_can_be_read(small):
    theta, x, expected = small
    with pytest.warns(UserWarning, match=r"2 steps \(axis 1\) of 400 channels.*channels_first"):
        SignatuRE(BOX).append_simulations(theta, torch.randn(40, 2, 400))
    inference, estimator = fit(BOX, theta, x.mT, channels_first=True)
    torch.testing.assert_close(estimator(theta, x.mT), expected(theta, x))
    potential = inference.build_posterior().potential(theta, x=x[0].T)
    torch.testing.assert_close(
        potential, log_ratio(expected, theta, x[0]) + BOX.log_prob(theta)
    )


def test_every_shape_of_an_observation_gives_the_same_potential(ou_inference, ou_data):
    posterior = ou_inference.build_posterior()
    theta = ou_data[0]
    series = OU.observation[0]
    expected = posterior.potential(theta, x=series[None])
    for form in (
        series,
        series[:, 0],
        series.T,
        series.double().numpy(),
        series.tolist(),
    ):
        assert torch.equal(posterior.potential(theta, x=form), expected)


@pytest.mark.parametrize(
    "x_o, message",
    [
        (torch.ones(1, 51, 2), r"2 channel\(s\), but the simulations have 1"),
        (torch.ones(51, 2), r"2 channel\(s\), but the simulations have 1"),
        (torch.full((1, 51, 1), torch.inf), "Inf"),
        (torch.ones(80), "Crop x_o"),
    ],
)
def test_a_misshapen_observation_is_refused(ou_inference, x_o, message):
    with pytest.raises(ValueError, match=message):
        ou_inference.build_posterior().sample((10,), x=x_o)


@BOTH
@pytest.mark.parametrize("seed", range(2))
def test_the_posterior_does_not_depend_on_units(trainer, seed):
    torch.manual_seed(seed)
    theta = BOX.sample((80,))
    x = torch.cat([noisy_level(theta), torch.ones(80, 12, 1)], 2)
    x[:, 0] = 1.0
    rescaled = x * torch.tensor([300, 1e-4, 7]) + torch.tensor([5e3, 1e-3, 0])
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        values = [
            fit(BOX, theta[:60], v[:60], trainer)[1](theta[60:], v[60:]) for v in (x, rescaled)
        ]
    torch.testing.assert_close(*values, atol=0.05, rtol=0)
    assert values[0].mean() > 2


def test_a_series_scores_the_same_in_any_batch(ou_inference):
    theta, x = simulate(OU, 40, seed=3)
    order = torch.randperm(40)[:7]
    # Each posterior holds its own copy, so no cache is shared.
    whole, part = (
        ou_inference.build_posterior().potential_fn.ratio_estimator for _ in range(2)
    )
    torch.testing.assert_close(
        whole(theta, x)[order], part(theta[order], x[order]), atol=0.01, rtol=0
    )


@BOTH
def test_exploding_runs_leave_the_others_informative(trainer):
    prior = interval(0.0, 13.0)
    theta = prior.sample((300,))
    x = torch.poisson(noisy_level(theta).exp())
    x[:4] = 10 ** torch.linspace(0, 30, 12)[:, None]
    _, estimator = fit(prior, theta[:150], x[:150], trainer)
    assert estimator(theta[:4], x[:4]).isfinite().all()
    assert gain_and_coverage(estimator, prior, theta[150:], x[150:])[0] > 1.9


@BOTH
def test_identical_series(trainer):
    theta, x = simulate(get_task("gse"), 60, seed=0)
    prior = get_task("gse").prior
    assert x.unique(dim=0, return_counts=True)[1].max() > 5
    assert fit(prior, theta, x, trainer)[1](theta, x).mean() > 0.5
    with pytest.warns(UserWarning, match="identical"):
        _, estimator = fit(prior, theta, x[:1].expand_as(x), trainer)
    assert torch.equal(log_ratio(estimator, theta, x[0]), torch.zeros(60))


def test_fewer_than_30_valid_runs_are_warned_about(recwarn):
    theta = BOX.sample((30,))
    x = theta[:, None] + torch.randn(30, 12, theta.shape[1])
    fit(BOX, theta, x)
    assert not [one for one in recwarn if "rough" in str(one.message)]
    x[0] = torch.nan
    with pytest.warns(UserWarning, match="Only 29 valid simulations.*rough"):
        fit(BOX, theta, x, exclude=True)


@pytest.mark.parametrize("bad", [torch.nan, torch.inf])
def test_invalid_x_is_refused_with_the_ways_on(small, bad):
    theta, x = small[0], small[1].clone()
    x[[3, 17], 5, 0] = bad
    ways = "allow_missing=True.*" * bool(np.isnan(bad)) + "exclude_invalid_x=True"
    with pytest.raises(ValueError, match=f"3, 17.*{ways}"):
        SignatuRE(BOX).append_simulations(theta, x)


@BOTH
def test_failed_runs_are_evidence(trainer):
    prior = BoxUniform(torch.zeros(2), torch.ones(2))
    theta = prior.sample((300,))
    x = noisy_level(5 * theta[:, 1:])  # Blind to the first parameter, until it fails.
    x[theta[:, 0] > 0.8] = torch.nan
    inference, _ = fit(prior, theta, x, trainer, exclude=True)
    first, second = draw(inference, noisy_level(torch.tensor([[2.5]])), 3000).T
    assert (first > 0.8).float().mean() < 0.02
    assert first.mean() == pytest.approx(0.4, abs=0.04)
    assert second.std() < 0.09


@pytest.mark.parametrize(
    "spoil, message",
    [
        (
            lambda t, x: (t.index_fill(0, torch.tensor(2), torch.nan), x),
            r"theta holds NaN.* 2\.",
        ),
        (lambda t, x: (t[:30], x), "30 rows but x has 40"),
        (lambda t, x: (t[:0], x[:0]), "no series"),
        (lambda t, x: (t, x[:, :1]), "one step"),
        (lambda t, x: (t, x[..., :1]), "earlier simulations have 2"),
        (lambda t, x: (t[:, :1], x), r"Expected \(N, 2\)"),
        (lambda t, x: (t, x[..., None]), r"shape \(N, T\) or \(N, T, d\)"),
        (lambda t, x: (t, [["a", "b"]] * 40), "real numbers"),
        (
            lambda t, x: (t, x[:, :1].expand(40, 10**7, 2)),
            r"steps; the limit.*\d+ min and",
        ),
        (lambda t, x: (t, x[..., :1].expand(40, 12, 600)), "channels; the limit"),
        (
            lambda t, x: (t[:1].expand(10**6, 2), x[:1].expand(10**6, 12, 2)),
            "simulations; the limit",
        ),
    ],
)
def test_a_refused_batch_loses_nothing(small, spoil, message):
    theta, x, _ = small
    inference = SignatuRE(BOX).append_simulations(theta, x)
    with pytest.raises((ValueError, TypeError), match=message):
        inference.append_simulations(*spoil(theta, x))
    assert torch.equal(inference.get_simulations()[1], x)


def test_too_few_simulations_are_refused_and_kept(small):
    theta, x, expected = small
    inference = SignatuRE(BOX, seed=0, show_progress_bars=False)
    for kind in (RuntimeError, ValueError):
        with pytest.raises(kind, match="append_simulations"):
            inference.train()
    with pytest.raises(ValueError, match="Got 3 valid simulations"):
        inference.append_simulations(theta[:3], x[:3]).train()
    estimator = inference.append_simulations(theta[3:], x[3:]).train()
    assert torch.equal(estimator(theta, x), expected(theta, x))


def test_theta_that_misses_the_prior_is_refused(small):
    with pytest.raises(ValueError, match="prior's support"):
        fit(BOX, small[0] + 100, small[1])


@BOTH
@pytest.mark.parametrize("shape", [(2, 1), (3, 2), (16, 7)])
def test_very_short_series_and_many_channels(trainer, shape):
    prior = interval(-3.0, 3.0)
    theta = prior.sample((160,))
    x = torch.randn(160, *shape)
    x[..., -1] += 3 * theta
    _, estimator = fit(prior, theta[:80], x[:80], trainer)
    assert estimator(theta[80:], x[80:]).mean() > 0.8
