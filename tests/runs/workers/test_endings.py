"""Hangs, crashes and signals, with real processes."""

import ctypes
import faulthandler
import io
import os
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import Executor, Future, ProcessPoolExecutor, ThreadPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import joblib
import numpy as np
import psutil
import pytest
from joblib.parallel import ThreadingBackend
from simulators import have_ended, outcomes


def causes(simulator, count, **options):
    return [one.cause for one in outcomes(simulator, count, **options)]


def hanging(log):
    """Run 1 starts two programs, one in a session of its own, and hangs with the GIL held."""

    def simulator(theta):
        if theta[0] == 1:
            programs = [
                subprocess.Popen(["sleep", "1000"], start_new_session=flag) for flag in (0, 1)
            ]
            log.write_text(f"{os.getpid()} {programs[0].pid} {programs[1].pid}")
            ctypes.PyDLL(None).sleep(1000)
        return np.ones(5)

    return simulator


@pytest.mark.parametrize("num_workers", [1, 2])
def test_a_run_past_its_limit_is_ended_with_its_programs(tmp_path, num_workers):
    before = psutil.Process().children(recursive=True)
    found = causes(hanging(tmp_path / "log"), 3, num_workers=num_workers, timeout=2)
    assert found == ["", "timed out", ""]
    assert have_ended((tmp_path / "log").read_text().split())
    assert set(psutil.Process().children(recursive=True)) <= set(before)


def test_a_limit_holds_on_anothers_executor(tmp_path):
    with ThreadPoolExecutor(2) as threads:
        assert (
            causes(hanging(tmp_path / "log"), 2, executor=threads, timeout=2)[1] == "timed out"
        )
        assert threads.submit(int, "3").result() == 3  # It is left open.
    assert have_ended((tmp_path / "log").read_text().split())


def test_ctrl_c_ends_the_runs_in_flight(tmp_path):
    def interrupt():
        while not (tmp_path / "log").exists():
            time.sleep(0.05)
        time.sleep(0.1)
        os.kill(os.getpid(), signal.SIGINT)

    threading.Thread(target=interrupt).start()
    with pytest.raises(KeyboardInterrupt):
        outcomes(hanging(tmp_path / "log"), 3, num_workers=2)
    assert have_ended((tmp_path / "log").read_text().split())


def crashing(log):
    def simulator(theta):
        with open(log, "a") as file:
            print(int(theta[0]), file=file)
        print("a line of output")
        if theta[0] == 1:
            sys.exit("the step size underflowed")
        if theta[0] == 2:
            os._exit(3)
        if theta[0] == 3:
            faulthandler.disable()
            ctypes.string_at(0)
        is_first = log.read_text().split().count(str(int(theta[0]))) == 1
        if theta[0] == 4 or (theta[0] == 5 and is_first):
            os.kill(os.getpid(), signal.SIGKILL)
        if theta[0] == 6 and is_first:
            os.kill(os.getpid(), signal.SIGTERM)
        return np.ones(5)

    return simulator


CAUSES = ["", "raised SystemExit", "crashed (exit code 3)", "crashed (Segmentation fault)"]


def test_a_crash_fails_one_run_and_a_kill_from_outside_none(tmp_path):
    found = causes(crashing(tmp_path / "log"), 8, num_workers=2)
    assert found == [*CAUSES, "crashed (Killed)", "", "", ""]
    assert sorted((tmp_path / "log").read_text().split()) == list("01234455667")


def test_a_program_that_a_crashed_run_left_is_ended(tmp_path):
    def simulator(theta):
        (tmp_path / "log").write_text(str(subprocess.Popen(["sleep", "1000"], env={}).pid))
        os._exit(3)

    assert causes(simulator, 1, timeout=60) == ["crashed (exit code 3)"]
    assert have_ended([(tmp_path / "log").read_text()])


def test_a_run_whose_program_was_killed_is_repeated_once():
    scripts = ["kill -KILL $$", "kill -TERM $$", "exit 137", "exit 1", "kill -KILL $$"]
    calls = []

    def simulator(theta):
        calls.append(row := int(theta[0]))
        try:
            if calls.count(row) == 1 or row == 4:
                subprocess.run(["sh", "-c", scripts[row]], check=True)
        except subprocess.CalledProcessError as error:
            raise RuntimeError("The solver failed.") from error
        return np.ones(5)

    failed = [f"raised RuntimeError (sh, exit code {code})" for code in (1, -9)]
    assert causes(simulator, 5) == ["", "", "", *failed]
    assert sorted(calls) == [0, 0, 1, 1, 2, 2, 3, 4, 4]


def test_nothing_that_is_printed_fails_a_run(tmp_path, monkeypatch, capfd):
    def simulator(theta):
        print("\N{GREEK SMALL LETTER BETA} \udcff")
        if theta[0] == 1:
            sys.stdout.close()
        return np.ones(5)

    (tmp_path / "sitecustomize.py").write_text("print('Welcome\\nto', end='', flush=True)")
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    monkeypatch.setenv("PYTHONIOENCODING", "cp1252")
    assert causes(simulator, 2, timeout=60) == ["", ""]
    assert capfd.readouterr().err.startswith("Welcome")
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(io.BytesIO(), "cp1252"))
    assert causes(simulator, 1) == [""] and sys.stdout.errors == "strict"


def test_a_child_is_no_rank_of_the_callers_mpi_job(monkeypatch):
    names = ["PMI_FD", "PMIX_RANK", "OMPI_COMM_WORLD_RANK", "MODEL_HOME"]
    for name in names:
        monkeypatch.setenv(name, "1")
    (found,) = outcomes(lambda theta: [name in os.environ for name in names], 1, timeout=60)
    assert found.series.packed().tolist() == [0, 0, 0, 1]


def test_a_crash_breaks_no_executor_and_its_children_leave(tmp_path):
    with ProcessPoolExecutor(1, get_context("fork")) as pool:
        assert causes(crashing(tmp_path / "log"), 4, executor=pool) == CAUSES
        (last,) = outcomes(lambda theta: [os.getpid()], 1, executor=pool)
        assert have_ended(last.series.packed()) and pool.submit(int, "3").result() == 3


def test_a_run_whose_worker_the_executor_lost_is_repeated():
    class Flaky(Executor):
        losses = 1

        def submit(self, function, *args):
            future, self.losses = Future(), self.losses - 1
            if self.losses >= 0:
                future.set_exception(ConnectionError("the node was drained"))
            else:
                future.set_result(function(*args))
            return future

    assert causes(lambda theta: np.ones(5), 2, executor=Flaky()) == ["", ""]


def test_a_handler_that_exits_on_the_schedulers_signal_fails_no_run():
    previous = signal.signal(signal.SIGTERM, lambda *_: sys.exit(1))
    try:
        with pytest.raises(SystemExit):
            outcomes(lambda theta: (os.kill(os.getpid(), signal.SIGTERM), time.sleep(5)), 1)
    finally:
        signal.signal(signal.SIGTERM, previous)
    assert causes(lambda theta: sys.exit(1), 1) == ["raised SystemExit"]


def test_a_simulator_that_cannot_reach_a_worker_is_named_and_fails_no_run():
    lock = threading.Lock()

    def locked(theta):
        with lock:
            return np.ones(5)

    class Unloadable:
        __call__ = locked

        def __reduce__(self):
            return int, ("made-up-token",)

    with pytest.raises(TypeError, match="'locked' cannot be pickled.*num_workers.*ThreadPool"):
        outcomes(locked, 2, num_workers=2)
    with pytest.raises(RuntimeError, match="(?s)could not use the sim.*ValueError") as caught:
        outcomes(Unloadable(), 2, num_workers=2)
    assert "made-up" not in str(caught.value)
    assert "made-up" in Path(str(caught.value).rpartition(" only in ")[2]).read_text()
    with joblib.parallel_config(backend="threading"):
        assert causes(locked, 2, num_workers=2) == ["", ""]


def test_a_joblib_back_end_of_another_package_gets_the_runs():
    submitted = []

    class Counting(ThreadingBackend):
        def submit(self, *args, **options):
            submitted.append(args)
            return super().submit(*args, **options)

        def apply_async(self, *args, **options):  # Its name before joblib 1.5.
            submitted.append(args)
            return super().apply_async(*args, **options)

    with joblib.parallel_config(backend=Counting()):
        assert causes(lambda theta: np.ones(5), 3, num_workers=2) == [""] * 3
    assert len(submitted) == 3


@pytest.mark.parametrize("options", [{"timeout": 0}, {"timeout": "1h"}, {"executor": "dask"}])
def test_bad_options_are_refused(options):
    with pytest.raises((ValueError, TypeError), match=f"{next(iter(options))} must be"):
        outcomes(print, 1, **options)
