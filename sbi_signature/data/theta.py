"""Read parameters from arrays and tables, and pair them with their runs by name."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from sbi_signature.data.arrays import name_rows, to_array
from sbi_signature.data.converting import RowLabels, as_tables, columns_of, labels_of
from sbi_signature.data.names import folded, match_names
from sbi_signature.data.roles import RUN_NAMES
from sbi_signature.data.table import Table
from sbi_signature.runtime.limits import check_size

Names = tuple[str, ...] | None


def read_runs(
    theta: Any, x: Any, names: Names, size: int | None, channels_first: bool
) -> tuple[np.ndarray, Names, list[Table]]:
    """Theta, its names, and the run of each row."""
    theta, names, labels = read_theta(theta, names, size)
    shape = tuple(getattr(x, "shape", ()))
    if len(shape) in (2, 3) and not hasattr(x, "columns"):  # Before a huge array is copied.
        steps, channels = (*shape, 1)[1:3]
        if channels_first and len(shape) == 3:
            steps, channels = channels, steps
        check_size((shape[0], steps, channels), theta.shape[1])
    tables, runs = as_tables(x, "x", len(theta))
    if len(tables) != len(theta):
        raise ValueError(
            f"theta has {len(theta)} rows but x has {len(tables)} series. Expected "
            "one series for each row of theta, along the first axis of x."
        )
    if not tables:
        raise ValueError("x holds no series. Expected shape (N, T) or (N, T, d).")
    return theta, names, tables if runs is None else [tables[i] for i in _paired(labels, runs)]


def read_theta(
    theta: Any, names: Names, size: int | None
) -> tuple[np.ndarray, Names, list[Any] | None]:
    """float32 `(N, P)` in the order of `names`, the names, and any labels of the rows."""
    labels, theta = None, _with_vectors_spread(theta, names)
    if isinstance(theta, list | tuple) and theta and all(map(_named_row, theta)):
        # pandas' rows carry their label: a series as its name, and a tuple as "Index".
        labels = [
            row.name if isinstance(row, pd.Series) else getattr(row, "Index", None)
            for row in theta
        ]
        labels, rows = None if None in labels else labels, list(map(_named_row, theta))
        names, theta = names or tuple(rows[0]), []
        for index, row in enumerate(rows):
            places = match_names(list(row), names, f"Row {index} of theta", "parameter")
            theta.append([list(row.values())[place] for place in places])
    if (columns := columns_of(theta)) is not None:
        is_run = [folded(c.name) in RUN_NAMES and c.name not in (names or ()) for c in columns]
        keys = [c for c, flag in zip(columns, is_run, strict=True) if flag or c.is_index]
        labels = labels_of(keys[-1]) if keys else labels
        columns = [one for one in columns if one not in keys]
        if columns and columns[0].name is not None:
            given = tuple(str(column.name) for column in columns)
            names = names or given
            columns = [columns[i] for i in match_names(given, names, "theta", "parameter")]
        theta = to_array([np.atleast_1d(one.numbers("theta")) for one in columns], "theta").T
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


def label_parameters(names: Names, size: int) -> tuple[str, ...]:
    return names or tuple(f"θ[{index}]" for index in range(size))


def _with_vectors_spread(theta: Any, names: Names) -> Any:
    """In a dict or a list of dicts, a prior's vector `w` becomes `w[0]`, `w[1]` and so on."""
    if isinstance(theta, list | tuple) and all(isinstance(row, Mapping) for row in theta):
        return [_with_vectors_spread(row, names) for row in theta]
    if not isinstance(theta, Mapping) or not names:
        return theta
    spread = {}
    for name, value in theta.items():
        if name in names or f"{name}[0]" not in names:
            spread[name] = value
        else:
            columns = np.atleast_1d(to_array(value, "theta")).T
            spread |= {f"{name}[{index}]": column for index, column in enumerate(columns)}
    return spread


def _named_row(row: Any) -> dict[str, Any]:
    """A dict, a named tuple, a record or a pandas series by its names. Empty if it has none."""
    if hasattr(row, "_asdict"):
        return {name: value for name, value in row._asdict().items() if name != "Index"}
    if fields := getattr(getattr(row, "dtype", None), "names", None):
        return {name: row[name] for name in fields}
    is_named = isinstance(row, pd.Series) and all(isinstance(k, str) for k in row.index)
    return dict(row.items()) if is_named or isinstance(row, Mapping) else {}


def _paired(theta_labels: list[Any] | None, x_labels: list[Any]) -> list[int]:
    """For each row of theta, its run among those of a table, by label if both have them."""
    count = len(x_labels)
    if theta_labels is not None and set(theta_labels) == set(x_labels):
        places = {label: place for place, label in enumerate(x_labels)}
        if len(places) == count:
            return [places[label] for label in theta_labels]
    is_unlabelled = theta_labels is None or theta_labels == list(range(len(theta_labels)))
    are_numbers = all(isinstance(label, int | float) for label in x_labels)
    if isinstance(x_labels, RowLabels) or (is_unlabelled and are_numbers):
        return list(range(count))
    raise ValueError(
        f"It is unclear which row of theta belongs to each run of x ({x_labels[0]!r}, ...). "
        "Give theta an index or a column 'run' with the same labels, or number the "
        "runs in theta's order."
    )
