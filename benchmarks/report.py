"""Print the tables of docs/ from results/accuracy.csv, and draw the headline plot."""

from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from benchmarks.common import AMORTISED_TASKS, FIVE_NEGATIVES, PAPER_METHODS
from benchmarks.figures import draw_curves, legend
from benchmarks.grid import RESULTS

RIVALS = ["bespoke_resnet", "npe_summaries", "npe_cnn"]


def markdown(table: pd.DataFrame, digits: int = 2) -> str:
    def cell(value) -> str:
        if isinstance(value, float):
            return "" if np.isnan(value) else f"{value:.{digits}f}"
        return str(value)

    table = table.reset_index()
    rows = [table.columns, ["---"] * table.shape[1], *table.itertuples(index=False)]
    return "\n".join("| " + " | ".join(map(cell, row)) + " |" for row in rows)


def medians(rows, measure: str, tasks, methods, budgets, how="median") -> pd.DataFrame:
    table = rows.pivot_table(measure, ["task", "method"], "num_simulations", how)
    present = [(t, m) for t in tasks for m in methods if (t, m) in table.index]
    return table.loc[present].reindex(columns=budgets)


def tables(rows: pd.DataFrame) -> dict[str, str]:
    paper, new, budgets = AMORTISED_TASKS[:3], AMORTISED_TASKS[3:], [100, 500, 1000]
    ours, few, gain = ["signature"], [50, *budgets], "information_gain"
    worst = medians(rows, gain, AMORTISED_TASKS, ours, few, lambda v: v.median() - v.min())
    published = [*PAPER_METHODS, *FIVE_NEGATIVES, *ours]
    plugins = [*ours, "signature_classifier", "npe_signature", "npe_gru"]
    return {
        "gain_paper": markdown(medians(rows, gain, paper, [*ours, "k2", *PAPER_METHODS], few)),
        "gain_new": markdown(medians(rows, gain, new, ours + RIVALS, [*few, 4000])),
        "coverage": markdown(
            medians(rows, "coverage", AMORTISED_TASKS, ours, few).droplevel(1)
        ),
        "rival_coverage": markdown(medians(rows, "coverage", new, RIVALS, budgets)),
        "worst_seed": markdown(worst.droplevel(1)),
        "w1": markdown(medians(rows, "w1", paper[:2], published, budgets), 3),
        "means": markdown(medians(rows, "mean_distance", paper[:2], published, budgets), 3),
        "w1_gse": markdown(
            medians(rows, "w1", ["gse"], published, [50, 100, 200, 500, 1000]), 3
        ),
        "plugins": markdown(medians(rows, gain, ["ou"], plugins, [200]).droplevel(0)),
    }


def headline(rows: pd.DataFrame) -> Figure:
    shown = rows.method.isin(["signature", "gru_resnet", *RIVALS])
    rows = rows[shown & rows.num_simulations.isin([100, 500])]
    figure, limits = (
        Figure(figsize=(12, 5.8), layout="constrained"),
        pd.read_csv(RESULTS / "limit.csv"),
    )
    for place, task in zip([1, 2, 3, 5, 6, 7, 8], AMORTISED_TASKS, strict=True):
        axes = figure.add_subplot(2, 4, place)
        draw_curves(axes, rows[rows.task == task], "information_gain", np.median)
        if task in limits:
            axes.axhline(
                limits[task].median(), color="k", linestyle="--", label="exact likelihood"
            )
            axes.set_ylim(top=1.08 * limits[task].median())
        axes.set_title(task)
    legend(figure)
    return figure


if __name__ == "__main__":
    results = pd.read_csv(RESULTS / "accuracy.csv")
    # Later runs may have used another observation or sampler, whose W1 is not comparable.
    setting = results.observation + results.sampler
    is_other = setting != setting.groupby(results.task).transform("first")
    results.loc[is_other, ["w1", "mean_distance"]] = np.nan
    results = results.drop_duplicates(["task", "method", "num_simulations", "seed"])
    for name, text in tables(results).items():
        print(f"{name}\n\n{text}\n")
    headline(results).savefig(Path(__file__).parents[1] / "docs/figures/headline.png", dpi=90)
