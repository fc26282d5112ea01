"""An emulator of the runs that are most like one of them, and draws from its posterior.

The draws are by randomised maximum likelihood (Oliver, He and Reynolds, 1996). Each solves

    min_v ‖r(v) - √T e‖² + κ E(v) + T ‖v - v_0‖²,

where r are the residuals of the emulated outputs, E is their expected squared error, and e and
v_0 are standard normal. For linear outputs and κ = 0, that is an exact draw at the temperature
T. The caution κ sets a trust region, which reaches furthest where the runs say most.

r is linearised in the outputs' principal components, as in Fisher's scoring, so the cost does
not depend on the length of the series.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from sbi_signature.models.curve.comparison import Comparison
from sbi_signature.models.curve.emulator import Fitted
from sbi_signature.models.curve.kriging import Kriging
from sbi_signature.models.curve.replicates import NEGLIGIBLE
from sbi_signature.samplers.least_squares import minimise_squares

MAX_RUNS = 500  # Or 20 for each parameter. The cost of a fit is their cube.
CLEARLY_FAR = 4.0  # A squared distance, where near runs lie within 1.
MAX_MISTAKEN = 0.1  # Of the runs that a fit puts near, the share that may be clearly far.
PRIOR_TAIL = 3.0  # Beyond it the pull of the prior fades, as its own tails may.
WIDER = 1.5  # The temperature of draws that are to cover the posterior.
STEP = 1e-5  # Of finite differences.
NUM_STEPS = 25


class Targets(NamedTuple):
    """For each of n problems: T and κ `(n,)`, and e and v_0."""

    temperature: np.ndarray
    caution: np.ndarray
    shocks: np.ndarray
    centres: np.ndarray


@dataclass(frozen=True)
class Neighbourhood:
    """`rows` are the fitted runs, the nearest first. The first `num_near` set the errors.

    Attributes:
        is_exact: Whether the residuals follow the noise's own form, which suits a good fit.
    """

    comparison: Comparison
    rows: Tensor
    kriging: Kriging
    num_near: int
    is_exact: bool = False

    @classmethod
    def around(
        cls, comparison: Comparison, centre: int, is_local: bool = False
    ) -> "Neighbourhood":
        """Runs are near by their outputs, and if `is_local` also by their theta.

        Far runs count for little, so a fit could ignore them and predict a good curve where a
        run has shown a bad one. If it often does, such runs count as near in a second fit.
        """
        targets, z = comparison.targets.numpy(), comparison.z.numpy()
        size = z.shape[1]
        distances, unit = _relative_distances(targets, centre, size + 2, 4 * size)
        by_theta = is_local * _relative_distances(z, centre, size + 2, 1e-12)[0]
        distances = np.maximum(distances, by_theta)
        count = min((8 if is_local else 20) * (size + 2), max(200, 8 * size))
        near = cls._by_distance(comparison, centre, distances, count)
        changes = (scores := near.kriging(z)[0]) - scores[centre]
        predicted = np.maximum(np.square(changes).sum(1) / unit, by_theta)
        if np.mean(distances[predicted <= 1] > CLEARLY_FAR) <= MAX_MISTAKEN:
            return near
        return cls._by_distance(comparison, centre, np.minimum(distances, predicted), count)

    @classmethod
    def _by_distance(
        cls, comparison: Comparison, centre: int, distances: np.ndarray, num_searched: int
    ) -> "Neighbourhood":
        targets, z = comparison.targets.numpy(), comparison.z.numpy()
        size = z.shape[1]
        rows = np.lexsort((np.arange(len(z)) != centre, distances))[: max(MAX_RUNS, 20 * size)]
        kriging = Kriging.fit(z[rows], targets[rows], distances[rows], num_searched)
        num_near = max(int((distances[rows] <= 1).sum()), size + 2)
        return cls(comparison, torch.from_numpy(rows), kriging, num_near)

    def exact(self) -> "Neighbourhood":
        return self if self.is_exact else replace(self, is_exact=True)

    @property
    def centre(self) -> np.ndarray:
        return self.comparison.v[self.rows[0]].numpy()

    @cached_property
    def fitted(self) -> Fitted:
        return self.kriging.fitted(self.num_near)

    @cached_property
    def _linearised(self) -> tuple[np.ndarray, np.ndarray, float]:
        """A, b and c, such that scores s have the misfit ‖s A + b‖² + c."""
        moves = torch.from_numpy(np.vstack([0 * self.kriging.axes[0], self.kriging.axes]))
        outputs = self.comparison.targets[self.rows[0]] + moves / 100
        residuals = (
            self.comparison.residuals(outputs, self.is_exact).nan_to_num(0, 0, 0).numpy()
        )
        basis, triangle = np.linalg.qr(100 * (residuals[1:] - residuals[0]).T)
        along = residuals[0] @ basis
        rest = np.square(residuals[0] - basis @ along).sum()
        return triangle.T, along - self.kriging.scores[0] @ triangle.T, float(rest)

    @cached_property
    def left_out_errors(self) -> np.ndarray:
        """Each run's squared error in all residuals, as the other runs predict it."""
        return np.square(self.kriging.left_out[0] @ self._linearised[0]).sum(1)

    @property
    def is_accurate(self) -> bool:
        """Whether the near runs are predicted with an error that the noise would hide."""
        error = np.quantile(self.left_out_errors[: self.num_near], 0.75)
        return bool(error < NEGLIGIBLE * self.comparison.num_values)

    @cached_property
    def misfit(self) -> float:
        """‖r‖² at the centre."""
        slopes, offset, rest = self._linearised
        return float(np.square(self.kriging.scores[0] @ slopes + offset).sum() + rest)

    @property
    def overdispersion(self) -> float:
        """The factor by which that exceeds the noise's variance, or else 1."""
        return max(self.misfit / self.comparison.num_values, 1.0)

    @cached_property
    def error(self) -> float:
        """E, for a variance of 1."""
        relative = (self.left_out_errors / self.kriging.left_out[1])[: self.num_near]
        # Between the median and the mean, which one wild run would set.
        return float(np.sqrt(relative.mean() * np.median(relative))) + 1e-300

    def z_of(self, v: np.ndarray) -> np.ndarray:
        return self._mapped(v)[..., :-1]

    def _mapped(self, v: np.ndarray) -> np.ndarray:
        """z, and in a last column a risk, which is 0 where runs are sure not to fail."""
        comparison = self.comparison
        theta = comparison.transform.inv(torch.from_numpy(v))
        risk = 0 * theta[..., 0]
        if comparison.validity is not None:
            risk = torch.nn.functional.softplus(-comparison.validity.logit(theta))
        return torch.cat([comparison.scores(theta), risk[..., None]], -1).numpy()

    def outputs(self, v: np.ndarray) -> Tensor:
        """On the comparison's scale."""
        scores = self.kriging(self.z_of(v))[0]
        return torch.from_numpy(scores @ self.kriging.axes + self.kriging.offset)

    def predicted(self, v: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The misfit ‖r‖², and E."""
        slopes, offset, rest = self._linearised
        scores, variance = self.kriging(self.z_of(v))
        return np.square(scores @ slopes + offset).sum(1) + rest, self.error * variance

    def targets(
        self, temperature: np.ndarray, caution: np.ndarray, rng: np.random.Generator
    ) -> Targets:
        sizes = len(self._linearised[1]), self.comparison.v.shape[1]
        shocks, centres = (rng.normal(size=(len(caution), size)) for size in sizes)
        return Targets(temperature, caution, shocks, centres)

    def solve(
        self, starts: np.ndarray, targets: Targets, num_steps: int = NUM_STEPS
    ) -> np.ndarray:
        """The v that solve these problems."""
        slopes, offset, _ = self._linearised
        scale = targets.temperature[:, None] ** -0.5
        doubt = np.sqrt(targets.caution * self.error)[:, None] * scale
        nudges = STEP * np.eye(starts.shape[1] + 1, starts.shape[1], -1)

        # However much the data may gain, a run that fails gains nothing.
        misses = (self.kriging(self.z_of(starts))[0] @ slopes + offset) * scale
        fear = np.sqrt(np.square(misses).sum(1, keepdims=True).clip(1))

        def stacked(
            v: np.ndarray, rows: np.ndarray, risk: np.ndarray, predicted: tuple[np.ndarray, ...]
        ) -> np.ndarray:
            misses = (predicted[0] @ slopes + offset) * scale[rows] - targets.shocks[rows]
            error = doubt[rows] * np.sqrt(predicted[1])[:, None]
            pulls = PRIOR_TAIL * np.arcsinh((v - targets.centres[rows]) / PRIOR_TAIL)
            return np.hstack([misses, error, fear[rows] * risk, pulls])

        def residuals(v: np.ndarray, rows: np.ndarray) -> np.ndarray:
            mapped = self._mapped(v)
            return stacked(v, rows, mapped[:, -1:], self.kriging(mapped[:, :-1]))

        def with_slopes(v: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            mapped = self._mapped(v[:, None] + nudges)
            chain = (mapped[:, 1:] - mapped[:, :1]) / STEP
            _, variance, by_scores, by_variance = predicted = self.kriging.with_slopes(
                mapped[:, 0, :-1]
            )
            by_doubt = doubt[rows] * by_variance / (2 * np.sqrt(variance)[:, None])
            by_z = np.dstack([by_scores @ slopes * scale[rows, None], by_doubt])
            by_pulls = 1 / np.hypot(1, (v - targets.centres[rows]) / PRIOR_TAIL)
            by_v = [
                chain[..., :-1] @ by_z,
                chain[..., -1] * fear[rows],
                by_pulls[:, None] * np.eye(v.shape[1]),
            ]
            return stacked(v, rows, mapped[:, 0, -1:], predicted), np.dstack(by_v)

        return minimise_squares(residuals, with_slopes, starts, num_steps)

    def optimum(self, caution: float) -> np.ndarray:
        """`(1, P)`, from the centre."""
        start, shocks = self.centre[None], np.zeros((1, len(self._linearised[1])))
        temperature = np.array([self.overdispersion / 100])
        return self.solve(start, Targets(temperature, np.array([caution]), shocks, 0 * start))

    @cached_property
    def step(self) -> tuple[np.ndarray, float]:
        """A cautious optimum `(P,)`, and the misfit that may be gained, given the errors."""
        optimum = self.optimum(0.1)
        gain = max(self.misfit - float(self.predicted(optimum)[0][0]), 0)
        usual_error = self.error * float(np.median(self.kriging.left_out[1][: self.num_near]))
        return optimum[0], min(gain + usual_error, self.misfit)

    def good_starts(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Runs that fit about as well as the best, in whichever mode they lie."""
        misfits, size = self.comparison.misfits(True), self.comparison.z.shape[1]
        chances = ((misfits - misfits.min()).clamp(3 * size) / -6).softmax(0).numpy()
        return self.comparison.v.numpy()[rng.choice(len(chances), count, p=chances)]


def _relative_distances(
    points: np.ndarray, centre: int, rank: int, least: float
) -> tuple[np.ndarray, float]:
    """Squared, and their unit: the one of that rank, or `least` if that is more."""
    squares = np.square(points - points[centre]).sum(1)
    unit = max(np.sort(squares)[min(rank, len(squares) - 1)], least)
    return squares / unit, unit
