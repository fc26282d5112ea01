"""Our trainers and estimators on sbi's own paths."""

import copy
import os
import pickle
import random
import subprocess
import sys
from unittest.mock import Mock

import numpy as np
import pytest
import sbi.inference as sbi
import torch
from helpers import OU, QUICK_MCMC, draw, fit, gain_and_coverage, log_ratio, simulate
from sbi.analysis import pairplot, plot_summary
from sbi.diagnostics import run_sbc, run_tarp
from sbi.inference.posteriors import EnsemblePosterior, MCMCPosteriorParameters
from sbi.neural_nets import MAFConfig
from sbi.neural_nets.ratio_estimators import RatioEstimator

import sbi_signature
from sbi_signature import (
    K2ClassifierConfig,
    SignatuRE,
    SignatureClassifierConfig,
    SignatureEmbedding,
)
from sbi_signature.models.pool.stack import StackedModel
from sbi_signature.models.ratio.model import DefaultModel
from sbi_signature.plugin.trainers.tracking import SilentTracker

QUIET = {"tracker": SilentTracker(), "show_progress_bars": False}


def count_encodings(monkeypatch, kind=StackedModel):
    sizes, encode = [], kind.encode
    monkeypatch.setattr(
        kind, "encode", lambda model, s: sizes.append(len(s)) or encode(model, s)
    )
    return sizes


@pytest.fixture(scope="module")
def expected(ou_estimator):
    """The fitted posterior's mean and sd, by quadrature."""
    grid = torch.cartesian_prod(torch.linspace(0, 1, 200), torch.linspace(-2, 2, 400))
    weights = log_ratio(ou_estimator, grid, OU.observation[0]).softmax(0)
    return weights @ grid, (weights @ (grid - weights @ grid) ** 2).sqrt()


@pytest.mark.parametrize(
    "sampler, kind",
    [
        ("mcmc", sbi.MCMCPosterior),
        ("rejection", sbi.RejectionPosterior),
        ("importance", sbi.ImportanceSamplingPosterior),
        ("vi", sbi.VIPosterior),
    ],
)
def test_every_sampler_finds_the_same_posterior(ou_inference, expected, sampler, kind):
    posterior = ou_inference.build_posterior(sample_with=sampler).set_default_x(OU.observation)
    assert isinstance(posterior, kind)
    if sampler == "vi":
        posterior.set_q("gaussian")
        posterior.train(
            max_num_iters=400,
            learning_rate=0.05,
            show_progress_bar=False,
            quality_control=False,
        )
    samples, (mean, sd) = posterior.sample((2000,), show_progress_bars=False), expected
    assert ((samples.mean(0) - mean).abs() < 0.4 * sd).all()
    torch.testing.assert_close(
        samples.std(0), sd, atol=0, rtol=0.35 if sampler == "vi" else 0.2
    )


def test_map_finds_the_mode(ou_inference, expected):
    best = ou_inference.build_posterior().set_default_x(OU.observation).map(num_iter=100)
    assert ((best.flatten() - expected[0]).abs() < 0.4 * expected[1]).all()


@pytest.mark.parametrize(
    "options", [{"posterior_parameters": QUICK_MCMC}, {"sample_with": "importance"}]
)
def test_sample_batched_keeps_observations_apart(ou_inference, options):
    theta = torch.tensor([[0.3, -1.0], [0.5, 1.0], [0.8, 1.5]])
    x = OU.simulator(theta)
    samples = ou_inference.build_posterior(**options).sample_batched(
        (200,), x=x, show_progress_bars=False
    )
    means = torch.stack([draw(ou_inference, series).mean(0) for series in x])
    torch.testing.assert_close(samples.mean(0), means, atol=0.12, rtol=0)


@pytest.mark.parametrize("stock", [False, True])
def test_an_observation_is_encoded_once(ou_inference, ou_estimator, monkeypatch, stock):
    sizes = count_encodings(monkeypatch)
    trainer = sbi.NRE_A(OU.prior, **QUIET) if stock else ou_inference
    posterior = trainer.build_posterior(ou_estimator, posterior_parameters=QUICK_MCMC)
    samples = posterior.sample((100,), x=OU.observation, show_progress_bars=False)
    assert sizes == [1]
    assert (samples.mean(0) - OU.true_theta).abs().max() < 0.2


def test_training_is_reproducible_and_leaves_no_trace(tmp_path, monkeypatch, ou_data):
    def states():
        return pickle.dumps(
            [torch.get_rng_state().tolist(), np.random.get_state(), random.getstate()]
        )

    monkeypatch.chdir(tmp_path)
    theta, x = (part[:40] for part in ou_data)
    before = states()
    inference, estimator = fit(OU.prior, theta, x)
    assert states() == before
    torch.manual_seed(5)
    assert torch.equal(copy.deepcopy(inference).train()(theta, x), estimator(theta, x))
    assert not list(tmp_path.iterdir())
    assert isinstance(inference, sbi.NRE_A) and isinstance(estimator, RatioEstimator)


def test_importing_patches_and_writes_nothing(tmp_path):
    script = "import sbi.inference as s; n = dir(s); import sbi_signature; assert dir(s) == n"
    cache = {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
    subprocess.run(
        [sys.executable, "-c", script], cwd=tmp_path, env=os.environ | cache, check=True
    )
    assert not list(tmp_path.iterdir())


def test_summary_tracker_and_progress_bar(ou_data, capsys):
    tracker = Mock()
    inference = SignatuRE(OU.prior, tracker=tracker)
    inference.append_simulations(ou_data[0][:40], ou_data[1][:40]).train()
    (loss,) = inference.summary["best_validation_loss"]
    assert -4 < loss < -1
    assert tracker.log_metrics.call_args.args[0]["validation_loss"] == loss
    assert "100%" in capsys.readouterr().err


def test_sgd_options_warn_once_and_typos_fail(ou_data):
    inference, _ = fit(OU.prior, ou_data[0][:30], ou_data[1][:30])
    with pytest.warns(
        UserWarning, match="no effect.*training_batch_size, max_num_epochs"
    ) as caught:
        inference.train(training_batch_size=50, max_num_epochs=100)
    assert len(caught) == 1
    with pytest.raises(TypeError, match="observed_lik"):
        inference.train(observed_lik=None)


def test_an_interrupted_fit_can_be_repeated(ou_data, monkeypatch):
    theta, x = (part[:30] for part in ou_data)
    inference, expected = fit(OU.prior, theta, x)
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(
            "sbi_signature.models.ratio.draft.fit_student",
            Mock(side_effect=KeyboardInterrupt),
        )
        inference.train()
    assert torch.equal(inference.train()(theta, x), expected(theta, x))


def test_pickled_posteriors_give_the_same_potential_in_a_new_process(ou_inference, tmp_path):
    posterior = ou_inference.build_posterior(posterior_parameters=QUICK_MCMC)
    fresh = pickle.dumps(posterior)
    posterior.sample((20,), x=OU.observation, num_workers=2, show_progress_bars=False)
    theta, path = OU.prior.sample((10,)), tmp_path / "posteriors"
    values = posterior.potential(theta, x=OU.observation)
    path.write_bytes(
        pickle.dumps([[fresh, pickle.dumps(posterior)], theta, OU.observation, values])
    )
    script = (
        "import pickle, sys, torch\n"
        "posteriors, theta, x, values = pickle.load(open(sys.argv[1], 'rb'))\n"
        "for data in posteriors:\n"
        "    assert torch.allclose(pickle.loads(data).potential(theta, x=x), values, atol=1e-3)"
    )
    subprocess.run([sys.executable, "-c", script, path], check=True)


def test_sbc_and_tarp_find_the_posterior_calibrated(ou_inference):
    posterior = ou_inference.build_posterior(sample_with="importance")
    theta, x = simulate(OU, 100, 15)
    sample_batched, draws = posterior.sample_batched, {}

    def sample_once(shape, x, **options):  # Both checks ask for the same slow draw.
        key = shape, x.numpy().tobytes()
        if key not in draws:
            draws[key] = sample_batched(shape, x, **options)
        return draws[key].clone()

    posterior.sample_batched = sample_once
    ranks, _ = run_sbc(theta, x, posterior, num_posterior_samples=100, show_progress_bar=False)
    assert ((ranks.float().mean(0) - 50).abs() < 12).all()
    assert ((ranks > 4) & (ranks < 96)).float().mean() > 0.82
    coverage, levels = run_tarp(
        theta, x, posterior, num_posterior_samples=100, show_progress_bar=False
    )
    assert (coverage - levels).abs().max() < 0.2


def test_ensembles_and_pairplot(ou_inference, ou_data, expected):
    other, _ = fit(OU.prior, ou_data[0][:80], ou_data[1][:80])
    members = [i.build_posterior(sample_with="importance") for i in (ou_inference, other)]
    ensemble = EnsemblePosterior(members).set_default_x(OU.observation)
    samples = ensemble.sample((500,))
    assert ((samples.mean(0) - expected[0]).abs() < expected[1]).all()
    near, far = ensemble.potential(torch.tensor([[0.5, 1.0], [0.1, -1.0]]))
    assert near > far + 5
    low, high = pairplot(samples)[1][0, 0].get_xlim()
    assert low < 0.5 < high


@pytest.mark.parametrize(
    "trainer, config, count, minimum",
    [
        (sbi.NRE_A, SignatureClassifierConfig, 200, 2.6),
        (sbi.NRE_B, SignatureClassifierConfig, 100, 2.4),
        (sbi.NRE_C, K2ClassifierConfig, 100, 2.0),
        (sbi.BNRE, K2ClassifierConfig, 100, 2.0),
    ],
)
def test_sbis_trainers_take_our_classifiers(
    ou_data, monkeypatch, trainer, config, count, minimum
):
    sizes = count_encodings(
        monkeypatch, DefaultModel if config is K2ClassifierConfig else StackedModel
    )
    inference = trainer(OU.prior, classifier=config(), **QUIET)
    with pytest.warns(UserWarning):
        estimator = inference.append_simulations(*(part[:count] for part in ou_data)).train(
            max_num_epochs=5
        )
    assert sum(sizes) == count
    assert [name for name, p in estimator.named_parameters() if p.requires_grad] == ["offset"]
    assert gain_and_coverage(estimator, OU.prior, *simulate(OU, 200, 12))[0] > minimum


def test_the_embedding_is_no_better_on_its_own_series_and_serves_npe(ou_data):
    embedding, fresh = SignatureEmbedding(*ou_data, seed=0), simulate(OU, 200, 12)
    line = torch.linalg.lstsq(embedding(ou_data[1]), ou_data[0] - ou_data[0].mean(0)).solution
    own, new = (
        (embedding(x) @ line + ou_data[0].mean(0) - t).abs().mean() for t, x in (ou_data, fresh)
    )
    assert 0.75 < own / new < 1.33

    def train(**options):
        config = MAFConfig(embedding_net=embedding, **options)
        return (
            sbi.NPE(OU.prior, config, **QUIET)
            .append_simulations(*ou_data)
            .train(training_batch_size=50, learning_rate=2e-3)
        )

    with pytest.raises(ValueError, match='z_score_condition="none"'):
        train()
    flow = train(z_score_condition="none")
    assert (flow.log_prob(fresh[0][None], fresh[1]) - OU.prior.log_prob(fresh[0])).mean() > 2.4


@pytest.mark.parametrize("method", ["SignatuRE", "k2re"])
def test_register_lets_infer_find_the_methods(monkeypatch, method):
    for name in ("SIGNATURE", "K2RE"):
        monkeypatch.setattr(sbi, name, None, raising=False)
    sbi_signature.register()
    posterior = sbi.infer(OU.simulator, OU.prior, method, num_simulations=50)
    near, far = posterior.potential(torch.tensor([[0.5, 1.0], [0.1, -1.0]]), x=OU.observation)
    assert near > far + 3


def test_mcmc_options_keep_the_safe_start(ou_inference, expected):
    options = MCMCPosteriorParameters(num_chains=30, warmup_steps=0)
    posterior = ou_inference.build_posterior(posterior_parameters=options).set_default_x(
        OU.observation
    )
    posterior.potential_fn, posterior._fitted = posterior.potential_fn.bind(OU.observation), []
    starts = posterior.theta_transform.inv(
        posterior._get_initial_params("resample", 30, 1, False)
    )
    assert ((starts.mean(0) - expected[0]).abs() < expected[1]).all()


def test_one_series_gets_its_batch_axis_everywhere(ou_inference):
    series = OU.observation[0]
    for options in ({"posterior_parameters": QUICK_MCMC}, {"sample_with": "importance"}):
        samples = ou_inference.build_posterior(**options).sample_batched(
            (20,), series, show_progress_bars=False
        )
        assert samples.shape == (20, 1, 2) and (samples - OU.true_theta).abs().max() < 0.5
    posterior = ou_inference.build_posterior(sample_with="vi")
    posterior.set_q("gaussian")
    posterior.train(series, max_num_iters=5, show_progress_bar=False, quality_control=False)
    assert (posterior.sample((200,), x=series).mean(0) - OU.true_theta).abs().max() < 0.3


def test_set_x_replaces_the_observation(ou_inference, ou_data):
    (theta, x), posterior = ou_data, ou_inference.build_posterior()
    potential = posterior.potential_fn.bind(x[:1])
    potential.set_x(x[1:2])
    assert torch.equal(potential(theta), posterior.potential(theta, x=x[1]))


def test_state_dicts_and_pickles_hold_the_fit(ou_data):
    theta, x = ou_data
    for build, call in [
        (
            lambda rows: fit(OU.prior, theta[rows], x[rows])[1],
            lambda net: net(theta[:40], x[:40]),
        ),
        (
            lambda rows: SignatureEmbedding(theta[rows], x[rows], seed=0).eval(),
            lambda net: net(x[:40]),
        ),
    ]:
        first, second = build(slice(30)), build(slice(30, 60))
        second.load_state_dict(copy.deepcopy(first.state_dict()))
        for other in (second, pickle.loads(pickle.dumps(first))):
            torch.testing.assert_close(call(other), call(first), atol=1e-3, rtol=1e-3)


def test_the_embeddings_advice_on_nan_names_what_exists(ou_data):
    with pytest.raises(ValueError, match="row.s. 3.*use SignatuRE"):
        SignatureEmbedding(ou_data[0], ou_data[1].index_fill(0, torch.tensor(3), torch.nan))


@pytest.mark.filterwarnings("error::FutureWarning", "error::DeprecationWarning:sbi")
@pytest.mark.parametrize("device", [None, "cpu:0", torch.device("cpu"), "mps"])
def test_sbis_arguments_are_taken_and_nothing_deprecated_is_used(ou_data, device):
    inference = SignatuRE(OU.prior, None, device, "INFO", show_progress_bars=False)
    with pytest.warns(UserWarning, match="no effect.*num_atoms"):
        inference.append_simulations(ou_data[0][:20], ou_data[1][:20]).train(num_atoms=10)
    draw(inference, ou_data[1][0], 10)
    assert inference.summary["converged"] == [True]
    with pytest.raises(ValueError, match="diagnose"):
        plot_summary(inference)
