"""Carry a posterior to all that the runs hold, or lay a scenario beside the data."""

import numpy as np
import torch
from torch import Tensor

from sbi_signature.data.refusals import RUN
from sbi_signature.data.table import Table
from sbi_signature.runs.selection import usable_runs
from sbi_signature.study.fits.fit import Fit
from sbi_signature.study.prediction.canvas import Canvas
from sbi_signature.study.prediction.forecast import Forecast
from sbi_signature.study.prediction.measuring import add_noise

MAX_VALUES, MIN_DRAWS = 20_000_000, 200  # Of all draws together, unless they would be fewer.


def from_runs(fit: Fit, theta: Tensor, with_noise: bool, rng: np.random.Generator) -> Forecast:
    """`theta` `(n, P)` are draws from the fit's posterior."""
    match = fit.setting.match
    canvas = Canvas.of([run.table for run in usable_runs(fit.setting.store)], match)
    theta = theta[: max(MAX_VALUES // canvas.size, MIN_DRAWS)].double()
    evidence, noise = fit.evidence(canvas, theta), fit.draw_noise(theta, rng)
    samples = fit.outputs(canvas, evidence, theta, noise, rng)
    has_values = canvas.whole.is_measured.any(0)
    canvas.warn_of_weak((has_values & ~evidence.is_present).sum(0) > has_values.sum(0) / 2)
    samples[:, ~evidence.is_present] = torch.nan
    if with_noise and noise is not None:
        first = torch.from_numpy(match.observation.values[0])
        samples = add_noise(samples, canvas, *noise, first, rng)
    return _forecast(fit, samples, canvas, 0)


def from_scenario(
    fit: Fit, theta: Tensor, runs: list[Table], with_noise: bool, rng: np.random.Generator
) -> Forecast:
    """`runs` are at `theta`. As in `calibrate`, NaN in a measured channel fails a run."""
    canvas = Canvas.of([run for run in runs if run.has_data], fit.setting.match)
    values = np.full((len(runs), len(canvas.counts), len(canvas.names)), np.nan)
    allow_missing = fit.setting.store.selector.options.allow_missing
    vital = canvas.sources[(canvas.sources >= 0) & (not allow_missing)]
    for row, run in enumerate(runs):
        if run.has_data and not canvas.whole.take(run, RUN).is_invalid[vital].any():
            values[row] = canvas.take(run)
    samples, is_valid = torch.from_numpy(values), ~np.isnan(values).all((1, 2))
    if not is_valid.any():
        raise RuntimeError(f"All {len(runs)} runs of the scenario returned None, NaN or Inf.")
    if with_noise and (noise := fit.draw_noise(theta.double(), rng)) is not None:
        samples = add_noise(samples, canvas, *noise, None, rng)
    return _forecast(fit, samples[is_valid], canvas, int((~is_valid).sum()))


def _forecast(fit: Fit, samples: Tensor, canvas: Canvas, num_failed: int) -> Forecast:
    values, data = fit.setting.match.observation.values, {}
    for place in set(canvas.sources.tolist()) - {-1}:
        own = values[..., canvas.sources == place]
        is_seen = ~np.isnan(own)
        times = canvas.time.as_given(canvas.observed[is_seen.nonzero()[1]])
        data[place] = times.to_numpy(), own[is_seen]
    return Forecast(samples, canvas.times, list(canvas.names), num_failed, data)
