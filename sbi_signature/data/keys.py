"""What the entries of a column show: whether they are in order, repeat, or tell rows apart."""

from collections.abc import Sequence

import numpy as np

from sbi_signature.data.table import Column


def known(column: Column) -> np.ndarray:
    """Its numbers without the gaps. Empty if it came as anything else."""
    values = column.numbers("").ravel() if column.is_numeric else np.zeros(0)
    return values[~np.isnan(values)]


def rises(values: np.ndarray, strictly: bool = False) -> bool:
    steps = np.diff(values)
    return bool(steps.any() and (steps > 0 if strictly else steps >= 0).all())


def is_sorted(values: np.ndarray, strictly: bool = False) -> bool:
    """Files often have the newest row first, so either direction counts."""
    return rises(values, strictly) or rises(values[::-1], strictly)


def has_whole_numbers(column: Column) -> bool:
    return column.is_numeric and bool((known(column) == known(column).round()).all())


def repeats_in(keys: Sequence[Column]) -> np.ndarray:
    """Whether each row has the same keys as another. The first is time, which it must have."""
    groups = _groups(keys)
    return (np.bincount(groups)[groups] > 1) & (keys[0].words != "")


def tells_apart(column: Column, keys: Sequence[Column]) -> bool:
    """Whether it has few distinct entries, which differ between rows with the same keys."""
    if column.shape != keys[0].shape or not (rows := repeats_in(keys)).any():
        return False
    if not _has_few_entries(column):
        return False
    return len(set(_groups([*keys, column])[rows])) > len(set(_groups(keys)[rows]))


def marks_restarts(column: Column, times: np.ndarray) -> bool:
    """Whether it has few distinct entries, and changes just where the times start again."""
    restarts = times[1:] < times[:-1]
    if column.shape != times.shape or not restarts.any() or not _has_few_entries(column):
        return False
    changes = column.words[1:] != column.words[:-1]
    return np.array_equal(changes, restarts) and changes.sum() < len(column.entries)


def _has_few_entries(column: Column) -> bool:
    return len(column.entries) <= len(column.words) / 2


def _groups(columns: Sequence[Column]) -> np.ndarray:
    """A number for each distinct row of these columns."""
    codes = [np.unique(one.words, return_inverse=True)[1] for one in columns]
    return np.unique(np.stack(codes, 1), axis=0, return_inverse=True)[1].ravel()
