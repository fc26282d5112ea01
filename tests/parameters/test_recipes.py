"""The recipes of docs/priors.md, as they stand there, against exact posteriors."""

import re
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import special, stats

PAGE = Path(__file__).parents[2] / "docs" / "priors.md"


@pytest.fixture(scope="module")
def page():
    names = {}
    for block in re.findall(r"```python\n(.*?)```", PAGE.read_text(), re.S):
        exec(block, names)
    return SimpleNamespace(**names)


def assert_matches(draws, mean, square, shift, factor):
    sd = np.sqrt(square - mean**2)
    assert (np.abs(draws.numpy().mean(0) - mean) < shift * sd).all()
    assert (np.abs(np.log(draws.numpy().std(0) / sd)) < np.log(factor)).all()


def grid(*ranges):
    axes = np.meshgrid(*(np.linspace(*one, 100) for one in ranges))
    return np.stack(axes, -1).reshape(-1, len(ranges))


def test_six_subjects(page):
    """Given the mean and the spread, each subject's log rate is one integral of its own."""
    logs, shared = np.linspace(-3.5, 1, 900), grid((-2.5, 0.5), (0.01, 2))
    curves = 10 * np.exp(-page.hours[:, None, None] * np.exp(logs))
    likelihoods = special.softmax(
        stats.norm.logpdf(page.levels[..., None], curves, 0.3).sum(0), 1
    )
    z = (logs - shared[:, :1]) / shared[:, 1:]
    density = stats.norm.pdf(z) / shared[:, 1:]
    evidence = density @ likelihoods.T + 1e-300
    prior = page.population["mean"].logpdf(shared[:, 0])
    prior += page.population["spread"].logpdf(shared[:, 1])
    weights = special.softmax(prior + np.log(evidence).sum(1))
    moments = (
        weights @ np.c_[shared**k, density * z**k @ likelihoods.T / evidence] for k in (1, 2)
    )
    assert_matches(page.pooled.samples, *moments, 0.5, 1.5)


def test_two_calibrations_in_turn_give_the_posterior_of_both_series(page):
    theta = grid((4.3, 5.7), (0.45, 0.75))
    curves = page.decay({"dose": theta[:, :1], "rate": theta[:, 1:]})
    terms = stats.norm.logpdf(page.old, curves, 0.2) + stats.norm.logpdf(page.new, curves, 0.2)
    weights = special.softmax(terms.sum(1))
    assert_matches(page.second.samples, weights @ theta, weights @ theta**2, 0.2, 1.15)


def test_with_the_rate_fixed_the_dose_is_a_linear_regression(page):
    shape = np.exp(-0.61 * page.time)
    mean = np.array([shape @ page.old / (shape @ shape), 0.61])
    variance = np.array([0.2**2 / (shape @ shape), 1e-4**2])
    assert_matches(page.given_rate.double(), mean, variance + mean**2, 0.2, 1.15)
