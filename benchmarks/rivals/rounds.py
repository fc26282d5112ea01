"""Rivals that choose their runs, against `calibrate`: quick C2ST and CPU time."""

import argparse
import itertools
import time
import warnings
from pathlib import Path

import pandas as pd
from sbi.inference import NLE, NPE
from torch import Tensor

import sbi_signature
from benchmarks.helpers.grid import RESULTS, run_grid
from benchmarks.helpers.targets import Target, get_target, quick_c2st
from sbi_signature.parameters.priors import finite_log_prob
from sbi_signature.plugin.trainers.tracking import SilentTracker
from sbi_signature.runtime.seeding import seeded
from sbi_signature.samplers import importance_resample
from sbi_signature.tasks.summaries import generic_summaries

TASKS = ["sir", "lotka_volterra"]
NUM_ROUNDS = 5  # With 10, a network's first round would have 10 runs.
QUIET = {"tracker": SilentTracker(), "show_progress_bars": False}


def summarise(x: Tensor) -> Tensor:
    """A short series as it is, on a log-like scale. A long one by generic summaries."""
    return x.asinh().flatten(1) if x[0].numel() <= 50 else generic_summaries(x)


def _resample(log_likelihood, prior, count: int) -> Tensor:
    def potential(theta: Tensor) -> Tensor:
        return log_likelihood(theta) + finite_log_prob(prior, theta)

    return importance_resample(potential, prior, count, num_candidates=10_000).samples


def sequential_npe(target: Target, budget: int, seed: int) -> Tensor:
    """sbi's SNPE-C, with its default flow."""
    inference, proposal, x_o = NPE(target.prior, **QUIET), target.prior, summarise(target.x_o)
    theta = proposal.sample((budget // NUM_ROUNDS,))
    for done in range(1, NUM_ROUNDS + 1):
        inference.append_simulations(theta, summarise(target.simulator(theta)), proposal)
        flow = inference.train(training_batch_size=50).eval()
        proposal = inference.build_posterior().set_default_x(x_o)
        # Rejection stalls when the flow leaks out of the prior, so its density is resampled.
        theta = _resample(
            lambda t, f=flow: (
                f.log_prob(t[:, None], x_o)[:, 0] - finite_log_prob(target.prior, t)
            ),
            target.prior,
            2000 if done == NUM_ROUNDS else len(theta),
        )
    return theta


def sequential_nle(target: Target, budget: int, seed: int) -> Tensor:
    """sbi's SNLE, with its default flow."""
    inference, x_o = NLE(target.prior, **QUIET), summarise(target.x_o)
    theta = target.prior.sample((budget // NUM_ROUNDS,))
    for done in range(1, NUM_ROUNDS + 1):
        inference.append_simulations(
            theta, summarise(target.simulator(theta)), from_round=done - 1
        )
        flow = inference.train(training_batch_size=50).eval()
        theta = _resample(
            lambda t, f=flow: f.log_prob(x_o.expand(1, len(t), -1), t)[0],
            target.prior,
            2000 if done == NUM_ROUNDS else len(theta),
        )
    return theta


def ours(target: Target, budget: int, seed: int) -> Tensor:
    options = {"batched": True, "seed": seed, "show_progress_bars": False}
    return sbi_signature.calibrate(
        target.simulator, target.prior, target.x_o, budget, **options
    ).samples


def one_round(target: Target, budget: int, seed: int) -> Tensor:
    """Our fit on runs from the prior, which shows what choosing them adds."""
    theta = target.prior.sample((budget,))
    inference = sbi_signature.SignatuRE(target.prior, seed=seed, show_progress_bars=False)
    inference.append_simulations(theta, target.simulator(theta)).train()
    return inference.build_posterior(sample_with="importance").sample((2000,), x=target.x_o)


METHODS = {
    "calibrate": ours,
    "one_round": one_round,
    "snpe": sequential_npe,
    "snle": sequential_nle,
}


def measure(task: str, method: str, num_simulations: int, number: int) -> dict:
    target = get_target(task, number)
    with seeded(100 + number), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        started = time.process_time()
        samples = METHODS[method](target, num_simulations, 100 + number)
        seconds = time.process_time() - started
    return {"c2st": quick_c2st(samples, target.reference), "cpu_seconds": seconds}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--tasks", nargs="+", default=TASKS)
    add("--methods", nargs="+", choices=METHODS, default=list(METHODS))
    add("--budgets", nargs="+", type=int, default=[100, 300])
    add("--numbers", nargs="+", type=int, default=[1, 2], help="observations, or seeds")
    add("--workers", type=int)
    add("--out", type=Path, default=RESULTS / "rivals_rounds.csv")
    args, names = parser.parse_args(), ["number", "num_simulations", "task", "method"]
    grid = itertools.product(args.numbers, args.budgets, args.tasks, args.methods)
    run_grid(
        measure, [dict(zip(names, job, strict=True)) for job in grid], args.out, args.workers
    )
    rows = pd.read_csv(args.out)
    for value in ("c2st", "cpu_seconds"):
        print(rows.pivot_table(value, ["task", "num_simulations"], "method", "mean").round(2))


if __name__ == "__main__":
    main()
