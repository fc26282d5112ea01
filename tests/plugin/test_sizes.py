"""No number of runs ends in a bare error."""

import numpy as np
import pytest
import torch
from helpers import STANDARD_NORMAL, draw, fit, interval

from sbi_signature.models.ratio import bank
from sbi_signature.models.ratio.regression import Variances, regress

pytestmark = pytest.mark.filterwarnings("ignore:Only .* valid simulations")
TIMES = torch.linspace(0, 1, 6)


def line(theta):
    return theta * TIMES


def blurred(theta):
    return theta + 0.3 * torch.randn(len(theta), 2)


@pytest.mark.parametrize("count", [10, 11, 20, 25, 30])
def test_a_deterministic_fit_trains_and_diagnoses_at_small_sizes(count):
    theta, x_o = torch.linspace(-1, 1, count)[torch.randperm(count), None], line(0.3)
    inference, _ = fit(interval(-1.0, 1.0), theta, line(theta), x_o=x_o, noise=0.1)
    draws, sd = draw(inference, x_o, 500), 0.1 / TIMES.norm()
    assert abs(draws.mean() - 0.3) < 0.5 * sd and 0.7 < draws.std() / sd < 1.5
    if count >= 20:
        assert inference.diagnose().information_gain > 1


@pytest.mark.parametrize("count", [10, 13, 20])
def test_a_stochastic_fit_trains_and_diagnoses_at_small_sizes(count):
    theta = STANDARD_NORMAL.sample((count,))
    inference, _ = fit(STANDARD_NORMAL, theta, blurred(theta))
    assert draw(inference, torch.tensor([0.3, 0.7]), 500).std() < 1
    if count >= 20:
        assert np.isfinite(inference.diagnose().information_gain)
    else:
        with pytest.raises(ValueError, match="at least 20 valid"):
            inference.diagnose()


def test_a_kernel_of_low_rank_is_solved_on_its_landmarks():
    """A few features among 1,000 landmarks, as short vectors and exact curves give."""
    features = np.random.default_rng(0).normal(size=(1200, 2))
    table = (100 * features @ features[:1000].T).astype(np.float32)
    inputs = bank.Inputs([table], np.empty((1200, 0)))
    fitted = regress(inputs, features[:, 0], Variances.even(inputs, 0.1), num_steps=0)
    assert np.abs(fitted.held_out - features[:, 0]).max() < 0.01
