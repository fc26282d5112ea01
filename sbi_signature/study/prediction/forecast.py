"""What `predict` returns."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from torch import Tensor

from sbi_signature.runtime.saving import PicklesByName
from sbi_signature.study.diagnostics.tables import as_label

LEVELS = {"5%": 0.05, "25%": 0.25, "median": 0.5, "75%": 0.75, "95%": 0.95}
MAX_PANELS = 16


class Data(NamedTuple):
    """One channel's measured values, at their times."""

    times: np.ndarray
    values: np.ndarray


@dataclass(frozen=True, repr=False, eq=False)
class Forecast(PicklesByName):
    """Draws of the simulator's whole output.

    Attributes:
        samples: `(n, T, d)`, float64. NaN stands where a channel has no value.
        times: `(T,)` dates, periods, durations or numbers, as the runs have them.
        channels: The d names, in the runs' order.
        num_failed: Of the runs of a scenario. They are not among the samples.
    """

    samples: Tensor
    times: np.ndarray
    channels: list[str]
    num_failed: int
    _data: dict[int, tuple[np.ndarray, np.ndarray]]

    def to_pandas(self) -> Any:
        """The median and the ends of the 50% and 90% bands, indexed by time and channel."""
        index = pd.MultiIndex.from_product(
            [self.times, self.channels], names=["time", "channel"]
        )
        table = pd.DataFrame(self._quantiles().reshape(len(LEVELS), -1).T, index, list(LEVELS))
        return table.dropna(how="all")

    def plot(self) -> Any:
        """A figure of each channel's bands and data.

        Of many channels, the measured come first.
        """
        import matplotlib.pyplot as plt

        shown = sorted(
            sorted(range(len(self.channels)), key=lambda c: c not in self._data)[:MAX_PANELS]
        )
        rows, columns = grid_shape(len(shown))
        size = 6.5 if columns == 1 else 3.9 * columns, 0.6 + (3.0 if rows == 1 else 2.2) * rows
        figure, grid = plt.subplots(
            rows, columns, figsize=size, layout="constrained", squeeze=False
        )
        quantiles = self._quantiles()
        for axes, c in zip(grid.flat, shown, strict=False):
            draw_bands(axes, self.times, quantiles[..., c], self._data.get(c))
            axes.set_title(as_label(self.channels[c]), fontsize=10)
        for axes in grid.flat[len(shown) :]:
            axes.remove()
        hidden = len(self.channels) - len(shown)
        handles = grid.flat[
            shown.index(min(self._data, default=shown[0]))
        ].get_legend_handles_labels()
        title = f"{hidden} more channels are in to_pandas()." if hidden else None
        figure.legend(*handles, loc="outside lower center", ncols=4, frameon=False, title=title)
        return figure

    def _quantiles(self) -> np.ndarray:
        values = self.samples.numpy()
        quantiles = np.full((len(LEVELS), *values.shape[1:]), np.nan)
        is_absent = np.isnan(values)
        for cells, function in (
            (~is_absent.any(0), np.quantile),
            (is_absent.any(0) & ~is_absent.all(0), np.nanquantile),
        ):
            if cells.any():
                quantiles[:, cells] = function(values[:, cells], list(LEVELS.values()), 0)  # type: ignore[operator]
        return quantiles

    def __repr__(self) -> str:
        count, steps, channels = self.samples.shape
        failed = f" {self.num_failed} more runs failed." * bool(self.num_failed)
        return (
            f"Forecast of {count} draws, of {channels} channel(s) at {steps} times from "
            f"{self.times[0]} to {self.times[-1]}.{failed}"
        )


def grid_shape(count: int) -> tuple[int, int]:
    columns = 1 if count <= 3 else 2 if count <= 8 else 3 if count <= 12 else 4
    return -(-count // columns), columns


def draw_bands(axes: Any, times: np.ndarray, quantiles: np.ndarray, data: Any) -> None:
    """From the `LEVELS` `(5, T)`. `data` are the measured times and values, or None."""
    known = ~np.isnan(quantiles[2])
    times = on_axis(axes, times)[known]
    (lowest, low, median, high, highest) = quantiles[:, known]
    axes.fill_between(
        times, lowest, highest, color="C0", alpha=0.18, linewidth=0, label="90% band"
    )
    axes.fill_between(times, low, high, color="C0", alpha=0.35, linewidth=0, label="50% band")
    axes.plot(times, median, color="C0", linewidth=1.2, label="median")
    if data is not None:
        axes.plot(on_axis(axes, data[0]), data[1], "k.", markersize=4, label="x_o")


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
