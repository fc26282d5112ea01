"""Draw a posterior: each parameter over its prior, and each pair as contours."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import ndimage, spatial, stats

from sbi_signature.runtime import linalg
from sbi_signature.study.diagnostics.tables import as_label
from sbi_signature.study.prediction.drawing import add_legend

MAX_CORNER = 8  # Parameters. Of more, each gets only its own histogram.
NUM_COLUMNS, NUM_BINS, NUM_CELLS = 5, 30, 120
NUM_SMOOTHED = 7  # Bins.
MASSES = (0.9, 0.5)  # Of the draws, within the outer and the inner contour.
SHOWN = (0.002, 0.998)  # The quantiles between which an axis runs.


@dataclass(frozen=True)
class Marginal:
    """One parameter's draws from the posterior and the prior, on the scale of its axis."""

    name: str
    draws: np.ndarray
    prior: np.ndarray
    is_whole: bool
    is_log: bool

    @classmethod
    def of(cls, name: str, draws: np.ndarray, prior: np.ndarray) -> "Marginal":
        is_whole = bool((prior == prior.round()).all())
        low, high = np.quantile(draws, SHOWN)
        if is_whole or min(draws.min(), prior.min()) <= 0 or high < 10 * low:
            return cls(name, draws, prior, is_whole, False)
        if abs(stats.skew(draws)) < abs(stats.skew(np.log(draws))):
            return cls(name, draws, prior, False, False)
        return cls(name, np.log10(draws), np.log10(prior), False, True)

    def in_units(self, positions: np.ndarray) -> np.ndarray:
        return 10**positions if self.is_log else positions

    @property
    def edges(self) -> np.ndarray:
        """Of the bins. They take in the prior too, where that is not much wider."""
        low, high = np.quantile(self.draws, SHOWN)
        lowest, highest = np.quantile(self.prior, SHOWN)
        if highest - lowest < 2.5 * (high - low):
            low, high = min(low, lowest), max(high, highest)
        if self.is_whole:
            width = np.ceil((high - low + 1) / NUM_BINS)
            return np.arange(np.floor(low) - 0.5 - width, high + 0.5 + 2 * width, width)
        if high - low < 1e-6 * abs(high) or high == low:  # Finer than float32 can tell.
            margin = 1e-6 * abs(high) or 1.0
            low, high = low - margin, high + margin
        return np.linspace(low, high, NUM_BINS + 1)

    def prior_density(self) -> np.ndarray:
        """In each bin. The prior's quantiles give it even where few of its draws lie."""
        edges = self.edges
        if self.is_whole:
            return np.histogram(self.prior, edges)[0] / len(self.prior) / np.diff(edges)
        levels = np.r_[
            0, 0.003, 0.01, 0.025, np.linspace(0.05, 0.95, 19), 0.975, 0.99, 0.997, 1
        ]
        below = np.interp(edges, np.quantile(self.prior, levels), levels)
        # A running median removes the draws' scatter, and keeps the ends of a uniform prior.
        return ndimage.median_filter(
            np.diff(below) / np.diff(edges), NUM_SMOOTHED, mode="nearest"
        )

    def set_axis(self, axes: Any, side: str, is_labelled: bool) -> None:
        """A tiny or a vast parameter has its power of ten in its label."""
        from matplotlib import ticker

        axis, edges = getattr(axes, f"{side}axis"), self.edges
        limits = edges[[0, -1]] + 0.04 * np.ptp(edges) * np.array([-1, 1])
        label = as_label(self.name)
        if self.is_log:
            axes.set(**{f"{side}scale": "log"})
            subs = (1.0,) if np.ptp(edges) > 2 else (1.0, 3.0)
            axis.set_major_locator(ticker.LogLocator(subs=subs, numticks=4))
            axis.set_major_formatter("{x:g}")
            axis.set_minor_locator(ticker.NullLocator())
        else:
            power = int(np.floor(np.log10(np.abs(edges).max())))
            power *= not -3 < power < 5
            label += f" (×1e{power})" * bool(power)
            axis.set_major_locator(
                ticker.MaxNLocator(
                    4 + self.is_whole, steps=[1, 2, 5, 10], integer=self.is_whole
                )
            )
            axis.set_major_formatter(lambda value, _: f"{value / 10.0**power + 0:.8g}")
        axes.set(**{f"{side}lim": self.in_units(limits), f"{side}label": label * is_labelled})
        axis.label.set_fontsize(9)
        axes.tick_params(side, labelsize=8, labelbottom=is_labelled, labelleft=is_labelled)


def posterior_size(count: int) -> tuple[float, float]:
    """In inches, for this many parameters."""
    if count > MAX_CORNER:
        return 8.0, 0.4 + 1.25 * -(-count // NUM_COLUMNS)
    return max(4.5, 1.25 * count), max(4.5, 1.25 * count)


def draw_posterior(figure: Any, marginals: list[Marginal]) -> None:
    draw = _draw_corner if len(marginals) <= MAX_CORNER else _draw_each
    draw(figure, marginals)


def _draw_each(figure: Any, marginals: list[Marginal]) -> None:
    grid = figure.add_gridspec(-(-len(marginals) // NUM_COLUMNS), NUM_COLUMNS)
    for place, marginal in enumerate(marginals):
        axes = figure.add_subplot(grid[place])
        _draw_histogram(axes, marginal, is_labelled=True)
    add_legend(figure, axes)


def _draw_corner(figure: Any, marginals: list[Marginal]) -> None:
    from matplotlib.patches import Patch

    size = len(marginals)
    grid = figure.add_gridspec(size, size)
    for row, own in enumerate(marginals):
        is_last = row == size - 1
        for column, other in enumerate(marginals[:row]):
            axes = figure.add_subplot(grid[row, column])
            _draw_contours(axes, other, own)
            other.set_axis(axes, "x", is_last)
            own.set_axis(axes, "y", column == 0)
            axes.tick_params("x", labelrotation=45 * (size > 3))
        axes = figure.add_subplot(grid[row, row])
        _draw_histogram(axes, own, is_last)
        axes.tick_params("x", labelrotation=45 * (size > 3))
    handles = axes.get_legend_handles_labels()[0]
    if size > 1:
        handles.append(Patch(color="C0", alpha=0.6, linewidth=0, label="50% region"))
        handles.append(Patch(color="C0", alpha=0.25, linewidth=0, label="90% region"))
    (figure if size > 1 else axes).legend(
        handles=handles, loc="upper right", frameon=False, fontsize=9
    )
    figure.align_labels()


def _draw_histogram(axes: Any, marginal: Marginal, is_labelled: bool) -> None:
    edges = marginal.edges
    density = np.histogram(marginal.draws, edges)[0] / len(marginal.draws) / np.diff(edges)
    prior, edges = marginal.prior_density(), marginal.in_units(edges)
    axes.stairs(density, edges, fill=True, color="C0", alpha=0.8, label="posterior")
    axes.stairs(prior, edges, baseline=None, color="C1", linewidth=1.5, label="prior", zorder=3)
    axes.set(yticks=[], ylim=(-0.02 * density.max(), 1.1 * max(density.max(), prior.max())))
    axes.spines[["left", "top", "right"]].set_visible(False)
    marginal.set_axis(axes, "x", is_labelled)


def _draw_contours(axes: Any, first: Marginal, second: Marginal) -> None:
    """A kernel density estimate, binned along the principal axes so that a ridge stays thin."""
    from matplotlib.colors import to_rgba

    rng, columns = np.random.default_rng(0), []
    for one in (first, second):
        # Each whole number fills its cell, and a parameter that has settled gets some width.
        width = 1.0 if one.is_whole else 1e-3 * np.ptp(one.edges)
        columns.append(one.draws + width * rng.uniform(-0.5, 0.5, len(one.draws)))
    points = np.column_stack(columns)
    low, high = np.quantile(points, SHOWN, 0)
    points = points[((low <= points) & (points <= high)).all(1)]
    centre, sd = points.mean(0), points.std(0)
    _, spreads, rotation = linalg.svd((points - centre) / sd)
    root = spreads.clip(1e-3 * spreads[0])[:, None] * rotation * sd
    white = (points - centre) / sd @ linalg.inverse(root / sd)
    x, y, density, at_points = _density(white)
    nodes = np.stack(np.meshgrid(x, y, indexing="ij"), -1) @ root + centre
    levels = [*np.quantile(at_points, 1 - np.array(MASSES)), 2 * density.max()]
    axes.contourf(
        first.in_units(nodes[..., 0]),
        second.in_units(nodes[..., 1]),
        density,
        np.array(levels) * [1, 1.001, 1],  # They must rise, even if the draws repeat.
        colors=[to_rgba("C0", 0.25), to_rgba("C0", 0.6)],
    )


def _density(points: np.ndarray) -> tuple[np.ndarray, ...]:
    """The two axes of a grid, the density on it, and the density at the points.

    The bandwidth is a distance to near neighbours, which keeps narrow modes apart.
    """
    count = min(int(1.5 * len(points) ** 0.5), len(points))
    distances = spatial.KDTree(points).query(points[::10], [count])[0]
    bandwidth = 0.8 * np.median(distances)
    bounds = np.c_[points.min(0) - 3 * bandwidth, points.max(0) + 3 * bandwidth]
    counts, x, y = np.histogram2d(points[:, 0], points[:, 1], NUM_CELLS, bounds)
    cell = np.array([x[1] - x[0], y[1] - y[0]])
    density = ndimage.gaussian_filter(counts, bandwidth / cell, mode="constant")
    at_points = ndimage.map_coordinates(
        density, ((points - bounds[:, 0]) / cell - 0.5).T, order=1
    )
    return x[1:] - cell[0] / 2, y[1:] - cell[1] / 2, density, at_points
