"""Simulate a task, train SignatuRE, and compare its posterior with the exact one."""

import argparse
import time
from pathlib import Path

from matplotlib.figure import Figure
from torch import Tensor

from sbi_signature import SignatuRE
from sbi_signature.runtime.limits import MAX_SIMULATIONS, MIN_SIMULATIONS
from sbi_signature.runtime.seeding import seeded
from sbi_signature.tasks import TASK_NAMES, Task, get_task


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m sbi_signature", description=__doc__)
    parser.add_argument("--task", choices=TASK_NAMES, default="ou")
    parser.add_argument("--num-simulations", type=int, default=200)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--plot", type=Path, default=Path("posterior.png"))
    args = parser.parse_args(argv)
    if not MIN_SIMULATIONS <= args.num_simulations <= MAX_SIMULATIONS:
        parser.error(f"--num-simulations must be {MIN_SIMULATIONS} to {MAX_SIMULATIONS}")
    if args.seed < 0:
        parser.error("--seed must be 0 or more")
    if not args.plot.parent.is_dir():
        parser.error(f"--plot: the folder {args.plot.parent} does not exist")

    task = get_task(args.task)
    with seeded(args.seed):
        theta = task.prior.sample((args.num_simulations,))
        x, started = task.simulator(theta), time.perf_counter()
        inference = SignatuRE(task.prior, seed=args.seed)
        inference.append_simulations(theta, x).train()
        print(
            f"Trained on {len(x)} runs of {task.name} in {time.perf_counter() - started:.1f} s."
        )
        posterior = inference.build_posterior()
        samples = {
            "SignatuRE": posterior.sample((1000,), x=task.observation, show_progress_bars=False)
        }
        if task.has_likelihood:
            samples["exact"] = task.reference_samples(1000)

    print(f"{'':<20}{'true':>8}" + "".join(f"{label:>22}" for label in samples))
    for index, name in enumerate(task.parameter_names):
        cells = (
            f"{s[:, index].mean():.4f} ± {s[:, index].std():.4f}" for s in samples.values()
        )
        print(f"{name:<20}{task.true_theta[index]:>8.3f}" + "".join(f"{c:>22}" for c in cells))
    _plot(task, samples).savefig(args.plot, dpi=120)
    print(f"Saved {args.plot}")


def _plot(task: Task, samples: dict[str, Tensor]) -> Figure:
    """The first two parameters jointly, then each parameter alone."""
    names = task.parameter_names
    columns = 3
    rows = len(names) // columns + 1
    figure = Figure(figsize=(3.8 * columns, 3.4 * rows), layout="constrained")
    joint, *marginals = (
        figure.add_subplot(rows, columns, i + 1) for i in range(len(names) + 1)
    )
    for label, draws in samples.items():
        joint.scatter(draws[:, 0], draws[:, 1], s=4, alpha=0.4, label=label)
        for axes, column in zip(marginals, draws.T, strict=True):
            axes.hist(column.numpy(), bins=30, density=True, alpha=0.5)
    joint.plot(*task.true_theta[:2], "k+", markersize=12, label="true")
    joint.set(xlabel=names[0], ylabel=names[1])
    joint.legend()
    for axes, name, value in zip(marginals, names, task.true_theta.tolist(), strict=True):
        axes.axvline(value, color="k", linewidth=1)
        axes.set(xlabel=name, yticks=[])
    figure.suptitle(f"Posterior of {task.name}")
    return figure


if __name__ == "__main__":
    main()
