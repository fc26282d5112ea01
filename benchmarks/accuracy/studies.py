"""Smaller studies: uneven data, pure noise, exact limits, `diagnose`, and SMC-ABC."""

import argparse
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import torch
from sbi.inference import SMCABC
from torch import Tensor

from benchmarks.helpers.common import AMORTISED_TASKS, REPORT_SEEDS, fresh_pairs, simulate
from benchmarks.helpers.grid import RESULTS, run_grid
from benchmarks.helpers.measures import exact_gain, gain_and_coverage, wasserstein
from sbi_signature import SignatuRE
from sbi_signature.diagnostics.report import ATYPICAL_BELOW
from sbi_signature.runtime.seeding import seeded
from sbi_signature.tasks import get_task

OU = get_task("ou")


def thinned(x: Tensor) -> Tensor:
    """15 to 40 random steps of each series, as (stamp, value), padded with NaN."""
    out = torch.full((len(x), 40, 2), torch.nan)
    for row, series in zip(out, x, strict=True):
        steps = torch.randperm(len(series))[: torch.randint(15, 41, ())].sort().values
        row[: len(steps)] = torch.stack([0.2 * steps, series[steps, 0]], 1)
    return out


def _fit(prior, theta: Tensor, x: Tensor, **options):
    inference = SignatuRE(prior, show_progress_bars=False, **options)
    return inference, inference.append_simulations(theta, x).train()


def uneven(seed: int) -> dict:
    (theta, x), (fresh_theta, fresh_x) = simulate(OU, 200, seed), fresh_pairs(OU, seed)
    _, estimator = _fit(OU.prior, theta, thinned(x), time_channel=0, allow_missing=True)
    scores = gain_and_coverage(estimator, OU.prior, fresh_theta, thinned(fresh_x))
    return dict(zip(["gain", "coverage"], scores, strict=True))


def noise(seed: int) -> dict:
    task = replace(OU, _simulate=lambda theta, rng: rng.normal(size=(len(theta), 51)))
    results = {}
    for count in (50, 100, 500):
        _, estimator = _fit(task.prior, *simulate(task, count, seed))
        gain, _ = gain_and_coverage(estimator, task.prior, *fresh_pairs(task, seed))
        results[f"gain, {count}"] = gain
    return results


def limit(seed: int) -> dict:
    """The exact likelihood's gain, for each task that has one."""
    results = {}
    for task in map(get_task, AMORTISED_TASKS):
        if task.has_likelihood:
            _, guide = _fit(task.prior, *simulate(task, 200, seed))
            results[task.name] = exact_gain(task, *fresh_pairs(task, seed), guide)
    return results


def _foreign(name: str, x: Tensor) -> Tensor:
    """The same kind of series from another model."""
    if name == "ou":
        return simulate(get_task("ou", noise_sd=0.224), len(x), 0)[1]
    if name == "ma2":
        return x.cumsum(1)  # Integrated, so no longer stationary.
    return x + 0.02 * torch.randn_like(x)  # With measurement error.


def diagnose(seed: int) -> dict:
    results = {}
    for name in ("ou", "ma2", "gse"):
        task = get_task(name)
        (theta, x), fresh = simulate(task, 200, seed), fresh_pairs(task, seed)
        inference, estimator = _fit(task.prior, theta, x)
        reported = inference.diagnose().information_gain
        gain, _ = gain_and_coverage(estimator, task.prior, *fresh)
        results |= {f"{name} reported": reported, f"{name} fresh": gain}
        results[f"{name} absolute error"] = abs(reported - gain)
        for kind, series in (
            ("own", fresh[1][:40]),
            ("foreign", _foreign(name, fresh[1][:10])),
        ):
            check, read = estimator.caveats.typicality, estimator.embedding_net_x.admit
            p = [check.p_value(read(one)) for one in series]
            results[f"{name} {kind} flagged"] = float(np.mean(np.array(p) < ATYPICAL_BELOW))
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


STUDIES = {study.__name__: study for study in (uneven, noise, limit, diagnose, smc_abc)}


def measure(study: str, seed: int) -> dict:
    with seeded(seed + 2 * 10**6), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # A few of so many series are bound to look odd.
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
