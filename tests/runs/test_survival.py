"""No run is lost: to a kill, a full disk, a torn file or another process."""

import errno
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import joblib
import numpy as np
import pytest
import torch
from distributed import Client, LocalCluster, get_task_stream
from scipy import stats
from simulators import (
    DESIGN,
    EXACT_MEAN,
    EXACT_SD,
    PRIOR,
    X_O,
    have_ended,
    line,
    logged,
    run,
    treacherous,
)

from sbi_signature import SignatuRE
from sbi_signature.plugin.trainers.kernel import study_of

HERE = Path(__file__).parents[1] / "calibration"


@pytest.fixture(scope="module")
def expected():
    return run().samples


def start(statement):
    return subprocess.Popen(
        [sys.executable, "-c", f"from simulators import *; {statement}"], cwd=HERE
    )


def test_a_kill_repeats_only_the_run_in_flight(tmp_path, expected):
    log, runs = str(tmp_path / "log"), str(tmp_path / "runs")
    assert start(f"run(logged({log!r}, die_at=21), runs={runs!r})").wait() == -9
    assert len(SignatuRE(PRIOR, runs=runs).pending) == 10
    assert torch.equal(run(logged(log), runs=runs, same_model=True).samples, expected)
    seeds = Path(log).read_text().split()
    assert (len(seeds), len(set(seeds))) == (31, 30)
    run(logged(log), 30, runs=runs)
    assert run(logged(log), 35, runs=runs).summary().num_simulations == 35
    assert len(Path(log).read_text().split()) == 36


def test_two_processes_share_one_budget(tmp_path):
    log, runs = tmp_path / "log", str(tmp_path / "runs")
    other = None

    def waiting(theta, seed):
        """Holds the first round until the other process has run some of its own."""
        nonlocal other
        other = other or start(f"run(logged({str(log)!r}), 45, runs={runs!r}, same_model=True)")
        while not log.exists() and other.poll() is None:
            time.sleep(0.1)
        return logged(log)(theta, seed)

    result = run(waiting, 45, runs=runs, same_model=True)
    assert other.wait() == 0
    seeds = log.read_text().split()
    assert len(seeds) == len(set(seeds)) == 45
    assert len(result.inference.get_simulations()[0].unique(dim=0)) == 45


def test_the_order_in_which_runs_end_does_not_matter(expected):
    def uneven(theta, seed):
        time.sleep(0.02 * (seed % 3))
        return line(theta, seed)

    with joblib.parallel_config(backend="threading"):
        assert torch.equal(run(uneven, num_workers=5).samples, expected)


def test_ctrl_c_and_a_lost_worker_leave_runs_pending(tmp_path):
    calls = []

    def interrupted(theta, seed):
        calls.append(seed)
        if len(calls) == 4:
            raise KeyboardInterrupt
        return line(theta, seed)

    with pytest.raises(KeyboardInterrupt) as caught:
        run(interrupted, runs=tmp_path)
    assert len(caught.value.inference.pending) == 12
    with pytest.raises(RuntimeError, match="worker was stopped") as caught:
        run(lambda theta: os.kill(os.getpid(), signal.SIGTERM), runs=tmp_path, num_workers=2)
    assert len(caught.value.inference.pending) == 12
    assert run(runs=tmp_path).summary().num_failed == 0


def test_a_full_disk_is_named_and_loses_no_other_run(tmp_path, monkeypatch, expected):
    def fsync(file):
        if len(list(tmp_path.glob("results/[!.]*"))) == 7:
            raise OSError(errno.ENOSPC, "No space left on device")

    with (
        monkeypatch.context() as patch,
        pytest.raises(OSError, match="results.*No space") as caught,
    ):
        patch.setattr(os, "fsync", fsync)
        run(runs=tmp_path)
    assert len(list(tmp_path.glob("results/*"))) == 7
    assert "Only 7 of them are in" in caught.value.__notes__[0]
    assert len(caught.value.inference.get_simulations()[0]) == 8
    assert len(list(tmp_path.glob("results/*"))) == 8  # The disk has room again.
    assert torch.equal(run(runs=tmp_path).samples, expected)


def test_a_torn_file_is_named_and_its_run_repeated(tmp_path):
    run(count=15, runs=tmp_path / "runs")
    torn = sorted(tmp_path.glob("runs/results/*"))[3]
    torn.write_bytes(torn.read_bytes()[:200])
    with pytest.warns(UserWarning, match=f"{torn.name} is damaged"):
        result = run(logged(tmp_path / "log"), 15, runs=tmp_path / "runs", same_model=True)
    assert len((tmp_path / "log").read_text().split()) == 1
    assert result.summary().num_simulations == 15


def test_a_broken_simulator_stops_after_one_round_and_can_be_mended(tmp_path, expected):
    with pytest.raises(RuntimeError, match="(?s)All 15 runs.*in <lambda>.*KeyError"):
        run(lambda theta: theta["typo"], runs=tmp_path)
    assert torch.equal(run(runs=tmp_path).samples, expected)


def test_a_folder_serves_its_own_parameters_in_any_order_and_another_observation(tmp_path):
    theta = run(runs=tmp_path).inference.get_simulations()[0]
    for prior in ({"start": stats.norm(), "slope": stats.norm()}, stats.norm()):
        with pytest.raises(ValueError, match="made for the parameters"):
            SignatuRE(prior, runs=tmp_path)
    swapped = SignatuRE(dict(reversed(PRIOR.items())), runs=tmp_path)
    assert torch.equal(swapped.get_simulations()[0], theta.flip(1))
    other = run(count=60, x_o=-X_O, runs=tmp_path)
    np.testing.assert_allclose(other.samples.mean(0), [-0.5, 1], atol=0.15)


def test_appending_the_same_runs_to_a_folder_again_changes_nothing(tmp_path):
    theta, x = np.ones((3, 2)), np.ones((3, 10))
    for _ in range(2):
        inference = SignatuRE(PRIOR, runs=tmp_path).append_simulations(theta, x)
    assert len(inference.get_simulations()[0]) == 3


def test_a_dask_cluster_gives_the_local_result(expected):
    cluster = LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        processes=False,
        protocol="tcp://",
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
    )
    with (
        cluster,
        Client(cluster),
        joblib.parallel_config(backend="dask"),
        get_task_stream() as stream,
    ):
        samples = run(
            lambda theta, seed: np.random.default_rng(seed).normal(
                DESIGN @ [*theta.values()], 0.1
            ),
            num_workers=2,
        ).samples
    assert len({task["worker"] for task in stream.data}) == 2
    assert torch.equal(samples, expected)


def gappy(theta, seed):
    return np.where(np.arange(10) == 3, np.nan, line(theta, seed))


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.glob("results/*")}


@pytest.mark.parametrize("options", [{}, {"allow_missing": True, "time_channel": 0}])
def test_a_call_that_cannot_read_the_stored_runs_is_refused_before_any_run(tmp_path, options):
    inference, calls = SignatuRE(PRIOR, runs=tmp_path, allow_missing=True), []
    theta = inference.propose(12)
    x = [gappy(dict(zip(PRIOR, row, strict=True)), 0) for row in theta.tolist()]
    inference.append_simulations(theta, x)
    before = contents(tmp_path)
    with pytest.raises(
        ValueError, match="(?s)(?=.* are kept)(?=.*(allow_missing|time_channel))"
    ):
        run(calls.append, runs=tmp_path, **options)
    assert not calls and len(before) == 12 and contents(tmp_path) == before


def test_no_call_deletes_a_result_that_an_earlier_call_stored(tmp_path):
    inference = SignatuRE(PRIOR, runs=tmp_path)
    inference.append_simulations(inference.propose(15)[:6], [None] * 6, exclude_invalid_x=True)
    before = contents(tmp_path)
    with pytest.raises(RuntimeError, match="All 9 runs"):
        run(lambda theta: theta["typo"], runs=tmp_path)
    assert len(before) == 6 and contents(tmp_path) == before


def test_runs_that_a_forgotten_option_failed_serve_the_next_call(tmp_path):
    with pytest.raises(RuntimeError, match="allow_missing=True"):
        run(gappy, runs=tmp_path)
    assert len(SignatuRE(PRIOR, runs=tmp_path, allow_missing=True).get_simulations()[0]) == 15


def test_hangs_crashes_and_kills_of_the_caller_lose_and_repeat_no_finished_run(tmp_path):
    log, runs = str(tmp_path / "log"), tmp_path / "runs"
    options = f"runs={str(runs)!r}, num_workers=2, timeout=2"
    assert start(f"run(treacherous({log!r}, os.getpid()), 75, {options})").wait() == -9
    before, calls = contents(runs), np.loadtxt(log, int)
    assert have_ended(calls[:, 1])  # Its workers went with it, the one that hangs too.
    finished = {
        one.seed for one in study_of(SignatuRE(PRIOR, runs=runs)).store.results.values()
    }
    result = run(
        treacherous(log, None), 75, runs=runs, same_model=True, num_workers=2, timeout=2
    )
    later = np.loadtxt(log, int)[len(calls) :, 0]
    assert (
        len(finished) >= 16 and len(later) == 75 - len(finished) and not finished & set(later)
    )
    assert before.items() <= contents(runs).items()
    summary = result.summary()
    assert "timed out" in str(summary) and "crashed (Aborted)" in str(summary)
    assert summary["start"].low < 0.5 < summary["start"].high < summary["start"].low + 0.4
    assert (abs(result.samples.numpy().mean(0) - EXACT_MEAN) < EXACT_SD).all()


def test_a_theta_that_killed_the_caller_kills_no_later_call(tmp_path):
    crashing = (
        "lambda theta, seed: os.abort() if theta['end'] > 1.5 else np.full(10, theta['end'])"
    )
    assert start(f"run({crashing}, 16, batch_size=16, runs={str(tmp_path)!r})").wait() == -6
    with pytest.warns(UserWarning):  # Of so few runs, and of the noise that they lack.
        result = run(eval(crashing), 16, runs=tmp_path)
    assert "2 crashed (Aborted)" in str(result.summary())
    assert not list(tmp_path.glob("started/*"))
