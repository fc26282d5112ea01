"""The runs that a forecast learns from: the nearest, with all that they hold."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from sbi_signature.data.batch import SeriesBatch
from sbi_signature.data.scaling import grains
from sbi_signature.models.basis import decorrelation
from sbi_signature.parameters.maps import NormalScores
from sbi_signature.runs.record import Record
from sbi_signature.study.prediction.canvas import Canvas

MIN_RUNS, MAX_RUNS, MAX_VALUES = 40, 400, 20_000_000
MARGIN = 2.5  # In the posterior's radius. Runs within it show the noise that a draw will have.


@dataclass(frozen=True)
class Evidence:
    """N runs, the nearest first, of which `num_near` are like draws from the posterior.

    Attributes:
        values: `(N, T, d)` with their gaps bridged.
        far: `(N,)` from 1 up, as an emulator takes it.
        is_present: `(T, d)` the cells that most near runs have.
    """

    scores: NormalScores
    z: Tensor
    values: np.ndarray
    far: Tensor
    num_near: int
    is_present: np.ndarray

    @classmethod
    def of(
        cls, runs: list[Record], canvas: Canvas, draws: Tensor, is_smooth: bool
    ) -> "Evidence":
        """Far runs still give a smooth output its slopes, but would mislead about any noise."""
        theta = np.array([run.theta for run in runs], np.float64)
        scores = NormalScores.of(theta).near(np.vstack([draws, theta])).varying_in(theta)
        z = scores(torch.from_numpy(theta))
        distances, rows = _distances(z, scores(draws)).sort()
        count = int(np.clip(MAX_VALUES // canvas.size, MIN_RUNS, MAX_RUNS))
        num_near = min(max(int((distances < MARGIN).sum()), MIN_RUNS), count, len(rows))
        count = count if is_smooth else num_near
        distances, rows = distances[:count], rows[:count]
        values, is_present = _bridged(np.stack([canvas.take(runs[row].table) for row in rows]))
        far = (distances / distances.quantile(0.2).clamp(1)).square() / 2
        return cls(scores, z[rows], values, 1 + is_smooth * far, num_near, is_present)

    def like_the_runs(self, samples: Tensor) -> Tensor:
        """On any lattice that a channel has, and not negative where the runs never are."""
        values = samples.numpy().copy()
        for c, grain in enumerate(grains(self.values)):
            if grain:
                levels = np.unique(self.values[..., c])
                rounded = levels[0] + grain * ((values[..., c] - levels[0]) / grain).round()
                # The runs' own values are free of the rounding errors in that product.
                nearest = levels[np.searchsorted((levels[1:] + levels[:-1]) / 2, rounded)]
                values[..., c] = np.where(
                    np.abs(nearest - rounded) < grain / 2, nearest, rounded
                )
        is_positive = (self.values >= 0).all((0, 1))
        return torch.from_numpy(np.where(is_positive, values.clip(0), values))


def _distances(runs: Tensor, draws: Tensor) -> Tensor:
    """From the posterior's centre, where 1 is the radius that holds most of its draws."""
    floor = 1e-2 * runs.std(0) * (draws.std(0) < 1e-9)  # A whole number may have settled.
    points = draws + floor * (-1.0) ** torch.arange(len(draws))[:, None]
    whitening = torch.from_numpy(decorrelation(points.numpy()))
    own, theirs = (((one - draws.mean(0)) @ whitening).norm(dim=1) for one in (points, runs))
    return theirs / own.quantile(0.9)


def _bridged(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """With no gaps, and which cells `(T, d)` most of the nearest runs had."""
    is_present = (~np.isnan(values[:MIN_RUNS])).mean(0) > 0.5
    times = np.broadcast_to(np.arange(values.shape[1], dtype=float), values.shape[:2])
    values = SeriesBatch(values, times).interpolated()
    fallback = np.ma.filled(np.ma.median(np.ma.masked_invalid(values), 0), 0)
    return np.where(np.isnan(values), fallback, values), is_present
