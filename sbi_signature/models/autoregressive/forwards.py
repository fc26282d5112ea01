"""Run the autoregressive likelihood forwards from the end of a series.

This is ancestral sampling: each value is drawn given z and all the values before it. The
model's errors on the known start, at each draw's own z, set the state of its feedback.
"""

import numpy as np
import torch
from torch import Tensor

from sbi_signature.models.autoregressive import feedback
from sbi_signature.models.autoregressive.density import NUM_OUTPUTS, draw
from sbi_signature.models.autoregressive.fitting import MAX_CHANNELS, Effort, fit_models
from sbi_signature.models.autoregressive.likelihood import AutoregressiveLikelihood
from sbi_signature.models.likelihood import Runs

MEMORY = 50  # Steps. The slowest average has mostly forgotten those before.
NUM_FILTERED = 200  # The last known steps, over which the feedback finds its state.
MAX_WORK = 6e6  # Values read in about 3 s. Each new step reads the recent past again.
EFFORT = Effort(100_000, 200, 1, 8)


def run_forwards(
    runs: Runs, start: np.ndarray, z: Tensor, rng: np.random.Generator
) -> Tensor | None:
    """Series `(n, T, d)` at the runs' times that begin with `start` `(T0, d)`.

    None if that would take too long, or if the model does not read these runs as a series.
    """
    times, channels = runs.series.times[0], start.shape[1]
    if (len(times) - len(start)) * len(z) * MEMORY * channels > MAX_WORK:
        return None
    values = np.tile(runs.series.values[:1].astype(np.float64), (len(z), 1, 1))
    values[:, : len(start)] = start
    is_level = ~np.ptp(runs.series.values, axis=1).any(0)  # Constant within each run.
    values[:, len(start) :, is_level] = start[-1, is_level]
    if len(start) == len(times):
        return torch.from_numpy(values)
    models = fit_models(runs, [], EFFORT) if channels <= MAX_CHANNELS else []
    if not models or models[0].reader.is_vector:
        return None
    # A draw may not leave the range of the runs by much, or an error could feed on itself.
    every = np.r_[runs.series.values.reshape(-1, channels), start]
    low, high = np.nanmin(every, 0), np.nanmax(every, 0)
    limits = 2 * low - high, 2 * high - low
    return torch.from_numpy(_continued(models[0], values, times, len(start), z, limits, rng))


def _continued(
    model: AutoregressiveLikelihood,
    values: np.ndarray,
    times: np.ndarray,
    num_known: int,
    z: Tensor,
    limits: tuple[np.ndarray, np.ndarray],
    rng: np.random.Generator,
) -> np.ndarray:
    """Draw the values `(n, T, d)` after the first rows, which all share. Known inputs stay."""
    reader, at = model.reader, model.regression.at(model.terms(z)[None], values.shape[2])
    count, length, channels = values.shape
    slopes, matrices = (part[0] for part in at)
    errors = torch.zeros(count, channels, feedback.NUM_LAGS + length)
    last = np.arange(num_known)[-NUM_FILTERED:]
    known = model.with_features(
        reader.at(values[:1, :num_known], times[None, :num_known], last)
    )
    location = at.outputs(known)[0]
    errors[..., feedback.NUM_LAGS + last] = at.errors(known, location)[0]
    for step in range(num_known, length):
        first = max(step - MEMORY, 0)
        window = np.broadcast_to(times[first : step + 1], (count, step + 1 - first))
        steps = reader.at(values[:, first : step + 1], window, np.array([step - first]), first)
        recent = errors[..., step + 1 : step + 1 + feedback.NUM_LAGS]
        for c in np.flatnonzero(reader.varies[step]).tolist():
            outputs = (slopes @ model.with_features(steps).inputs).view(count, NUM_OUTPUTS, -1)
            location, *others = outputs[..., c].T
            location = location + (matrices[:, c] * recent.flip(2).mT.flatten(1)).sum(1)
            y = np.zeros((count, channels))
            y[:, c] = draw((location, *others), rng).numpy()
            values[:, step, c] = reader.scale.inverse(y).clip(*limits)[:, c]
            drawn = torch.from_numpy(reader.scale(values[:, step])[:, c]).float()
            steps.inputs[:, c - channels, 0], recent[:, c, -1] = drawn, drawn - location
    return values
