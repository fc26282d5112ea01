"""The kriging model's hand-written derivatives and shortcuts, against brute force."""

import numpy as np
import pytest
import torch
from scipy import optimize

from sbi_signature.models.curve.kriging import SHARED, Kriging, _Evidence

Z = np.random.default_rng(0).normal(size=(30, 3))
Y = np.sin(Z @ np.random.default_rng(1).normal(size=(3, 8)))
DISTANCES = np.square(Y - Y[0]).sum(1)
NEW = np.random.default_rng(2).normal(size=(4, 3))


@pytest.fixture(scope="module")
def kriging():
    return Kriging.fit(Z, Y, DISTANCES, len(Z))


def test_the_gradient_of_the_marginal_likelihood():
    evidence = _Evidence(Z, Y, 1 + DISTANCES, np.log(DISTANCES / DISTANCES.max() + 1e-6))
    point = 0.3 * np.random.default_rng(3).normal(size=len(SHARED.T) + 3 + 9)
    numeric = optimize.approx_fprime(point, lambda at: evidence(at)[0], 1e-6)
    np.testing.assert_allclose(evidence(point)[1], numeric, atol=1e-4)


def test_the_slopes_of_the_mean_and_the_variance(kriging):
    analytic = kriging.with_slopes(NEW)[2:]
    for p, step in enumerate(1e-5 * np.eye(3)):
        pairs = zip(analytic, kriging(NEW + step), kriging(NEW - step), strict=True)
        for slopes, above, below in pairs:
            np.testing.assert_allclose(slopes[:, p], (above - below) / 2e-5, atol=1e-5)


def test_left_out_errors_are_those_of_a_fit_without_the_run(kriging):
    predicted = kriging.among(np.arange(len(Z)) != 7)(Z[[7]])[0][0]
    np.testing.assert_allclose(kriging.left_out[0][7], kriging.scores[7] - predicted, atol=1e-8)


def test_the_saved_emulator_gives_the_same_outputs(kriging):
    outputs = kriging.fitted(10).emulator(torch.from_numpy(NEW))[0]
    expected = kriging(NEW)[0] @ kriging.axes + kriging.offset
    np.testing.assert_allclose(outputs, expected, atol=1e-9)
