"""Carry error bars over from one observation to another."""

from dataclasses import replace
from typing import Any

import numpy as np

from sbi_signature.data.table import Table
from sbi_signature.noise.forms import Form
from sbi_signature.noise.sizes import Bars

UNKNOWN_BARS = (
    "The noise has an error bar for each row of the calibrated x_o, and those of this x_o are "
    "unknown. Give both a column of error bars, or calibrate again with the new ones: given "
    "the same `runs` folder and budget, that makes no new runs."
)


def with_bars_of(noise: Any, old: Table, new: Table) -> Any:
    """The noise as `check_noise` returned it for the observation `old`, now for `new`."""
    if isinstance(noise, dict):
        return {name: with_bars_of(one, old, new) for name, one in noise.items()}
    if isinstance(noise, list):
        return [with_bars_of(one, old, new) for one in noise]
    if isinstance(noise, Form):
        sizes = {name: with_bars_of(getattr(noise, name), old, new) for name in noise.SIZES}
        return replace(noise, **sizes) if sizes else noise  # type: ignore[type-var]
    if isinstance(noise, Bars) and noise.values.shape[:1] == (_length(old),):
        return replace(noise, values=_moved(noise.values, old, new))
    return noise


def _moved(bars: np.ndarray, old: Table, new: Table) -> np.ndarray:
    """From the same columns, if they were columns. Otherwise by row, if the rows agree."""
    before, after = _numbers(old), _numbers(new)
    shared = [name for name in before if name in after]
    names = [
        next((name for name in shared if np.array_equal(before[name], column, True)), None)
        for column in bars.reshape(len(bars), -1).T
    ]
    if None not in names:
        return np.column_stack([after[name] for name in names]).reshape(-1, *bars.shape[1:])
    count = _length(new)
    is_start = all(np.array_equal(before[name][:count], after[name], True) for name in shared)
    if count == len(bars) or (count < len(bars) and is_start):
        return bars[:count]
    raise ValueError(UNKNOWN_BARS)


def _length(table: Table) -> int:
    return table.num_rows if table.array is None else len(np.atleast_1d(table.array))


def _numbers(table: Table) -> dict[Any, np.ndarray]:
    if table.array is not None:
        return {"": table.array}
    return {one.name: one.numbers("x_o") for one in table.fields if one.is_numeric}
