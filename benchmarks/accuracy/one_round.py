"""Measure task x method x budget x seed, into one resumable CSV.

For a given task and seed, every method gets the same simulations and test pairs.
"""

import argparse
import hashlib
import itertools
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import torch
from sbi.inference import NRE_A
from torch import Tensor

from benchmarks.helpers.common import (
    ALL_METHODS,
    FIVE_NEGATIVES,
    PAPER_BUDGETS,
    PAPER_METHODS,
    REPORT_SEEDS,
    fresh_pairs,
    samples_path,
    simulate,
)
from benchmarks.helpers.figures import draw_figures
from benchmarks.helpers.grid import RESULTS, run_grid
from benchmarks.helpers.measures import cost, gain_and_coverage, log_ratio_given, wasserstein
from benchmarks.helpers.npe import NPE_METHODS, npe
from benchmarks.helpers.observations import read_observation
from sbi_signature import SignatureClassifierConfig
from sbi_signature.parameters.priors import finite_log_prob
from sbi_signature.plugin.trainers.methods import get_method
from sbi_signature.plugin.trainers.tracking import SilentTracker
from sbi_signature.runtime.seeding import seeded
from sbi_signature.samplers import importance_resample, metropolis_hastings
from sbi_signature.tasks import TASK_NAMES, Task, get_task


def train(method: str, task: Task, theta: Tensor, x: Tensor, x_o: Tensor):
    if method in NPE_METHODS:
        inference = npe(method, task.prior, theta, x)
        return inference.append_simulations(theta, x).train(training_batch_size=50)
    if method == "signature_classifier":
        quiet = {"tracker": SilentTracker(), "show_progress_bars": False}
        inference = NRE_A(task.prior, SignatureClassifierConfig(), **quiet)
        return inference.append_simulations(theta, x).train()
    name, _, suffix = method.partition("-")
    options = {}
    if name.endswith("_paper"):
        num_negatives = int(suffix or 1)
        smallest = PAPER_BUDGETS.get(task.name, [100])[0]
        options = {"x_o": x_o, "num_negatives": num_negatives}
        options["num_components"] = min(smallest, len(x)) * (num_negatives + 1)
    elif name == "gru_resnet":
        options = {"embedding_dim": task.summaries(x).shape[1]}
    elif name == "bespoke_resnet":
        options = {"summaries": task.summaries}
    inference = get_method(name)(task.prior, show_progress_bars=False, **options)
    return inference.append_simulations(theta, x).train()


def draw_posterior(estimator, task: Task, x_o: Tensor, sampler: str) -> Tensor:
    with torch.no_grad():
        log_ratio = log_ratio_given(estimator, task.prior, x_o)

    def potential(theta: Tensor) -> Tensor:
        return log_ratio(theta) + finite_log_prob(task.prior, theta)

    if sampler == "paper" and task.name != "gse":
        return metropolis_hastings(potential, task.prior, 1000, start=task.true_theta)
    return importance_resample(potential, task.prior, 1000, adapt=sampler != "paper").samples


def measure(targets, out, *, task, observation, method, num_simulations, seed, sampler):
    """One row of the table. `targets` holds each task's x_o and reference samples."""
    problem, (x_o, reference) = get_task(task), targets[task]
    theta, x = simulate(problem, num_simulations, seed)
    with seeded(seed + 2 * 10**6), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        with cost() as spent:
            estimator = train(method, problem, theta, x, x_o).eval()
        with seeded(seed + 3 * 10**6):
            gain, coverage = gain_and_coverage(
                estimator, problem.prior, *fresh_pairs(problem, seed)
            )
        row = {"information_gain": gain, "coverage": coverage}
        row |= {"w1": np.nan, "mean_distance": np.nan}
        if reference is not None:
            samples = draw_posterior(estimator, problem, x_o, sampler)
            row["w1"] = wasserstein(samples, reference)
            row["mean_distance"] = float((samples.mean(0) - reference.mean(0)).norm())
            path = samples_path(out, task, observation, method, num_simulations, seed)
            path.parent.mkdir(parents=True, exist_ok=True)
            np.save(path, samples.numpy())
    return row | spent


def load_target(task: Task, pattern: str | None, out: Path) -> tuple:
    """The observation's label, the observation, and exact samples where they exist."""
    label, x_o = "own", task.observation
    if pattern:
        path = Path(pattern.replace("{task}", task.name))
        x_o = torch.from_numpy(read_observation(path, x_o.shape[1:]))
        label = hashlib.sha256(x_o.numpy().tobytes()).hexdigest()[:8]
    if not task.has_likelihood:
        return label, x_o, None
    cache = samples_path(out, task.name, label, "reference")
    if not cache.exists():
        cache.parent.mkdir(parents=True, exist_ok=True)
        with seeded(0):
            np.save(cache, task.reference_samples(1000, x_o).numpy())
    return label, x_o, torch.from_numpy(np.load(cache))


def parse_arguments(argv: list[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--tasks", nargs="+", choices=TASK_NAMES, default=list(PAPER_BUDGETS))
    add("--methods", nargs="+", choices=ALL_METHODS, default=["signature"])
    add("--budgets", nargs="+", type=int, default=[100, 500, 1000])
    add("--seeds", nargs="+", type=int, default=REPORT_SEEDS)
    add("--observation", help="CSV file with x_o; {task} stands for the task's name")
    add("--sampler", choices=["adaptive", "paper"], default="adaptive")
    add("--full-paper", action="store_true", help="the paper's grid, seeds and samplers")
    add("--workers", type=int, help="parallel runs (default: joblib's setting)")
    add("--out", type=Path, default=RESULTS / "accuracy.csv")
    add("--figures", type=Path, help="folder for the contours and curves")
    return parser.parse_args(argv)


def main(argv: list[str] | None = None) -> None:
    args = parse_arguments(argv)
    targets, jobs = {}, []
    for name in PAPER_BUDGETS if args.full_paper else args.tasks:
        label, *targets[name] = load_target(get_task(name), args.observation, args.out)
        axes = [args.seeds, args.budgets, args.methods, [args.sampler]]
        if args.full_paper:
            seeds = range(100, 110 if name == "gse" else 120)
            methods = PAPER_METHODS + FIVE_NEGATIVES * (name == "gse")
            axes = [seeds, PAPER_BUDGETS[name], methods, ["paper"]]
        jobs += [
            {"task": name, "observation": label, "method": method}
            | {"num_simulations": budget, "seed": seed, "sampler": sampler}
            for seed, budget, method, sampler in itertools.product(*axes)
        ]
    run_grid(partial(measure, targets, args.out), jobs, args.out, args.workers)
    if args.figures:
        draw_figures(args.out, jobs, args.figures)


if __name__ == "__main__":
    main()
