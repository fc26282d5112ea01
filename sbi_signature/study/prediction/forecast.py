"""What `predict` returns."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from sbi_signature.runtime.saving import PicklesByName
from sbi_signature.study.diagnostics.tables import as_label
from sbi_signature.study.prediction.drawing import (
    LEVELS,
    add_legend,
    draw_bands,
    figure_or_new,
    grid_shape,
)

MAX_PANELS = 16


@dataclass(frozen=True, repr=False, eq=False)
class Forecast(PicklesByName):
    """What `predict` returns: draws of the simulator's whole output.

    One scenario minus another is a forecast too, of the difference.

    Attributes:
        samples: `(n, T, d)`, float64. NaN stands where a channel has no value.
        times: `(T,)` dates, periods, durations or numbers, as the runs have them.
        channels: The d names, in the runs' order.
        num_failed: Of the runs of a scenario. They are not among the samples.
        theta: `(n, P)` the parameters behind each draw.
    """

    samples: Tensor
    times: np.ndarray
    channels: list[str]
    num_failed: int
    _data: dict[int, tuple[np.ndarray, np.ndarray]]
    theta: Tensor | None = None
    _rows: np.ndarray | None = None  # Among all the runs of a scenario.

    def __sub__(self, other: "Forecast") -> "Forecast":
        """The difference between the runs with the same theta and seed that both finished."""
        if not isinstance(other, Forecast):
            return NotImplemented
        if (
            self._rows is None
            or other._rows is None
            or self.theta is None
            or other.theta is None
        ):
            raise ValueError(
                "Only scenarios can be subtracted, since their runs pair by theta and seed. "
                "For the baseline, use predict(simulator, n) with the calibrated simulator."
            )
        count = len(self.samples) + self.num_failed
        rows, ours, theirs = np.intersect1d(self._rows, other._rows, return_indices=True)
        is_paired = count == len(other.samples) + other.num_failed and len(rows)
        if not (is_paired and torch.equal(self.theta[ours], other.theta[theirs])):
            raise ValueError(
                "The runs of these scenarios do not pair. Make both from one result, with the "
                "same n and the same x_o."
            )
        channels = [name for name in self.channels if name in other.channels]
        times = self.times[pd.Index(self.times).isin(other.times)]
        if not (channels and len(times)):
            raise ValueError(
                f"These scenarios share no {'time' if channels else 'channel'}. Have both "
                "simulators return the same ones, and give both the same aggregate=."
            )
        change = self._part(times, channels)[ours] - other._part(times, channels)[theirs]
        return Forecast(change, times, channels, count - len(rows), {}, self.theta[ours], rows)

    def _part(self, times: np.ndarray, channels: list[str]) -> Tensor:
        steps = pd.Index(self.times).get_indexer(pd.Index(times))
        return self.samples[:, steps][..., [self.channels.index(name) for name in channels]]

    def to_pandas(self) -> Any:
        """The median and the ends of the 50% and 90% bands, indexed by time and channel."""
        index = pd.MultiIndex.from_product(
            [self.times, self.channels], names=["time", "channel"]
        )
        table = pd.DataFrame(self._quantiles().reshape(len(LEVELS), -1).T, index, list(LEVELS))
        return table.dropna(how="all")

    def plot(self, *, figure: Any = None) -> Any:
        """Draw each channel's bands and data. Of many channels, the measured come first.

        Args:
            figure: A matplotlib figure or subfigure to draw into. By default a new one.

        Returns:
            The figure.
        """
        order = sorted(range(len(self.channels)), key=lambda c: c not in self._data)
        shown = sorted(order[:MAX_PANELS])
        rows, columns = grid_shape(len(shown))
        width = 6.5 if columns == 1 else 3.9 * columns
        figure = figure_or_new(figure, width, 0.6 + (3.0 if rows == 1 else 2.2) * rows)
        grid, quantiles = figure.add_gridspec(rows, columns), self._quantiles()
        panels = {c: figure.add_subplot(grid[place]) for place, c in enumerate(shown)}
        for c, axes in panels.items():
            draw_bands(axes, self.times, quantiles[..., c], self._data.get(c))
            axes.set_title(as_label(self.channels[c]), fontsize=10)
        hidden = len(self.channels) - len(shown)
        title = f"{hidden} more channels are in to_pandas()." if hidden else None
        add_legend(figure, panels[order[0]], title)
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
        first, last = pd.Index(self.times[[0, -1]]).astype(str)
        return (
            f"Forecast of {count} draws, of {channels} channel(s) at {steps} times from "
            f"{first} to {last}.{failed}"
        )
