"""Saved fits of format 4, the runs folder of version 3 and the study of version 2 open."""

import gzip
import pickle
import shutil

import numpy as np
import pandas as pd
import pytest
import torch
from helpers import FIXTURES
from scipy import stats
from simulators import PRIOR, QUIET
from torch.distributions import Normal

from sbi_signature import SignatuRE, load
from sbi_signature.noise import Custom
from sbi_signature.plugin.trainers.kernel import study_of
from sbi_signature.runs.selection import select

DAYS = pd.date_range("2024-03-28", periods=6, tz="Europe/Berlin")  # The clocks change.
pytestmark = pytest.mark.filterwarnings("ignore")


def levels(start, end):
    return np.c_[np.linspace(start, end, 6), np.full(6, end)]


def simulator(theta):
    """The long table of the stored runs."""
    if theta["start"] > 1.5:
        return None
    sites = np.tile(["Köln", "north"], 6)
    return pd.DataFrame({"date": DAYS.repeat(2), "site": sites, "y": levels(**theta).ravel()})


X_O = simulator({"start": 0.5, "end": -1.0}).drop(5)


@pytest.fixture(scope="module")
def recorded():
    return np.load(FIXTURES / "runs_v3_values.npz")


def stored(name):
    trainer = pickle.loads(gzip.decompress((FIXTURES / f"study_v2_{name}.pkl.gz").read_bytes()))
    return trainer, pickle.loads(pickle.dumps(trainer))


def outputs_at(theta):
    return np.stack([levels(*row) for row in np.asarray(theta, float)])


def test_a_folder_has_its_runs_failures_and_rounds(tmp_path, recorded):
    shutil.unpack_archive(FIXTURES / "runs_v3.zip", tmp_path)
    trainer = SignatuRE(PRIOR, x_o=X_O, noise=0.1, runs=tmp_path, **QUIET)
    study = study_of(trainer)
    runs, records = select(study.store), study.store.since()
    np.testing.assert_array_equal(runs.theta, recorded["theta"])
    np.testing.assert_array_equal(trainer.pending, recorded["pending"])
    np.testing.assert_array_equal([one.seed for one in records], recorded["seeds"])
    assert runs.failed.any() and (runs.failed == (runs.theta[:, 0] > 1.5)).all()
    expected = outputs_at(runs.theta[~runs.failed])
    expected[:, 2, 1] = np.nan
    np.testing.assert_allclose(runs.x[~runs.failed], expected, atol=1e-6)
    assert records[-1].target == study.setting().target
    np.testing.assert_array_equal(records[-1].belief, recorded["belief"])


def test_a_trainer_has_its_observation_options_and_pending_runs(recorded):
    for trainer in stored("observed"):
        study = study_of(trainer)
        runs = select(study.store)
        np.testing.assert_array_equal(runs.theta, recorded["observed_theta"])
        np.testing.assert_array_equal(trainer.pending, recorded["observed_pending"])
        assert runs.failed.any() and (runs.failed == (runs.theta[:, 0] > 1.5)).all()
        totals = outputs_at(runs.theta[~runs.failed]).reshape(-1, 3, 2, 2).sum(2)
        np.testing.assert_allclose(runs.x[~runs.failed], totals, atol=1e-6)
        np.testing.assert_allclose(runs.x_o, [[[0.7, -2], [-0.5, -2], [-1.7, -2]]], atol=1e-6)
        assert (study.seed, study.noise.sd.values) == (0, 0.1)


def test_a_trainer_without_an_observation_takes_more_runs(recorded):
    for trainer in stored("whole"):
        table = pd.DataFrame(levels(1, 2), DAYS, ["a", "b"])
        trainer.append_simulations([[1, 2]], [table[["b", "a"]][::-1]])
        theta, x, _ = trainer.get_simulations()
        np.testing.assert_array_equal(theta[:-1], recorded["theta"][:4])
        np.testing.assert_allclose(x, outputs_at(theta), atol=1e-6)


@pytest.mark.parametrize("name", ["feedback", "kriging", "custom"])
def test_saved_fits_give_their_values(name):
    recorded = {k: torch.tensor(v) for k, v in np.load(FIXTURES / "v4_values.npz").items()}
    form = Custom(
        lambda output, share: Normal(share * output, 0.1), share=stats.uniform(0.5, 1)
    )
    estimator = load(FIXTURES / f"v4_{name}.sbisig", noise=form if name == "custom" else None)
    theta, x = recorded[f"{name}_theta"], recorded[f"{name}_x"]
    trials = estimator.log_ratio_of_codes(theta, estimator.encode(x), paired=False)
    torch.testing.assert_close(estimator(theta, x), recorded[name], atol=0.02, rtol=1e-3)
    torch.testing.assert_close(trials, recorded[f"{name}_trials"], atol=0.05, rtol=1e-3)
