"""Studies of fbb774f, and the trainers of 22157bd and 1f8b3a1, which held the parts of one."""

from dataclasses import replace
from types import SimpleNamespace
from typing import Any

import numpy as np

from sbi_signature.data.format import SeriesFormat
from sbi_signature.data.roles import Options
from sbi_signature.data.selecting import ObservedPart
from sbi_signature.data.table import FAILED, Table
from sbi_signature.legacy.tables import table_of
from sbi_signature.runs.record import Record
from sbi_signature.runs.selection import select
from sbi_signature.runs.store import RunStore
from sbi_signature.runtime.saving import opens, to_tree
from sbi_signature.study.state import recipe_state
from sbi_signature.study.study import Study

OVERRULED = "An earlier release took this x_o, but it would now be refused. {}"

opens("Run")(SimpleNamespace)


@opens("study 1")
def content_of(old: dict[str, Any]) -> dict[str, Any]:
    """Version 1 kept the series apart from their records, and without x_o as padded arrays."""
    layout, whole = old["format"], None
    time_channel = None if layout.calendar else layout.time_channel
    options = Options(time_channel, layout.allow_missing, layout.channels_first)
    runs = old.get("runs")
    if runs is None:
        batches: list[Any] = [(*batch, "")[:5] for batch in old["batches"]]
        runs = [
            SimpleNamespace(theta=theta, round=int(round_), key=key, series=series)
            for *rows, key in batches
            for theta, x, failed, round_ in zip(*rows, strict=True)
            for series in [FAILED if failed else _table(x, layout, old["has_channel_axis"])]
        ]
        shape = next((batch[1].shape[1:] for batch in batches if batch[1].size), ())
        whole = layout, shape if old["has_channel_axis"] else shape[:1]
    records = {one.key: one for one in old["results"]}
    results = [
        replace(records[run.key], series=run.series)
        if run.key in records
        else Record(run.key or f"!{place:07d}", run.theta, run.round, series=run.series)
        for place, run in enumerate(runs)
    ]
    if old["x_o"] is not None and results:
        try:
            select(RunStore(ObservedPart(options, old["x_o"]), results=results))
        except (ValueError, TypeError) as error:
            options = replace(options, overruled=OVERRULED.format(error))
    keys = {one.key for one in results}
    unsaved = [one.key for one in old["unsaved"] if one.key in keys]
    return old | {"options": options, "whole": whole, "results": results, "unsaved": unsaved}


def _table(x: np.ndarray, layout: SeriesFormat, has_channel_axis: bool) -> Table:
    """A run as near to how it came as its row `(T, d)` of the padded arrays can tell."""
    x, calendar = x.astype(np.float64), layout.calendar
    rows = np.flatnonzero(~np.isnan(x).all(1))
    if calendar is None:
        x = x[: rows[-1] + 1]
        given = x[:, 0] if not has_channel_axis else x.T if layout.channels_first else x
        return table_of(x, layout.names) if layout.names else table_of(given)
    steps, values = (rows, x[rows]) if calendar.is_regular else (x[rows, 0], x[rows, 1:])
    counts = calendar.origin + calendar.step * steps
    if calendar.unit == "months":
        counts = (
            counts.round().astype(int).astype("datetime64[M]").astype("M8[s]").astype(float)
        )
    return table_of(
        values, layout.names, np.stack([counts] * (1 + (calendar.unit != "numbers")))
    )


@opens("trainer without a study")
def with_study(state: dict[str, Any]) -> dict[str, Any]:
    """A trainer's state, with its own attributes turned into a study."""
    state = dict(state)
    state.pop("_planning_fit", None)
    store, options = vars(state.pop("_store")), state.pop("_train_options")
    # 22157bd had no ledger, observation or noise, and no names for theta.
    ledger = vars(state.pop("_ledger")) if "_ledger" in state else {}
    content = {
        "prior": state.pop("_checked_prior"),
        "recipe": recipe_state(state.pop("_recipe")),
        "x_o": state.pop("_x_o", None),
        "noise": state.pop("_noise", None),
        "seed": state.pop("_seed"),
        "first_round": options["first_round"],
        "observed_like": options["observed_like"],
        "parameter_names": store.get("parameter_names"),
        "format": store["format"],
        "has_channel_axis": store["has_channel_axis"],
        "batches": [tuple(batch) for batch in store["batches"]],
        "proposals": list(ledger.get("proposals", {}).values()),
        "results": list(ledger.get("results", {}).values()),
        "unsaved": ledger.get("unsaved", []),
        "folder": ledger.get("folder") and str(vars(ledger["folder"])["path"]),
    }
    study = Study.__new__(Study)
    study.__setstate__({"version": 1, "content": to_tree(content)})
    return state | {"_study": study}
