"""Add to predicted outputs what separates them from measurements."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from sbi_signature.models.curve.neighbourhood import Neighbourhood
from sbi_signature.noise.laws import Law
from sbi_signature.noise.model import Choice, Noise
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
    noisy, days = samples.clone(), canvas.time.in_days(canvas.observed)
    done = {-1}
    for block, choice in zip(noise.blocks, choices, strict=True):
        steps, channels = np.divmod(block.cells.numpy(), noise.num_channels)
        for c in np.unique(channels):
            if (place := canvas.sources[c]) in done:
                continue
            done.add(place)
            own = np.flatnonzero(channels == c)
            for index in np.unique(choice.laws):
                law = _extended(
                    block.laws[index].at(torch.tensor(own)),
                    days[steps[own]],
                    canvas.time.in_days(canvas.counts),
                )
                rows = choice.laws == index
                outputs = samples[rows][..., place]
                x = law.sample(outputs, choice.sizes[rows], rng)
                if x_o is not None and law.clock is not None:
                    last = steps[own[-1]]
                    x = _carried_on(law, x, outputs, x_o[last, c], canvas.steps[last])
                noisy[torch.from_numpy(rows), :, place] = x
    return noisy


def _extended(law: Law, times: np.ndarray, wanted: np.ndarray) -> Law:
    """At other times, each with the error bar of the nearest measured one."""
    nearest = np.searchsorted((times[1:] + times[:-1]) / 2, wanted)
    wider = law.at(torch.from_numpy(nearest))
    if law.clock is None or len(times) < 2:
        return replace(wider, clock=None)
    pace = float(law.clock[-1] - law.clock[0]) / (times[-1] - times[0])
    return replace(wider, clock=torch.from_numpy(pace * (wanted - wanted[0])))


def _carried_on(law: Law, x: Tensor, outputs: Tensor, measured: Tensor, step: int) -> Tensor:
    assert law.clock is not None
    kept = (law.clock[step] - law.clock).exp() * (torch.arange(len(law.clock)) > step)
    shift = (
        (law.scaled(measured) - law.scaled(x[:, step, None])) * kept.clamp(max=1)
    ).nan_to_num(0, 0, 0)
    return x * shift.exp() if law.form == "lognormal" else x + shift


def add_discrepancy(
    samples: Tensor, canvas: Canvas, near: Neighbourhood, rng: np.random.Generator
) -> Tensor:
    """Widen the outputs of a model that misses the data, the more the further they lie beyond.

    Parameters absorb much of a wrong model within the data, so its residuals understate the
    error to come. Fits to the first parts of the data show how fast that grows.
    """
    comparison, wider = near.comparison, samples.clone()
    shape = len(canvas.observed), len(canvas.sources)
    is_seen = (comparison.counts > 0).view(shape).numpy()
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
