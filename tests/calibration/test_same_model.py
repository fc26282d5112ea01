"""A folder holds the runs of one model."""

import json
from unittest import mock

import numpy as np
import pandas as pd
import pytest
from simulators import DESIGN, PRIOR, QUIET, STEPS, X_O

from sbi_signature import calibrate

pytestmark = [pytest.mark.filterwarnings("ignore:Only"), pytest.mark.usefixtures("rough_fits")]
NOISY = "mean + rng.normal(0, 0.1, 10)"


@pytest.fixture
def spend(tmp_path):
    """It fills a folder as `calibrate` does, with no fit, and counts the simulator's calls."""

    def spend(expression, count, x_o=X_O, **options):
        (log := tmp_path / "log").write_text("")
        space = {"np": np, "pd": pd, "DESIGN": DESIGN, "STEPS": STEPS, "log": log}
        theta = "theta.numpy()" if options.get("batched") else "np.array([*theta.values()])"
        exec(
            "def simulator(theta, seed):\n"
            "    log.write_text(log.read_text() + 'x')\n"
            f"    rng, mean = np.random.default_rng(seed), {theta} @ DESIGN.T\n"
            f"    return {expression}",
            space,
        )
        fill(space["simulator"], count, tmp_path / "runs", x_o, **options)
        return len(log.read_text())

    return spend


def fill(simulator, count, runs, x_o=X_O, **options):
    with (
        mock.patch("sbi_signature.SignatuRE.train"),
        mock.patch("sbi_signature.calibration.loop.Calibration"),
    ):
        calibrate(simulator, PRIOR, x_o, count, runs=runs, batch_size=10, **QUIET | options)


def files(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.mark.parametrize("edited", [f"1.001 * {NOISY}", "1 / 0", "mean[:5, None, None]"])
def test_another_model_is_refused_and_the_folder_stays_as_it_was(spend, tmp_path, edited):
    spend(NOISY, 10)
    before = files(tmp_path / "runs")
    for count in (10, 20):
        with pytest.raises(ValueError, match="has changed.*new folder.*same_model=True"):
            spend(edited, count)
    assert files(tmp_path / "runs") == before and spend(NOISY, 10) == 0


def test_a_harmless_edit_costs_one_replay_and_a_word_none_and_both_are_remembered(spend):
    harmless, reordered = "rng.normal(mean, 0.1)", NOISY + "[::-1]"
    assert [spend(NOISY, 10), spend(harmless, 10), spend(harmless, 10)] == [10, 1, 0]
    assert [spend(reordered, 10, same_model=True), spend(reordered, 10)] == [0, 0]


def test_a_batch_is_replayed_whole(spend):
    assert spend("rng.normal(mean, 0.1)", 10, batched=True) == 1
    assert spend("rng.normal(mean, scale=0.1)", 10, batched=True) == 1
    with pytest.raises(ValueError, match="has changed"):
        spend("rng.normal(mean, 0.2)", 10, batched=True)


def test_times_and_channels_may_be_added_but_none_may_change(spend):
    x_o = pd.DataFrame({"time": STEPS, "y": X_O})
    spend("pd.DataFrame({'time': STEPS, 'y': mean, 'z': 1.0})", 10, x_o)
    longer = "pd.DataFrame({'time': np.r_[STEPS, 2], 'w': 0.0, 'y': np.r_[mean, 0]})"
    assert spend(longer, 10, x_o) == 1
    with pytest.raises(ValueError, match="has changed"):
        spend("pd.DataFrame({'time': STEPS, 'y': mean, 'z': 2.0})", 10, x_o)


def test_what_the_runs_change_in_the_simulator_is_no_edit(tmp_path):
    class Counting:
        calls = 0

        def __call__(self, theta):
            self.calls += 1
            return np.random.default_rng().normal(size=10)

    for simulator in (used := Counting(), used, Counting()):
        fill(simulator, 10, tmp_path)
    assert used.calls == 10


@pytest.mark.parametrize("old", [NOISY, "mean + np.random.default_rng().normal(0, 0.1, 10)"])
def test_an_earlier_releases_runs_raise_only_a_true_alarm(spend, tmp_path, old):
    spend(old, 10)
    for path in tmp_path.glob("runs/results/*"):
        with np.load(path) as archive:
            arrays = dict(archive)
        header = json.loads(str(arrays["header"])) | {"simulator": "7e0576fe45ae"}
        del header["fingerprint"]
        np.savez(path, **arrays | {"header": json.dumps(header)})
    assert spend("1 / 0", 10) == 1  # A failure proves nothing, and is not remembered.
    assert not list(tmp_path.glob("runs/simulators/*"))
    with pytest.raises(ValueError, match="has changed"):
        spend(f"2 * {NOISY}", 10)
    assert spend(old, 10) <= 2 and spend(old, 10) == 0
