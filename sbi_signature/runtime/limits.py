"""Refuse at once the work that would run out of memory or take hours."""

import math
from numbers import Integral

MAX_SIMULATIONS = 50_000
MAX_STEPS = 50_000
MAX_CHANNELS = 500
MAX_PARAMETERS = 50
MAX_VALUES = 100_000_000
MAX_PAPER_SECONDS = 4 * 3600
MAX_PAPER_BYTES = 8e9
MIN_SIMULATIONS = 10


class TooLargeError(ValueError):
    """A size past our limits. It is never the fault of a run."""


def check_size(shape: tuple[int, ...], num_parameters: int = 1) -> None:
    """Check simulations of shape `(N, T, d)` against the limits of every recipe."""
    count, steps, channels = shape
    values = count * steps * channels
    for what, size, limit, fix in [
        (
            "simulations",
            count,
            MAX_SIMULATIONS,
            "Use a subset, or NPE, which suits so many",
        ),
        ("steps", steps, MAX_STEPS, "Average or thin the series"),
        ("channels", channels, MAX_CHANNELS, "Reduce them, or check channels_first"),
        ("parameters", num_parameters, MAX_PARAMETERS, "Fix those that do not matter"),
        ("values in x", values, MAX_VALUES, "Thin the series, or use fewer"),
    ]:
        if size > limit:
            # Rough rates on 2 cores.
            seconds = 3e-6 * values + 2e-4 * count * (channels + num_parameters**2)
            seconds += 2 * num_parameters
            memory = 6e8 + 30 * values + 8e4 * count + 30 * count * channels**2
            raise TooLargeError(
                f"Got {size:,} {what}; the limit is {limit:,}. Training would take "
                f"about {_cost(seconds, memory)}. {fix}."
            )


def check_paper_cost(shape: tuple[int, ...], num_rows: int, num_components: int) -> None:
    """The paper's kernel is quadratic in the steps, and its search in the components."""
    count, steps, channels = shape
    landmarks = num_components * count / num_rows
    seconds = 1e-10 * count * landmarks * steps**2 * (channels + 10)
    seconds += 1e-8 * num_rows * num_components * (num_components + 1000)
    memory = 6e8 + 40 * num_rows * num_components + 40 * count * steps * channels
    if seconds > MAX_PAPER_SECONDS or memory > MAX_PAPER_BYTES:
        raise ValueError(
            f"The paper's recipe on {count:,} series of {steps:,} steps, with "
            f"{num_components:,} components, would take about {_cost(seconds, memory)}; "
            f"the limit is {_cost(MAX_PAPER_SECONDS, MAX_PAPER_BYTES)}. Thin the series, "
            "lower num_components, or use the default fit, whose cost is linear."
        )


def _cost(seconds: float, memory: float) -> str:
    return f"{seconds / 60:,.0f} min and {memory / 1e9:,.1f} GB"


def require_count(name: str, value: object, lowest: int, highest: float = math.inf) -> None:
    if (
        isinstance(value, bool)
        or not isinstance(value, Integral)
        or not lowest <= int(value) <= highest
    ):
        top = "up" if highest == math.inf else f"to {highest:,}"
        raise ValueError(f"{name} must be an integer from {lowest} {top}, got {value!r}.")
