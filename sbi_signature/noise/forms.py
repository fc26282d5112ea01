"""The forms of noise that a user can name.

μ is the simulator's output, and x the measurement.
"""

import math
from dataclasses import KW_ONLY, dataclass
from numbers import Real
from typing import Any

import numpy as np

from sbi_signature.noise.sizes import check_size, in_days
from sbi_signature.runtime.saving import saved

Limits = tuple[float | None, float | None] | None


class Form:
    """What the forms share. Each checks itself as it is built."""

    SIZES: tuple[str, ...] = ()
    memory: Any = 0
    limits: Limits = None

    def __post_init__(self) -> None:
        name = type(self).__name__
        for size in self.SIZES:
            check_size(getattr(self, size), f"{name}'s {size}", size in ("sd", "relative"))
        if not 0 <= in_days(self.memory) < math.inf:
            raise ValueError(
                f"{name}'s memory must be a time from 0 up, or a duration. Got {self.memory!r}."
            )
        if not self.bounds[0] < self.bounds[1]:
            raise ValueError(
                f"{name}'s limits must be (low, high), with low under high, and None for a "
                f"side that has no limit. Got {self.limits!r}."
            )

    @property
    def bounds(self) -> tuple[float, float]:
        """The limits, with infinity for None. NaN if they cannot be read."""
        try:
            low, high = (None, None) if self.limits is None else self.limits
            return float(-np.inf if low is None else low), float(
                np.inf if high is None else high
            )
        except (TypeError, ValueError):
            return np.nan, np.nan


@saved("noise.Normal")
@dataclass(frozen=True, eq=False)
class Normal(Form):
    """x = μ + hypot(sd, relative μ) e, where e is standard normal.

    Args:
        sd: In the data's units. With `relative` it is a floor, which 0 leaves out.
        relative: As a share of the output.
        memory: Errors Δt apart have the correlation exp(-Δt / memory). It is in the unit of
            the time axis: steps if there is none, and days or a duration on dates.
        limits: `(low, high)`. A value at or beyond one means "no more than" or "no less than".
    """

    SIZES = ("sd", "relative")

    sd: Any = None
    _: KW_ONLY
    relative: Any = 0
    memory: Any = 0
    limits: Limits = None


@saved("noise.LogNormal")
@dataclass(frozen=True, eq=False)
class LogNormal(Form):
    """x = μ exp(sd e), where e is standard normal. `memory` and `limits` are as in `Normal`."""

    SIZES = ("sd",)

    sd: Any = None
    _: KW_ONLY
    memory: Any = 0
    limits: Limits = None


@saved("noise.StudentT")
@dataclass(frozen=True, eq=False)
class StudentT(Form):
    """x = μ + scale t, where t is a Student-t with `df` degrees. It allows for outliers."""

    SIZES = ("scale",)

    scale: Any = None
    df: float = 4
    _: KW_ONLY
    limits: Limits = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.df, Real) or not 0 < self.df < math.inf:
            raise ValueError(f"StudentT's df must be a number above 0, got {self.df!r}.")


@saved("noise.Poisson")
@dataclass(frozen=True, eq=False)
class Poisson(Form):
    """x is a count with the mean μ and the variance μ."""


@saved("noise.NegativeBinomial")
@dataclass(frozen=True, eq=False)
class NegativeBinomial(Form):
    """x is a count with the mean μ and the variance μ + μ² / dispersion."""

    SIZES = ("dispersion",)

    dispersion: Any = None
