"""Totals and means of a forecast, over periods like those that were measured."""

from dataclasses import replace

import numpy as np

from sbi_signature.data.clock import Clock
from sbi_signature.data.dates import Times
from sbi_signature.data.matching import Match
from sbi_signature.data.names import find
from sbi_signature.data.roles import Options
from sbi_signature.data.table import Table
from sbi_signature.study.prediction.canvas import POOLING, Canvas, over_periods


def require_periods(match: Match) -> None:
    if match.observation.periods is None:
        raise ValueError(
            "aggregate=True needs an x_o whose values are totals or means over periods, as "
            'with calibrate(..., aggregate="sum"). Leave it out for the steps of the runs.'
        )


def aggregated(
    samples: np.ndarray, canvas: Canvas, match: Match, x_o: Table, options: Options
) -> tuple[np.ndarray, Canvas]:
    """Draws `(n, T, d)` over the periods that the runs cover whole, and the canvas of those.

    A channel that is neither summed nor averaged gives its value at each period's time stamp.
    """
    periods, observation = canvas.periods, match.observation
    if periods is None or not (
        pooled := [c for c, w in enumerate(periods.ways) if w in POOLING]
    ):
        return samples, canvas
    spans = {c: _like_measured(canvas, c) for c in pooled}
    stamps = np.unique(np.concatenate([own[0] for own in spans.values()]))
    if not len(stamps):
        raise ValueError("The runs cover none of the periods whole. Leave out aggregate=True.")
    totals = np.full((len(samples), len(stamps), samples.shape[2]), np.nan)
    for place in range(samples.shape[2]):
        source, way = _way_of(place, canvas, match, options)
        if not canvas.is_series[place]:
            totals[:, 0, place] = samples[:, 0, place]
        elif way in POOLING:
            own, bounds = spans.get(source, spans[pooled[0]])
            weights = over_periods(canvas.clock, bounds, periods.closed, way)[0]
            totals[:, np.searchsorted(stamps, own), place] = samples[..., place] @ weights.T
        else:
            totals[..., place] = samples[:, canvas.nearest_steps(stamps), place]
    words, time = observation.vocabulary, canvas.time
    given = words.roles_of(words.named(x_o, "x_o"), "x_o").times("x_o")
    if given is not None and given.ends is not None:  # They come back as periods, too.
        time = replace(time, like=given)
    return totals, replace(canvas, time=time, counts=stamps, periods=None)


def _way_of(place: int, canvas: Canvas, match: Match, options: Options) -> tuple[int, str]:
    """The measured channel that this one is, or -1, and whether it is summed or averaged."""
    assert canvas.periods is not None
    if place in canvas.places:
        source = canvas.places.tolist().index(place)
        return source, canvas.periods.ways[source]
    if not isinstance(asked := options.aggregate, dict):
        return -1, asked or ""
    channel = canvas.whole.channels[place]
    keys = (find(name, asked) for name in (*channel.labels, channel.quantity))
    return -1, next((asked[key] for key in keys if key), "")


def _like_measured(canvas: Canvas, channel: int) -> tuple[np.ndarray, np.ndarray]:
    """The stamps `(V,)` and bounds `(2, V)` of its periods, and of more as long as its last."""
    assert canvas.periods is not None
    bounds = canvas.periods.bounds[..., channel]
    rows = np.flatnonzero(~np.isnan(bounds[0]))
    bounds, side = bounds[:, rows], int(canvas.observed[rows[-1]] != bounds[0, rows[-1]])
    edges = _even_edges(bounds, canvas)
    more = np.stack([edges[:-1], edges[1:]])
    slack = 1e-6 * np.diff(edges).min()
    following = np.searchsorted(
        bounds[1], more[0] + slack
    )  # The first that ends after each starts.
    is_free = np.r_[bounds[0], np.inf][following] > more[1] - slack
    bounds = np.c_[bounds, more[:, is_free]]
    bounds = bounds[:, bounds[0].argsort()]
    bounds = bounds[:, over_periods(canvas.clock, bounds, canvas.periods.closed, "sum")[1]]
    return bounds[side], bounds


def _even_edges(bounds: np.ndarray, canvas: Canvas) -> np.ndarray:
    """Of periods as long as the last of these, over the whole canvas. Months count as even."""
    clock, last = canvas.time, bounds[:, -1]
    own = clock
    if clock.has_dates and (dates := _dates(clock, np.unique(bounds))) is not None:
        own = Clock.of(dates)
    ends = canvas.clock[[0, -1]]
    first, final = np.ceil(np.abs(ends - last[1]) / (0.9 * np.diff(last))) + 1
    if own.unit == clock.unit:
        return last[1] + np.diff(last) * np.arange(-first, final + 1)
    last = own.count(_dates(clock, last))
    return clock.count(_dates(own, last[1] + np.diff(last) * np.arange(-first, final + 1)))


def _dates(clock: Clock, counts: np.ndarray) -> Times:
    times = Times.of(clock.as_given(counts))
    assert times is not None
    return times
