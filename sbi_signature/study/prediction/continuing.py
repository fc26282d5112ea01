"""A stochastic simulator's whole output given the data, from the fit's two classes of model.

The emulator gives the mean curve, around which the near runs are moved to the data. If the
autoregressive likelihood suits the series, it then carries each draw on from the data's end.
"""

from dataclasses import replace

import numpy as np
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
from sbi_signature.study.prediction.evidence import Evidence
from sbi_signature.study.prediction.known import Known, exact_values

BLEND = 0.5  # Of a second run's errors, so that a few runs give a smooth band.


def stochastic_outputs(
    canvas: Canvas,
    evidence: Evidence,
    theta: Tensor,
    known: list[Known],
    is_stepwise: bool,
    rng: np.random.Generator,
) -> np.ndarray:
    """`(n, T, d)`, one at each theta."""
    z, values = evidence.scores(theta), evidence.values
    exact = exact_values(known, values.shape[1:])
    start = exact[: 1 + max((one.steps[-1] for one in known), default=0)]
    if is_stepwise and not np.isnan(start).any():
        series = SeriesBatch(values, np.tile(canvas.clock, (len(values), 1)))
        runs = Runs(evidence.z.numpy(), series, series, np.arange(len(values)))
        if (samples := run_forwards(runs, start, z, rng)) is not None:
            return samples.numpy()
    rows = runs_like_the_data(known, len(values))
    known = [replace(one, runs=one.runs[rows]) for one in known]
    left_out, means = WholeOutput.of_stochastic(evidence.z[rows], values[rows]).curves(z)
    alike, draws = Ensemble(evidence.z[rows].numpy(), left_out), Ensemble(z.numpy(), means)
    donors = _donors(len(z), len(rows), rng)
    samples = conditioned(values[rows], alike, known, draws, donors, resizes=True)
    return canvas.with_numbers_in_place(samples)


def _donors(num_draws: int, num_runs: int, rng: np.random.Generator) -> np.ndarray:
    """`(n, N)`. Each run serves equally often, and a draw's squared shares sum to one."""
    first = rng.permutation(num_draws) % num_runs
    second = (first + rng.integers(1, max(num_runs, 2), num_draws)) % num_runs
    runs = np.eye(num_runs)
    return (1 - BLEND**2) ** 0.5 * runs[first] + BLEND * runs[second]
