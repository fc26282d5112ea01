"""Draw bands and data over time, for a forecast and for a calibration."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

LEVELS = {"5%": 0.05, "25%": 0.25, "median": 0.5, "75%": 0.75, "95%": 0.95}


class Data(NamedTuple):
    """One channel's measured values, at their times."""

    times: np.ndarray
    values: np.ndarray


def figure_or_new(figure: Any, width: float, height: float) -> Any:
    """The user's figure or subfigure, or else a new one of this size."""
    import matplotlib.pyplot as plt
    from matplotlib.figure import FigureBase

    if figure is None:
        return plt.figure(figsize=(width, height), layout="constrained")
    if not isinstance(figure, FigureBase):
        raise TypeError(
            f"figure must be a matplotlib Figure or SubFigure, got {type(figure).__name__}. "
            "A panel makes its own axes, so divide your figure with figure.subfigures."
        )
    return figure


def add_legend(figure: Any, axes: Any, title: str | None = None) -> None:
    """That of `axes`, in one line above all of the figure's."""
    handles = axes.get_legend_handles_labels()
    figure.legend(
        *handles, loc="outside upper center", ncols=4, frameon=False, fontsize=9, title=title
    )


def grid_shape(count: int) -> tuple[int, int]:
    columns = 1 if count <= 3 else 2 if count <= 8 else 3 if count <= 12 else 4
    return -(-count // columns), columns


def draw_bands(axes: Any, times: np.ndarray, quantiles: np.ndarray, data: Any) -> None:
    """From the `LEVELS` `(5, T)`. `data` are the measured times and values, or None."""
    known = ~np.isnan(quantiles[2])
    (lowest, low, median, high, highest) = quantiles[:, known]
    if known.sum() == 1:  # A single number has no span of time to fill.
        axes.vlines(0, lowest, highest, "C0", alpha=0.18, linewidth=20, label="90% band")
        axes.vlines(0, low, high, "C0", alpha=0.35, linewidth=20, label="50% band")
        axes.plot(0, median, "_", color="C0", markersize=20, label="median")
        axes.set_xticks([])
    else:
        times = on_axis(axes, times)[known]
        axes.fill_between(
            times, lowest, highest, color="C0", alpha=0.18, linewidth=0, label="90% band"
        )
        axes.fill_between(
            times, low, high, color="C0", alpha=0.35, linewidth=0, label="50% band"
        )
        axes.plot(times, median, color="C0", linewidth=1.2, label="median")
    if data is not None:
        places = np.zeros(len(data[0])) if known.sum() == 1 else on_axis(axes, data[0])
        axes.plot(places, data[1], "k.", markersize=4, label="x_o")


def on_axis(axes: Any, times: np.ndarray) -> np.ndarray:
    """Times as matplotlib can draw them. Dates get short labels, and durations become days."""
    from matplotlib import dates

    if times.dtype == object:  # Periods, or dates in a time zone.
        index = pd.Index(times.tolist())
        is_period = isinstance(index, pd.PeriodIndex)
        times = (index.to_timestamp() if is_period else index.tz_localize(None)).to_numpy()
    if times.dtype.kind == "M":
        locator = dates.AutoDateLocator(minticks=3, maxticks=7)
        axes.xaxis.set_major_locator(locator)
        axes.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))
    if times.dtype.kind == "m":
        axes.set_xlabel("days")
        return times / np.timedelta64(1, "D")
    return times
