"""Print the tables of docs/ from results/, and draw the README's plot."""

from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure, SubFigure

from benchmarks.accuracy import ablation
from benchmarks.helpers.common import (
    AMORTISED_TASKS,
    FIVE_NEGATIVES,
    PAPER_METHODS,
    REPORT_SEEDS,
)
from benchmarks.helpers.figures import draw_curves, legend
from benchmarks.helpers.grid import RESULTS

RIVALS = ["bespoke_resnet", "gru_resnet", "npe_summaries", "npe_cnn"]
BUDGETS, GAIN = [100, 500], "information_gain"
ROUNDS = ["calibrate", "one_round", "snle", "snpe", "bolfi"]
ERROR_BARS = {
    "calibrate": ("calibrate", "#d62728", "o-"),
    "least_squares": ("least squares", "#1f77b4", "s-"),
    "es_mda": ("ES-MDA", "#17becf", "^-"),
    "pyvbmc": ("PyVBMC", "#7f7f7f", "D-"),
}


def read(name: str) -> pd.DataFrame:
    return pd.read_csv(RESULTS / f"{name}.csv")


def markdown(table: pd.DataFrame, digits: int = 2) -> str:
    def cell(value) -> str:
        if isinstance(value, float):
            return "" if np.isnan(value) else f"{value:.{digits}f}"
        return str(value)

    table = table.reset_index()
    rows = [table.columns, ["---"] * table.shape[1], *table.itertuples(index=False)]
    return "\n".join("| " + " | ".join(map(cell, row)) + " |" for row in rows)


def medians(rows, measure: str, tasks, methods, budgets) -> pd.DataFrame:
    table = rows.pivot_table(measure, ["task", "method"], "num_simulations", "median")
    present = [(t, m) for t in tasks for m in methods if (t, m) in table.index]
    return table.loc[present].reindex(columns=budgets)


def side_by_side(rows: pd.DataFrame, index, form: str, *measures: str) -> pd.DataFrame:
    """A column for each method, whose cells hold the means of several measures."""
    means = rows.groupby([*index, "method"], sort=False)[list(measures)].mean()
    return means.apply(lambda row: form.format(*row), axis=1).unstack(sort=False)


def tables(every_seed: pd.DataFrame) -> dict[str, str]:
    rows, ours = every_seed[every_seed.seed.isin(REPORT_SEEDS)], ["signature"]
    published = [*PAPER_METHODS, *FIVE_NEGATIVES]
    methods = [*ours, "signature_paper", *RIVALS]
    rounds, once = read("rivals_rounds"), read("rivals_once")
    bars = read("rivals_error_bars").groupby(["problem", "runs", "method"], sort=False).median()
    return {
        "error bars": markdown(
            side_by_side(
                bars.reset_index(),
                ["problem", "runs"],
                "{:.2f} ({:.2g} s)",
                "c2st",
                "cpu_seconds",
            )
        ),
        "rounds": markdown(
            side_by_side(
                rounds, ["task", "num_simulations"], "{:.2f} ({:.0f} s)", "c2st", "cpu_seconds"
            )[ROUNDS]
        ),
        "once": markdown(
            side_by_side(
                once, ["task"], "{:.2f} ({:.2f}; {:.1f} s)", "loss", "coverage", "cpu_seconds"
            )
        ),
        "gain": markdown(medians(rows, GAIN, AMORTISED_TASKS, methods, BUDGETS)),
        "coverage": markdown(medians(rows, "coverage", AMORTISED_TASKS, methods, BUDGETS)),
        "w1": markdown(medians(rows, "w1", ["ou", "ma2"], published, [*BUDGETS, 1000]), 3),
        "table 2": markdown(
            medians(every_seed, "w1", ["gse"], published, [50, 100, 200, 500, 1000]), 3
        ),
        "ablation": markdown(ablation.table()),
    }


def draw_one_round(figure: SubFigure, rows: pd.DataFrame) -> None:
    shown = rows.method.isin(["signature", *RIVALS]) & rows.seed.isin(REPORT_SEEDS)
    rows, limits = rows[shown & rows.num_simulations.isin(BUDGETS)], read("limit")
    *panels, spare = figure.subplots(2, 4).flat
    for axes, task in zip(panels, AMORTISED_TASKS, strict=True):
        draw_curves(axes, rows[rows.task == task], GAIN, np.median)
        if task in limits:
            limit = limits[task].median()
            axes.axhline(limit, color="k", linestyle="--", label="exact likelihood")
            axes.set_ylim(top=1.08 * limit)
        axes.set(title=task, ylabel="gain (nats)")
    spare.set_axis_off()
    legend(figure, spare, loc="center")
    figure.suptitle("One round from the prior: higher is better", fontweight="bold")


def draw_error_bars(figure: SubFigure, rows: pd.DataFrame) -> None:
    problems = rows.groupby("problem", sort=False)
    for axes, (problem, runs) in zip(figure.subplots(1, len(problems)), problems, strict=True):
        table = runs.pivot_table("c2st", "runs", "method", "median")
        table["es_mda"] = table.filter(like="es_mda").min(axis=1)
        for method, (label, colour, style) in ERROR_BARS.items():
            if method in table:
                axes.plot(table[method], style, color=colour, label=label, markersize=4)
        axes.axhline(0.5, color="k", linestyle="--", label="exact posterior")
        axes.set(title=problem, xlabel="simulations", ylabel="C2ST", ylim=(0.47, 1.03))
        axes.set_xticks(table.index)
    legend(figure, loc="outside lower center", ncols=5)
    figure.suptitle("A deterministic model with error bars: lower is better", fontweight="bold")


if __name__ == "__main__":
    accuracy = read("accuracy")
    for name, text in tables(accuracy).items():
        print(f"{name}\n\n{text}\n")
    headline = Figure(figsize=(11, 8.2), layout="constrained")
    top, bottom = headline.subfigures(2, height_ratios=[5, 3.1], hspace=0.03)
    draw_one_round(top, accuracy)
    draw_error_bars(bottom, read("rivals_error_bars"))
    headline.savefig(Path(__file__).parents[1] / "docs/figures/headline.png", dpi=90)
