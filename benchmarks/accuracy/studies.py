"""Checks on the references: the exact likelihood's gain, and SMC-ABC on the epidemic."""

import argparse
import warnings

import pandas as pd
from sbi.inference import SMCABC

from benchmarks.helpers.common import AMORTISED_TASKS, REPORT_SEEDS, fresh_pairs, simulate
from benchmarks.helpers.grid import RESULTS, run_grid
from benchmarks.helpers.measures import exact_gain, wasserstein
from sbi_signature import SignatuRE
from sbi_signature.runtime.seeding import seeded
from sbi_signature.tasks import get_task


def limit(seed: int) -> dict:
    """The exact likelihood's gain, for each task that has one."""
    results = {}
    for task in map(get_task, AMORTISED_TASKS):
        if task.has_likelihood:
            inference = SignatuRE(task.prior, show_progress_bars=False)
            guide = inference.append_simulations(*simulate(task, 200, seed)).train()
            results[task.name] = exact_gain(task, *fresh_pairs(task, seed), guide)
    return results


def smc_abc(seed: int) -> dict:
    """The epidemic's exact posterior against the paper's reference method."""
    task = get_task("gse")
    abc = SMCABC(
        lambda theta: task.simulator(theta).flatten(1),
        task.prior,
        simulation_batch_size=1000,
        show_progress_bars=False,
    )
    approximate = abc(
        task.observation.flatten(1),
        num_particles=500,
        num_initial_pop=20_000,
        num_simulations=200_000,
        epsilon_decay=0.8,
        distance_based_decay=True,
    )
    exact = task.reference_samples(1000)
    results = {"w1": wasserstein(approximate, exact)}
    for label, samples in ("abc", approximate), ("exact", exact):
        for name, column in zip(task.parameter_names, samples.T, strict=True):
            results[f"{label} {name} mean"] = float(column.mean())
            results[f"{label} {name} sd"] = float(column.std())
    return results


STUDIES = {study.__name__: study for study in (limit, smc_abc)}


def measure(study: str, seed: int) -> dict:
    with seeded(seed + 2 * 10**6), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return STUDIES[study](seed)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=STUDIES)
    parser.add_argument("--seeds", nargs="+", type=int, default=REPORT_SEEDS)
    parser.add_argument("--workers", type=int)
    args = parser.parse_args()
    path = RESULTS / f"{args.study}.csv"
    jobs = [{"study": args.study, "seed": seed} for seed in args.seeds]
    run_grid(measure, jobs, path, args.workers)
    rows = pd.read_csv(path).drop(columns=["study", "seed"])
    print(rows.agg(["median", "mean", "min", "max"]).T.round(4).to_string())
