"""The figure of a calibration."""

import warnings
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from sbi_signature.diagnostics.tables import as_label
from sbi_signature.series.batch import SeriesBatch

MAX_CHANNELS = 4  # More would leave each panel too flat to read.


class Predictive(NamedTuple):
    """The observation, the runs nearest its posterior, and draws `(m, T)` of any noise."""

    x_o: SeriesBatch
    runs: SeriesBatch
    errors: dict[int, np.ndarray]
    channels: list[str]
    has_stamps: bool


def plot_calibration(
    samples: Tensor,
    names: tuple[str, ...],
    predictive: Predictive,
    history: dict[int, np.ndarray],
) -> Any:
    import matplotlib.pyplot as plt

    names = tuple(map(as_label, names))
    size, shown = len(names), min(len(predictive.channels), MAX_CHANNELS)
    side = max(5.0, 1.15 * size)
    figure = plt.figure(
        figsize=(side + 6.5, max(side, 2.0 * (shown + 1))), layout="constrained"
    )
    halves: Any = figure.subfigures(1, 2, width_ratios=[side, 6.5])
    left, right = halves
    _draw_corner(left, samples, names)
    *panels, last = right.subplots(shown + 1, 1)
    for channel, axes in enumerate(panels):
        _draw_channel(axes, predictive, channel)
    panels[0].legend(
        loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3, frameon=False, fontsize=9
    )
    _draw_narrowing(last, history, names)
    return figure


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
    figure.suptitle("Posterior")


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
        markersize=3,
        label=list(names) if len(names) > 1 else names[0],
    )
    axes.yaxis.set_major_locator(
        LogLocator(subs=(1, 2, 5) if np.nan_to_num(widths).max() < 30 else (1,))
    )
    axes.yaxis.set_major_formatter("{x:g}")
    axes.minorticks_off()
    axes.set(xlabel="runs", ylabel="90% width /\nfinal width")
    axes.set_title("Narrowing by round", fontsize=10)
    axes.legend(ncols=-(-len(names) // 4), fontsize=8, frameon=False)


def _draw_channel(axes: Any, predictive: Predictive, channel: int) -> None:
    x_o, runs = predictive.x_o, predictive.runs
    times, values = x_o.times[0], runs.interpolated()[..., channel]
    lines = axes.plot(runs.times.T, values.T, color="C0", alpha=0.3, linewidth=0.7)
    lines[0].set_label("nearest runs")
    seen = np.isfinite(values)
    curves = np.array(
        [
            np.interp(times, t[k], v[k])
            for t, v, k in zip(runs.times, values, seen, strict=True)
            if k.any()
        ]
    )
    label = "90% band"
    if (errors := predictive.errors.get(channel)) is not None:
        curves, label = np.resize(curves, errors.shape) + errors, "90% band, with noise"
    if len(curves):
        axes.fill_between(
            times,
            *np.quantile(curves, [0.05, 0.95], 0),
            color="C0",
            alpha=0.15,
            linewidth=0,
            label=label,
        )
    axes.plot(x_o.times.T, x_o.values[..., channel].T, "k.", markersize=4)[0].set_label("x_o")
    axes.locator_params("x", integer=not predictive.has_stamps, steps=[1, 2, 5, 10])
    axes.set(
        xlabel="time" if predictive.has_stamps else "step",
        ylabel=as_label(predictive.channels[channel]),
    )
