"""Read parameters from arrays and tables, matching columns and runs by name."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from sbi_signature.data.arrays import name_rows
from sbi_signature.data.reading import RowLabels, read_column, to_array
from sbi_signature.data.tables import RUN_NAMES, as_numpy, columns_of, match_names

Names = tuple[str, ...] | None


def read_theta(
    theta: Any, names: Names, size: int | None
) -> tuple[np.ndarray, Names, list[Any] | None]:
    """float32 `(N, P)` in the order of `names`, the names, and any labels of the rows."""
    labels = None
    if isinstance(theta, list | tuple) and theta and all(map(_named_row, theta)):
        # pandas' rows carry their label: a series as its name, and a tuple as "Index".
        labels = [
            getattr(row, "Index", row.name if hasattr(row, "iloc") else None) for row in theta
        ]
        theta = [_named_row(row) for row in theta]
        names = names or tuple(theta[0])
        for index, row in enumerate(theta):
            match_names(list(row), names, f"Row {index} of theta", "parameter")
        theta = {name: [row[name] for row in theta] for name in names}
        labels = None if None in labels else labels
    if (columns := columns_of(theta)) is not None:
        is_label = [
            c.is_key or (str(c.name).lower() in RUN_NAMES and c.name not in (names or ()))
            for c in columns
        ]
        keys = [column for column, flag in zip(columns, is_label, strict=True) if flag]
        labels = as_numpy(keys[-1].values).tolist() if keys else labels
        columns = [column for column, flag in zip(columns, is_label, strict=True) if not flag]
        if columns and columns[0].name is not None:
            given = tuple(str(column.name) for column in columns)
            names = names or given
            columns = [columns[i] for i in match_names(given, names, "theta", "parameter")]
        theta = to_array(
            [np.atleast_1d(read_column(c, i, "theta")) for i, c in enumerate(columns)], "theta"
        ).T
    theta = to_array(theta, "theta", np.float32)
    theta = theta[:, None] if theta.ndim == 1 else theta
    if theta.ndim != 2 or theta.shape[1] != (size or theta.shape[1]):
        raise ValueError(
            f"theta has shape {theta.shape}. Expected (N, {size or 'P'}): "
            "one row per simulation, one column per parameter of the prior."
        )
    if (invalid := ~np.isfinite(theta).all(1)).any():
        raise ValueError(
            f"theta holds NaN or Inf in row(s) {name_rows(invalid)}. Expected finite "
            "parameters: drop those rows from theta and x."
        )
    return theta, names, labels


def _named_row(row: Any) -> dict[str, Any]:
    """A dict, a named tuple, a record or a pandas series by its names. Empty if it has none."""
    if hasattr(row, "_asdict"):
        return {name: value for name, value in row._asdict().items() if name != "Index"}
    if fields := getattr(getattr(row, "dtype", None), "names", None):
        return {name: row[name] for name in fields}
    if isinstance(row, Mapping):
        return dict(row)
    is_named = (
        hasattr(row, "iloc") and row.ndim == 1 and all(isinstance(k, str) for k in row.index)
    )
    return dict(row.items()) if is_named else {}


def pair_runs(theta_labels: list[Any] | None, x_labels: list[Any]) -> list[int]:
    """For each row of theta, its run among those of a table, by label if both have them."""
    count = len(x_labels)
    if (
        theta_labels is not None
        and len(theta_labels) == count
        and set(theta_labels) == set(x_labels)
        and len(set(x_labels)) == count
    ):
        places = {label: place for place, label in enumerate(x_labels)}
        return [places[label] for label in theta_labels]
    is_unlabelled = theta_labels is None or theta_labels == list(range(len(theta_labels)))
    if (
        isinstance(x_labels, RowLabels)
        or is_unlabelled
        and all(isinstance(label, int | float) for label in x_labels)
    ):
        return list(range(count))
    raise ValueError(
        f"It is unclear which row of theta belongs to each run of x ({x_labels[0]!r}, ...). "
        "Give theta an index or a column 'run' with the same labels, or number the "
        "runs in theta's order."
    )


def label_parameters(names: Names, size: int) -> tuple[str, ...]:
    return names or tuple(f"θ[{index}]" for index in range(size))
