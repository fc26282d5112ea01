"""Trials and single numbers give the posteriors that their closed forms do."""

import numpy as np
import pytest
import torch
from helpers import STANDARD_NORMAL, draw, fit
from scipy import stats

from sbi_signature import calibrate
from sbi_signature.noise import Normal

SHAPE = np.linspace(1, 2, 20)
SIZES = np.repeat([[0.02], [0.4]], len(SHAPE), 1)
TRIALS = np.random.default_rng(0).normal(1.5 * SHAPE, SIZES)


@pytest.mark.parametrize("has_bars", [True, False])
def test_trials_have_their_own_error_bars_or_share_one_unknown_size(has_bars):
    result = calibrate(
        lambda theta: theta["level"] * SHAPE,
        {"level": stats.uniform(1, 1)},
        TRIALS[..., None],
        30,
        noise=SIZES[..., None] if has_bars else Normal(),
        seed=0,
        show_progress_bars=False,
    )
    pooled = np.sqrt(np.mean((TRIALS - 1.5 * SHAPE) ** 2))
    weights = (SIZES if has_bars else np.full_like(SIZES, pooled)) ** -2
    precision = (weights * SHAPE**2).sum()
    scores = (result.samples - (weights * SHAPE * TRIALS).sum() / precision) * precision**0.5
    assert abs(scores.mean()) < 0.3 and 0.8 < scores.std() < 1.25


def test_one_number_for_each_run_gives_the_conjugate_posterior():
    theta = STANDARD_NORMAL.sample((200,))
    inference, _ = fit(STANDARD_NORMAL, theta, theta + 0.3 * torch.randn(200, 1))
    scores = (draw(inference, torch.ones(1)) - 1 / 1.09) / (0.09 / 1.09) ** 0.5
    width = float(scores.quantile(0.95) - scores.quantile(0.05)) / 3.29  # Its tails are heavy.
    assert abs(scores.mean()) < 0.5 and 0.7 < width < 1.4
