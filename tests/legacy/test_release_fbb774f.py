"""What users could save with the release fbb774f opens, whole, and carries on."""

import gzip
import pickle
import shutil

import numpy as np
import pandas as pd
import pytest
import torch
from helpers import FIXTURES
from simulators import PRIOR, QUIET

from sbi_signature import SignatuRE, calibrate, load, noise

RECORDED = np.load(FIXTURES / "fbb774f_values.npz")
THETA, LEVELS = torch.tensor(RECORDED["theta"]), torch.tensor(RECORDED["a"])
DAYS = pd.date_range("2024-03-01", periods=8, name="date")
X_O = pd.DataFrame({"level": RECORDED["level"]}, DAYS)
pytestmark = pytest.mark.filterwarnings("ignore")


def released(name):
    return pickle.loads(gzip.decompress((FIXTURES / f"fbb774f_{name}.pkl.gz").read_bytes()))


def and_pickled_again(name):
    return released(name), pickle.loads(pickle.dumps(released(name)))


def holds(values, name):
    np.testing.assert_allclose(values, RECORDED[name], atol=0.02, rtol=1e-3)


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)  # The pickled calibration names it by a relative path.
    shutil.unpack_archive(FIXTURES / "fbb774f_runs.zip", "runs")
    return "runs"


@pytest.mark.parametrize(
    "name", ["counts", "spectrum", "atoms", "modes", "k2", "paper", "k2_paper"]
)
def test_files(name):
    estimator = load(FIXTURES / f"fbb774f_{name}.sbisig")
    theta, x = (torch.tensor(RECORDED[f"{name}_{part}"]) for part in ("theta", "x"))
    trials = estimator.log_ratio_of_codes(theta, estimator.encode(x), paired=False)
    holds(torch.stack([estimator(theta, x), trials]), name)


@pytest.mark.parametrize("name", ["mcmc", "importance", "rejection", "vi", "gru"])
def test_posteriors(name):
    holds(released(name).potential(LEVELS).detach(), "gru" if name == "gru" else "posterior")


def test_a_trainer_keeps_the_papers_recipe():
    for trainer in and_pickled_again("paper_trainer"):
        holds(trainer.build_posterior().potential(LEVELS, RECORDED["paper_x"][:1]), "posterior")
    trainer.train()
    first, second = trainer.summary["selected"]
    assert first.keys() == second.keys()


def test_a_trainer_without_an_observation_keeps_its_dates_rounds_and_pending_runs():
    for trainer in and_pickled_again("trainer"):
        holds(trainer.build_posterior().potential(THETA, x=X_O.drop(DAYS[3])), "trainer")
        stored = trainer.get_simulations()
        for ours, name in zip(stored, ("theta", "x", "is_first"), strict=True):
            np.testing.assert_array_equal(ours, RECORDED[f"trainer_{name}"])
        np.testing.assert_array_equal(trainer.pending, RECORDED["trainer_pending"])
    x = trainer.append_simulations([[0.5, -1]], [X_O[::-1]]).get_simulations()[1]
    assert any(np.allclose(one[:, 0], X_O.level) for one in x)


def history_of(result):
    """The runs behind each round, and its widths beside the final ones, as they are drawn."""
    return result.plot().axes[-1].lines[0].get_data()


@pytest.mark.parametrize("name", ["stochastic", "deterministic"])
def test_calibrations(name, folder):
    for result in and_pickled_again(name):
        holds(result.posterior.potential(THETA), name)
        np.testing.assert_array_equal(result.samples[:20], RECORDED[f"{name}_samples"])
        theta = result.inference.get_simulations()[0]
        np.testing.assert_array_equal(theta, RECORDED[f"{name}_theta"])
        assert result.summary().num_failed == RECORDED[f"{name}_failed"]
    np.testing.assert_array_equal(history_of(result)[0], RECORDED[f"{name}_history"][:, 0])
    first = result.predict(noise=False).samples[:, 0, 0]
    assert abs(first.mean() - result.samples[:, 0].mean()) < 0.15


def test_a_fit_still_reads_tables_like_its_observation():
    trial = {"time": RECORDED["long_time"][10:], "y": RECORDED["long_y"][10:]}
    trial = pd.DataFrame(trial | {"site": np.repeat(["a", "b"], 5)})
    holds(released("deterministic").posterior.potential(THETA, x=trial), "deterministic_other")


def test_a_folder_keeps_its_history_of_rounds(folder):
    def unused(theta):
        raise AssertionError("The budget was spent.")

    counts, widths = history_of(calibrate(unused, PRIOR, X_O[:7], 36, runs=folder, **QUIET))
    recorded = RECORDED["stochastic_history"]
    np.testing.assert_array_equal(counts, recorded[:, 0])
    expected = recorded[:-1, 5] - recorded[:-1, 1]
    np.testing.assert_allclose(widths[:-1] / widths[0], expected / expected[0], rtol=1e-5)
    theta = SignatuRE(PRIOR, runs=folder).get_simulations()[0]
    np.testing.assert_array_equal(theta, RECORDED["stochastic_theta"])


def test_plugins_reports_and_forms():
    x = torch.tensor(RECORDED["embedding_x"])
    holds(released("embedding")(torch.cat([x, x + 0.01])), "embedding")
    assert released("config").seed == 0
    assert released("report").information_gain == RECORDED["report_gain"]
    assert "36 runs, 2 failed" in repr(released("summary"))
    holds(released("forecast").samples, "forecast")
    assert released("forecast").to_pandas().index[0] == (DAYS[0], "level")
    assert repr(released("forms")[-1]) == repr(noise.NegativeBinomial(3))
