"""Keep whatever users pass as tables. Runs, observations and error bars all come here."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from sbi_signature.data.arrays import as_numbers, as_numpy, name_rows, narrowed, to_array
from sbi_signature.data.dates import Times
from sbi_signature.data.names import folded, listed, match_names
from sbi_signature.data.roles import RUN_NAMES, STEP_NAMES, counts_steps, is_time_word
from sbi_signature.data.table import FAILED, Column, Table


class RowLabels(list[Any]):
    """Of a table with a row for each run. Where theta lacks them, the rows' order holds."""


def as_table(x: Any, name: str) -> Table:
    """One run or one observation. A table with neither names nor an index is a plain array."""
    if x is None or isinstance(x, Table):
        return FAILED if x is None else x
    title = x.name if isinstance(getattr(x, "name", None), str) else None
    if (columns := columns_of(x)) is None:
        return Table(array=narrowed(to_array(x, name)), title=title, headers=_headers(x))
    names = [one.name for one in columns if not one.is_index and one.name is not None]
    match_names(names, None, name, "channel")
    columns = [one for one in columns if not _numbers_the_rows(one, columns)]
    table = Table(tuple(columns)) if names else Table(tuple(columns), None, title, _headers(x))
    if columns and all(c.name is None and c.is_numeric and not c.is_index for c in columns):
        return replace(table, columns=(), array=narrowed(np.stack(table.numeric, -1)))
    return table


def with_index_names(columns: list[Column]) -> list[Column]:
    """An index that can hold labels gets pandas' names for it, if it has none."""
    count = sum(one.is_index for one in columns)
    return [
        replace(one, name=f"level_{place}" if count > 1 else "index")
        if one.is_index and one.name is None and (count > 1 or one.kind == "text")
        else one
        for place, one in enumerate(columns)
    ]


def as_tables(x: Any, name: str, count: int) -> tuple[list[Table], list[Any] | None]:
    """A batch of `count` runs, with their labels if the batch gives any."""
    is_ragged = isinstance(x, np.ndarray) and x.dtype == object and x.ndim == 1
    if isinstance(x, list | tuple) or is_ragged:
        return [as_table(item, f"series {i} of {name}") for i, item in enumerate(x)], None
    if (columns := columns_of(x)) is None:
        rows = np.atleast_2d(to_array(x, name).T).T  # A vector has one number for each run.
        return [Table(array=row) for row in narrowed(rows)], None
    table = Table(tuple(columns))
    if any(len(one.shape) > 1 for one in columns):
        return _split_arrays(table, name), None
    if (run := _run_column(table, name)) is not None:
        return _split_rows(table, run)
    is_dated = any(one.kind == "times" for one in columns)
    if isinstance(x, Mapping) and not is_dated and table.num_rows == count:
        return [table[row] for row in range(count)], None  # Single numbers, by name.
    if is_dated or not hasattr(x, "columns"):
        raise ValueError(
            f"{name} is one table with a row for each step, so it is unclear where each run "
            "is. Pass a list of tables, or add a column named 'run'."
        )
    rows = np.stack([one.numbers(name) for one in table.fields], 1)
    labels = next((RowLabels(labels_of(one)) for one in columns[::-1] if one.is_index), None)
    if (dates := Times.of(pd.Index(x.columns))) is not None:
        return [Table((Column(None, dates, True), Column(None, row))) for row in rows], labels
    return [Table(array=row) for row in narrowed(rows)], labels


def as_trials(x_o: Any) -> list[Table]:
    """Tables and ragged lists as a trial each. Any other array stays in one piece."""
    if isinstance(x_o, list | tuple) and any(
        isinstance(one, Table)
        or columns_of(one) is not None
        or np.shape(one) != np.shape(x_o[0])
        for one in x_o
    ):
        return as_tables(x_o, "x_o", len(x_o))[0]
    table = as_table(x_o, "x_o")
    if getattr(x_o, "shape", (1,))[:1] == (0,):
        raise ValueError("x_o has no rows. If it was read from a file, check that file.")
    _check_separator(table)
    has_trials = any(len(one.shape) > 1 for one in table.columns)
    return _split_arrays(table, "x_o") if has_trials else [table]


def split_trials(
    x_o: list[Table], width: int, min_steps: int, channels_first: bool
) -> list[Table]:
    """For one channel, a matrix holds trials, unless only its columns have the runs' length."""
    given = x_o[0].array
    if len(x_o) != 1 or given is None or given.ndim < 2:
        return x_o
    is_single = given.ndim == 2 and (
        width > 1
        or given.shape[0 if channels_first else 1] == 1
        or given.shape[1] < min_steps <= given.shape[0]
    )
    return x_o if is_single else [Table(array=one) for one in given]


def columns_of(x: Any) -> list[Column] | None:
    """Of anything that has named columns or an index. None for plain arrays."""
    if hasattr(x, "dims") and hasattr(x, "coords"):
        return _xarray_columns(x)
    if isinstance(x, pd.Series | pd.DataFrame):
        return _pandas_columns(x.to_frame(0) if x.ndim == 1 else x)
    if hasattr(x, "get_columns"):  # polars, which calls columns without a name "column_0" on.
        parts = enumerate(x.get_columns())
        return [
            _column(c.name if c.name != f"column_{i}" else None, c.to_list()) for i, c in parts
        ]
    if hasattr(x, "to_pydict"):  # pyarrow
        x = x.to_pydict()
    if names := getattr(getattr(x, "dtype", None), "names", None):
        x = {name: x[name] for name in names}
    if not isinstance(x, Mapping):
        return None
    if {"t", "y", "success"} <= x.keys():  # The result of scipy's solve_ivp.
        return [_column("time", x["t"], True), *(_column(None, row) for row in x["y"])]
    return _dict_columns({str(name): values for name, values in x.items()})


def labels_of(column: Column) -> list[Any]:
    """Its entries as the labels of rows: numbers, or else text."""
    return (column.numbers("") if column.is_numeric else column.words).tolist()


def _column(name: str | None, values: Any, is_index: bool = False, unit: Any = "") -> Column:
    unit = str(unit or getattr(values, "attrs", {}).get("units", "")).strip()
    is_pandas = isinstance(values, pd.Series | pd.Index | pd.api.extensions.ExtensionArray)
    array = values if is_pandas else as_numpy(values)
    if array.dtype.kind in "biuf":
        return Column(name, as_numbers(array, "it"), is_index, unit)
    if array.dtype.kind == "c":
        raise TypeError(f"Column {name!r} is complex. Give its two parts a column each.")
    index = pd.Index(np.ravel(array) if array.ndim != 1 else array, tupleize_cols=False)
    if index.dtype in (object, "category"):
        index = pd.Index(index.tolist(), tupleize_cols=False)
    if array.ndim == 1 and (times := Times.of(index)) is not None:
        return Column(name, times, is_index)
    words = np.where(index.isna(), "", index.astype(str)).astype(str).reshape(array.shape)
    if not any(isinstance(item, str) for item in index):
        try:
            return Column(name, as_numbers(array, "it"), is_index, unit)
        except TypeError:
            pass  # Other objects are kept as text, since they may never be needed.
    return Column(name, words, is_index, unit)


def _dict_columns(x: dict[str, Any]) -> list[Column]:
    """Any pandas series in it that have times as their index are aligned on those."""
    timed = {
        name: one
        for name, one in x.items()
        if isinstance(one, pd.Series) and (is_time_word(one.index.name) or Times.of(one.index))
    }
    aligned = _pandas_columns(pd.DataFrame(timed)) if timed else []
    keys = [one for one in aligned if one.is_index]
    found = {one.name: one for one in aligned if not one.is_index}
    return keys + [found.get(name) or _column(name, values) for name, values in x.items()]


def _pandas_columns(frame: pd.DataFrame) -> list[Column]:
    levels = map(frame.index.get_level_values, range(frame.index.nlevels))
    keys = [_column(None if one.name is None else str(one.name), one, True) for one in levels]
    is_named = any(isinstance(label, str | tuple) for label in frame.columns)
    names = [str(label) if is_named else None for label in frame.columns]
    # A series for each of a hundred columns would take longer than all the rest.
    is_numeric = all(isinstance(one, np.dtype) and one.kind in "fi" for one in frame.dtypes)
    parts = frame.to_numpy(np.float64).T if is_numeric else [one for _, one in frame.items()]
    return with_index_names(keys) + [_column(*pair) for pair in zip(names, parts, strict=True)]


def _xarray_columns(data: Any) -> list[Column] | None:
    """In long form, with an index for each dimension but that of the channels."""
    data = _indexed_by_time(data).reset_coords(drop=True)
    if hasattr(data, "data_vars"):
        variables = [(str(name), part) for name, part in data.items()]
    else:
        runs = [d for d in data.dims if folded(d) in RUN_NAMES]
        times = [d for d in data.dims if folded(d) in STEP_NAMES or data[d].dtype.kind in "Mm"]
        if not (times or runs):
            times = [d for d in data.coords if data.ndim == 1 or is_time_word(d)]
        others = [d for d in data.dims if d not in times + runs]
        if named := [d for d in others if data[d].dtype.kind in "OUT"]:
            variables = [
                (str(one[named[0]].item()), one) for one in data.transpose(named[0], ...)
            ]
        elif not times or len(others) > 1 or (others and not runs and data.dims[0] != times[0]):
            return None  # Nothing tells the axes apart, so they count by position.
        else:
            parts = data.transpose(*others, ...) if others else [data]
            variables = [(None, part) for part in parts]  # type: ignore[misc]
    first = max((part for _, part in variables), key=lambda part: part.ndim)
    places = np.indices(first.shape).reshape(first.ndim, first.size)
    columns = [
        _column(str(d), first.get_index(d)[at], True, first[d].attrs.get("units"))
        for d, at in zip(first.dims, places, strict=True)
    ]
    for name, part in variables:
        spread = part.broadcast_like(first).transpose(*first.dims)
        is_apart = not set(part.dims) & set(first.dims)
        values = part.values if is_apart else spread.values.ravel()
        columns.append(_column(name, values, unit=part.attrs.get("units")))
    return columns


def _indexed_by_time(data: Any) -> Any:
    """A dimension with no index of its own gets any coordinate along it that is a time."""
    for name in list(data.coords):
        one = data[name]
        is_free = one.ndim == 1 and one.dims[0] not in data.coords
        if (
            is_free
            and (is_time_word(name) or one.dtype.kind in "Mm")
            and one.to_index().is_unique
        ):
            data = data.swap_dims({one.dims[0]: name})
    return data


def _check_separator(table: Table) -> None:
    """A file that was split at commas, though it has another separator, has one header."""
    if len(table.fields) != 1 or (table.fields[0].is_numeric and len(table.columns) == 1):
        return
    name = table.fields[0].name or ""
    for separator in (one for one in ";\t|" if one in name):
        raise ValueError(
            f"x_o has the one column {name!r}, so its file has another separator. Read it "
            f"with sep={separator!r}, and decimal=',' if it has decimal commas."
        )


def _headers(x: Any) -> tuple[str, ...]:
    if isinstance(x, pd.DataFrame):
        labels = x.columns.tolist()
    else:
        labels = x[x.dims[1]].values.tolist() if hasattr(x, "dims") and x.ndim == 2 else []
    return () if labels == list(range(len(labels))) else tuple(map(str, labels))


def _numbers_the_rows(column: Column, columns: list[Column]) -> bool:
    """Whether it is pandas' own index, which says nothing."""
    is_only = column.is_index and sum(one.is_index for one in columns) == 1
    if not (is_only and column.name is None and column.is_numeric):
        return False
    return np.array_equal(column.numbers(""), np.arange(column.shape[0]))


def _run_column(table: Table, name: str) -> Column | None:
    """The column or the level that tells runs apart, if this is a long table of several."""
    levels = [one for one in table.columns if one.is_index]
    steps = list(filter(counts_steps, table.columns))
    runs = [one for one in table.columns if folded(one.name) in RUN_NAMES]
    runs = [one for one in runs if len(set(one.words)) < len(one.words)] or runs[:1]
    if len(levels) == 2 and not runs:
        runs = [one for one in levels if one not in steps][:1]
    elif not steps and len(levels) < 2:
        runs = [one for one in runs if not one.is_index]  # That has a row for each run.
    if len(runs) > 1 or (len(levels) > 2 and not runs):
        raise ValueError(
            f"It is unclear which of {listed(one.name for one in runs or levels)} in {name} "
            "tells the runs apart. Name that one 'run', and rename the others."
        )
    if runs and (is_blank := runs[0].words == "").any():
        raise ValueError(
            f"Column {runs[0].name!r} of {name} is blank in row(s) {name_rows(is_blank)}. Say "
            "which run each row belongs to."
        )
    return runs[0] if runs else None


def _split_rows(table: Table, run: Column) -> tuple[list[Table], list[Any]]:
    """Each run keeps that column, under the name by which the reader knows it."""
    labels, owners = np.unique(labels_of(run), return_inverse=True)
    groups = np.split(np.argsort(owners, kind="stable"), np.bincount(owners).cumsum()[:-1])
    marker = replace(run, name=run.name if folded(run.name) in RUN_NAMES else "run")
    kept = (marker if c is run else c for c in table.columns)
    table = Table(tuple(c for c in kept if not _numbers_the_rows(c, list(table.columns))))
    return [table[rows] for rows in groups], labels.tolist()


def _split_arrays(table: Table, name: str) -> list[Table]:
    """From a dict whose arrays have a row for each run. All runs share a column of times."""
    shared = [one for one in table.columns if counts_steps(one) and len(one.shape) == 1]
    sizes = {one.shape[:1] for one in table.columns if one not in shared}
    if len(sizes) != 1 or any(len(one.shape) > 2 for one in table.columns):
        raise ValueError(
            f"The columns of {name} have shapes {[one.shape for one in table.columns]}. "
            "Expected all of shape (T,), or (N, T) for N runs or trials."
        )
    return [
        Table(
            tuple(c if c in shared else replace(c, values=c.values[row]) for c in table.columns)
        )
        for row in range(sizes.pop()[0])
    ]
