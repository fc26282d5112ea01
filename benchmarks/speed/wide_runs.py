"""Calibrate on narrow runs, and on runs with 100 unmeasured columns and 10 times the steps."""

import warnings

import numpy as np
import pandas as pd
from scipy import stats

from benchmarks.helpers.grid import RESULTS, run_grid
from benchmarks.helpers.measures import cost
from sbi_signature import calibrate

PRIOR = {"dose": stats.uniform(1, 9), "rate": stats.uniform(0.1, 1.9)}
TIMES = pd.Index(np.arange(1000) / 250, name="time")
OTHERS = pd.DataFrame(np.random.default_rng(0).random((1000, 100)), TIMES).add_prefix("other ")


def narrow(theta, seed):
    return _table(theta, seed)[::10]


def wide(theta, seed):
    return pd.concat([_table(theta, seed), OTHERS], axis=1)


def _table(theta, seed):
    level = theta["dose"] * np.exp(-theta["rate"] * TIMES)
    return pd.DataFrame({"level": np.random.default_rng(seed).normal(level, 0.1)}, TIMES)


def measure(runs: str) -> dict:
    x_o, simulator = narrow({"dose": 5, "rate": 0.6}, 1), {"narrow": narrow, "wide": wide}[runs]
    calibrate(narrow, PRIOR, x_o, 20, show_progress_bars=False)  # Loads the solver.
    with cost() as spent:
        calibrate(simulator, PRIOR, x_o, 1000, seed=0, show_progress_bars=False)
    return spent


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    run_grid(measure, [{"runs": "narrow"}, {"runs": "wide"}], RESULTS / "wide_runs.csv", 1)
