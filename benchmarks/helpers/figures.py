"""The paper's figures: pooled posterior contours, and curves with bootstrap intervals."""

from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy import stats

from benchmarks.helpers.common import ALL_METHODS, samples_path
from sbi_signature.tasks import get_task

LABELS = {
    "w1": "W1 to the exact posterior",
    "mean_distance": "distance between means",
    "information_gain": "information gain (nats)",
}
COLOURS = dict(
    zip(
        ALL_METHODS,
        ["#d62728", "#f7a6a6", "#1f77b4", "#17becf", "#ff7f0e", "#2ca02c", "#9edae5"]
        + ["#0b3c61", "#9467bd", "#bcbd22", "#8c564b", "#e377c2", "#7f7f7f"],
        strict=True,
    )
)


def draw_figures(out: Path, jobs: list[dict], folder: Path) -> None:
    """Draw the rows of `out` that belong to `jobs`."""
    table = pd.DataFrame(jobs).merge(pd.read_csv(out, dtype={"observation": str}))
    folder.mkdir(parents=True, exist_ok=True)
    measures = [name for name in LABELS if table[name].notna().any()]
    tasks = table.groupby("task", sort=False)
    figure = Figure(figsize=(4 * len(tasks), 3 * len(measures)), layout="constrained")
    grid = figure.subplots(len(measures), len(tasks), squeeze=False)
    for column, (task, rows) in zip(grid.T, tasks, strict=True):
        for axes, measure in zip(column, measures, strict=True):
            draw_curves(axes, rows, measure)
        column[0].set_title(task)
        if rows.w1.notna().all():
            try:
                _contours(out, rows).savefig(folder / f"{task}_contours.png", dpi=90)
            except FileNotFoundError:
                print(f"No contours for {task}: its samples are not kept. Use a new --out.")
    lines = {line.get_label(): line for axes in figure.axes for line in axes.lines}
    figure.legend(lines.values(), lines, frameon=False, loc="outside lower center", ncols=5)
    figure.savefig(folder / "curves.png", dpi=90)


def draw_curves(axes: Axes, rows: pd.DataFrame, measure: str) -> None:
    """Each method's mean over seeds, with a 95% bootstrap interval."""
    rng = np.random.default_rng(0)
    for method, runs in rows.groupby("method", sort=False):
        cells = runs.groupby("num_simulations")[measure]
        resampled = [np.mean(rng.choice(v, (2000, len(v))), axis=1) for _, v in cells]
        centre, colour = cells.mean(), COLOURS[method]
        axes.plot(centre, "o-", color=colour, label=method, markersize=4)
        band = np.quantile(resampled, [0.025, 0.975], axis=1)
        axes.fill_between(centre.index, *band, color=colour, alpha=0.15, linewidth=0)
    budgets = sorted(set(rows.num_simulations))
    axes.set(xscale="log", xlabel="simulations", ylabel=LABELS[measure])
    axes.set_xticks(budgets, map(str, budgets))
    axes.minorticks_off()


def _contours(out: Path, rows: pd.DataFrame) -> Figure:
    """Samples pooled over seeds, at the budget nearest 500, against the exact ones."""
    task, label = rows.task.iloc[0], rows.observation.iloc[0]
    budget = min(rows.num_simulations, key=lambda count: abs(count - 500))
    methods = rows[rows.num_simulations == budget].groupby("method", sort=False)
    reference = np.load(samples_path(out, task, label, "reference"))
    figure = Figure(figsize=(2.7 * len(methods), 3), layout="constrained")
    panels = figure.subplots(1, len(methods), squeeze=False, sharex=True, sharey=True)[0]
    reach = 8 * reference.std(0)
    grid = np.meshgrid(*np.linspace(reference.mean(0) - reach, reference.mean(0) + reach, 70).T)
    names = get_task(task).parameter_names
    for axes, (method, runs) in zip(panels, methods, strict=True):
        paths = [samples_path(out, task, label, method, budget, s) for s in runs.seed]
        pooled = np.vstack([np.load(path) for path in paths])
        for samples, colour in ((pooled, COLOURS[method]), (reference, "k")):
            density = stats.gaussian_kde(samples.T)
            levels = np.quantile(density(samples[::10].T), [0.1, 0.5])
            heights = density(np.reshape(grid, (2, -1))).reshape(grid[0].shape)
            axes.contour(*grid, heights, levels, colors=colour)
        axes.set(title=method, xlabel=names[0])
    panels[0].set_ylabel(names[1])
    figure.suptitle(f"{task}, {budget} simulations: 50% and 90% regions; exact in black")
    return figure
