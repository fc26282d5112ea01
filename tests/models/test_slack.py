"""The error of a regression's coefficients, against the normal model that it stands for."""

import numpy as np
import pytest
import torch

from sbi_signature.models.autoregressive.slack import SHARE, fit_slack, loosened


def regressions(count, steps, slack, sd=0.5):
    """Columns (X, y), whose coefficients scatter around (1, 1, 1)."""
    rng = np.random.default_rng(0)
    inputs = rng.normal(size=(count, steps, 3))
    coefficients = 1 + np.sqrt(slack) * rng.standard_t(4, (count, 1, 3))
    outputs = (inputs * coefficients).sum(2) + rng.normal(0, sd, (count, steps))
    columns = np.dstack([inputs, outputs])
    grams = torch.tensor(columns.transpose(0, 2, 1) @ columns)
    return columns, grams, torch.full((count,), float(steps), dtype=torch.float64)


def test_the_loosened_error_is_that_under_the_marginal_covariance():
    slack, coefficients = np.array([0.3, 0.01, 0.0]), np.array([0.7, 1.2, 1.0])
    (columns,), grams, counts = regressions(1, 40, slack)
    inputs, outputs = columns[:, :3], columns[:, 3]
    variance = np.linalg.lstsq(inputs, outputs)[1][0] / (40 - 3)
    covariance = np.eye(40) + inputs * slack @ inputs.T / variance
    errors, weights = outputs - inputs @ coefficients, np.r_[coefficients, -1]
    gram = loosened(grams, counts, torch.tensor(slack))[0].numpy()
    assert weights @ gram @ weights == pytest.approx(
        errors @ np.linalg.solve(covariance, errors)
    )


def test_slack_goes_only_to_the_coefficient_that_is_foretold_badly():
    _, grams, counts = regressions(600, 100, np.array([0.1, 0.0, 0.0]))
    slack = fit_slack(grams, counts, torch.ones(600, 3, dtype=torch.float64)) / SHARE
    assert slack[0] == pytest.approx(0.1, rel=0.4)
    # A series alone leaves each coefficient a variance of 0.0025.
    assert slack[1:].max() < 0.001


def test_a_series_shorter_than_its_regression_still_has_an_error():
    _, grams, counts = regressions(50, 2, np.zeros(3))
    weights = torch.tensor([1.0, 1, 1, -1], dtype=torch.float64)
    loose = loosened(grams, counts, torch.full((3,), 0.01, dtype=torch.float64))
    assert 0.9 < (weights @ loose @ weights / (weights @ grams @ weights)).median() < 1
