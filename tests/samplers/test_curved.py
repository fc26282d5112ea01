"""The proposal for thin ridges, and the solver that follows them."""

import numpy as np
import pytest
import torch
from sbi.utils import BoxUniform
from scipy import stats

from sbi_signature.samplers.bridge import bridge
from sbi_signature.samplers.curved import CurvedMixture
from sbi_signature.samplers.least_squares import minimise_squares

THICKNESS = 1e-3


def banana(count, rng):
    along = rng.normal(0, 0.3, count)
    return np.c_[along, rng.normal(along**2 / 2, THICKNESS)]


def log_banana(points):
    along, across = points.T
    return stats.norm.logpdf(along, 0, 0.3) + stats.norm.logpdf(across, along**2 / 2, THICKNESS)


def test_a_proposal_is_normalised_and_efficient_on_a_thin_bent_ridge():
    mixture = CurvedMixture.fit(banana(500, np.random.default_rng(0)), 500)
    points = mixture.sample(5000)
    weights = np.exp(log_banana(points) - mixture.log_prob(points))
    assert weights.mean() == pytest.approx(1, abs=0.05)
    assert weights.sum() ** 2 / np.square(weights).sum() > 2000


def test_the_bridge_samplers_error_is_that_of_its_repeats():
    prior, rng = BoxUniform(-3 * torch.ones(2), 3 * torch.ones(2)), np.random.default_rng(0)

    def potential(theta):
        return torch.from_numpy(log_banana(theta.double().numpy()))

    values, errors = np.transpose(
        [
            bridge(potential, prior, torch.tensor(banana(400, rng)).float(), 400)
            for _ in range(15)
        ]
    )
    assert 0.5 < np.sqrt(np.square(values / errors).mean()) < 2


def test_least_squares_follows_rosenbrocks_valley():
    def residuals(v, rows):
        return np.c_[100 * (v[:, 1] - v[:, 0] ** 2), 10 * (1 - v[:, 0])]

    def with_slopes(v, rows):
        slopes = [[[-200 * first, -10], [100, 0]] for first in v[:, 0]]
        return residuals(v, rows), np.array(slopes)

    found = minimise_squares(residuals, with_slopes, np.array([[-1.2, 1], [2, -2]]), 25)
    np.testing.assert_allclose(found, 1, atol=0.01)
