"""The information gain of the exact likelihood, which no fit can beat on average."""

import argparse

import pandas as pd

from benchmarks.helpers.common import AMORTISED_TASKS, REPORT_SEEDS, fresh_pairs, simulate
from benchmarks.helpers.grid import RESULTS, run_grid
from benchmarks.helpers.measures import exact_gain
from sbi_signature import SignatuRE
from sbi_signature.runtime.seeding import seeded
from sbi_signature.tasks import get_task


def measure(seed: int) -> dict:
    """A fit guides the integral over the prior, for each task that has a likelihood."""
    results = {}
    with seeded(seed + 2 * 10**6):
        for task in map(get_task, AMORTISED_TASKS):
            if task.has_likelihood:
                inference = SignatuRE(task.prior, show_progress_bars=False)
                guide = inference.append_simulations(*simulate(task, 200, seed)).train()
                results[task.name] = exact_gain(task, *fresh_pairs(task, seed), guide)
    return results


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", nargs="+", type=int, default=REPORT_SEEDS)
    parser.add_argument("--workers", type=int)
    args, path = parser.parse_args(), RESULTS / "limit.csv"
    run_grid(measure, [{"seed": seed} for seed in args.seeds], path, args.workers)
    print(pd.read_csv(path).drop(columns="seed").median().round(2).to_string())
