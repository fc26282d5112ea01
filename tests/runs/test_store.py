"""The store never alters or drops a finished run, and keeps no failure of an outage."""

import errno
import os
import pickle
import shutil
import warnings
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats
from simulators import DESIGN, EXACT_MEAN, EXACT_SD, PRIOR, QUIET, X_O, line, run

from sbi_signature import SignatuRE
from sbi_signature.calibration import keeping
from sbi_signature.plugin.trainers.kernel import study_of
from sbi_signature.runs.selection import select

pytestmark = pytest.mark.filterwarnings("ignore:Only", "ignore:unfinished")


def count_in(folder):
    return len(SignatuRE(PRIOR, runs=folder).get_simulations()[0])


def raising(at, error=KeyboardInterrupt, simulator=line):
    """It raises during the calls whose numbers, from 1, are in `at`."""

    def counted(theta, seed):
        counted.calls += 1
        if counted.calls in at:
            raise error
        return simulator(theta, seed)

    counted.calls = 0
    return counted


def test_slow_runs_go_to_a_new_folder_with_those_before(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    clock = [0.0]

    def slow(theta, seed):
        clock[0] += 4
        return line(theta, seed)

    def stopped(at, **options):
        with (
            mock.patch("sbi_signature.runs.workers.job.time", monotonic=lambda: clock[0]),
            pytest.raises(KeyboardInterrupt),
        ):
            run(raising([at], simulator=slow), **options)
        return sorted(tmp_path.glob("*/*"))

    assert stopped(8) == stopped(13, runs=False) == []  # Seven runs take only 28 s.
    (folder,) = stopped(13)
    assert folder.parent.name == "sbi_signature-runs" and count_in(folder) == 12
    assert capsys.readouterr().err.count(f"runs={str(folder)!r}") == 1
    assert len(stopped(10)) == 2  # It never resumes unasked.
    resumed = raising([])
    run(resumed, 15, runs=folder)
    assert resumed.calls == 3 + 1  # One replay shows that it is the same model.


def test_slow_runs_that_cannot_be_saved_go_on_with_a_warning(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(keeping, "SLOW_SECONDS", 0)
    Path(keeping.PARENT).touch()
    with pytest.warns(match="cannot be saved"):
        assert run(count=10).summary().num_simulations == 10


@pytest.mark.parametrize("num_batches", [1, 5])
def test_equal_replicates_are_kept_and_a_batch_sent_again_counts_once(tmp_path, num_batches):
    inference = SignatuRE({"takes_off": stats.uniform()}, runs=tmp_path, **QUIET)
    theta, rng = inference.propose(20).repeat(5, 1), np.random.default_rng(0)
    x = rng.poisson(20.0, (100, 6)) * (rng.random((100, 1)) < theta.numpy())
    for rows in 2 * np.split(np.arange(100), num_batches):
        inference.append_simulations(theta[rows], x[rows])
    for one in (inference, SignatuRE({"takes_off": stats.uniform()}, runs=tmp_path)):
        kept = one.get_simulations()[1]
        assert (len(kept), (kept.sum(1) == 0).sum()) == (100, (x.sum(1) == 0).sum())


def test_a_copy_of_a_file_is_no_new_run(tmp_path):
    inference = SignatuRE(PRIOR, runs=tmp_path)
    inference.append_simulations(inference.propose(5)[:3], np.random.rand(3, 10))
    for path in list(tmp_path.glob("*/*.npz")):
        shutil.copy(path, path.with_stem(f"{path.stem} (conflicted copy)"))
    for one in (inference, SignatuRE(PRIOR, runs=tmp_path)):
        assert (len(one.get_simulations()[0]), len(one.pending)) == (3, 2)


def test_a_full_disk_loses_nothing_of_a_finished_batch(tmp_path, monkeypatch):
    def fsync(file):
        if len(list(tmp_path.glob("results/[!.]*"))) == 4:
            raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch, pytest.raises(OSError, match="No space") as caught:
        patch.setattr(os, "fsync", fsync)
        run(lambda theta: theta.numpy() @ DESIGN.T, batched=True, runs=tmp_path)
    (note,) = caught.value.__notes__
    assert "The 15 finished" in note and "Only 4 of them" in note and count_in(tmp_path) == 4
    assert len(caught.value.inference.get_simulations()[0]) == count_in(tmp_path) == 15


@pytest.mark.parametrize("method", ["read_bytes", "iterdir"])
def test_what_may_not_be_read_is_not_called_damaged(tmp_path, method):
    SignatuRE(PRIOR, runs=tmp_path).append_simulations(np.zeros((1, 2)), [X_O])

    def refuse(path):
        raise PermissionError(errno.EACCES, "Permission denied", str(path))

    with mock.patch.object(Path, method, refuse), warnings.catch_warnings():
        warnings.simplefilter("error")
        with pytest.raises(PermissionError, match="results.*Keep it.*permission"):
            SignatuRE(PRIOR, runs=tmp_path)
    assert count_in(tmp_path) == 1


@pytest.mark.parametrize("broken", [None, -1, np.r_[X_O[:5], [np.nan] * 5]])
def test_an_outage_stops_the_call_and_the_next_repeats_its_runs(tmp_path, broken):
    calls = []

    def failing(theta, seed):
        calls.append(seed)
        return line(theta, seed) if len(calls) <= 6 else broken

    with pytest.raises(RuntimeError, match="last 14 runs failed.*14 runs are pending"):
        run(failing, 40, batch_size=20, runs=tmp_path)
    inference = SignatuRE(PRIOR, x_o=X_O, runs=tmp_path)
    assert (study_of(inference).store.num_runs, len(inference.pending)) == (6, 14)


def test_an_outage_that_passes_within_a_round_leaves_no_trace(tmp_path):
    options = {"count": 20, "batch_size": 20}
    result = run(raising(range(6, 14), OSError), runs=tmp_path, **options)
    assert result.summary().num_failed == 0 and not list(tmp_path.glob("failures/*"))
    assert torch.equal(result.samples, run(**options).samples)


def test_an_error_code_as_the_first_run_fails_that_run_alone(tmp_path):
    codes = iter([-1])
    with pytest.warns(UserWarning, match="single number"):
        result = run(lambda theta, seed: next(codes, None) or line(theta, seed), runs=tmp_path)
    assert (result.summary().num_simulations, result.summary().num_failed) == (30, 1)


def test_a_batch_that_an_outage_failed_is_repeated():
    def batched(theta, seed):
        return np.random.default_rng(seed).normal(theta.numpy() @ DESIGN.T, 0.1)

    result = run(raising([2], OSError, batched), 20, batched=True, batch_size=10)
    assert (result.summary().num_simulations, result.summary().num_failed) == (20, 0)


def test_failures_in_a_row_that_are_the_fault_of_their_theta_stay():
    seeds = []

    def fragile(theta, seed):
        seeds.append(seed)
        return None if seed in seeds[5:13] else line(theta, seed)

    assert run(fragile, 20, batch_size=20).summary().num_failed == 8
    assert len(seeds) == 20 + 1


def test_failures_that_made_the_user_interrupt_are_repeated(tmp_path):
    with pytest.raises(KeyboardInterrupt):
        run(raising([5], simulator=lambda theta, seed: theta["typo"]), runs=tmp_path)
    assert len(SignatuRE(PRIOR, runs=tmp_path).pending) == 15


@pytest.mark.parametrize("num_old", [7, 15])
def test_runs_of_a_shorter_simulator_do_not_count_against_their_theta(tmp_path, num_old):
    def table(values):
        return pd.DataFrame({"day": range(len(values)), "level": values})

    old = raising([num_old + 1], simulator=lambda theta, seed: table(line(theta, seed)[:7]))
    with pytest.raises(KeyboardInterrupt):
        run(old, x_o=table(X_O[:7]), runs=tmp_path)
    result = run(lambda theta, seed: table(line(theta, seed)), 60, table(X_O), runs=tmp_path)
    used = select(study_of(result.inference).store)
    assert len(used.theta) == 60 - num_old and not used.failed.any()
    assert f"{num_old} earlier runs end before x_o" in str(result.summary())
    assert (abs(result.samples.numpy().mean(0) - EXACT_MEAN) < 2 * EXACT_SD).all()


@pytest.mark.parametrize("is_pickled", [False, True])
def test_a_trainer_whose_folder_has_moved_says_so_and_makes_no_new_one(tmp_path, is_pickled):
    inference = SignatuRE(PRIOR, runs=(folder := tmp_path / "runs"))
    theta = inference.propose(4)
    data = pickle.dumps(inference.append_simulations(theta[:2], np.random.rand(2, 10)))
    folder.rename(tmp_path / "moved")
    if is_pickled:
        with pytest.warns(match="runs has moved"):
            inference = pickle.loads(data)
    with pytest.warns(match="runs has moved"):
        inference.append_simulations(theta[2:], np.random.rand(2, 10))
    assert not folder.exists()
    (tmp_path / "moved").rename(folder)
    assert len(inference.get_simulations()[0]) == count_in(folder) == 4
