"""Print the tables of docs/ from results/."""

import numpy as np
import pandas as pd

from benchmarks.helpers.common import (
    AMORTISED_TASKS,
    FIVE_NEGATIVES,
    PAPER_METHODS,
    REPORT_SEEDS,
)
from benchmarks.helpers.grid import RESULTS

RIVALS = ["bespoke_resnet", "gru_resnet", "npe_summaries", "npe_cnn"]
BUDGETS, GAIN = [100, 500], "information_gain"
ROUNDS = ["calibrate", "one_round", "snle", "snpe"]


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
    }


if __name__ == "__main__":
    for name, text in tables(read("accuracy")).items():
        print(f"{name}\n\n{text}\n")
