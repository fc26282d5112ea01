"""The figure of a calibration."""

import textwrap
import warnings
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from sbi_signature.study.diagnostics.tables import as_label
from sbi_signature.study.prediction.forecast import (
    LEVELS,
    Data,
    draw_bands,
    grid_shape,
    on_axis,
)

MAX_CHANNELS = 12
MAX_CORNER = 8  # Parameters. Of more, each gets only its own histogram.
MAX_NAMED_LINES = 8


class Fitted(NamedTuple):
    """One channel's data, and draws `(m, V)` of it from the runs nearest the posterior."""

    name: str
    data: Data
    draws: np.ndarray
    has_noise: bool


def plot_calibration(
    samples: Tensor,
    names: tuple[str, ...],
    channels: list[Fitted],
    history: dict[int, np.ndarray],
    concerns: dict[str, str],
) -> Any:
    import matplotlib.pyplot as plt

    names, size = tuple(map(as_label, names)), len(names)
    rows, columns = grid_shape(min(len(channels), MAX_CHANNELS))
    side, width = max(5.0, 1.15 * size) if size <= MAX_CORNER else 8.0, max(6.5, 3.7 * columns)
    tall = side if size <= MAX_CORNER else 0.3 * size
    said = [
        textwrap.fill(f"{key}: {as_label(text)}", int(11 * (side + width)))
        for key, text in concerns.items()
    ]
    height = max(tall, 2.6 * rows + 2.2) + 0.2 * sum(1 + one.count("\n") for one in said)
    figure = plt.figure(figsize=(side + width, height), layout="constrained")
    halves: Any = figure.subfigures(1, 2, width_ratios=[side, width])
    (_draw_corner if size <= MAX_CORNER else _draw_marginals)(halves[0], samples, names)
    halves[0].suptitle("Posterior")
    grid = halves[1].add_gridspec(2 * rows + 1, columns, height_ratios=[2.4, 1] * rows + [2.4])
    for place, channel in enumerate(channels[:MAX_CHANNELS]):
        row, column = divmod(place, columns)
        below = halves[1].add_subplot(grid[2 * row + 1, column])
        _draw_channel(
            halves[1].add_subplot(grid[2 * row, column], sharex=below), below, channel
        )
    handles = halves[1].axes[1].get_legend_handles_labels()
    hidden = (
        f"The first {MAX_CHANNELS} of {len(channels)} channels"
        if len(channels) > MAX_CHANNELS
        else None
    )
    halves[1].legend(*handles, loc="outside upper center", ncols=4, frameon=False, title=hidden)
    _draw_narrowing(halves[1].add_subplot(grid[-1, :]), history, names)
    figure.suptitle("\n".join(said), color="firebrick", fontsize=10, x=0.01, ha="left")
    return figure


def _draw_marginals(figure: Any, samples: Tensor, names: tuple[str, ...]) -> None:
    grid = figure.subplots(-(-len(names) // 5), 5, squeeze=False)
    for axes, name, column in zip(grid.flat, names, samples.numpy().T, strict=False):
        axes.hist(column.clip(*np.quantile(column, [0.002, 0.998])), 25, color="C0")
        axes.set(yticks=[])
        axes.set_title(name, fontsize=9)
        axes.locator_params("x", nbins=3)
        axes.tick_params(labelsize=8)
        axes.spines[["left", "top", "right"]].set_visible(False)
    for axes in grid.flat[len(names) :]:
        axes.remove()


def _draw_channel(axes: Any, below: Any, channel: Fitted) -> None:
    times, first = np.unique(channel.data.times, return_index=True)
    quantiles = np.quantile(channel.draws, list(LEVELS.values()), 0)
    draw_bands(axes, times, quantiles[:, first], channel.data)
    axes.collections[0].set_label("90% band, with noise" if channel.has_noise else "90% band")
    axes.set_title(as_label(channel.name), fontsize=10)
    axes.tick_params(labelbottom=False)
    axes.set_xlabel("")
    axes.xaxis.offsetText.set_visible(False)
    spread = channel.draws.std(0)
    spread = np.maximum(spread, 0.05 * spread.mean()) + 1e-30
    below.axhspan(-2, 2, color="0.92", linewidth=0)
    below.axhline(0, color="0.6", linewidth=0.7)
    residuals = (channel.data.values - quantiles[2]) / spread
    below.plot(
        on_axis(below, channel.data.times), residuals.clip(-1e5, 1e5), "k.", markersize=3
    )
    below.set_ylabel("residual / sd", fontsize=8)


def _draw_corner(figure: Any, samples: Tensor, names: tuple[str, ...]) -> None:
    from sbi.analysis import pairplot

    size = len(names)
    corner = figure.subplots(size, size, squeeze=False)
    margins = (
        0.05 * np.ptp(samples.numpy(), axis=0) + 1e-6 * samples.abs().amax(0).numpy() + 1e-30
    )
    limits = np.quantile(samples, [0.002, 0.998], 0).T + margins[:, None] * [-1, 1]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # It lays out its figure in another way.
        pairplot(
            samples,
            limits=limits.tolist(),
            labels=list(names),
            fig=figure.figure,
            axes=corner if size > 1 else corner[0, 0],
        )
    for axes in corner.diagonal():
        axes.locator_params("x", nbins=3)
        axes.tick_params("x", labelrotation=45 * (size > 3), labelsize=8)
    for axes in corner.diagonal()[:-1]:  # Their labels hang into the empty half.
        axes.xaxis.set_in_layout(False)


def _draw_narrowing(axes: Any, history: dict[int, np.ndarray], names: tuple[str, ...]) -> None:
    from matplotlib.ticker import LogLocator

    widths = np.array([high - low for low, _, high in history.values()])
    # A whole number may settle on one value, and then has no width to compare with.
    widths = np.where(widths[-1] > 0, widths / widths[-1].clip(1e-30), np.nan)
    widths[widths == 0] = np.nan
    axes.semilogy(
        list(history),
        widths,
        "o-",
        markersize=3 * (len(names) <= MAX_NAMED_LINES),
        linewidth=1,
        label=list(names) if len(names) > 1 else names[0],
    )
    axes.yaxis.set_major_locator(
        LogLocator(subs=(1, 2, 5) if np.nan_to_num(widths).max() < 30 else (1,))
    )
    axes.yaxis.set_major_formatter("{x:g}")
    axes.minorticks_off()
    axes.set(xlabel="runs", ylabel="90% width /\nfinal width")
    axes.set_title("Narrowing by round", fontsize=10)
    if len(names) <= MAX_NAMED_LINES:
        axes.legend(ncols=-(-len(names) // 4), fontsize=8, frameon=False)
