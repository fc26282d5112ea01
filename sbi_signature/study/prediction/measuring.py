"""Add to predicted outputs what separates them from measurements."""

import numpy as np
import torch
from torch import Tensor

from sbi_signature.models.curve.neighbourhood import Neighbourhood
from sbi_signature.noise.blocks import Choice, Timeline
from sbi_signature.noise.model import Noise
from sbi_signature.study.prediction.canvas import Canvas

BACKTEST_SPANS = (0.5, 0.67, 0.8)  # Of the data, from which the rest is foretold.
DRIFT_DEGREES = 4  # Three backtests give its size only roughly.


def add_noise(
    samples: Tensor,
    canvas: Canvas,
    noise: Noise,
    choices: list[Choice],
    x_o: Tensor | None,
    rng: np.random.Generator,
) -> Tensor:
    """To outputs `(n, T, d)`.

    Errors with a memory go on from the last one of `x_o` `(T_o, d_o)`.
    """
    times, measured = canvas.time.in_days(canvas.counts), canvas.time.in_days(canvas.observed)
    timeline = Timeline(times, measured, canvas.steps, canvas.sources)
    return noise.measure(samples, timeline, choices, x_o, rng)


def add_discrepancy(
    samples: Tensor, canvas: Canvas, near: Neighbourhood, rng: np.random.Generator
) -> Tensor:
    """Widen the outputs of a model that misses the data, the more the further they lie beyond.

    Parameters absorb much of a wrong model within the data, so its residuals understate the
    error to come. Fits to the first parts of the data show how fast that grows.
    """
    comparison, wider = near.comparison, samples.clone()
    shape = len(canvas.observed), len(canvas.sources)
    is_seen = comparison.local.sd.isfinite().view(shape).numpy()
    x, times = comparison.x.view(shape).numpy(), canvas.observed[:, None] - canvas.observed[0]
    squares, reaches = np.zeros((2, shape[1]))
    for span in BACKTEST_SPANS:
        early = comparison.until(span)
        start = int(early.misfits(True).argmin())
        there = Neighbourhood.around(early, start)
        best = there.optima(early.v[[start]], 0.1, True)
        misses = x - comparison.space.inverse(near.outputs(best)[0]).view(shape).numpy()
        ahead = (times - np.quantile(times[is_seen.any(1)], span)).clip(0) * is_seen
        squares += (np.square(misses) * (ahead > 0)).sum(0)
        reaches += np.square(ahead).sum(0)
    residuals = np.where(is_seen, x - comparison.curve.view(shape).numpy(), 0)
    beyond = (canvas.clock - canvas.observed[-1]).clip(0)
    for c, place in enumerate(canvas.sources):
        if place >= 0 and is_seen[:, c].any():
            slope = (squares[c] / (reaches[c] + 1e-300)) ** 0.5
            size = np.sqrt(np.square(residuals[:, c]).sum() / is_seen[:, c].sum())
            drifts, offsets = rng.standard_t(DRIFT_DEGREES, (2, len(samples), 1))
            wider[..., place] += torch.from_numpy(slope * beyond * drifts + size * offsets)
    return wider
