"""The paper's recipe and its neural baselines."""

import numpy as np
import pytest
import torch
from helpers import (
    OU,
    QUICK_MCMC,
    STANDARD_NORMAL,
    conjugate_posterior,
    draw,
    fit,
    gain_and_coverage,
    log_ratio,
    noisy_level,
    simulate,
    thinned,
)
from scipy.spatial.distance import pdist
from sklearn.linear_model import LogisticRegression

import sbi_signature
from sbi_signature import K2RE, SignatuRE, bespoke_resnet, gru_resnet
from sbi_signature.models.paper.logistic import regress, regress_folds
from sbi_signature.tasks import get_task


@pytest.mark.parametrize("omega", [1e-3, 1.0, 100.0])
def test_the_fast_solver_finds_scikit_learns_optimum(omega):
    rng = np.random.default_rng(0)
    features = rng.normal(size=(600, 12)) * np.geomspace(10, 0.01, 12)
    labels = (features[:, [0, 3, 8]] @ [0.1, 1, 10] + rng.logistic(size=600) > 2).astype(int)

    def expected(rows):
        weights = (0.5 / np.where(labels, labels.mean(), 1 - labels.mean()))[rows]
        model = LogisticRegression(C=1 / omega, solver="newton-cholesky", tol=1e-10)
        return model.fit(features[rows], labels[rows], weights).decision_function(features)

    training = np.arange(600)[:, None] % 3 != np.arange(3)
    fitted = regress_folds(features, labels, training, omega)
    for fold, rows in enumerate(training.T):
        np.testing.assert_allclose(
            features @ fitted[:-1, fold] + fitted[-1, fold], expected(rows), atol=0.08
        )
    coefficients, intercept = regress(features, labels, omega)
    np.testing.assert_allclose(
        features @ coefficients + intercept, expected(slice(None)), atol=0.08
    )


@pytest.mark.parametrize("trainer", [SignatuRE.paper, K2RE.paper])
def test_the_recipe_approximates_a_conjugate_posterior(trainer):
    theta, x_o = STANDARD_NORMAL.sample((300,)), noisy_level(torch.tensor([[0.7]]))
    options = {"x_o": x_o, "num_negatives": 3, "num_components": 120, "num_trials": 40}
    inference, estimator = fit(STANDARD_NORMAL, theta, noisy_level(theta), trainer, **options)
    samples, (mean, sd) = draw(inference, x_o), conjugate_posterior(x_o)
    assert samples.median() == pytest.approx(mean, abs=1.5 * sd)
    assert samples.std() < 0.75
    # A classifier normalises its ratio on average over the series, and not for each of them.
    draws, series = STANDARD_NORMAL.sample((300,)), noisy_level(STANDARD_NORMAL.sample((40,)))
    means = [log_ratio(estimator, draws, one).exp().mean() for one in series]
    assert 0.5 < np.median(means) < 2


def test_the_bandwidth_comes_from_the_scaled_observation(ou_data):
    theta, x = (part[:30] for part in ou_data)
    state = np.random.get_state()[1].copy()
    first, second = (
        fit(OU.prior, theta, x, SignatuRE.paper, x_o=OU.observation, num_trials=3)[1]
        for _ in range(2)
    )
    points = np.c_[OU.observation[0] / (x.max() - x.min()), np.linspace(0, 1, 51)]
    assert first.model.kernel.bandwidth == pytest.approx(np.median(pdist(points)), rel=1e-5)
    assert torch.equal(first(theta, x), second(theta, x))
    assert (np.random.get_state()[1] == state).all()


@pytest.mark.parametrize("trainer", [SignatuRE.paper, K2RE.paper])
def test_the_recipe_takes_uneven_series_without_an_observation(trainer, ou_data):
    options = {
        "time_channel": 0,
        "allow_missing": True,
        "num_trials": 30,
        "num_components": 80,
    }
    _, estimator = fit(OU.prior, ou_data[0], thinned(ou_data[1]), trainer, **options)
    theta, x = simulate(OU, 100, seed=12)
    assert gain_and_coverage(estimator, OU.prior, theta, thinned(x))[0] > 0.7


def test_the_recipe_refuses_bad_options_and_hopeless_sizes():
    with pytest.raises(ValueError, match="num_negatives"):
        SignatuRE.paper(OU.prior, num_negatives=0)
    with pytest.raises(ValueError, match="min and .* GB.*default fit"):
        fit(OU.prior, OU.prior.sample((100,)), torch.randn(100, 50_000), SignatuRE.paper)


def test_gru_resnet_has_the_papers_size_and_leaves_no_logs(ou_data, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    theta, x = ou_data[0], ou_data[1][..., 0]
    with pytest.warns(UserWarning, match="(?i)epochs"):
        first, second = (
            gru_resnet(OU.prior, seed=1).append_simulations(theta, x).train(max_num_epochs=1)
            for _ in range(2)
        )
    assert sum(p.numel() for p in first.embedding_net_x.parameters()) == 9795
    assert torch.equal(first(theta, x), second(theta, x))
    assert not list(tmp_path.iterdir())


def test_bespoke_resnet_learns_and_its_mcmc_survives_gamma_priors():
    task = get_task("gse")
    inference, estimator = fit(
        task.prior, *simulate(task, 300, 0), bespoke_resnet, summaries=task.summaries
    )
    assert gain_and_coverage(estimator, task.prior, *simulate(task, 60, 1))[0] > 0.3
    posterior = inference.build_posterior(posterior_parameters=QUICK_MCMC)
    samples = posterior.sample((20,), x=task.observation, show_progress_bars=False)
    assert task.prior.log_prob(samples).isfinite().all()


def test_an_unknown_method_lists_the_table():
    assert sbi_signature.get_method("k2") is K2RE
    with pytest.raises(
        ValueError,
        match="signature, k2, signature_paper, k2_paper, gru_resnet, bespoke_resnet",
    ):
        sbi_signature.get_method("npe")
