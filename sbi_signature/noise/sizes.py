"""A size of noise: a number, error bars, a distribution, or None for a broad prior."""

import datetime
from dataclasses import dataclass
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch

from sbi_signature.data.arrays import to_array
from sbi_signature.data.converting import columns_of
from sbi_signature.data.names import folded
from sbi_signature.data.roles import TIME_NAMES
from sbi_signature.data.table import Column
from sbi_signature.parameters.priors import finite_log_prob, prepare_prior
from sbi_signature.parameters.support import support_of
from sbi_signature.runtime.saving import saved
from sbi_signature.runtime.seeding import seeded

FAR_STEP = 0.15  # In the logarithm of a size, beyond its usual range.
REACH = 100.0  # How far a wide prior is followed beyond the broad one.


@saved("noise.Bars")
@dataclass(frozen=True)
class Bars:
    """Sizes in the order of the rows of `x_o`, with the names of any columns."""

    values: np.ndarray
    names: tuple[str, ...] | None = None

    @classmethod
    def of(cls, size: Any, x_o: Any = None) -> "Bars":
        """A pandas object follows one as `x_o` by its index."""
        if isinstance(size, Bars):
            return size
        if all(isinstance(one, pd.Series | pd.DataFrame) for one in (size, x_o)):
            size = _reindexed(size, x_o.index)
        if numeric := _numeric_columns(size):
            values = np.stack([one.numbers("") for one in numeric], -1)
            return cls(values, tuple(str(c.name) for c in numeric))
        values = to_array(size, "the error bars")
        # The columns of a plain array are those of x_o: all, or the ones that hold numbers.
        numeric = _numeric_columns(x_o) if values.ndim == 2 else []
        timeless = [c for c in numeric if folded(c.name) not in TIME_NAMES]
        for choice in (numeric, timeless):
            if values.ndim == 2 and values.shape[1] == len(choice) > 1:
                return cls(values, tuple(str(c.name) for c in choice))
        return cls(values)


def _numeric_columns(table: Any) -> list[Column]:
    columns = columns_of(table) or ()
    return [c for c in columns if c.is_numeric and not c.is_index and c.name is not None]


def _reindexed(bars: Any, index: Any) -> Any:
    if bars.index.equals(index):
        return bars
    if bars.index.is_unique and index.isin(bars.index).all():
        return bars.reindex(index)
    is_plain = (np.array_equal(one, np.arange(len(one))) for one in (bars.index, index))
    if any(is_plain) and len(bars) == len(index):
        return bars  # One side has only row numbers.
    raise ValueError(
        "The error bars lack some labels of the index of x_o, or repeat them. Give both the "
        "same index, or pass the bars as an array in the order of its rows."
    )


def is_distribution(size: Any) -> bool:
    return any(hasattr(size, method) for method in ("log_prob", "logpdf"))


def is_unknown(size: Any) -> bool:
    return size is None or is_distribution(size)


def check_size(size: Any, name: str, may_be_zero: bool) -> None:
    if size is None:
        return
    try:
        values = _draws(size) if is_distribution(size) else Bars.of(size).values
    except (TypeError, ValueError) as error:
        if np.ndim(size):
            raise ValueError(str(error)) from error
        values = np.array(np.nan)
    if values.ndim == 2 and Bars.of(size).names:
        return  # A table may hold a time too. Its bars are checked once they are matched.
    if isinstance(size, bool | str) or np.isnan(values).all() or np.isinf(values).any():
        raise ValueError(
            f"{name} must be a finite number, error bars in the shape of x_o, a distribution "
            f"or None. Got {size!r}."
        )
    if (lowest := np.nanmin(values)) < 0 or (
        lowest == 0 and not values.ndim and not may_be_zero
    ):
        fix = " Give a distribution of positive values." * is_distribution(size)
        raise ValueError(
            f"{name} must be {'from 0 up' if may_be_zero else 'above 0'}, and not negative, "
            f"but it reaches {lowest:.3g}.{fix}"
        )


def in_days(memory: Any) -> float:
    """A number as it is, and a duration in days. NaN for anything else."""
    if isinstance(memory, datetime.timedelta | np.timedelta64):
        return float(np.timedelta64(memory) / np.timedelta64(1, "D"))
    return float(memory) if isinstance(memory, Real) else np.nan


class Broad(NamedTuple):
    """The default prior of a size is log-uniform from `low` to `high`, and on to any `far`."""

    low: float
    high: float
    far: float | None = None


def size_grid(
    size: Any, broad: Broad, step: float, max_count: int
) -> tuple[np.ndarray, np.ndarray]:
    """Values of an unknown size, about `step` apart in their logarithm, and log masses."""
    low, high = np.log(broad[:2])
    if size is not None:
        first, last = np.log(np.quantile(_draws(size).clip(1e-30), [0, 1]))
        first, last = first - (last - first) / 4, last + (last - first) / 4
        near = max(first, low - np.log(REACH)), min(last, high + np.log(REACH))
        low, high = near if near[1] - near[0] > 4 else (first, last)
    count = int(np.clip((high - low) / step, min(24, max_count), max_count))
    logs = np.linspace(low, high, count)
    if broad.far is not None:
        far, far_step = np.log(broad.far), max(logs[1] - logs[0], FAR_STEP)
        below = np.arange(low - far_step, far if broad.far < broad.low else low, -far_step)
        above = np.arange(high + far_step, far if broad.far > broad.high else high, far_step)
        logs = np.sort(np.concatenate([below, logs, above]))
    log_masses = torch.from_numpy(np.gradient(logs)).log()
    if size is not None:
        points = torch.from_numpy(np.exp(logs))[:, None]
        log_masses += finite_log_prob(prepare_prior(size), points.float()) + points[:, 0].log()
    possible = log_masses.isfinite().numpy()
    return np.exp(logs)[possible], log_masses.log_softmax(0).numpy()[possible]


def bounds_of(size: Any) -> tuple[float, float]:
    """Of a prior of a size. It has none on a side that is 0 or infinite."""
    support = support_of(prepare_prior(size))
    support = getattr(support, "base_constraint", support)
    return float(getattr(support, "lower_bound", 0)), float(
        getattr(support, "upper_bound", np.inf)
    )


def _draws(distribution: Any) -> np.ndarray:
    with seeded(0):
        return prepare_prior(distribution).sample((2000,)).double().numpy().reshape(2000)
