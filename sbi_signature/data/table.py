"""A run or an observation as it was given: a plain array, or columns with no roles yet."""

import re
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal

import numpy as np
import pandas as pd

from sbi_signature.data.arrays import as_numbers, digest
from sbi_signature.data.dates import Times, looks_like_times, parse_times
from sbi_signature.data.names import find
from sbi_signature.runtime.saving import saved

LIKE_A_NUMBER = re.compile(
    r"\s*([<>≤≥~(]?\s*[-+−]?[$€£]?[\d.,' \xa0]*\d([eE][-+]?\d+)?\s*[%)]?|[Ii]nf)\s*"
)


@saved("Column")
@dataclass(frozen=True, eq=False)
class Column:
    """One column of a table, a level of its index, or an entry of a dict.

    Attributes:
        values: float64, text with "" where it is missing, or times.
        unit: Of the values, if the table states one.
    """

    name: str | None
    values: np.ndarray | Times
    is_index: bool = False
    unit: str = ""

    @cached_property
    def kind(self) -> Literal["numbers", "times", "text"]:
        """What it is meant to hold. Text counts as numbers if most entries look like some."""
        if isinstance(self.values, Times):
            return "times"
        if self.values.dtype.kind != "U":
            return "numbers"
        words = [word for word in self.values.ravel()[:200].tolist() if word.strip()]
        if looks_like_times(words):
            return "times"
        count = sum(bool(LIKE_A_NUMBER.fullmatch(word)) for word in words)
        return "numbers" if 2 * count > len(words) or not words else "text"

    @property
    def shape(self) -> tuple[int, ...]:
        return self.values.shape

    @property
    def is_numeric(self) -> bool:
        """Whether it came as numbers, so that reading it cannot fail."""
        return isinstance(self.values, np.ndarray) and self.values.dtype.kind == "f"

    @cached_property
    def words(self) -> np.ndarray:
        """Each entry as text, as a label has it."""
        if isinstance(self.values, Times):
            return np.where(pd.isna(self.values.local), "", self.values.local.astype(str))
        if not self.is_numeric:
            return self.values
        return np.where(np.isnan(self.values), "", np.char.mod("%.15g", self.values + 0.0))

    @cached_property
    def entries(self) -> frozenset[str]:
        """The distinct ones, without the blank."""
        return frozenset(self.words.ravel().tolist()) - {""}

    @cached_property
    def is_empty(self) -> bool:
        if self.is_numeric:
            return bool(np.isnan(self.numbers("")).all())
        return not np.char.str_len(np.char.strip(self.words)).any()

    @property
    def label(self) -> str:
        """How a message calls it."""
        if self.name is None:
            return "the index"
        return f"{'the index' if self.is_index else 'column'} {self.name!r}"

    def numbers(self, where: str) -> np.ndarray:
        """Text that is no number is refused by its row."""
        if isinstance(self.values, np.ndarray) and self.is_numeric:
            return self.values
        try:
            return as_numbers(self.words, self._subject(where))
        except TypeError as error:
            raise TypeError(f"{error}. Expected real numbers. {_advice(self)}") from None

    def times(self, where: str) -> Times:
        if isinstance(self.values, Times):
            return self.values
        return parse_times(self.words, self._subject(where))

    def _subject(self, where: str) -> str:
        return f"{self.label[0].upper()}{self.label[1:]} of {where}"


def _advice(column: Column) -> str:
    """For text that should have been numbers."""
    if any(word.strip()[:1] in set("<>≤≥") for word in column.entries):
        return (
            "For a value at a detection limit, such as '<1', give the limit itself, and name "
            "it in the noise's limits."
        )
    if any(re.search(r"\d,\d", word) for word in column.entries):
        return "Read the file with decimal=',' or thousands=',', whichever its commas are."
    return (
        "Write them as -1.5, drop text such as a row of units, and mark gaps with NaN. Give "
        "each state in words a number, or a column of 0 and 1."
    )


@saved("Table")
@dataclass(frozen=True, eq=False)
class Table:
    """The columns of a dict may differ in length.

    Attributes:
        array: In place of columns, a plain array as it came.
        title: The name of a lone column that came as a series of its own.
        headers: The numbers that head columns with no names, unless they count from 0.
    """

    columns: tuple[Column, ...] = ()
    array: np.ndarray | None = None
    title: str | None = None
    headers: tuple[str, ...] = ()

    @cached_property
    def names(self) -> dict[str | None, Column]:
        """A column wins over a level of the index that has its name."""
        return {one.name: one for one in sorted(self.columns, key=lambda c: not c.is_index)}

    def get(self, name: str | None) -> Column | None:
        found = find(name, self.names)
        return None if found is None else self.names[found]

    def pick(self, names: tuple[str, ...]) -> tuple[Column, ...]:
        """Those of these columns that it has."""
        return tuple(filter(None, map(self.get, names)))

    @property
    def fields(self) -> list[Column]:
        """The columns apart from the index."""
        return [one for one in self.columns if not one.is_index]

    @property
    def is_named(self) -> bool:
        return any(one.name is not None for one in self.fields)

    @cached_property
    def numeric(self) -> list[np.ndarray]:
        """All that came as numbers, apart from the index."""
        if self.array is not None:
            return [self.array]
        return [one.numbers("") for one in self.fields if one.is_numeric]

    @cached_property
    def has_data(self) -> bool:
        """Whether it holds any finite number, or else text that should have been numbers."""
        is_finite = any(np.isfinite(one).any() for one in self.numeric)
        return is_finite or any(not (c.is_numeric or c.is_empty) for c in self.fields)

    @property
    def size(self) -> int:
        return sum(one.size for one in self.numeric)

    @property
    def num_rows(self) -> int:
        return max((one.shape[0] for one in self.columns if one.shape), default=1)

    def packed(self) -> np.ndarray:
        """Its numbers in one array: `(T, d)` if its columns are equally long, or else flat."""
        if self.array is not None:
            return self.array
        if len({one.shape for one in self.numeric}) == 1:
            return np.stack(self.numeric, -1)
        return np.concatenate([np.zeros(0), *map(np.ravel, self.numeric)])

    @cached_property
    def digest(self) -> str:
        return digest(self.packed())

    def __getitem__(self, rows: Any) -> "Table":
        picked = (replace(one, values=one.values[rows]) for one in self.columns)
        return replace(self, columns=tuple(picked))


FAILED = Table()
