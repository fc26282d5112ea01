"""The cost of training on 200 to 10,000 runs, and the posterior beside the exact one.

It fails unless the cost is about linear, and the linear Gaussian's posterior is right. Each
case gets a new process, in which a small fit first compiles the solver.
"""

import argparse
import multiprocessing
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from sbi.utils import BoxUniform
from scipy import stats

from benchmarks.helpers.common import simulate
from benchmarks.helpers.grid import RESULTS, run_grid
from benchmarks.helpers.measures import cost
from sbi_signature import SignatuRE
from sbi_signature.tasks import get_task

OU, QUIET = get_task("ou"), {"seed": 0, "show_progress_bars": False}
SIZES = (200, 1000, 2000, 10_000)
NUM_OBSERVATIONS = 20
MAX_SHIFT, MAX_WIDTH = 0.4, 1.3  # At the median observation.
MAX_SLOWDOWN, MAX_MEMORY_MB = 12, 4000


def linear_gaussian(count: int) -> tuple:
    """sbi's first example, whose posterior is a truncated normal."""
    prior = BoxUniform(-2 * torch.ones(3), 2 * torch.ones(3))
    theta = prior.sample((NUM_OBSERVATIONS + count,))
    x = theta + 1 + 0.1 * torch.randn_like(theta)
    centre = x[:NUM_OBSERVATIONS].numpy() - 1
    exact = stats.truncnorm((-2 - centre) / 0.1, (2 - centre) / 0.1, centre, 0.1)
    runs = theta[NUM_OBSERVATIONS:], x[NUM_OBSERVATIONS:]
    return prior, runs, x[:NUM_OBSERVATIONS], exact.mean(), exact.std()


def ou(count: int) -> tuple:
    grid = torch.cartesian_prod(torch.linspace(0.35, 0.65, 150), torch.linspace(0.6, 1.4, 150))
    weights = OU.log_likelihood(grid, OU.observation).softmax(0).numpy()
    mean = weights @ grid.numpy()
    sd = np.sqrt(weights @ (grid.numpy() - mean) ** 2)
    return OU.prior, simulate(OU, count, seed=100), OU.observation, mean, sd


def _run(problem: str, runs: int) -> dict:
    SignatuRE(OU.prior, **QUIET).append_simulations(*simulate(OU, 50, seed=100)).train()
    torch.manual_seed(100)
    prior, simulations, observations, mean, sd = globals()[problem](runs)
    with cost() as spent:
        inference = SignatuRE(prior, **QUIET).append_simulations(*simulations)
        posterior = inference.build_posterior(inference.train())
    draws = np.stack([posterior.sample((2000,), x=x_o) for x_o in observations], 1)
    # Each observation counts by its worst parameter.
    shifts = np.abs((draws.mean(0) - mean) / sd).max(1)
    factors = np.exp(np.abs(np.log(draws.std(0) / sd)).max(1))
    return spent | {
        "shift": float(np.median(shifts)),
        "worst_shift": float(shifts.max()),
        "width_factor": float(np.median(factors)),
        "worst_width_factor": float(factors.max()),
    }


def measure(problem: str, runs: int) -> dict:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_run, problem, runs).result()


def misses(table: pd.DataFrame) -> list[str]:
    """The targets that the measured rows miss."""
    seconds = table.pivot(index="runs", columns="problem", values="cpu_seconds")
    slowdown = seconds.loc[10_000] / seconds.loc[1000]
    print(f"CPU time of 10,000 runs over that of 1,000: {slowdown.round(1).to_dict()}")
    gaussian = table[table.problem == "linear_gaussian"]
    targets = {
        "time": slowdown.max() <= MAX_SLOWDOWN,
        "memory": table.peak_memory_mb.max() < MAX_MEMORY_MB,
        "means": gaussian["shift"].max() < MAX_SHIFT,
        "widths": gaussian.width_factor.max() < MAX_WIDTH,
    }
    return [name for name, is_met in targets.items() if not is_met]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=RESULTS / "many_runs.csv")
    path = parser.parse_args().out
    jobs = [{"problem": name, "runs": n} for name in ("linear_gaussian", "ou") for n in SIZES]
    run_grid(measure, jobs, path, 1)
    if missed := misses(pd.read_csv(path)):
        raise SystemExit(f"Missed the targets for {', '.join(missed)}.")
