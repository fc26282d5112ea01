"""C2ST on sbibm's time-series tasks, by sbibm's own metric and reference samples."""

import argparse
import itertools
import warnings
from pathlib import Path

import pandas as pd
import torch

import sbi_signature
from benchmarks.grid import RESULTS, run_grid
from sbi_signature.runtime.seeding import seeded

TASKS = ["sir", "lotka_volterra", "bernoulli_glm_raw"]


def measure(task: str, method: str, num_simulations: int, num_observation: int) -> dict:
    """Each observation gets its own simulations and fit, as in sbibm."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "JULIA")
        import sbibm
        from sbibm.metrics import c2st

        problem = sbibm.get_task(task)
    reference = problem.get_reference_posterior_samples(num_observation)
    with seeded(100 + num_observation):
        samples, _, _ = sbi_signature.sbibm.run(
            problem, len(reference), num_simulations, num_observation, method=method
        )
    torch.set_flush_denormal(True)  # The classifier's decayed weights would slow it.
    return {"c2st": float(c2st(reference, samples))}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--tasks", nargs="+", default=TASKS)
    add("--methods", nargs="+", choices=sbi_signature.METHODS, default=["signature"])
    add("--budgets", nargs="+", type=int, default=[1000, 100])
    add("--observations", nargs="+", type=int, default=range(1, 11))
    add("--workers", type=int)
    add("--out", type=Path, default=RESULTS / "sbibm.csv")
    args = parser.parse_args()
    names = ["task", "method", "num_simulations", "num_observation"]
    grid = itertools.product(args.tasks, args.methods, args.budgets, args.observations)
    jobs = [dict(zip(names, values, strict=True)) for values in grid]
    run_grid(measure, jobs, args.out, args.workers)
    print(pd.read_csv(args.out).groupby(names[:3]).c2st.agg(["mean", "count"]).round(3))


if __name__ == "__main__":
    main()
