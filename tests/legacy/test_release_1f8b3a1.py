"""What users could save with the release 1f8b3a1 opens, whole, and carries on."""

import gzip
import pickle
import re
import shutil

import numpy as np
import pandas as pd
import pytest
import torch
from helpers import FIXTURES
from simulators import PRIOR

from sbi_signature import SignatuRE, load

RECORDED = np.load(FIXTURES / "1f8b3a1_values.npz")
THETA, X_O = torch.tensor(RECORDED["theta"]), RECORDED["x_o"]
DAYS = pd.date_range("2024-03-01", periods=8, name="date")
pytestmark = pytest.mark.filterwarnings("ignore")


def released(name):
    return pickle.loads(gzip.decompress((FIXTURES / f"1f8b3a1_{name}.pkl.gz").read_bytes()))


def and_pickled_again(name):
    return released(name), pickle.loads(pickle.dumps(released(name)))


@pytest.mark.parametrize("name", ["k2", "paper", "k2_paper", "calendar"])
def test_files(name):
    x_o = pd.DataFrame({"level": X_O}, DAYS)[:7] if name == "calendar" else X_O
    posterior = SignatuRE(PRIOR).build_posterior(load(FIXTURES / f"v2_{name}.sbisig"))
    expected = RECORDED["trainer" if name == "calendar" else name]
    np.testing.assert_allclose(posterior.potential(THETA, x=x_o), expected, atol=0.02)


@pytest.mark.parametrize("name", ["mcmc", "importance", "rejection", "vi"])
def test_posteriors(name):
    np.testing.assert_allclose(released(name).potential(THETA), RECORDED["paper"], atol=0.02)


@pytest.mark.parametrize("name", ["k2", "paper"])
def test_trainers_keep_their_runs_and_their_recipe(name):
    for trainer in and_pickled_again(f"{name}_trainer"):
        values = trainer.build_posterior().potential(THETA, x=X_O)
        np.testing.assert_allclose(values, RECORDED[name], atol=0.02)
        np.testing.assert_array_equal(trainer.get_simulations()[1], RECORDED["runs_x"])
    trainer.train()
    first, second = trainer.summary["selected"]
    assert first.keys() == second.keys()


def test_a_trainer_keeps_its_observation_noise_failures_and_pending_runs():
    for trainer in and_pickled_again("trainer"):
        values = trainer.build_posterior().potential(THETA)
        np.testing.assert_allclose(values, RECORDED["trainer"], atol=0.02)
        theta, x, _ = trainer.get_simulations()
        np.testing.assert_array_equal(theta, RECORDED["trainer_theta"])
        np.testing.assert_array_equal(x, RECORDED["trainer_x"])
        np.testing.assert_array_equal(trainer.pending, RECORDED["trainer_pending"])
    theta, steps = trainer.propose(30), np.linspace(0, 1, 8)
    tables = [pd.DataFrame({"level": a + (b - a) * steps}, DAYS) for a, b in theta.tolist()]
    trainer.append_simulations(theta, tables).train()
    samples = trainer.build_posterior(sample_with="importance").sample((500,))
    design = np.c_[1 - steps, steps][:7]
    exact_sd = 0.1 * np.sqrt(np.linalg.inv(design.T @ design).diagonal())
    np.testing.assert_allclose(samples.std(0), exact_sd, rtol=0.6)  # So it kept the noise.


def test_a_calibration_keeps_its_noise_and_its_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)  # The fixture's folder has a relative path.
    shutil.unpack_archive(FIXTURES / "1f8b3a1_calibration_runs.zip", "runs")
    for result in and_pickled_again("calibration"):
        values = result.posterior.potential(THETA)
        np.testing.assert_allclose(values, RECORDED["calibration"], atol=0.02)
        summary = result.summary()
        assert summary.num_simulations == 80
        assert summary.num_failed == RECORDED["calibration_failed"]
        noise = summary.noise["channel 0"]
        np.testing.assert_allclose(noise, RECORDED["calibration_noise"], rtol=0.05)
        assert len(result.inference.get_simulations()[0]) == 80 - summary.num_failed
    np.testing.assert_array_equal(result.plot().axes[-2].lines[-1].get_ydata(), X_O)
    start = result.predict(noise=False).samples[:, 0, 0]
    assert abs(start.mean() - result.samples[:, 0].mean()) < 0.05
    theta = result.inference.propose(4)
    assert torch.equal(SignatuRE(PRIOR, runs="runs").pending, theta)


def test_an_embedding_a_report_and_a_summary():
    x = torch.tensor(RECORDED["runs_x"])
    values = released("embedding")(torch.cat([x, x + 0.01]))
    np.testing.assert_allclose(values, RECORDED["embedding"], atol=0.02)
    advice = r"(more simulations|would narrow).*"  # Its words are today's.
    ours, recorded = repr(released("report")), str(RECORDED["report"])
    assert re.sub(advice, "", ours) == re.sub(advice, "", recorded)
    assert "80 runs, 10 failed" in repr(released("summary"))
