"""Kriging of a deterministic simulator: the separable multi-output Gaussian process.

The outputs' principal components Y `(N, K)` are matrix normal, with the covariance G between
runs and Σ between components (Conti and O'Hagan, 2010). G is the kernel of `emulator.py`, with

    nugget_i = a (d_i / d_max)^b + a_0

on its diagonal, where d_i is a run's squared distance from the first. So far runs give slopes,
and set no scales. With S = Y' G⁻¹ Y, the kernel's parameters minimise

    K log|G| + N log|S + ε tr(S) I| - 2 log(their prior).

A ridge may be a million times longer than it is thick, so G is factorised by Cholesky's method,
which keeps that precision.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.linalg
import scipy.optimize
import torch

from sbi_signature.models.curve.emulator import Covariance, Emulator, Fitted
from sbi_signature.runtime import linalg
from sbi_signature.runtime.threads import stop_if_abandoned

ROUNDING = 1e-13  # Of the kernel's diagonal: the least nugget that float64 can bear.
SHRINKAGE = 1e-3  # ε. Without it, a few runs could each claim a component, and tell nothing.
NUM_STEPS = 20  # Of L-BFGS.
NUM_SEARCHED = 12  # The leading components, which choose the kernel.
# The prior's mean and sd for the logs of the overall rate, α, c, a and a_0, and for b.
SHARED = np.array([(-1, 1.5), (1, 1), (0, 2), (-3, 4), (-24, 4), (2, 0.3)]).T
RATE_SD, TILT_SD = 0.7, 0.4  # Of each parameter's log rate, and of each row of M off its axis.


@dataclass(frozen=True)
class Kernel:
    """`metric` is M, `shape` is α and `linear` is c. `nuggets` has one for each run."""

    metric: np.ndarray
    shape: float
    linear: float
    floor: float
    nuggets: np.ndarray

    def parts(self, u: np.ndarray, others: np.ndarray) -> tuple[np.ndarray, ...]:
        """u·u', the base 1 + ‖u - u'‖² / 2α, its logarithm, and its power -α."""
        inner = u @ others.T
        halves = (np.square(u).sum(1) / 2)[:, None] + np.square(others).sum(1) / 2
        scaled = (halves - inner) / self.shape
        logs = np.log1p(scaled)
        return inner, 1 + scaled, logs, np.exp(-self.shape * logs)

    def gram(self, inner: np.ndarray, curved: np.ndarray) -> np.ndarray:
        gram = curved + self.linear * inner + 1
        np.fill_diagonal(gram, gram.diagonal() * (1 + ROUNDING) + self.nuggets + self.floor)
        return gram


def _whitening(gram: np.ndarray) -> np.ndarray:
    """The inverse of the lower Cholesky factor."""
    return scipy.linalg.lapack.dtrtri(linalg.cholesky(gram), lower=1)[0]


def _steepness(z: np.ndarray, scores: np.ndarray) -> np.ndarray:
    """`(P,)` the slopes at the first run, over the outputs' range. High for a narrow peak."""
    steps, changes = z[1:] - z[0], scores[1:] - scores[0]
    weights = 1 / (np.square(steps).sum(1, keepdims=True) + 1e-8)
    slopes = linalg.pseudo_inverse(weights * steps, 1e-4) @ (weights * changes)
    return np.linalg.norm(slopes, axis=1) / (np.linalg.norm(changes, axis=1).max() + 1e-300)


class _Evidence:
    """The negative log posterior of the kernel's parameters, each in units of its prior."""

    def __init__(
        self, z: np.ndarray, scores: np.ndarray, far: np.ndarray, log_far: np.ndarray
    ) -> None:
        self.z, self.scores, self.size = z, scores, z.shape[1]
        self.log_far = log_far
        # Outputs bend on scales of their own, which follow the design's only in part.
        log_sd = np.log(np.average(z**2, 0, 1 / far) + 1e-18) / 2
        usual = np.exp(log_sd.mean() - log_sd) / self.size
        self.log_rates = np.log(usual + _steepness(z, scores) ** 2) / 2

    def split(self, point: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        shared, rates, tilts = np.split(point, [len(SHARED.T), len(SHARED.T) + self.size])
        shared = SHARED[0] + SHARED[1] * shared
        tilted = np.eye(self.size) + TILT_SD / self.size**0.5 * tilts.reshape(self.size, -1)
        return shared, np.exp(self.log_rates + shared[0] + RATE_SD * rates), tilted

    def kernel(self, point: np.ndarray, log_far: np.ndarray) -> Kernel:
        (_, shape, linear, nugget, floor, power), rates, tilted = self.split(point)
        nuggets = np.exp((nugget + power * log_far).clip(max=30))
        shape, linear, floor = np.exp([shape, linear, floor])
        return Kernel(rates[:, None] * tilted, shape, linear, floor, nuggets)

    def __call__(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        stop_if_abandoned()
        kernel, (count, width) = self.kernel(point, self.log_far), self.scores.shape
        u = self.z @ kernel.metric
        inner, base, logs, curved = kernel.parts(u, u)
        whitening = _whitening(kernel.gram(inner, curved))
        white = whitening @ self.scores
        values, vectors = linalg.eigh(white.T @ white)
        values = values + SHRINKAGE * values.sum() + 1e-300
        loss = count * np.log(values).sum() / 2 - width * np.log(whitening.diagonal()).sum()

        precisions = 1 / values + SHRINKAGE * (1 / values).sum()
        fitted = whitening.T @ (white @ vectors * np.sqrt(precisions))
        slope = (width * (whitening.T @ whitening) - count * (fitted @ fitted.T)) / 2  # In G.
        by_curved = slope * curved
        pull = by_curved / base
        by_u = 2 * ((pull + kernel.linear * slope) @ u - pull.sum(1)[:, None] * u)
        by_metric = self.z.T @ by_u
        by_rates, by_nuggets = (by_metric * kernel.metric).sum(1), slope.diagonal()
        by_shared = [
            by_rates.sum(),
            kernel.shape * (by_curved.sum() - pull.sum() - np.vdot(by_curved, logs)),
            kernel.linear * np.vdot(slope, inner),
            by_nuggets @ kernel.nuggets,
            by_nuggets.sum() * kernel.floor,
            by_nuggets @ (kernel.nuggets * self.log_far),
        ]
        by_tilts = TILT_SD / self.size**0.5 * self.split(point)[1][:, None] * by_metric
        gradient = np.concatenate([SHARED[1] * by_shared, RATE_SD * by_rates, by_tilts.ravel()])
        # The components are no independent witnesses, so the prior counts for more.
        weight, unit = width**0.5, self.scores.size
        return (loss + weight * point @ point / 2) / unit, (gradient + weight * point) / unit

    def best(self) -> np.ndarray:
        start = np.zeros(len(SHARED.T) + self.size + self.size**2)
        options = {"maxfun": NUM_STEPS, "maxiter": NUM_STEPS, "ftol": 1e-4}
        bounds = scipy.optimize.Bounds(-4, 4)
        return scipy.optimize.minimize(self, start, jac=True, bounds=bounds, options=options).x


@dataclass(frozen=True)
class Kriging:
    """Outputs are `offset + scores @ axes`. The runs come with the nearest first.

    Attributes:
        points: `(N, P)` the runs' u = (z - centre) M, and `scores` `(N, K)` their components.
    """

    kernel: Kernel
    centre: np.ndarray
    points: np.ndarray
    scores: np.ndarray
    axes: np.ndarray
    offset: np.ndarray

    @classmethod
    def fit(
        cls, z: np.ndarray, y: np.ndarray, distances: np.ndarray, num_searched: int
    ) -> "Kriging":
        """The first `num_searched` runs choose the kernel. Near ones lie within 1."""
        far = 1 + distances
        log_far = np.log((distances + 1e-6) / far[:num_searched].max())
        offset, axes = _components(y, far**-1.5, 2 * z.shape[1] + 3 * NUM_SEARCHED)
        scores, centre = (y - offset) @ axes.T, np.average(z, 0, 1 / far)
        rows = slice(num_searched)
        width = int(np.clip(len(z[rows]) // 4, 1, NUM_SEARCHED))
        evidence = _Evidence(z[rows] - centre, scores[rows, :width], far[rows], log_far[rows])
        kernel = evidence.kernel(evidence.best(), log_far)
        return cls(kernel, centre, (z - centre) @ kernel.metric, scores, axes, offset)

    def among(self, rows: np.ndarray) -> "Kriging":
        """With the same kernel and only these runs."""
        kernel = replace(self.kernel, nuggets=self.kernel.nuggets[rows])
        return replace(self, kernel=kernel, points=self.points[rows], scores=self.scores[rows])

    @cached_property
    def whitening(self) -> np.ndarray:
        inner, _, _, curved = self.kernel.parts(self.points, self.points)
        return _whitening(self.kernel.gram(inner, curved))

    @cached_property
    def weights(self) -> np.ndarray:
        return self.whitening.T @ (self.whitening @ self.scores)

    @cached_property
    def left_out(self) -> tuple[np.ndarray, np.ndarray]:
        """Each run's error `(N, K)` and variance `(N,)`, as the others predict it."""
        variances = 1 / np.square(self.whitening).sum(0)
        return self.weights * variances[:, None], variances

    def place(self, z: np.ndarray) -> np.ndarray:
        return (z - self.centre) @ self.kernel.metric

    def __call__(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The scores `(n, K)`, and their variance `(n,)` in units of Σ."""
        scores, variances, *_ = self._predict(z)
        return scores, variances

    def _predict(self, z: np.ndarray) -> tuple[np.ndarray, ...]:
        u, kernel = self.place(z), self.kernel
        inner, base, _, curved = kernel.parts(u, self.points)
        similarity = curved + kernel.linear * inner + 1
        white, prior = similarity @ self.whitening.T, 2 + kernel.linear * np.square(u).sum(1)
        variance = (prior - np.square(white).sum(1)).clip(0) + ROUNDING * prior + kernel.floor
        return similarity @ self.weights, variance, u, white, curved / base

    def with_slopes(self, z: np.ndarray) -> tuple[np.ndarray, ...]:
        """The same, and their derivatives by z, `(n, P, K)` and `(n, P)`."""
        scores, variance, u, white, pull = self._predict(z)
        linear, metric = self.kernel.linear, self.kernel.metric
        by_u = ((pull + linear) @ self._moments).reshape(*u.shape, -1)
        by_u -= u[..., None] * (pull @ self.weights)[:, None]
        shares = white @ self.whitening
        explained = (shares * (pull + linear)) @ self.points
        explained -= u * (shares * pull).sum(1)[:, None]
        return scores, variance, metric @ by_u, 2 * (linear * u - explained) @ metric.T

    @cached_property
    def _moments(self) -> np.ndarray:
        return (self.points[..., None] * self.weights[:, None]).reshape(len(self.points), -1)

    def covariance(self, z: np.ndarray) -> np.ndarray:
        """`(n, n)` between the errors at these z, in units of Σ."""
        _, variance, u, white, _ = self._predict(z)
        inner, _, _, curved = self.kernel.parts(u, u)
        covariance = curved + self.kernel.linear * inner + 1 - white @ white.T
        np.fill_diagonal(covariance, variance)
        return covariance

    def fitted(self, num_near: int) -> Fitted:
        """For torch and files. The uncertainty is about 1 amid the first `num_near` runs."""
        (errors, variances), kernel = self.left_out, self.kernel
        unit = float(np.median(variances[:num_near]))
        numbers = kernel.shape, kernel.linear, kernel.floor + 2 * ROUNDING
        covariance = Covariance(*map(_tensor, (self.centre, kernel.metric, *numbers)))
        arrays = self.points, self.weights, self.axes, self.offset, self.whitening.T
        squares = np.square(errors) / variances[:, None] * unit
        rest: list[Any] = [*map(_tensor, arrays), unit, _tensor(squares[:num_near].mean(0))]
        emulator = Emulator(covariance, *rest)
        means = (self.scores - errors) @ self.axes + self.offset
        return Fitted(emulator, _tensor(means), _tensor(variances / unit))


def _tensor(values: object) -> torch.Tensor:
    return torch.from_numpy(np.array(values, np.float64, order="C"))


def _components(
    y: np.ndarray, weights: np.ndarray, count: int
) -> tuple[np.ndarray, np.ndarray]:
    """The weighted mean, and up to `count` principal axes `(K, D)`."""
    offset = np.average(y, 0, weights)
    scaled, is_wide = (y - offset) * np.sqrt(weights)[:, None], y.shape[1] > len(y)
    values, vectors = linalg.eigh(scaled @ scaled.T if is_wide else scaled.T @ scaled)
    axes = vectors[:, values >= 1e-14 * values[-1]][:, ::-1][:, :count]
    return offset, np.linalg.qr(scaled.T @ axes if is_wide else axes).Q.T
