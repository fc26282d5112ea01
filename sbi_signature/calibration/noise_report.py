"""The noise that a fit inferred for the observation, as draws."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from sbi_signature.estimators.ratio import KernelRatioEstimator
from sbi_signature.series.batch import SeriesBatch
from sbi_signature.series.noise import SHAPES

NUM_DRAWS = 300


@dataclass(frozen=True)
class ChannelNoise:
    """Draws of one channel's noise.

    Attributes:
        sd: `(m,)` in the data's units.
        errors: `(m, T)` series of it, on the observation's steps.
        scaling: The probability that it scales with the signal.
        correlated: The probability that it is correlated in time.
    """

    sd: np.ndarray
    errors: np.ndarray
    scaling: float
    correlated: float


def infer_noise(
    estimator: KernelRatioEstimator, x_o: SeriesBatch, samples: Tensor, rng: np.random.Generator
) -> dict[int, ChannelNoise]:
    """By channel, for the first trial. Empty if the fit inferred none."""
    model, scores = estimator.caveats.noise_model, estimator.caveats.scores
    if model is None or scores is None:
        return {}
    z, x_o, report = scores(samples[:NUM_DRAWS]), x_o[:1], {}
    # The noise is laid on the fitted curve, which is read at the observation's times.
    curve = model.curve.space.inverse(model.curve(z)[0].mean(0)).numpy()
    reader = model.curve.reader
    times = reader.blocks(reader.grid[None, :, None])[0, :, 0]
    signal = torch.zeros(x_o.values.shape[1:], dtype=torch.float64)
    for c, steps in reader.channels:
        signal[:, c] = torch.from_numpy(np.interp(x_o.times[0], times[steps], curve[steps, c]))
    for c, draws in model.sample_noise(z, model.encode(x_o)[0], rng):
        errors, sd = [], []
        for index, shape, size in draws:
            space = model.spaces[int(index)]
            shocks = torch.from_numpy(size * SHAPES[int(shape)].sample(len(signal), rng))
            errors.append(
                (space.inverse(space(signal) + shocks[:, None]) - signal)[:, c].numpy()
            )
            sd.append(size * float((-2 * space.log_slope(signal)[:, c]).exp().mean().sqrt()))
        report[c] = ChannelNoise(np.array(sd), np.stack(errors), *(draws[:, :2] > 0).mean(0))
    return report
