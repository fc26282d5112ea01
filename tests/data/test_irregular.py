"""Ragged, gappy and unevenly sampled series."""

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
    thinned,
)
from sbi.utils import BoxUniform

from sbi_signature import K2RE, SignatuRE

BOX = interval(-2.0, 2.0)
BOTH = pytest.mark.parametrize("trainer", [SignatuRE, K2RE])


def padded(series, extra):
    return torch.cat([series, torch.full((extra, series.shape[1]), torch.nan)])


@BOTH
def test_unequal_lengths_in_one_call_or_two(trainer):
    theta = BOX.sample((60,))
    short, long = noisy_level(theta[:30], 66), noisy_level(theta[30:], 94)
    inference, at_once = fit(BOX, theta, [*short, *long], trainer)
    twice = trainer(BOX, seed=0, show_progress_bars=False).append_simulations(theta[:30], short)
    in_two = twice.append_simulations(theta[30:], long).train()
    x_o = noisy_level(torch.tensor([[0.5]]), 80)[0]
    expected = log_ratio(at_once, theta, x_o)
    assert torch.equal(log_ratio(in_two, theta, x_o), expected)
    for extra in (1, 44, 200):
        assert torch.equal(log_ratio(at_once, theta, padded(x_o, extra)), expected)
    assert draw(inference, padded(x_o, 44)).mean() == pytest.approx(x_o.mean(), abs=0.25)


def test_a_step_spans_the_same_time_in_every_series():
    prior = interval(0.2, 1.0)

    def waves(theta, steps):
        return (theta * torch.arange(steps)).sin() + 0.2 * torch.randn(len(theta), steps)

    theta = prior.sample((100,))
    inference, _ = fit(prior, theta, [*waves(theta[:50], 30), *waves(theta[50:], 60)])
    samples = draw(inference, waves(torch.tensor([[0.6]]), 45))
    assert samples.mean() == pytest.approx(0.6, abs=0.03)


def test_thinned_ou_stays_sharp_and_calibrated(ou_data):
    inference, estimator = fit(
        OU.prior, ou_data[0], thinned(ou_data[1]), time_channel=0, allow_missing=True
    )
    theta, x = simulate(OU, 300, seed=12)
    gain, coverage = gain_and_coverage(estimator, OU.prior, theta, thinned(x))
    assert gain > 2
    assert 0.845 < coverage < 0.97  # The share of 300 pairs has a standard error of 0.017.
    x_o = thinned(OU.observation)[0]
    unpadded = x_o[x_o[:, 0].isfinite()]
    assert torch.equal(log_ratio(estimator, theta, x_o), log_ratio(estimator, theta, unpadded))
    assert (draw(inference, x_o).mean(0) - OU.true_theta).abs().max() < 0.25
    with pytest.raises(ValueError, match="unit of time"):
        draw(inference, x_o * torch.tensor([60, 1]))


def test_stamps_are_used_as_time():
    """Every series holds the same values: only the stamps reveal the speed."""
    prior = interval(1.0, 3.0)
    theta = prior.sample((120,))
    values = torch.linspace(0, 1, 15).square().expand(120, 15)
    x = torch.stack([values * theta * (1 + 0.02 * torch.randn(120, 1)), values], 2)
    _, estimator = fit(prior, theta[:80], x[:80], time_channel=0)
    assert estimator(theta[80:], x[80:]).mean() > 1.5


@pytest.mark.parametrize(
    "stamps, message",
    [
        ([0, 2, 1], "run backwards in series 7"),
        ([0, torch.nan, 2], "missing"),
        ([2**30, 2**30, 2**30 + 128], "lost their spacing in float32"),
    ],
)
def test_bad_stamps_are_refused(stamps, message):
    x = torch.arange(3.0).double()[:, None].repeat(20, 1, 2)
    x[7, :, 0] = torch.tensor(stamps, dtype=torch.float64)
    with pytest.raises(ValueError, match=message):
        SignatuRE(BOX, time_channel=0, allow_missing=True).append_simulations(
            BOX.sample((20,)), x
        )


@BOTH
def test_gaps_in_single_channels_are_not_observed(trainer):
    prior = BoxUniform(torch.full((2,), 8.0), torch.full((2,), 14.0))
    theta = prior.sample((250,))
    x = noisy_level(theta, 30)
    x[..., 0][torch.rand(250, 30) < 0.4] = torch.nan
    inference, estimator = fit(prior, theta[:150], x[:150], trainer, allow_missing=True)
    assert estimator(theta[150:], x[150:]).mean() > 3  # The limit is about 4.
    torch.testing.assert_close(
        draw(inference, x[-1]).mean(0), x[-1].nanmean(0), atol=0.4, rtol=0
    )
    with pytest.raises(ValueError, match="gaps .* channel 1.*observed_like"):
        draw(inference, x[-1].flip(1))


@BOTH
def test_a_random_gap_at_the_end_is_no_early_end(trainer):
    theta = BOX.sample((150,))
    x, x_o = noisy_level(theta, 40), noisy_level(torch.zeros(1, 1), 40)[0]
    x[torch.rand(x.shape) < 0.2] = torch.nan
    x[:, -2] = noisy_level(theta, 1)[:, 0]  # So that no simulation lacks its last two steps.
    inference, _ = fit(BOX, theta, x, trainer, allow_missing=True)
    x_o[1::6], x_o[-3:] = torch.nan, torch.nan
    samples = draw(inference, x_o)
    seen = x_o[x_o.isfinite()]
    assert samples.mean().item() == pytest.approx(seen.mean().item(), abs=0.2)
    assert samples.std().item() == pytest.approx(len(seen) ** -0.5, rel=0.35)
    with pytest.raises(ValueError, match="30 steps.*observed_like"):
        draw(inference, x_o[:30])


@BOTH
@pytest.mark.parametrize("kind", ["short", "gaps"])
def test_observed_like_matches_the_simulations_to_the_observation(trainer, kind):
    theta = BOX.sample((150,))
    x, x_o = noisy_level(theta, 40), noisy_level(torch.zeros(1, 1), 40)[0]
    inference, _ = fit(BOX, theta, x, trainer)
    x_o = x_o[:10] if kind == "short" else x_o.index_fill(0, torch.arange(5, 35), torch.nan)
    with pytest.raises(ValueError, match=r"train\(observed_like=x_o\)"):
        draw(inference, x_o)
    inference.train(observed_like=x_o)
    samples = draw(inference, x_o)
    assert samples.mean() == pytest.approx(x_o.nanmean(), abs=0.25)
    assert samples.std() == pytest.approx(10**-0.5, rel=0.35)
    assert torch.equal(inference.get_simulations()[1], x)


def test_observed_like_reads_simulations_at_the_observed_stamps(ou_data):
    theta, x = ou_data[0][:100], ou_data[1][:100]
    dense = torch.cat([0.2 * torch.arange(51.0).expand(100, 51)[..., None], x], 2)
    steps = [0, 1, 3, 8, 9, 20, 31]
    inference = SignatuRE(OU.prior, seed=0, time_channel=0, show_progress_bars=False)
    matched = inference.append_simulations(theta, dense).train(observed_like=dense[0, steps])
    direct = fit(OU.prior, theta, dense[:, steps], time_channel=0)[1]
    assert torch.equal(matched(theta, dense[:, steps]), direct(theta, dense[:, steps]))
