"""Pickles of earlier releases, and what today's hold."""

import gzip
import pickle
import pickletools

import numpy as np
import pytest
import torch
from helpers import FIXTURES, OU

RECORDED = np.load(FIXTURES / "22157bd_values.npz")
THETA, X = torch.tensor(RECORDED["theta"]), torch.tensor(RECORDED["x"])
pytestmark = pytest.mark.filterwarnings("ignore:When the inference object is pickled")


def released(name):
    return pickle.loads(gzip.decompress((FIXTURES / f"22157bd_{name}.pkl.gz").read_bytes()))


@pytest.mark.parametrize("name", ["mcmc", "importance", "rejection", "vi", "gru", "bespoke"])
def test_released_posteriors_give_their_values_and_sample(name):
    posterior = released(name)
    for copy in (posterior, pickle.loads(pickle.dumps(posterior))):
        np.testing.assert_allclose(copy.potential(THETA), RECORDED[name], atol=0.01)
    options = {"warmup_steps": 5} if hasattr(posterior, "warmup_steps") else {}
    samples = posterior.sample((20,), show_progress_bars=False, **options)
    assert OU.prior.log_prob(samples).isfinite().all()


@pytest.mark.parametrize("name", ["", "paper_", "k2_", "gru_", "bespoke_"])
def test_released_trainers_give_their_values_and_keep_their_runs(name):
    trainer, x_o = released(f"{name}trainer"), X[:1, :8] if name == "k2_" else X[:1]
    values = trainer.build_posterior().potential(THETA, x=x_o)
    np.testing.assert_allclose(values, RECORDED[f"{name}trainer"], atol=0.01)
    first = 3 if name == "paper_" else 0  # Its first runs failed.
    assert torch.equal(trainer.get_simulations()[1], X[first:])


@pytest.mark.parametrize("name", ["trainer", "paper_trainer"])
def test_released_trainers_train_on(name):
    trainer, theta = released(name), OU.prior.sample((60,))
    estimator = trainer.append_simulations(theta, OU.simulator(theta)[:, :10]).train()
    assert estimator(THETA, X).mean() > estimator(THETA.roll(1, 0), X).mean()
    assert len(trainer.summary["selected"]) == 2


def test_released_plugins_open():
    values = released("embedding").eval()(torch.cat([X, X + 0.01]))
    np.testing.assert_allclose(values, RECORDED["embedding"], atol=0.01)
    assert released("config").build(THETA, X)(THETA, X).mean() > 0.5


def test_an_estimators_pickle_names_no_internal_class(ou_estimator):
    data = pickle.dumps(ou_estimator)
    words = {value for _, value, _ in pickletools.genops(data) if isinstance(value, str)}
    assert words == {"sbi_signature.runtime.saving", "restore", "unpickle"}
    theta, x = THETA[:1], OU.observation
    assert torch.equal(pickle.loads(data)(theta, x), ou_estimator(theta, x))


def test_a_pickled_calibration_opens_and_carries_on():
    result = pickle.loads(gzip.decompress((FIXTURES / "v2_calibration.pkl.gz").read_bytes()))
    recorded = np.load(FIXTURES / "v2_values.npz")["calibration"]
    np.testing.assert_allclose(
        result.posterior.potential(result.samples[:5]), recorded, atol=0.02
    )
    assert result.summary().num_simulations == 70 and len(result.inference.pending) == 2
    assert (
        result.inference.propose(8).median(0).values - result.samples.mean(0)
    ).abs().max() < 0.3


def test_a_trainers_pickle_names_no_part_of_its_study(ou_inference):
    data = pickle.dumps(ou_inference)
    words = {value for _, value, _ in pickletools.genops(data) if isinstance(value, str)}
    folders = {word.split(".")[1] for word in words if word.startswith("sbi_signature.")}
    assert folders == {"runtime"}
    assert torch.equal(
        pickle.loads(data).get_simulations()[1], ou_inference.get_simulations()[1]
    )
