"""Small simulators, importable by the other processes that the tests start."""

import os
import signal
from pathlib import Path

import numpy as np
from scipy import stats

from sbi_signature import calibrate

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
