"""What people with a deterministic model and error bars use today, against `calibrate`.

Every method gets the exact noise and the same number of runs, derivatives included.
"""

import time
import warnings
from contextlib import suppress
from functools import partial

import numpy as np
import scipy.optimize
import torch
from scipy import stats

from benchmarks.accuracy.error_bars import run
from benchmarks.helpers.common import REPORT_SEEDS
from benchmarks.helpers.deterministic import DETERMINISTIC, Deterministic, solved
from benchmarks.helpers.grid import Study, run_studies
from benchmarks.helpers.targets import quick_c2st

NUM_DRAWS = 2000
VBMC_MAX_PARAMETERS, VBMC_CPU_SECONDS = 10, 600


class Spent(Exception):
    """The runs or the time have run out."""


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


def es_mda(
    num_steps: int, model: Deterministic, x_o: np.ndarray, runs: int, seed: int
) -> np.ndarray:
    """On the prior's normal scores. The draws are from a normal fitted to the last ensemble."""
    from iterative_ensemble_smoother import ESMDA

    rng, prior = np.random.default_rng(seed), stats.uniform(model.low, model.high - model.low)
    smoother = ESMDA(np.full(len(x_o), model.sd**2), x_o, alpha=num_steps, seed=seed)
    scores = rng.normal(size=(runs // num_steps, len(model.low)))
    for _ in range(num_steps):
        outputs = model.outputs(prior.ppf(stats.norm.cdf(scores)))
        is_valid = np.isfinite(outputs).all(1)
        if is_valid.sum() < 2:  # Failed members drop out, until none may be left.
            break
        smoother.prepare_assimilation(Y=outputs[is_valid].T)
        scores = smoother.assimilate_batch(X=scores[is_valid].T).T
    draws = rng.multivariate_normal(scores.mean(0), np.cov(scores.T), NUM_DRAWS, method="eigh")
    return prior.ppf(stats.norm.cdf(draws))


def vbmc(model: Deterministic, x_o: np.ndarray, runs: int, seed: int) -> np.ndarray:
    """The plausible box is the prior's middle 68%, as PyVBMC advises."""
    from pyvbmc import VBMC

    deadline, width, lowest = (
        time.process_time() + VBMC_CPU_SECONDS,
        model.high - model.low,
        -1e3,
    )

    def log_density(theta: np.ndarray) -> float:
        nonlocal lowest
        if time.process_time() > deadline:
            raise Spent
        value = float(model.log_posterior(np.atleast_2d(theta), x_o)[0])
        if np.isfinite(value):
            lowest = min(lowest, value)
        return max(value, lowest)  # It takes no infinity, so a failure ties with the worst run.

    box = model.low + 0.16 * width, model.high - 0.16 * width
    options = {"max_fun_evals": runs, "display": "off"}
    fit = VBMC(log_density, np.mean(box, 0), model.low, model.high, *box, options=options)
    with suppress(Spent, np.linalg.LinAlgError):  # Either way, its last posterior counts.
        return fit.optimize()[0].sample(NUM_DRAWS)[0]
    return fit.vp.sample(NUM_DRAWS)[0]


def ours(model: Deterministic, x_o: np.ndarray, runs: int, seed: int) -> np.ndarray:
    return run(model.simulator, model.prior, x_o, runs, model.sd, seed).samples.numpy()


METHODS = {
    "calibrate": ours,
    "least_squares": least_squares,
    "es_mda_4": partial(es_mda, 4),
    "es_mda_8": partial(es_mda, 8),
    "pyvbmc": vbmc,
}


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
    if method != "pyvbmc" or len(DETERMINISTIC[problem].low) <= VBMC_MAX_PARAMETERS
]

if __name__ == "__main__":
    run_studies("rivals", {"error_bars": Study(measure, JOBS)}, __doc__)
