"""Locate each series' posterior: a centre and a local covariance for z = scores(θ).

The posterior is taken to be a chain of normal conditionals,

    z_j | x, z_<j ~ N(m_j(x) + b_j(x)' z_<j, v_j(x)),

which join into one normal with the centre c(x) and the covariance Σ(x).

1. Regress each parameter on the bank, then again with each simulation weighted by its
   expected error. The predictions s(x) are learned summaries.
2. Regress it once more, with kernels on s(x) and with the parameters before it as
   regressors. This gives m_j and b_j.
3. Regress the log of the squared errors, for log v_j.

Every stage is fed the held-out predictions of the stages before it.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from sbi_signature.models.ratio.bank import Inputs
from sbi_signature.models.ratio.nystrom import rbf
from sbi_signature.models.ratio.regression import (
    Fitted,
    Regression,
    Variances,
    fit_log_variance,
    regress,
)
from sbi_signature.runtime import linalg
from sbi_signature.runtime.progress import Progress
from sbi_signature.runtime.saving import saved
from sbi_signature.runtime.threads import run_tasks

# Held-out evidence, in nats over all simulations, below which a target is noise.
MIN_EVIDENCE = 2.0
NUM_REFINING_STEPS = 2  # For a second pass, which starts where the first ended.
# Squared errors are so noisy that fewer runs would overfit a richer model of them.
LANDMARKS_FOR_FINE_SPREAD = 400


class Location(NamedTuple):
    """z is about N(centre, (whitening' whitening)⁻¹).

    `similarity` is a kernel table of the series and their summaries, and `likeness` one of the
    series alone.
    """

    centre: np.ndarray
    whitening: np.ndarray
    similarity: np.ndarray
    likeness: np.ndarray


@saved("Conditional")
@dataclass(frozen=True)
class Conditional:
    """One parameter given the series and the parameters before it."""

    mean: Regression
    log_variance: Regression
    log_variance_range: np.ndarray


@saved("Locator")
@dataclass(frozen=True)
class Locator:
    """The fitted stages.

    Attributes:
        informed: The parameters that the series say anything about.
        summaries: First-stage regressions: of each informed z, then of some z².
        member_weights: The share of each member of the bank in the summaries.
        landmark_summaries: `(m, S)`, held out.
        landmark_errors: `(m, informed)`, of those summaries.
    """

    informed: tuple[int, ...]
    summaries: tuple[Regression, ...]
    member_weights: np.ndarray
    landmark_summaries: np.ndarray
    landmark_errors: np.ndarray
    conditionals: tuple[Conditional, ...]

    def __call__(self, inputs: Inputs) -> Location:
        summaries = np.stack([regression(inputs) for regression in self.summaries], 1)
        context = _Context(self, inputs, summaries)
        size = len(self.informed)
        means, log_variances = [], []
        for index, conditional in enumerate(self.conditionals):
            means.append(conditional.mean(context.for_mean(index, summaries[:, :size])))
            log_variance = conditional.log_variance(context.for_variance(index))
            log_variances.append(log_variance.clip(*conditional.log_variance_range))
        at = summaries[:, :size]
        return context.locate(
            self.conditionals, at, np.stack(means, 1), np.stack(log_variances, 1)
        )


class _Context:
    """The tables of the later stages, for training series and new ones alike."""

    def __init__(self, locator: Locator, inputs: Inputs, summaries: np.ndarray) -> None:
        self.locator, self.inputs, self.summaries = locator, inputs, summaries
        pairs = zip(locator.member_weights.astype(np.float32), inputs.tables[1::2], strict=True)
        blend: Any = sum(weight / 2 * table for weight, table in pairs)
        self.series = blend.clip(1e-6)
        size = summaries.shape[1]
        self.broad, self.narrow = (self._rbf(slice(None), rate / size) for rate in (0.25, 1.5))

    @classmethod
    def of_fits(
        cls,
        inputs: Inputs,
        z: np.ndarray,
        informed: tuple[int, ...],
        fits: list[Fitted],
    ) -> "_Context":
        """For the training series, from the held-out summaries."""
        count = inputs.tables[0].shape[1]
        summaries = np.stack([fit.held_out for fit in fits], 1)
        weights = np.stack([fit.regression.weights for fit in fits])
        shares = (weights / weights.sum(1, keepdims=True)).mean(0).reshape(-1, 2).sum(1)
        errors = z[:count] - summaries[:count, : len(informed)]
        regressions = tuple(fit.regression for fit in fits)
        locator = Locator(informed, regressions, shares, summaries[:count], errors, ())
        return cls(locator, inputs, summaries)

    def _rbf(self, columns: slice, rate: float) -> np.ndarray:
        rows = self.summaries, self.locator.landmark_summaries
        return rbf(*(part[:, columns] * rate**0.5 for part in rows)).astype(np.float32)

    def for_variance(self, index: int) -> Inputs:
        own_column = slice(index, index + 1)
        own = self._rbf(own_column, 0.5)
        tables = [self.series, self.series**4, self.broad, self.narrow, own]
        tables.append(self.broad * self.series)
        if self.series.shape[1] >= LANDMARKS_FOR_FINE_SPREAD:
            finest = self._rbf(slice(None), 10 / self.summaries.shape[1])
            tables += [finest, self._rbf(own_column, 8), *self.inputs.tables[1::2]]
        return Inputs(tables, self.summaries[:, :0], self.inputs.groups)

    def for_mean(self, index: int, z: np.ndarray) -> Inputs:
        """The last two tables let the slopes on earlier parameters vary with x.

        Summaries enter only in products. A held-out summary differs from the full fit
        by a multiple of its own residual, which a kernel on it alone would recover.
        """
        errors = z[:, :index] - self.summaries[:, :index]
        shared = (errors @ self.locator.landmark_errors[:, :index].T).astype(np.float32)
        tables = [
            factor * table
            for factor in (self.series, shared)
            for table in (self.broad, self.narrow)
        ]
        return self.inputs.extended(tables, z[:, :index], errors)

    def locate(
        self,
        conditionals: tuple[Conditional, ...],
        at: np.ndarray,
        means: np.ndarray,
        log_variances: np.ndarray,
    ) -> Location:
        """Join the conditionals, whose `means` were taken with z equal to `at`."""
        lower = np.tile(np.eye(len(conditionals)), (len(at), 1, 1))
        for index, conditional in enumerate(conditionals[1:], 1):
            mean = conditional.mean
            table = mean.weights[-2] * self.broad + mean.weights[-1] * self.narrow
            varying = table @ (mean.dual[:, None] * self.locator.landmark_errors[:, :index])
            lower[:, index, :index] = -varying - mean.slopes[-2 * index :].reshape(2, -1).sum(0)
        centre = at + linalg.solve(lower, (means - at)[..., None])[..., 0]
        whitening = lower / np.exp(log_variances / 2)[..., None]
        similarity = (self.broad + self.narrow + self.series) / 3
        return Location(centre, whitening, similarity, self.series)


def fit_locator(
    inputs: Inputs, z: np.ndarray, progress: Progress, regress: Callable[..., Fitted] = regress
) -> tuple[Locator, Location] | None:
    """Fit to z `(N, P)`, and locate the training series. None if they inform nothing.

    Within a stage the parameters do not depend on each other, so each is a task.
    """
    informed, fits = _fit_summaries(inputs, z, regress)
    if not informed:
        return None
    z, size = z[:, informed], len(informed)
    progress(0.2)

    def reweighted(inputs: Inputs, index: int, spread: Fitted) -> Fitted:
        """Regress again from the first variances, trusting each run by its error."""
        level = float(np.exp(spread.held_out.mean()))
        start = [fold.extended(inputs, level) for fold in fits[index].variances]
        return regress(inputs, z[:, index], start, _relative(spread))

    def summarise(index: int) -> Fitted:
        errors = z[:, index] - fits[index].held_out
        return reweighted(inputs, index, fit_log_variance(context.for_variance(index), errors))

    def condition(index: int) -> tuple[Fitted, Fitted]:
        spread_inputs, target = context.for_variance(index), z[:, index]
        mean_inputs = context.for_mean(index, z)
        spread = fit_log_variance(spread_inputs, target - fits[index].held_out)
        mean = reweighted(mean_inputs, index, spread)
        spread = fit_log_variance(spread_inputs, target - mean.held_out)
        mean = regress(
            mean_inputs, target, mean.variances, _relative(spread), NUM_REFINING_STEPS
        )
        return mean, fit_log_variance(spread_inputs, target - mean.held_out)

    context = _Context.of_fits(inputs, z, informed, fits)
    fits[:size] = run_tasks(summarise, range(size))
    progress(0.5)
    context = _Context.of_fits(inputs, z, informed, fits)
    means, spreads = zip(*run_tasks(condition, range(size)), strict=True)
    conditionals = tuple(
        Conditional(
            mean.regression,
            spread.regression,
            np.array([spread.held_out.min() - 0.5, spread.held_out.max() + 0.5]),
        )
        for mean, spread in zip(means, spreads, strict=True)
    )
    held_out = (np.stack([fit.held_out for fit in part], 1) for part in (means, spreads))
    context.locator = replace(context.locator, conditionals=conditionals)
    return context.locator, context.locate(conditionals, z, *held_out)


def _relative(spread: Fitted) -> np.ndarray:
    return np.exp(spread.held_out - spread.held_out.mean())


def _fit_summaries(
    inputs: Inputs, z: np.ndarray, regress: Callable[..., Fitted]
) -> tuple[tuple[int, ...], list[Fitted]]:
    """The informed parameters, and regressions of them and of the useful squares."""
    start, count = Variances.even(inputs, 0.1), inputs.labels.max() + 1

    def summarise(target: np.ndarray) -> tuple[Fitted, Fitted | None, bool]:
        fit = regress(inputs, target, start)
        gain = _gain(target, fit.held_out)
        if gain < 0.15:
            # A posterior with two mirrored modes hides from the mean, but not from z².
            square = np.square(target - target.mean())
            square = (square - square.mean()) / (square.std() + 1e-12)
            square_fit = regress(inputs, square, start)
            if (_gain(square, square_fit.held_out) - max(gain, 0)) * count > 2 * MIN_EVIDENCE:
                return fit, square_fit, True
        return fit, None, gain * count > MIN_EVIDENCE

    fits, squares, is_informed = zip(*run_tasks(summarise, z.T), strict=True)
    square_fits = [fit for fit in squares if fit is not None]
    informed = set(np.flatnonzero(is_informed).tolist())
    # A parameter that the series cannot locate may still trade off against one they can.
    errors = z - np.stack([fit.held_out for fit in fits], 1)
    shared = np.atleast_2d(np.corrcoef(errors.T))[:, sorted(informed)] ** 2
    informed.update(np.flatnonzero((shared * count / 2 > 2 * MIN_EVIDENCE).any(1)).tolist())
    return tuple(sorted(informed)), [fits[index] for index in sorted(informed)] + square_fits


def _gain(target: np.ndarray, held_out: np.ndarray) -> float:
    """Nats per simulation, if errors were normal."""
    return float(
        np.log((target.var() + 1e-12) / (np.mean((target - held_out) ** 2) + 1e-12)) / 2
    )
