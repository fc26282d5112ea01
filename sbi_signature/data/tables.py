"""Take names, times and numbers out of tables, without importing any table library."""

import datetime
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

RUN_NAMES = ("run", "run_id", "simulation", "sim", "trial", "replicate")
STEP_NAMES = ("step", "time", "t", "date")


class Column(NamedTuple):
    """`values` may have several axes. An index level has `is_key` set."""

    name: str | None
    values: Any
    is_key: bool = False


class Seconds(NamedTuple):
    """Dates that have been read already, as `as_dates` gives them."""

    array: np.ndarray


def with_gaps(text: np.ndarray) -> np.ndarray:
    """Stored text, with None again where it was missing."""
    return np.where(np.char.strip(text) == "", np.array(None), text)


def as_text(values: Any) -> np.ndarray:
    """Each entry as it is written, and "" where it is missing."""
    words = [
        "" if _is_missing(item) or item != item else str(item)
        for item in as_numpy(values).tolist()
    ]
    return np.array(words, str)


def _is_missing(item: Any) -> bool:
    return item is None or item is np.ma.masked or type(item).__name__ in ("NAType", "NaTType")


def library_of(value: Any) -> str:
    """The table library that the value's class, or one above it, comes from."""
    modules = (kind.__module__.partition(".")[0] for kind in type(value).__mro__)
    return next(
        (name for name in modules if name in ("pandas", "polars", "xarray", "pyarrow")), ""
    )


def columns_of(table: Any) -> list[Column] | None:
    """The columns of anything that has named ones or an index. None for plain arrays."""
    library = library_of(table)
    if library == "xarray":
        return _xarray_columns(table)
    if library == "pandas" and hasattr(table, "iloc"):
        levels = map(table.index.get_level_values, range(table.index.nlevels))
        keys = [Column(level.name, level, True) for level in levels]
        if table.ndim == 1:
            return [*keys, Column(None, table)]
        given = table.columns.tolist()
        is_named = any(isinstance(label, str | tuple) for label in given)
        labels = [str(label) if is_named else None for label in given]
        # A series for each of a hundred columns would take longer than all the rest.
        is_numeric = all(isinstance(one, np.dtype) and one.kind in "fi" for one in table.dtypes)
        values = (
            table.to_numpy(np.float64).T if is_numeric else [one for _, one in table.items()]
        )
        return keys + [Column(*pair) for pair in zip(labels, values, strict=True)]
    if library == "polars" and hasattr(table, "get_columns"):
        is_named = table.columns != [f"column_{i}" for i in range(table.width)]
        return [
            Column(column.name if is_named else None, column) for column in table.get_columns()
        ]
    if library == "pyarrow" and hasattr(table, "to_pydict"):
        table = table.to_pydict()
    if isinstance(table, Mapping):
        return [Column(str(name), values) for name, values in table.items()]
    if names := getattr(getattr(table, "dtype", None), "names", None):
        return [Column(name, table[name]) for name in names]
    return None


def _xarray_columns(data: Any) -> list[Column] | None:
    """In long form, with a key for each dimension but that of the channels."""
    if not hasattr(data, "data_vars"):
        labelled = [d for d in data.dims if d in data.coords and data[d].dtype.kind in "OUT"]
        labelled = [d for d in labelled if str(d).lower() not in RUN_NAMES + STEP_NAMES]
        if labelled:
            match_names(
                [str(name) for name in data[labelled[0]].values], None, "the array", "channel"
            )
            return _xarray_columns(data.to_dataset(dim=labelled[0]))
        times = [
            d
            for d in data.dims
            if _is_time_axis(data, d) or list(data.coords) == [d] == list(data.dims)
        ]
        runs = [d for d in data.dims if str(d).lower() in RUN_NAMES]
        others = [d for d in data.dims if d not in times + runs]
        if not times or len(others) > 1 or (others and not runs and data.dims[0] != times[0]):
            return None  # Nothing tells the axes apart, so they count by position.
        parts = (
            [data.isel({others[0]: i}) for i in range(data.sizes[others[0]])]
            if others
            else [data]
        )
        variables: list[tuple[Any, Any]] = [(None, part) for part in parts]
    else:
        variables = [(str(name), data[name]) for name in data.data_vars]
    first = max((part for _, part in variables), key=lambda part: part.ndim)
    positions = np.indices(first.shape).reshape(first.ndim, -1)
    keys = [
        Column(str(d), first[d].values[at], True)
        for d, at in zip(first.dims, positions, strict=True)
    ]
    spread = [
        (name, part.broadcast_like(first).transpose(*first.dims)) for name, part in variables
    ]
    return keys + [Column(name, part.values.ravel()) for name, part in spread]


def _is_time_axis(data: Any, dimension: Any) -> bool:
    return str(dimension).lower() in STEP_NAMES or data[dimension].dtype.kind in "Mm"


def as_numpy(values: Any) -> np.ndarray:
    """One column, with NaN or None where it is masked or null."""
    if np.ma.isMaskedArray(values) and values.dtype.kind in "biuf":
        return np.ma.filled(values.astype(np.float64), np.nan)
    if hasattr(values, "detach"):
        values = values.detach().cpu()
        return (values if values.is_complex() else values.double()).numpy()
    if isinstance(values, list | tuple) and any(isinstance(item, str) for item in values):
        return np.array(values, object)  # Or NumPy would turn the numbers into text too.
    return np.asarray(values)


def as_numbers(values: Any, where: str) -> np.ndarray:
    """float64, with NaN for what is missing. Text is refused by its row."""
    array = as_numpy(values)
    if array.dtype.kind in "biuf":
        return array.astype(np.float64)
    if array.dtype.kind not in "OUST":
        raise TypeError(f"{where} holds values of type {array.dtype}")
    numbers, text = np.full(array.shape, np.nan), None
    for place, item in np.ndenumerate(array):
        if _is_missing(item):
            continue
        try:
            numbers[place] = float(item)
        except (TypeError, ValueError):
            text = place, item
            break
        if isinstance(item, str) and not np.isfinite(numbers[place]):
            text = place, item
            break
    if text is not None:
        raise TypeError(f"{where} holds {str(text[1])!r} in row {(*text[0], 0)[0]}")
    return numbers


def as_dates(column: Column) -> np.ndarray | None:
    """Seconds `(2, T)`, in UTC and on the local clock, if the column holds times."""
    values = column.values
    if isinstance(values, Seconds):
        return values.array
    if str(getattr(values, "dtype", "")).startswith("period"):
        values = getattr(values, "dt", values).to_timestamp()
    if getattr(getattr(values, "dtype", None), "time_zone", None):
        values = values.to_list()  # polars would drop the zone on the way to NumPy.
    if isinstance(values, list | tuple):
        if not any(
            isinstance(v, datetime.date | datetime.timedelta | np.datetime64) for v in values
        ):
            return None
    elif hasattr(values, "detach"):
        return None
    array, shifts = np.asarray(values), np.zeros(1)
    if array.dtype.kind == "O" and array.ndim == 1:
        if any(isinstance(item, datetime.timedelta) for item in array):
            array = array.astype("timedelta64[us]")
        elif any(isinstance(item, datetime.date) for item in array):
            items: list[Any] = [
                item if isinstance(item, datetime.date) and item == item else None
                for item in array
            ]
            aware = [getattr(item, "tzinfo", None) is not None for item in items]
            pairs = list(zip(items, aware, strict=True))
            shifts = np.array(
                [item.utcoffset().total_seconds() if zoned else 0 for item, zoned in pairs]
            )
            array = np.array(
                [item.replace(tzinfo=None) if zoned else item for item, zoned in pairs],
                "datetime64[us]",
            )
    if array.dtype.kind not in "Mm" or array.ndim != 1:
        return None
    start = np.datetime64(0, "us") if array.dtype.kind == "M" else np.timedelta64(0, "us")
    local = (array - start) / np.timedelta64(1, "s")
    return np.stack([local - shifts, local])


def match_names(
    given: Sequence[str], wanted: Sequence[str] | None, where: str, kind: str
) -> list[int]:
    """The place in `given` of each wanted name. Any difference is refused by name."""
    wanted = given if wanted is None else wanted
    faults = {
        "has more than one": sorted(name for name, n in Counter(given).items() if n > 1),
        "lacks the": [name for name in wanted if name not in given],
        "has the unknown": [name for name in given if name not in wanted],
    }
    said = [
        f"{fault} {kind} {', '.join(map(repr, names))}"
        for fault, names in faults.items()
        if names
    ]
    if said:
        raise ValueError(
            f"{where} {', and '.join(said)}. Expected each of "
            f"{', '.join(map(repr, dict.fromkeys(wanted)))} once: rename or drop "
            "columns to match."
        )
    return [given.index(name) for name in wanted]
