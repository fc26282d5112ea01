"""One run or one observation, with its columns sorted by what they hold."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from sbi_signature.data.arrays import as_matrices
from sbi_signature.data.reading import RawSeries, read_column
from sbi_signature.data.tables import RUN_NAMES, Column, with_gaps
from sbi_signature.data.text import dates_in, is_meant_as_numbers

CLOCK_NAMES = ("time", "step")


@dataclass(frozen=True)
class Frame:
    """All columns have one entry for each row, in the order in which the rows came.

    Attributes:
        numbers: The columns of numbers. Without names, they are called "0", "1" and so on.
        index: The name among them of a numeric index that has one.
        row_numbers: A numeric index without a name. It is not taken for time.
        text: The columns that may name series.
        spoiled: Those that are meant as numbers, but hold some other text.
        dates: `(2, T)` seconds, in UTC and on the local clock.
        marker: The name among `text` of the column that may tell trials apart.
        title: The name of a lone column that came as a series of its own.
    """

    numbers: dict[str, np.ndarray]
    is_named: bool
    where: str
    index: str | None = None
    row_numbers: np.ndarray | None = None
    text: dict[str, np.ndarray] = field(default_factory=dict)
    spoiled: dict[str, np.ndarray] = field(default_factory=dict)
    dates: np.ndarray | None = None
    date_name: str = ""
    marker: str | None = None
    title: str | None = None

    @classmethod
    def of(cls, series: RawSeries, channels_first: bool, where: str) -> "Frame":
        values = series.values.T if channels_first and series.is_plain else series.values
        values = values if series.extras else as_matrices([values], where)[0]
        names = series.names or tuple(map(str, range(values.shape[1])))
        parts: dict[str, Any] = {"text": {}, "spoiled": {}, "title": series.title}
        numbers, dated = dict(zip(names, values.T, strict=True)), {}
        if series.times is not None and len(series.times) == 1:
            numbers["step"], parts["index"] = series.times[0], "step"
        elif series.times is not None:
            dated[""] = series.times
        keys = [extra for extra in series.extras if extra.is_key]
        for extra in series.extras:
            name, column = extra.name or "", extra.values
            is_text = column.dtype.kind == "U"
            dates = dates_in(name, column, where) if is_text else column
            if dates is not None and dates.ndim == 2:
                dated[name + " " * (name in dated)] = dates
            elif is_text and not extra.is_key and is_meant_as_numbers(column):
                try:
                    numbers[name] = read_column(Column(name, with_gaps(column)), 0, where)
                except TypeError:
                    parts["spoiled"][name] = column
            elif is_text or _is_label(extra.name, extra is _time_key(keys)):
                parts["text"][name] = column if is_text else np.char.mod("%.15g", column)
                parts["marker"] = (
                    name if len(keys) == 2 and extra.is_key else parts.get("marker")
                )
            elif name or len(keys) > 1:
                numbers.setdefault(name or "step", column)
                parts["index"] = name or "step"
            else:
                parts["row_numbers"] = column
        for name in [name for name in (*numbers, *parts["text"]) if name.lower() in RUN_NAMES]:
            if name in numbers and len(numbers) > 1:
                parts["text"][name] = np.char.mod("%.15g", numbers.pop(name))
            parts["marker"] = name if name in parts["text"] else parts.get("marker")
        if dated:
            parts["date_name"], parts["dates"] = _only_dates(dated, where)
        return cls(numbers, series.names is not None, where, **parts)

    def __len__(self) -> int:
        return len(next(iter((self.numbers | self.spoiled | self.text).values()), ()))

    def __getitem__(self, rows: np.ndarray) -> "Frame":
        def picked(columns: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
            return {name: column[rows] for name, column in columns.items()}

        dates, labels = (
            None if a is None else a[..., rows] for a in (self.dates, self.row_numbers)
        )
        groups = {name: picked(getattr(self, name)) for name in ("numbers", "text", "spoiled")}
        return replace(self, dates=dates, row_numbers=labels, **groups)  # type: ignore[arg-type]

    @property
    def columns(self) -> list[str]:
        """The columns of numbers, without the index."""
        return [name for name in self.numbers if name != self.index]

    def named(self, *choices: tuple[str, ...]) -> "Frame":
        """With the first of these lists of names that fits its columns, if it has none."""
        names = next((one for one in choices if len(one) == len(self.columns)), None)
        if self.is_named or names is None:
            return self
        numbers = dict(zip(names, (self.numbers[old] for old in self.columns), strict=True))
        index = {self.index: self.numbers[self.index]} if self.index else {}
        return replace(self, numbers=index | numbers, is_named=True)

    def column(self, name: str) -> np.ndarray:
        """A column of numbers. One that text has spoiled is refused by its row."""
        if name in self.numbers:
            return self.numbers[name]
        text = (self.spoiled | self.text)[name]
        return read_column(Column(name, with_gaps(text)), 0, self.where)

    def value_column(self, clocks: tuple[str, ...]) -> str:
        """The one that holds the measurements of a long table."""
        names = [name for name in (*self.columns, *self.spoiled) if name not in clocks]
        chosen = [name for name in names if name.lower() in ("value", "measurement")] or names
        if len(chosen) != 1:
            raise ValueError(
                f"It is unclear which of the columns {names} of {self.where} holds the values. "
                "Keep one beside the time and the labels, or name it 'value'."
            )
        return chosen[0]


def _time_key(keys: list[Any]) -> Any:
    """Of the levels of an index, the one that is its time: by its dates, its name, or last."""
    timed = [
        k
        for k in keys
        if k.values.ndim == 2 or str(k.name).lower() in (*CLOCK_NAMES, "t", "date")
    ]
    numeric = [k for k in keys if k.values.dtype.kind != "U"]
    return (timed or numeric or [None])[-1]


def _is_label(name: str | None, is_time_key: bool) -> bool:
    return not is_time_key or str(name).lower() in RUN_NAMES


def _only_dates(dated: dict[str, np.ndarray], where: str) -> tuple[str, np.ndarray]:
    """The same dates may come twice, as the index and as a column."""
    (name, dates), *others = dated.items()
    if any(not np.array_equal(dates, other, equal_nan=True) for _, other in others):
        raise ValueError(
            f"It is unclear which of the dates {[one.strip() for one in dated]} in {where} "
            "are its time. Keep one column of dates."
        )
    return name, dates
