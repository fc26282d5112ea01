"""Run the model of steps forwards from the end of a series."""

import numpy as np
import torch
from torch import Tensor

from sbi_signature.data.batch import SeriesBatch
from sbi_signature.models.autoregressive.steps.likelihood import (
    MAX_CHANNELS,
    MIN_STEPS,
    fit_members,
)
from sbi_signature.models.autoregressive.steps.network import DEGREES
from sbi_signature.models.autoregressive.steps.training import FOCUSED
from sbi_signature.models.likelihood import Runs

MAX_WORK = 3e7  # Values read in all. Each new step reads the recent past again.
MEMORY = 80  # Steps. The slowest average has all but forgotten those before.
NUM_UPDATES = 500


def run_forwards(
    runs: Runs, start: np.ndarray, z: Tensor, rng: np.random.Generator
) -> Tensor | None:
    """Series `(n, T, d)` at the runs' times that begin with `start`.

    None if that cannot be.
    """
    times, channels = runs.series.times[0], start.shape[1]
    work = (len(times) - len(start)) * len(z) * MEMORY * channels
    if work > MAX_WORK or channels > MAX_CHANNELS or len(times) < MIN_STEPS:
        return None
    values = np.zeros((len(z), len(times), channels))
    values[:, : len(start)] = start
    if len(start) == len(times):
        return torch.from_numpy(values)
    (model,) = fit_members(runs, [runs.groups < 0], NUM_UPDATES, FOCUSED)
    reader, weights = model.reader, model.weights(z)
    # A draw may not leave the range of the runs by much, or an error could feed on itself.
    low, high = runs.series.values.min((0, 1)), runs.series.values.max((0, 1))
    low, high = np.minimum(low, start.min(0)), np.maximum(high, start.max(0))
    for step in range(len(start), len(times)):
        window = slice(max(step - MEMORY, 0), step + 1)
        recent = values[:, window]
        series = SeriesBatch(recent, np.broadcast_to(times[window], recent.shape[:2]))
        last = np.array([recent.shape[1] - 1])
        recent[:, -1] = recent[:, -2]
        pasts = reader(series, last)
        held = reader.mapped(recent[:, -1 - reader.lag :])
        line, targets = reader.lags(held)[:, -1] @ reader.line, pasts.targets[:, 0].clone()
        for c in range(channels):
            linear = torch.cat([pasts.linear[:, 0, : len(reader.line)], targets[:, :-1]], 1)
            features = model.network.features(pasts._replace(linear=linear[:, None]))[0]
            # A floor under the spread stands for the rounding, which comes below.
            parts = model.network.mixture(weights @ features.mT, 0 * pasts.floors.mT[:, None])
            logits, means, spreads = (part[:, :, c, 0].numpy() for part in parts)
            chosen = np.arange(len(z)), (logits + rng.gumbel(size=logits.shape)).argmax(1)
            targets[:, c] = torch.from_numpy(
                means[chosen] + spreads[chosen] * rng.standard_t(DEGREES, len(z))
            )
        mapped = torch.from_numpy(line + targets.numpy() * reader.unit)
        drawn = reader.space.inverse(reader.standard.inverse(mapped)).numpy()
        grain = np.where(reader.grain > 0, reader.grain, np.nan)
        on_lattice = low + ((drawn - low) / grain).round() * grain
        values[:, step] = np.where(reader.grain > 0, on_lattice.clip(low), drawn).clip(
            2 * low - high, 2 * high - low
        )
    return torch.from_numpy(values)
