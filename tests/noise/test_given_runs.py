"""The size of the noise on a stochastic simulator, from runs near the posterior."""

import numpy as np
import pytest
import torch
from scipy import stats
from torch import distributions as D

from sbi_signature.data.batch import SeriesBatch
from sbi_signature.models.channel_noise import by_channel
from sbi_signature.noise import Custom, Normal
from sbi_signature.noise.building import build_noise
from sbi_signature.noise.stating import Measured
from sbi_signature.study.fits.unknowns import given_runs

STEPS, SIZE = np.arange(100.0), stats.uniform(0.1, 2.9)
FORMS = {"built-in": Normal(SIZE), "custom": Custom(lambda y, sd: D.Normal(y, sd), sd=SIZE)}
OWN = 0.8 ** np.abs(STEPS[:, None] - STEPS)  # The covariance of the simulator's own noise.


def draws_of_size(form, size, rng):
    theta = rng.normal(0, 0.1, (30, 1))
    runs = theta + rng.multivariate_normal(0 * STEPS, OWN, 30)
    x = rng.multivariate_normal(0 * STEPS, OWN + size**2 * np.eye(100))[None, :, None]
    noise = build_noise(form, Measured.of_runs(x, STEPS, [], False))
    x_o, series = (
        SeriesBatch(one, np.tile(STEPS, (len(one), 1))) for one in (x, runs[..., None])
    )
    drawn = given_runs(noise, x_o, theta, series, torch.zeros(100, 1), rng)
    return by_channel(noise, *drawn, STEPS, rng)[0].sizes["sd"]


@pytest.mark.parametrize("form", FORMS)
def test_it_errs_by_about_its_own_width_which_is_far_under_the_priors(form):
    rng = np.random.default_rng(0)
    sizes = SIZE.ppf((np.arange(10) + 0.5) / 10)
    draws = np.array([draws_of_size(FORMS[form], size, rng) for size in sizes])
    errors, sd = draws.mean(1) - sizes, draws.std(1)
    assert np.square(errors / sd).mean() < 2**2
    assert abs(errors.mean()) < 0.2 and sd.mean() < SIZE.std() / 3
