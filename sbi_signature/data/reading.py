"""Convert what users pass into arrays. Simulations and observations both come here."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from sbi_signature.data import tables
from sbi_signature.data.arrays import as_matrices, name_rows, pad_series
from sbi_signature.data.tables import Column, Seconds, as_dates, as_numbers, columns_of
from sbi_signature.runtime.saving import saved


@saved("Extra")
class Extra(NamedTuple):
    """A column of a table that holds no values: a level of its index, dates, or text.

    Attributes:
        values: `(T,)` text or numbers, or `(2, T)` dates as `as_dates` gives them.
        place: Among all the table's columns, with the index first.
    """

    name: str | None
    values: np.ndarray
    is_key: bool
    place: int


@saved("RawSeries")
class RawSeries(NamedTuple):
    """One series as it was given, before it is matched to the others.

    Attributes:
        values: float64. A table's are `(T, d)`, and a plain array's as they came.
        names: Of a table's columns.
        times: Sorted: `(2, T)` dates in seconds, in UTC and locally, or `(1, T)` numbers.
        date_column: The place that the dates had among the columns.
        extras: A table's other columns. `in_steps` reads them into `times`, or refuses them.
        title: The name of a lone column that came as a series of its own.
    """

    values: np.ndarray
    names: tuple[str, ...] | None = None
    times: np.ndarray | None = None
    date_column: int | None = None
    extras: tuple[Extra, ...] = ()
    title: str | None = None

    @property
    def is_plain(self) -> bool:
        return self.names is None and self.times is None and not self.extras

    @property
    def has_data(self) -> bool:
        return bool(np.isfinite(self.values.flat[:100]).any() or np.isfinite(self.values).any())


FAILED = RawSeries(np.empty((0, 0)))


def to_array(value: Any, name: str, dtype: type = np.float64) -> np.ndarray:
    """Copy a tensor, array, frame or nested list of numbers into a new array."""
    try:
        if value is None or isinstance(value, Mapping):
            raise TypeError("it is not an array")
        if isinstance(value, list | tuple) and any(hasattr(item, "shape") for item in value):
            value = [np.nan if item is None else to_array(item, name) for item in value]
        with np.errstate(over="ignore"):
            return as_numbers(value, "it").astype(dtype, "C", copy=False)
    except (TypeError, ValueError) as error:
        raise TypeError(
            f"Cannot read {name}, of type {type(value).__name__}: {error}. Expected a "
            "tensor, array, table or list of real numbers."
        ) from error


def read_column(column: Column, index: int, name: str) -> np.ndarray:
    try:
        return as_numbers(column.values, f"Column {column.name or index!r} of {name}")
    except (TypeError, ValueError) as error:
        raise TypeError(
            f"{error}. Expected real numbers: convert or drop text, mark gaps with NaN, "
            "and parse dates into a date type. For a value at a detection limit, such as '<1', "
            "give the limit itself, and name it in the noise's limits."
        ) from error


def read_one(x: Any, name: str) -> RawSeries:
    """One series, from an array or from a table with a row for each step."""
    if x is None or isinstance(x, RawSeries):
        return FAILED if x is None else x
    if (columns := columns_of(x)) is None:
        return RawSeries(to_array(x, name))
    title = getattr(x, "name", None)
    return _as_returned(columns, name)._replace(title=title if isinstance(title, str) else None)


def _as_returned(columns: list[Column], name: str) -> RawSeries:
    """Keep every column, in the order of its rows, for whatever may later be asked of it."""
    shapes = {np.shape(c.values)[1:] for c in columns if not isinstance(c.values, Seconds)}
    if shapes != {()} or len({_length(column) for column in columns}) != 1:
        return only_series(read_table(columns, name)[0], name)
    extras, kept = [], []
    for place, column in enumerate(columns):
        is_plain = isinstance(column.values, np.ndarray) and column.values.dtype.kind in "fi"
        values = tables.as_numbers(column.values, name) if is_plain else as_dates(column)
        if values is None:
            values = _numbers_or_text(column)
        if not column.is_key and values.ndim == 1 and values.dtype.kind == "f":
            kept.append((column.name, values))
        elif (
            column.name
            or sum(c.is_key for c in columns) != 1
            or not column.is_key
            or not np.array_equal(values, np.arange(len(values)))
        ):
            label = None if column.name is None else str(column.name)
            extras.append(Extra(label, values, column.is_key, place))
    names = None
    if any(not column.is_key and column.name is not None for column in columns):
        names = tuple(str(label) for label, _ in kept)
        tables.match_names(
            [str(c.name) for c in columns if not c.is_key], None, name, "channel"
        )
    if not any(
        extra.is_key for extra in extras
    ):  # A plain index is dropped, and takes no place.
        extras = [e._replace(place=e.place - sum(c.is_key for c in columns)) for e in extras]
    values = (
        np.array([one for _, one in kept]).T if kept else np.empty((_length(columns[0]), 0))
    )
    return RawSeries(values, names, extras=tuple(extras))


def _length(column: Column) -> int:
    if isinstance(column.values, Seconds):
        return column.values.array.shape[1]
    return (*np.shape(column.values), -1)[0]


def _numbers_or_text(column: Column) -> np.ndarray:
    array = tables.as_numpy(column.values)
    is_text = array.dtype.kind in "UST" or (
        array.dtype.kind == "O" and any(isinstance(item, str) for item in array)
    )
    try:
        return tables.as_text(array) if is_text else as_numbers(array, "it")
    except TypeError:
        return tables.as_text(array)


def in_steps(series: RawSeries, name: str) -> list[RawSeries]:
    """Read a table by itself, with no observation to go by. A long one holds several series."""
    if series.times is not None or not (series.extras or series.names):
        return [series]
    names = series.names or [None] * series.values.shape[1]
    columns = [Column(*pair) for pair in zip(names, series.values.T, strict=True)]
    for extra in series.extras:
        values: Any = tables.Seconds(extra.values) if extra.values.ndim == 2 else extra.values
        values = tables.with_gaps(values) if extra.values.dtype.kind == "U" else values
        columns.insert(extra.place, Column(extra.name, values, extra.is_key))
    return read_table(columns, name)[0]


def only_series(series: list[RawSeries], name: str) -> RawSeries:
    if len(series) != 1:
        raise ValueError(f"{name} holds {len(series)} series. Expected one.")
    return series[0]


def split_trials(
    series: list[RawSeries], num_channels: int, min_steps: int, channels_first: bool
) -> list[RawSeries]:
    """For one channel, a matrix holds trials, unless only its columns have the runs' length."""
    if len(series) != 1 or not series[0].is_plain:
        return series
    given = series[0].values
    is_single = given.ndim == 2 and (
        num_channels > 1
        or given.shape[0 if channels_first else 1] == 1
        or given.shape[1] < min_steps <= given.shape[0]
    )
    return series if given.ndim < 2 or is_single else list(map(RawSeries, given))


def read_many(x: Any, name: str) -> tuple[list[RawSeries], list[Any] | None]:
    """A batch of series, with the runs' labels if a long table gives any."""
    is_ragged = isinstance(x, np.ndarray) and x.dtype == object and x.ndim == 1
    if isinstance(x, list | tuple) or is_ragged:
        return [read_one(item, f"series {i} of {name}") for i, item in enumerate(x)], None
    if (columns := columns_of(x)) is not None:
        is_frame = tables.library_of(x) in ("pandas", "polars")
        if (run := _keys(columns, name)[0]) is not None:
            return _split_runs(columns, run, name)
        if not is_frame and np.ndim(columns[-1].values) == 2:
            return read_table(columns, name)
        if not is_frame or any(as_dates(column) is not None for column in columns):
            raise ValueError(
                f"{name} is one table with a row for each step, so it is unclear where "
                "each run is. Pass a list of tables, or add a column named 'run'."
            )
        if (dates := as_dates(Column(None, x.columns))) is not None:
            return [
                _in_order(row[:, None], None, dates, None, name) for row in to_array(x, name)
            ], None
        x = np.stack(
            [read_column(c, i, name) for i, c in enumerate(columns) if not c.is_key], 1
        )
        keys = [RowLabels(tables.as_numpy(c.values).tolist()) for c in columns if c.is_key]
        return [RawSeries(row) for row in x], keys[-1] if keys else None
    return [RawSeries(row) for row in np.atleast_1d(to_array(x, name))], None


class RowLabels(list[Any]):
    """Of a table with a row for each run. Where theta lacks them, the rows' order holds."""


def _split_runs(
    columns: list[Column], run: int, name: str
) -> tuple[list[RawSeries], list[Any]]:
    labels, owners = np.unique(tables.as_numpy(columns[run].values), return_inverse=True)
    groups = np.split(np.argsort(owners, kind="stable"), np.bincount(owners).cumsum()[:-1])
    whole = _as_returned(columns, name)
    return [
        whole._replace(
            values=whole.values[rows],
            extras=tuple(one._replace(values=one.values[..., rows]) for one in whole.extras),
        )
        for rows in groups
    ], labels.tolist()


def _keys(columns: list[Column], name: str) -> tuple[int | None, int | None]:
    """The places of the column that tells runs apart, and of that which tells steps apart."""
    words = [str(column.name).lower() for column in columns]
    dated = [i for i, column in enumerate(columns) if as_dates(column) is not None]
    keys = [i for i, column in enumerate(columns) if column.is_key]
    runs = [i for i, word in enumerate(words) if word in tables.RUN_NAMES]
    steps = dated or [i for i, word in enumerate(words) if word in tables.STEP_NAMES]
    if len(keys) == 2:
        steps = (
            dated or [i for i in steps if i in keys] or [i for i in keys if i not in runs][-1:]
        )
        runs = [i for i in keys if i not in steps]
    elif not steps:
        runs = [i for i in runs if i not in keys]  # A row for each run, not a long table.
    if len(dated) > 1 or len(keys) > 2 or len(runs) > 1 or (runs and len(steps) != 1):
        listed = ", ".join(
            repr(columns[i].name) for i in sorted({*dated, *keys, *runs, *steps})
        )
        raise ValueError(
            f"It is unclear which of {listed} in {name} are the run and the time. Keep "
            "one column of dates or named 'step', and at most one named 'run'."
        )
    return (runs[0] if runs else None), (steps[0] if dated or runs else None)


def read_table(columns: list[Column], name: str) -> tuple[list[RawSeries], list[Any] | None]:
    """The series in a table. Columns with two axes hold a row for each run."""
    run, step = _keys(columns, name)
    times, place = None, None
    if step is not None:
        times = as_dates(columns[step])
        times = read_column(columns[step], step, name)[None] if times is None else times
        if not columns[step].is_key:
            place = sum(not c.is_key and i != run for i, c in enumerate(columns[:step]))
    kept = [c for i, c in enumerate(columns) if not c.is_key and i not in (run, step)]
    arrays = [read_column(column, index, name) for index, column in enumerate(kept)]
    shapes = {array.shape for array in arrays}
    if len(shapes) != 1 or arrays[0].ndim not in (1, 2):
        raise ValueError(
            f"The columns of {name} have shapes {sorted(shapes)}. Expected at least one, "
            "all of shape (T,), or (N, T) for N runs."
        )
    values, names = np.stack(arrays, -1), None
    if kept[0].name is not None:
        names = tuple(str(column.name) for column in kept)
        tables.match_names(names, None, name, "channel")
    if times is not None and times.shape[1:] != values.shape[-2:-1]:
        raise ValueError(
            f"{name} has times of shape {times.shape[1:]} for {values.shape[-2]} steps."
        )
    if run is None or times is None:
        return [
            _in_order(one, names, times, place, name)
            for one in values.reshape(-1, *values.shape[-2:])
        ], None
    labels, owners = np.unique(tables.as_numpy(columns[run].values), return_inverse=True)
    groups = np.split(np.argsort(owners, kind="stable"), np.bincount(owners).cumsum()[:-1])
    return [
        _in_order(values[rows], names, times[:, rows], place, f"run {label!r} of {name}")
        for label, rows in zip(labels.tolist(), groups, strict=True)
    ], labels.tolist()


def _in_order(
    values: np.ndarray, names: Any, times: np.ndarray | None, place: int | None, name: str
) -> RawSeries:
    if times is None or not len(values):
        return RawSeries(values, names)
    order = np.argsort(times[0])
    faults = {"has no time": np.isnan(times[0]), "repeats a time": np.zeros(len(order), bool)}
    faults["repeats a time"][order[1:]] = np.diff(times[0, order]) == 0
    for fault, rows in faults.items():
        if rows.any():
            raise ValueError(
                f"{name} {fault} in row(s) {name_rows(rows)}. Give each row a time of its "
                "own: add the time zone if clocks change, and a column 'run' for "
                "several series."
            )
    return RawSeries(values[order], names, times[:, order], place)


def stack_series(x: Any, name: str, dtype: type = np.float64) -> np.ndarray:
    return pad_series(
        as_matrices(
            [only_series(in_steps(one, name), name).values for one in read_many(x, name)[0]],
            name,
        ),
        dtype,
    )
