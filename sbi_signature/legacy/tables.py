"""Series and observations as the releases up to fbb774f stored them."""

from types import SimpleNamespace
from typing import Any

import numpy as np

from sbi_signature.data.clock import Clock
from sbi_signature.data.converting import with_index_names
from sbi_signature.data.dates import Times
from sbi_signature.data.observation import Observation
from sbi_signature.data.reading import Channel
from sbi_signature.data.roles import Vocabulary
from sbi_signature.data.table import FAILED, Column, Table
from sbi_signature.runtime.saving import opens

YEAR = 3e7  # Seconds. Times that all lay this near 1970 were taken for durations.

opens("Extra")(SimpleNamespace)
opens("Vocabulary")(SimpleNamespace)


@opens("RawSeries")
def table_of(
    values: np.ndarray,
    names: tuple[str, ...] | None = None,
    times: np.ndarray | None = None,
    date_column: int | None = None,
    extras: tuple[Any, ...] = (),
    title: str | None = None,
) -> Table:
    """`values` were the columns of numbers, and `extras` the others, each with its place."""
    if names is None and times is None and not extras:
        return FAILED if values.shape == (0, 0) else Table(array=values, title=title)
    matrix = values.reshape(len(values), -1) if values.size else values
    labels = names or [None] * matrix.shape[1]
    columns = [Column(name, one) for name, one in zip(labels, matrix.T, strict=True)]
    for one in extras:
        content = _times(one.values) if one.values.ndim == 2 else one.values
        columns.insert(one.place, Column(one.name, content, one.is_key))
    if times is not None and len(times) == 1:  # The steps of a run from a long table.
        columns = [Column("run", 0 * times[0], True), Column("step", times[0], True), *columns]
    elif times is not None and (date_column is None or names is None):
        columns.insert(0, Column(None, _times(times), True))
    elif times is not None and date_column is not None:
        columns.insert(date_column, Column("date", _times(times)))
    return Table(tuple(with_index_names(columns)), title=title)


def _times(seconds: np.ndarray) -> Times:
    """From `(2, T)` seconds since 1970, in UTC and on the local clock."""
    kind = (
        "timedelta64[us]" if np.nanmax(np.abs(seconds), initial=0) < YEAR else "datetime64[us]"
    )
    utc, local = (1e6 * seconds).round().astype("timedelta64[us]").view(kind)
    return Times(local, None if np.array_equal(utc, local, equal_nan=True) else utc)


@opens("runs folder 2")
def table_in_file(header: dict[str, Any], arrays: dict[str, np.ndarray]) -> Table:
    extras = tuple(
        SimpleNamespace(name=name, values=arrays[f"extra {i}"], is_key=is_key, place=place)
        for i, (name, is_key, place) in enumerate(header.get("extras", ()))
    )
    names = None if header["channels"] is None else tuple(header["channels"])
    dates = arrays.get("times"), header["date_column"]
    return table_of(arrays["x"], names, *dates, extras, header.get("title"))


@opens("Observation")
def observation_of(
    vocabulary: Any, channels: tuple[Channel, ...], **arrays: Any
) -> Observation:
    quantities = tuple(dict.fromkeys(one.quantity for one in channels))
    words = Vocabulary(
        Clock(vocabulary.unit),
        time=vocabulary.clocks,
        series=tuple(name or "index" for name in vocabulary.label_names),
        words=tuple({word for one in channels for word in one.labels}),
        quantities=quantities,
        value_names=quantities,
        is_any_column=vocabulary.is_any_column,
        orders=vocabulary.orders,
        channels_first=vocabulary.channels_first,
        counts_rows=True,
    )
    return Observation(words, channels, **arrays)
