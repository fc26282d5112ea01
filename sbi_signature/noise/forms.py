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
    """x = μ + hypot(sd, relative μ) e, for the simulator's output μ and a standard normal e.

    A size is a number, error bars, a distribution that is its prior, or None to infer it.

    Args:
        sd: The size in the data's units. With `relative` it is a floor, which 0 leaves out.
        relative: The size as a share of the output.
        memory: Errors Δt apart have the correlation exp(-Δt / memory). It is in the unit of the
            time axis: steps if there is none, and days or a duration on dates.
        limits: `(low, high)`. A value at or beyond one means "no more than" or "no less than".

    Example:
        >>> from sbi_signature.noise import Normal
        >>> noise = Normal(sd=0, relative=0.05, limits=(0.1, None))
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
    """A multiplicative error: x = μ exp(sd e), for the output μ and a standard normal e.

    Args:
        sd: The standard deviation of log x: a number, error bars, its prior, or None to infer
            it.
        memory: Errors Δt apart have the correlation exp(-Δt / memory), in the unit of time.
        limits: `(low, high)`. A value at or beyond one means "no more than" or "no less than".

    Example:
        >>> from scipy import stats
        >>> from sbi_signature.noise import LogNormal
        >>> noise = LogNormal(stats.uniform(0.1, 0.4))  # An unknown size, from 0.1 to 0.5.
    """

    SIZES = ("sd",)

    sd: Any = None
    _: KW_ONLY
    memory: Any = 0
    limits: Limits = None


@saved("noise.StudentT")
@dataclass(frozen=True, eq=False)
class StudentT(Form):
    """An error with outliers: x = μ + scale t, for the output μ and a Student-t variable t.

    Args:
        scale: In the data's units: a number, error bars, its prior, or None to infer it.
        df: The degrees of freedom. Fewer give heavier tails.
        limits: `(low, high)`. A value at or beyond one means "no more than" or "no less than".

    Example:
        >>> from sbi_signature.noise import StudentT
        >>> noise = StudentT(scale=0.5, df=3)
    """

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
    """A Poisson count, whose mean and variance are the simulator's output.

    Example:
        >>> from sbi_signature.noise import Normal, Poisson
        >>> noise = {"deaths": Poisson(), "temperature": Normal(0.5)}
    """


@saved("noise.NegativeBinomial")
@dataclass(frozen=True, eq=False)
class NegativeBinomial(Form):
    """A count whose mean is the simulator's output μ, with the variance μ + μ² / dispersion.

    Args:
        dispersion: A number, its prior, or None to infer it. A large one gives a Poisson count.

    Example:
        >>> from sbi_signature.noise import NegativeBinomial
        >>> noise = NegativeBinomial(dispersion=10)
    """

    SIZES = ("dispersion",)

    dispersion: Any = None
