"""Joint and vector entries of a dict prior keep their names everywhere."""

import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats
from torch import distributions as D

import sbi_signature
from sbi_signature import SignatuRE, calibrate
from sbi_signature.parameters.priors import prepare_prior

TIME = np.linspace(-1, 1, 12)
DESIGN = np.c_[np.ones(12), TIME, np.sin(4 * TIME), np.cos(4 * TIME)]
COVARIANCE = np.array([[1, 0.9, 0, 0], [0.9, 1, 0, 0], [0, 0, 1, 0], [0, 0, 0, 1]])
PRIOR = {
    ("level", "slope"): stats.multivariate_normal([0, 0], COVARIANCE[:2, :2]),
    "waves": D.Normal(torch.zeros(2), torch.ones(2)),
}
NAMES = ("level", "slope", "waves[0]", "waves[1]")
X_O = np.random.default_rng(0).normal(DESIGN @ [1, 0.5, -1, 0.3], 1)
QUIET = {"noise": 1, "batch_size": 20, "seed": 0, "show_progress_bars": False}


def linear(theta):
    assert type(theta["level"]) is float and theta["waves"].shape == (2,)
    return DESIGN @ np.r_[theta["level"], theta["slope"], theta["waves"]]


def assert_exact(samples):
    covariance = np.linalg.inv(DESIGN.T @ DESIGN + np.linalg.inv(COVARIANCE))
    mean, sd = covariance @ DESIGN.T @ X_O, np.diag(covariance) ** 0.5
    assert (np.abs(samples.numpy().mean(0) - mean) < 0.2 * sd).all()
    np.testing.assert_allclose(samples.std(0), sd, rtol=0.15)


def test_a_calibration_its_file_and_its_folder_go_by_name(tmp_path):
    result = calibrate(linear, PRIOR, X_O, 60, runs=tmp_path / "runs", **QUIET)
    assert tuple(result.summary().parameters) == NAMES
    assert tuple(result.to_arviz().posterior.data_vars) == NAMES
    assert_exact(result.samples)

    swapped, order = dict(reversed(PRIOR.items())), [2, 3, 0, 1]
    result.posterior.potential_fn.ratio_estimator.save(tmp_path / "fit")
    posterior = SignatuRE(swapped).build_posterior(sbi_signature.load(tmp_path / "fit"))
    assert_exact(posterior.sample((2000,), x=X_O)[:, order])
    stored = SignatuRE(swapped, runs=tmp_path / "runs").get_simulations()[0]
    torch.testing.assert_close(stored[:, order], result.inference.get_simulations()[0])


def test_theta_may_hold_a_vector_under_its_name():
    theta = np.random.default_rng(0).normal(size=(5, 4)).astype(np.float32)
    columns = {"waves": theta[:, 2:], "slope": theta[:, 1], "level": theta[:, 0]}
    rows = [{name: values[row] for name, values in columns.items()} for row in range(5)]
    for given in (columns, rows, pd.DataFrame(theta, columns=NAMES).iloc[:, ::-1]):
        inference = SignatuRE(PRIOR).append_simulations(given, theta @ DESIGN.T)
        np.testing.assert_array_equal(inference.get_simulations()[0], theta)


@pytest.mark.parametrize(
    "vector",
    [stats.uniform([0, 2], 1), [stats.uniform(0, 1), D.Uniform(2.0, 3.0)]],
    ids=["scipy", "list"],
)
def test_other_ways_to_write_a_vector(vector):
    inference = SignatuRE({"w": vector, "c": stats.uniform(4, 1)})
    assert inference.parameter_names == ("w[0]", "w[1]", "c")
    assert (inference.propose(50).floor() == torch.tensor([0, 2, 4])).all()


DRAWS = np.random.default_rng(0).normal(size=(2000, 2))


def test_a_kernel_density_estimate_keeps_its_density_and_its_moments():
    kde = stats.gaussian_kde((DRAWS[:200] * [1, 5] + [3, 0]).T)
    prior = pickle.loads(pickle.dumps(prepare_prior({("a", "b"): kde})))
    theta = prior.sample((4000,))
    np.testing.assert_allclose(prior.log_prob(theta[:9]), kde.logpdf(theta[:9].T), rtol=1e-5)
    np.testing.assert_allclose(theta.mean(0), kde.dataset.mean(1), atol=0.4)
    np.testing.assert_allclose(
        theta.var(0), kde.dataset.var(1) + kde.covariance.diagonal(), 0.1
    )


@pytest.mark.parametrize(
    "prior, message",
    [
        ({("a", "b", "c"): PRIOR["level", "slope"]}, "3 names.*2 dimension"),
        ({**PRIOR, "slope": stats.norm()}, "'slope' more than once"),
        ({**PRIOR, "waves[1]": stats.norm()}, r"'waves\[1\]' more than once"),
        ({"a": DRAWS[:, 0], "b": DRAWS[:, 1]}, "'a' holds 2000.*draws.*multivariate_normal"),
        ({("a", "b"): DRAWS.tolist()}, "draws"),
        (torch.from_numpy(DRAWS), "draws"),
        (pd.DataFrame(DRAWS, columns=["a", "b"]), "draws"),
        (
            {"a": stats.norm(), "b": lambda a: stats.norm(a)},
            "'b' is <function.*shift and scale",
        ),
        ({"a": D.Normal}, "'a' is <class"),
        ({"m": D.Normal(torch.zeros(2, 3), 1)}, r"matrices of shape \(2, 3\)"),
        ({"m": stats.invwishart(5, np.eye(2))}, r"matrices of shape \(2, 2\)"),
        (
            {"v": stats.multivariate_normal(cov=np.ones((2, 2)), allow_singular=True)},
            "singular",
        ),
        ({("b", "a"): {"a": stats.norm(), "b": stats.norm()}}, "names of its own"),
    ],
)
def test_what_cannot_be_a_prior_gets_a_short_refusal(prior, message):
    with pytest.raises(ValueError, match=message) as caught:
        SignatuRE(prior)
    assert len(str(caught.value)) < 400
