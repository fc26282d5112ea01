"""A stochastic simulator's whole output given the data, from the fit's two classes of model.

If the autoregressive likelihood suits the series, it carries the measured channels on from the
data's end. For all else, the near runs are moved to the data, around the emulator's mean curve.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse
from torch import Tensor

from sbi_signature.data.batch import SeriesBatch
from sbi_signature.models.autoregressive.forwards import run_forwards
from sbi_signature.models.likelihood import Runs
from sbi_signature.study.prediction.canvas import Canvas
from sbi_signature.study.prediction.conditioning import (
    Ensemble,
    conditioned,
    runs_like_the_data,
)
from sbi_signature.study.prediction.emulating import WholeOutput
from sbi_signature.study.prediction.known import Known, exact_values
from sbi_signature.study.prediction.near_runs import NearRuns

BLEND = 0.5  # Of a second run's errors, so that a few runs give a smooth band.


def stochastic_outputs(
    canvas: Canvas,
    near_runs: NearRuns,
    theta: Tensor,
    known: list[Known],
    is_stepwise: bool,
    rng: np.random.Generator,
) -> np.ndarray:
    """`(n, T, d)`, one at each theta."""
    z, values = near_runs.scores(theta), near_runs.values
    rows = runs_like_the_data(known, len(values))
    continued = _continued(canvas, near_runs, known, z, rng) if is_stepwise else None
    if continued is not None:
        if not np.isnan(continued).any():
            return continued
        # Each draw's own measured channels now inform its others, at every step.
        steps = sparse.eye_array(values.shape[1], format="csr")
        known = [
            Known(c, steps, continued[0, :, c], values[..., c], True)
            for c in (one.channel for one in known)
        ]
    known = [replace(one, runs=one.runs[rows]) for one in known]
    left_out, means = WholeOutput.of_stochastic(near_runs.z[rows], values[rows]).curves(z)
    alike = Ensemble(near_runs.z[rows].numpy(), left_out)
    draws, donors = Ensemble(z.numpy(), means, continued), _donors(len(z), len(rows), rng)
    samples = conditioned(values[rows], alike, known, draws, donors, resizes=True)
    if continued is not None:
        samples = np.where(np.isnan(continued), samples, continued)
    return canvas.with_numbers_in_place(samples)


def _continued(
    canvas: Canvas, near_runs: NearRuns, known: list[Known], z: Tensor, rng: np.random.Generator
) -> np.ndarray | None:
    """`(n, T, d)` with the measured channels run forwards, and NaN in the hidden ones.

    None unless they were measured exactly, at every step up to the data's end.
    """
    values, measured = near_runs.values, [one.channel for one in known]
    end = 1 + max((one.steps[-1] for one in known), default=0)
    start = exact_values(known, values.shape[1:])[:end]
    if not known or np.isnan(start[:, measured]).any():
        return None
    # A channel that all runs share, such as a forcing, is an input of the others.
    channels = np.union1d(measured, np.flatnonzero(~np.ptp(values, axis=0).any(0)))
    start = np.where(np.isnan(start), values[0, :end], start)
    series = SeriesBatch(values[..., channels], np.tile(canvas.clock, (len(values), 1)))
    runs = Runs(near_runs.z.numpy(), series, series, np.arange(len(values)))
    if (own := run_forwards(runs, start[:, channels], z, rng)) is None:
        return None
    samples = np.full((len(z), *values.shape[1:]), np.nan)
    samples[..., channels] = own.numpy()
    return samples


def _donors(num_draws: int, num_runs: int, rng: np.random.Generator) -> np.ndarray:
    """`(n, N)`. Each run serves equally often, and a draw's squared shares sum to one."""
    first = rng.permutation(num_draws) % num_runs
    second = (first + rng.integers(1, max(num_runs, 2), num_draws)) % num_runs
    runs = np.eye(num_runs)
    return (1 - BLEND**2) ** 0.5 * runs[first] + BLEND * runs[second]
