"""Small simulators, importable by the other processes that the tests start."""

import os
import signal
import time
from contextlib import suppress
from pathlib import Path

import numpy as np
import psutil
from scipy import stats

from sbi_signature import calibrate
from sbi_signature.runs.record import Record
from sbi_signature.runs.workers.pool import Simulator, Workers

PRIOR = {"start": stats.uniform(-2, 4), "end": stats.uniform(-2, 4)}
STEPS = np.linspace(0, 1, 10)
DESIGN, SD = np.c_[1 - STEPS, STEPS], 0.1
X_O = DESIGN @ [0.5, -1.0] + SD * np.random.default_rng(0).normal(size=10)
EXACT_MEAN = np.linalg.lstsq(DESIGN, X_O)[0]
EXACT_SD = SD * np.sqrt(np.linalg.inv(DESIGN.T @ DESIGN).diagonal())
QUIET = {"seed": 0, "show_progress_bars": False}


def line(theta, seed):
    return np.random.default_rng(seed).normal(DESIGN @ [theta["start"], theta["end"]], SD)


def run(simulator=line, count=30, x_o=X_O, prior=PRIOR, **options):
    return calibrate(simulator, prior, x_o, count, **(QUIET | {"batch_size": 15} | options))


def logged(log, die_at=None):
    """`line`, noting each call's seed. The process is killed during call `die_at`."""

    def simulator(theta, seed):
        with open(log, "a") as file:
            print(seed, file=file)
        if len(Path(log).read_text().split()) == die_at:
            os.kill(os.getpid(), signal.SIGKILL)
        return line(theta, seed)

    return simulator


def outcomes(simulator, count, num_workers=1, timeout=None, executor=None):
    """Of one round at theta = 0, 1, 2 and so on, in that order, with no fit."""
    proposals = [Record(str(i), np.float32([i]), seed=i) for i in range(count)]
    function = Simulator(simulator, False, None, np.zeros(1, bool))
    with Workers(function, num_workers, timeout, executor) as workers:
        found = list(workers.run(proposals, set(), lambda started: None))
    return sorted(found, key=lambda one: one.proposal.seed)


def have_ended(pids, seconds=20):
    def is_alive(pid):
        with suppress(psutil.NoSuchProcess):
            return psutil.Process(int(pid)).status() != psutil.STATUS_ZOMBIE

    deadline = time.monotonic() + seconds
    while any(map(is_alive, pids)) and time.monotonic() < deadline:
        time.sleep(0.05)
    return not any(map(is_alive, pids))


def treacherous(log, caller):
    """It hangs for some theta and crashes for others, and run 20 kills the process `caller`."""
    design = DESIGN

    def simulator(theta, seed):
        with open(log, "a") as file:
            print(seed, os.getpid(), file=file)
        if caller and len(Path(log).read_text().splitlines()) == 20:
            time.sleep(1)  # For the runs that have ended to be written.
            os.kill(caller, signal.SIGKILL)
            time.sleep(1000)
        if theta["start"] < -1.7:
            time.sleep(1000)
        if theta["end"] > 1.6:
            os.abort()
        return np.random.default_rng(seed).normal(design @ list(theta.values()), 0.1)

    return simulator
