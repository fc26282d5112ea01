"""Least squares, the usual tool for a deterministic model with error bars, against `calibrate`.

Both get the exact noise and the same number of runs, derivatives included.
"""

import time
import warnings
from contextlib import suppress

import numpy as np
import scipy.optimize
import torch

from benchmarks.accuracy.error_bars import run
from benchmarks.helpers.common import REPORT_SEEDS
from benchmarks.helpers.deterministic import Deterministic, solved
from benchmarks.helpers.grid import Study, run_studies
from benchmarks.helpers.targets import quick_c2st

NUM_DRAWS = 2000


class Spent(Exception):
    """The runs have run out."""


def least_squares(model: Deterministic, x_o: np.ndarray, runs: int, seed: int) -> np.ndarray:
    """scipy's trust region from one prior draw after another, and Laplace at the best point."""
    rng, width, left = np.random.default_rng(seed), model.high - model.low, iter(range(runs))
    found = []

    def residuals(theta: np.ndarray) -> np.ndarray:
        if next(left, None) is None:
            raise Spent
        return (model.simulator(theta) - x_o) / model.sd

    def jacobian(theta: np.ndarray) -> np.ndarray:
        # The optimiser has just run this theta, so it is not charged again.
        here, steps = (model.simulator(theta) - x_o) / model.sd, 1e-7 * width
        slopes = np.transpose([residuals(theta + step) - here for step in np.diag(steps)])
        found.append((here @ here, theta.copy(), np.nan_to_num(slopes / steps)))
        return found[-1][2]

    with suppress(Spent):
        while True:
            with suppress(ValueError):  # The start failed.
                scipy.optimize.least_squares(
                    residuals,
                    rng.uniform(model.low, model.high),
                    jacobian,
                    (model.low, model.high),
                    ftol=1e-4,  # Finer digits would only waste runs.
                    x_scale=width,
                )
    _, best, slopes = min(found, key=lambda one: one[0])
    # The prior's own precision keeps flat directions finite, and its box cuts the rest.
    covariance = np.linalg.inv(slopes.T @ slopes + np.diag(width**-2.0))
    draws = rng.multivariate_normal(best, covariance, 100 * NUM_DRAWS, method="eigh")
    is_inside = ((model.low < draws) & (draws < model.high)).all(1)
    return draws[np.argsort(~is_inside, kind="stable")[:NUM_DRAWS]].clip(model.low, model.high)


def ours(model: Deterministic, x_o: np.ndarray, runs: int, seed: int) -> np.ndarray:
    return run(model.simulator, model.prior, x_o, runs, model.sd, seed).samples.numpy()


METHODS = {"calibrate": ours, "least_squares": least_squares}


def measure(problem: str, runs: int, method: str, seed: int) -> dict:
    model, x_o, reference = solved(problem)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        started = time.process_time()
        draws = METHODS[method](model, x_o, runs, seed)
        seconds = time.process_time() - started
    return {
        "c2st": quick_c2st(torch.tensor(draws).double(), torch.tensor(reference)),
        "largest shift": float(
            (np.abs(draws.mean(0) - reference.mean(0)) / reference.std(0)).max()
        ),
        "cpu_seconds": seconds,
    }


JOBS = [
    {"problem": problem, "runs": runs, "method": method, "seed": seed}
    for seed in REPORT_SEEDS[:3]
    for problem in ("wide", "bent", "failing", "thirty")
    for runs in (100, 300)
    for method in METHODS
]

if __name__ == "__main__":
    run_studies("rivals", {"error_bars": Study(measure, JOBS)}, __doc__)
