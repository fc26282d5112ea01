"""Runs that leave out a large part of the prior get a warning, and no sound design does."""

import itertools

import numpy as np
import pytest
import torch
from helpers import fit, interval
from scipy import stats
from scipy.stats import qmc

from sbi_signature import SignatuRE, load
from sbi_signature.models.coverage import coverage_warning

pytestmark = pytest.mark.filterwarnings(
    "error:The runs do not", "ignore:The balance", "ignore:All .* are identical"
)


def said_of(theta):
    """Under a uniform prior on the unit cube."""
    theta, size = np.unique(theta, axis=0), theta.shape[1]
    names = [f"p{index}" for index in range(size)]
    return coverage_warning(theta, len(theta), np.random.rand(4000, size), names)


@pytest.mark.parametrize("size", [1, 2, 5, 50])
@pytest.mark.parametrize("count", [10, 16, 50, 400, 10_000])
def test_draws_and_sobol_designs_raise_no_alarm(size, count):
    assert not said_of(np.random.rand(count, size))
    assert not said_of(qmc.Sobol(size, seed=0).random(count))
    assert not said_of(qmc.Sobol(size, scramble=False).random(count))


@pytest.mark.parametrize("size, count", [(1, 10), (2, 4), (2, 100), (3, 3), (5, 4), (13, 2)])
def test_full_grids_raise_no_alarm(size, count):
    ends, inner = np.linspace(0, 1, count), np.linspace(0, 1, count + 2)[1:-1]
    for levels in ends, inner, stats.norm.cdf(6 * ends - 3):
        assert not said_of(np.array(list(itertools.product(levels, repeat=size))))


def one_at_a_time(u):
    return np.where(np.arange(len(u))[:, None] % u.shape[1] == np.arange(u.shape[1]), u, 0.5)


def with_last(column):
    return lambda u: np.column_stack([u[:, :-1], column(u[:, -1])])


@pytest.mark.parametrize(
    "design, words",
    [
        (with_last(lambda u: u / 2), "p3 above 0."),
        (with_last(lambda u: 0.5 + u / 2), "p3 below 0."),
        (with_last(lambda u: u / 2 + 0.5 * (u > 0.5)), "p3 between 0.2"),
        (with_last(lambda u: 0.15 + 0.7 * u), "p3 outside 0.1"),
        (one_at_a_time, "one at a time"),
        (lambda u: np.column_stack([u[:, :2], np.sort(u[:, 2:])]), "combinations of p2 and p3"),
    ],
)
def test_a_gap_is_named(design, words):
    assert words in said_of(design(np.random.rand(200, 4)))


@pytest.mark.parametrize("size", [2, 50])
def test_ten_runs_that_vary_one_parameter_at_a_time_are_enough(size):
    assert "do not cover" in said_of(one_at_a_time(np.random.rand(10, size)))


def test_small_gaps_in_many_parameters_add_up():
    assert "ends of other parameters" in said_of(0.08 + 0.84 * np.random.rand(500, 20))


def silence(theta):
    """Only theta matter here, and identical series need no fit."""
    return torch.zeros(len(theta), 10)


def test_the_warning_follows_the_prior_of_the_posterior_and_survives_saving(tmp_path):
    theta, x_o = 2 * torch.rand(60, 1), silence(torch.ones(1, 1))
    fit({"rate": stats.uniform(-2, 4)}, theta, silence(theta))[1].save(tmp_path / "fit")
    estimator = load(tmp_path / "fit")
    for use in lambda p: p.sample((10,), x_o), lambda p: p.log_prob(theta, x_o):
        posterior = SignatuRE(interval(-2.0, 2.0)).build_posterior(estimator)
        with pytest.warns(match=r"cover the prior: [45]\d% .* rate below 0"):
            use(posterior)
        use(posterior)  # It is said once.
    SignatuRE(interval(0.0, 2.0)).build_posterior(estimator).sample((10,), x_o)


@pytest.mark.parametrize("from_round, discard", [(0, False), (1, False), (1, True)])
def test_rounds_that_were_chosen_for_the_observation_get_no_warning(from_round, discard):
    prior, x_o = interval(0.0, 4.0), silence(torch.ones(1, 1))
    inference = SignatuRE(prior, seed=0, show_progress_bars=False)
    for theta, round_ in (prior.sample((40,)), 0), (0.8 + 0.4 * torch.rand(40, 1), from_round):
        inference.append_simulations(theta, silence(theta), from_round=round_)
    inference.train(discard_prior_samples=discard)
    assert len(inference.build_posterior().sample((10,), x_o)) == 10  # A warning is an error.
