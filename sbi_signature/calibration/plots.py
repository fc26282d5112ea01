"""The figure of a calibration, whole or one panel of it."""

import textwrap
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from sbi_signature.calibration.marginals import Marginal, draw_posterior, posterior_size
from sbi_signature.study.diagnostics.tables import as_label
from sbi_signature.study.prediction.drawing import (
    LEVELS,
    Data,
    add_legend,
    draw_bands,
    figure_or_new,
    grid_shape,
)

MAX_CHANNELS = 12
MAX_NAMED_LINES = 8


class Fitted(NamedTuple):
    """One channel's data, and posterior predictive draws `(m, V)` of it."""

    name: str
    data: Data
    draws: np.ndarray


class Panel(NamedTuple):
    """`draw` fills a figure or a subfigure, which is best this many inches wide and high."""

    draw: Callable[[Any], None]
    width: float
    height: float

    def plot(self, figure: Any) -> Any:
        figure = figure_or_new(figure, self.width, self.height)
        self.draw(figure)
        return figure


def posterior_panel(names: tuple[str, ...], samples: np.ndarray, prior: np.ndarray) -> Panel:
    marginals = list(map(Marginal.of, names, samples.T, prior.T))
    return Panel(partial(draw_posterior, marginals=marginals), *posterior_size(len(names)))


def fit_panel(channels: list[Fitted]) -> Panel:
    rows, columns = grid_shape(min(len(channels), MAX_CHANNELS))
    return Panel(
        partial(_draw_fit, channels=channels), max(6.5, 3.7 * columns), 2.6 * rows + 0.4
    )


def progress_panel(names: tuple[str, ...], history: dict[int, np.ndarray]) -> Panel:
    labels = tuple(map(as_label, names))
    return Panel(lambda figure: _draw_narrowing(figure.subplots(), history, labels), 6.5, 2.2)


def whole_figure(
    posterior: Panel, fit: Panel, progress: Panel, concerns: dict[str, str]
) -> Panel:
    """The posterior beside the two other panels, under any concerns."""
    width = posterior.width + fit.width
    said = "\n".join(
        textwrap.fill(f"{key}: {as_label(text)}", int(11 * width))
        for key, text in concerns.items()
    )

    def draw(figure: Any) -> None:
        left, right = figure.subfigures(1, 2, width_ratios=[posterior.width, fit.width])
        upper, lower = right.subfigures(2, 1, height_ratios=[fit.height, progress.height])
        posterior.draw(left)
        fit.draw(upper)
        progress.draw(lower)
        if said:
            figure.suptitle(said, color="firebrick", fontsize=10, x=0.01, ha="left")

    height = max(posterior.height, fit.height + progress.height)
    return Panel(draw, width, height + 0.2 * len(said.splitlines()))


def _draw_fit(figure: Any, channels: list[Fitted]) -> None:
    rows, columns = grid_shape(min(len(channels), MAX_CHANNELS))
    grid = figure.add_gridspec(2 * rows, columns, height_ratios=[2.4, 1] * rows)
    for place, channel in enumerate(channels[:MAX_CHANNELS]):
        row, column = divmod(place, columns)
        below = figure.add_subplot(grid[2 * row + 1, column])
        above = figure.add_subplot(grid[2 * row, column], sharex=below)
        _draw_channel(above, below, channel)
    is_cut = len(channels) > MAX_CHANNELS
    title = f"The first {MAX_CHANNELS} of {len(channels)} channels" if is_cut else None
    add_legend(figure, above, title)


def _draw_channel(axes: Any, below: Any, channel: Fitted) -> None:
    times, first = np.unique(channel.data.times, return_index=True)
    quantiles = np.quantile(channel.draws, list(LEVELS.values()), 0)
    draw_bands(axes, times, quantiles[:, first], channel.data)
    axes.set_title(as_label(channel.name), fontsize=10)
    axes.tick_params(labelbottom=False)
    label = axes.get_xlabel()
    axes.set_xlabel("")
    axes.xaxis.offsetText.set_visible(False)
    spread = channel.draws.std(0)
    spread = np.maximum(spread, 0.05 * spread.mean()) + 1e-30
    below.axhspan(-2, 2, color="0.92", linewidth=0)
    below.axhline(0, color="0.6", linewidth=0.7)
    residuals = (channel.data.values - quantiles[2]) / spread
    places = axes.lines[-1].get_xdata()  # Those of the data above.
    below.plot(places, residuals.clip(-1e5, 1e5), "k.", markersize=3)
    below.set_xlabel(label)
    below.set_ylabel("residual / sd", fontsize=8)


def _draw_narrowing(axes: Any, history: dict[int, np.ndarray], names: tuple[str, ...]) -> None:
    from matplotlib.ticker import LogLocator, MaxNLocator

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
    low, high = axes.get_ylim()
    ticks = LogLocator(subs=(1, 2, 5) if high < 100 * low else (1,))
    axes.yaxis.set_major_locator(ticks if high > 5 * low else MaxNLocator(4, steps=[1, 2, 5]))
    axes.xaxis.set_major_locator(MaxNLocator(8, steps=[1, 2, 5], integer=True))
    axes.yaxis.set_major_formatter("{x:g}")
    axes.minorticks_off()
    axes.set(xlabel="runs", ylabel="90% width /\nfinal width")
    axes.set_title("Narrowing by round", fontsize=10)
    if len(names) <= MAX_NAMED_LINES:
        axes.legend(loc="center left", bbox_to_anchor=(1, 0.5), fontsize=8, frameon=False)
