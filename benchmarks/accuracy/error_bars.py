"""Deterministic models under known noise: accuracy, coverage and cost."""

import time
import warnings

import numpy as np
import torch
from scipy import stats

from benchmarks.helpers.common import REPORT_SEEDS
from benchmarks.helpers.deterministic import BUDGETS, DETERMINISTIC, solved
from benchmarks.helpers.grid import Study, run_studies
from benchmarks.helpers.measures import cost
from benchmarks.helpers.targets import quick_c2st
from sbi_signature import calibrate


def run(simulator, prior, x_o, count: int, noise, seed: int):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return calibrate(
            simulator, prior, x_o, count, noise=noise, seed=seed, show_progress_bars=False
        )


def exact(problem: str, runs: int, seed: int) -> dict:
    """Widths and shifts are in the exact posterior's sd."""
    model, x_o, reference = solved(problem)
    with cost() as spent:
        samples = run(model.simulator, model.prior, x_o, runs, model.sd, seed).samples
    widths = samples.numpy().std(0) / reference.std(0)
    shifts = np.abs(samples.numpy().mean(0) - reference.mean(0)) / reference.std(0)
    return {
        "c2st": quick_c2st(samples, torch.tensor(reference)),
        "narrowest": float(widths.min()),
        "widest": float(widths.max()),
        "largest shift": float(shifts.max()),
    } | spent


def coverage(problem: str, seed: int) -> dict:
    """The share of the parameters whose 90% interval holds a truth from the prior."""
    model = DETERMINISTIC[problem]
    truth = next(
        one
        for one in model.prior.sample((50,)).double().numpy()
        if np.isfinite(model.simulator(one)).all()
    )
    count = 200 if problem == "wide" else 100
    result = run(
        model.simulator, model.prior, model.observe(seed, truth), count, model.sd, seed
    )
    low, high = np.quantile(result.samples, [0.05, 0.95], 0)
    return {
        "coverage": float(((low <= truth) & (truth <= high)).mean()),
        "concerns": len(result.summary().concerns),
    }


def length(values: int, seed: int) -> dict:
    times = np.linspace(0, 4, values)
    prior = {
        "dose": stats.uniform(1, 9),
        "rate": stats.uniform(0.1, 1.9),
        "floor": stats.uniform(),
    }

    def decay(theta: dict) -> np.ndarray:
        return theta["dose"] * np.exp(-theta["rate"] * times) + theta["floor"]

    x_o = np.random.default_rng(seed).normal(decay({"dose": 5, "rate": 0.6, "floor": 0.3}), 0.1)
    started = time.process_time()
    run(decay, prior, x_o, 100, 0.1, seed)
    return {"cpu_seconds": time.process_time() - started}


STUDIES = {
    "exact": Study(
        exact,
        [
            {"problem": name, "runs": runs, "seed": seed}
            for name, runs in BUDGETS.items()
            for seed in REPORT_SEEDS[:3]
        ]
        + [{"problem": "fifty", "runs": 1000, "seed": 100}],
    ),
    "coverage": Study.over(coverage, problem=["wide", "bent", "failing"], seed=range(200, 220)),
    "length": Study.over(length, values=[500, 5000], seed=REPORT_SEEDS[:2]),
}

if __name__ == "__main__":
    run_studies("error_bars", STUDIES, __doc__)
