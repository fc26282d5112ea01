"""The runs that a forecast learns from: the nearest, with all that they hold."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from sbi_signature.data.batch import SeriesBatch
from sbi_signature.models.basis import decorrelation
from sbi_signature.parameters.maps import NormalScores
from sbi_signature.runs.record import Record
from sbi_signature.study.prediction.canvas import Canvas
from sbi_signature.study.prediction.rules import Rules, rules_of

MIN_RUNS, MAX_RUNS, MAX_VALUES = 40, 400, 20_000_000
MARGIN = 2.5  # In the posterior's radius. Runs within it show the noise that a draw will have.


@dataclass(frozen=True)
class NearRuns:
    """N runs, the nearest first.

    Attributes:
        values: `(N, T, d)` with their gaps bridged.
        distances: `(N,)` squared, from the posterior's centre. Near runs lie within 1.
        is_present: `(T, d)` the cells that most near runs have.
        rules: For each channel. The far runs have a say in them too.
    """

    runs: list[Record]
    scores: NormalScores
    z: Tensor
    values: np.ndarray
    distances: np.ndarray
    is_present: np.ndarray
    rules: list[Rules]

    @classmethod
    def of(
        cls, runs: list[Record], canvas: Canvas, draws: Tensor, is_smooth: bool
    ) -> "NearRuns":
        """Far runs still give a smooth output its slopes, but would mislead about any noise."""
        theta = np.array([run.theta for run in runs], np.float64)
        scores = scores_near(theta, draws.numpy())
        z = scores(torch.from_numpy(theta))
        distances, rows = distances_from(scores(draws), z).sort()
        count = int(np.clip(MAX_VALUES // canvas.size, MIN_RUNS, MAX_RUNS))
        num_near = min(max(int((distances < MARGIN).sum()), MIN_RUNS), count, len(rows))
        distances, rows = distances[:count], rows[:count]
        runs = [runs[row] for row in rows]
        values = np.stack([canvas.take(run.table) for run in runs])
        is_present = (~np.isnan(values[:MIN_RUNS])).mean(0) > 0.5
        squares = (distances / distances.quantile(0.2).clamp(1)).square().numpy() / 2
        values, used = bridged(values), slice(None if is_smooth else num_near)
        rules = rules_of(values, num_near)
        return cls(
            runs[used], scores, z[rows[used]], values[used], squares[used], is_present, rules
        )


def scores_near(theta: np.ndarray, draws: np.ndarray) -> NormalScores:
    """A smooth map of the runs' theta and of the posterior's draws."""
    return NormalScores.of(theta).near(np.vstack([draws, theta]), theta).varying_in(theta)


def distances_from(draws: Tensor, runs: Tensor) -> Tensor:
    """Of the runs from the draws' centre, where 1 is the radius that holds most draws."""
    floor = 1e-2 * runs.std(0) * (draws.std(0) < 1e-9)  # A whole number may have settled.
    points = draws + floor * (-1.0) ** torch.arange(len(draws))[:, None]
    whitening = torch.from_numpy(decorrelation(points.numpy()))
    own, theirs = (((one - draws.mean(0)) @ whitening).norm(dim=1) for one in (points, runs))
    return theirs / own.quantile(0.9)


def bridged(values: np.ndarray) -> np.ndarray:
    """Runs `(N, T, d)` with no gaps."""
    times = np.broadcast_to(np.arange(values.shape[1], dtype=float), values.shape[:2])
    values = SeriesBatch(values, times).interpolated()
    fallback = np.ma.filled(np.ma.median(np.ma.masked_invalid(values), 0), 0)
    return np.where(np.isnan(values), fallback, values)
