"""A series as an emulator's mean curve μ(z), plus errors.

If the noise of the measurement is stated, `measured.py` gives the errors' density. Otherwise
they are the simulator's own, and each channel's are learnt from held-out runs:

    x - μ(z) ~ Student-t(0, s(z) C + u(z) E).

C is a covariance over time, s a size that is smooth in z, and u E the emulator's own error.
u is about 1 amid the runs. Far from them it explains any series, so such places win wherever
the best curve misses a little. They deserve a run but not the posterior, so a final fit caps u.
"""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from sbi_signature.data.batch import SeriesBatch
from sbi_signature.data.grid import choose_grid, on_grid
from sbi_signature.models.basis import SmoothBasis
from sbi_signature.models.curve.covariance import diagonalise, estimate_covariance
from sbi_signature.models.curve.emulator import Emulator, fit_emulator, search_kernel
from sbi_signature.models.curve.measured import LearntHeight, MeasuredCurve, error_features
from sbi_signature.models.curve.spaces import MIN_LOG_ADVANTAGE, Space
from sbi_signature.models.likelihood import (
    CrossFit,
    Kind,
    Likelihood,
    Runs,
    Unsuited,
    inner,
)
from sbi_signature.models.scale import Scale, fit_scale, fit_shape, log_student
from sbi_signature.noise.model import Noise
from sbi_signature.runtime import linalg
from sbi_signature.runtime.saving import saved

MAX_STEPS, MAX_VALUES, MAX_CHANNELS = 100, 400, 20  # Longer series are averaged in blocks.
NUM_SEARCH_STEPS = 20  # The evidence is nearly level by then.
NUM_COSTLY_SIZES = 10  # The stack scores every run against hundreds of z.
MAX_ROUGH_RUNS = 200  # For the fit that only chooses a scale.
FINEST_ERROR = 1e-4  # In a channel's own spreads.
EMULATION_SHARES = (0.0, 0.5, 1.5)  # Of the emulator's own error. Held-out runs choose.
REACH = 30.0  # A final fit's cap on u: wide enough for the gaps between its runs.
NO_CURVE = Unsuited(f"there are over {MAX_CHANNELS} channels, or no step that the runs share")


@saved("CurveReader")
@dataclass(frozen=True)
class CurveReader:
    """Puts series on the steps that the runs share.

    Attributes:
        block: Steps that are averaged into one.
        used: `(S, d)`, the blocks that are mostly observed, and vary between runs.
    """

    grid: np.ndarray
    block: int
    used: np.ndarray

    @classmethod
    def of(cls, series: SeriesBatch, grid: np.ndarray, block: int) -> "CurveReader":
        reader = cls(grid, block, np.zeros(0))
        gridded = on_grid(series.values.astype(np.float64), series.times, grid)
        seen = reader.blocks(gridded.weights).mean(0) > 0.3
        return cls(grid, block, seen & (np.ptp(reader.blocks(gridded.values), axis=0) > 0))

    def blocks(self, values: np.ndarray) -> np.ndarray:
        count, steps = len(values), values.shape[1] // self.block
        return values[:, : steps * self.block].reshape(count, steps, self.block, -1).mean(2)

    def __call__(self, series: SeriesBatch) -> Tensor:
        values = on_grid(series.values.astype(np.float64), series.times, self.grid).values
        return torch.from_numpy(self.blocks(values))

    @property
    def channels(self) -> list[tuple[int, np.ndarray]]:
        """Each channel that has any used blocks, with those blocks."""
        return [(c, np.flatnonzero(used)) for c, used in enumerate(self.used.T) if used.any()]


@saved("MeanCurve")
@dataclass(frozen=True)
class MeanCurve:
    """The emulator of a series in its `space`, and features for the size of its errors."""

    reader: CurveReader
    space: Space
    emulator: Emulator
    basis: SmoothBasis

    def __call__(self, z: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The curve `(..., S, d)`, its uncertainty `(...)`, and the features."""
        mean, uncertainty = self.emulator(z)
        features = error_features(self.basis, z, uncertainty)
        return mean.unflatten(-1, self.reader.used.shape), uncertainty, features

    @property
    def groups(self) -> np.ndarray:
        return np.r_[self.basis.groups, self.basis.groups[-1] + 1]


@saved("CurveErrors")
@dataclass(frozen=True)
class CurveErrors:
    """One channel's. Along `axes`, the variances are scale(z) + uncertainty(z) `emulation`."""

    axes: Tensor
    emulation: Tensor
    scale: Scale


@saved("CurveLikelihood")
@dataclass(frozen=True)
class CurveLikelihood:
    """A Student-t around the mean curve, for each channel. `reach` is the cap on u."""

    curve: MeanCurve
    errors: tuple[CurveErrors, ...]
    reach: float = np.inf

    def encode(self, series: SeriesBatch) -> Tensor:
        values = self.curve.space(self.curve.reader(series))
        channels = zip(self.curve.reader.channels, self.errors, strict=True)
        return torch.cat(
            [values[:, steps, c] @ errors.axes for (c, steps), errors in channels], 1
        )

    def log_likelihood(self, z: Tensor, codes: Tensor) -> Tensor:
        mean, uncertainty, features = self.curve(z)
        uncertainty = uncertainty.clamp(max=self.reach)
        observed = codes.split([len(errors.axes) for errors in self.errors], 1)
        terms = []
        for (c, steps), errors, y in zip(
            self.curve.reader.channels, self.errors, observed, strict=True
        ):
            centre = mean[..., steps, c] @ errors.axes
            variances = (
                errors.scale(features)[..., None] + uncertainty[..., None] * errors.emulation
            )
            if len(z) == len(y):
                distance = ((y[:, None] - centre).square() / variances).sum(-1)
            else:  # As products, which never hold every pair's residuals.
                pulled = centre / variances
                distance = inner(y.square(), 1 / variances) - 2 * inner(y, pulled)
                distance = (distance + (centre * pulled).sum(-1)).clamp(0)
            kernel = log_student(distance, len(steps), errors.scale.degrees)
            terms.append(kernel - variances.log().sum(-1) / 2)
        return torch.stack(terms).sum(0)


@dataclass(frozen=True)
class HeldOutCurves:
    """Mean curves, the first fitted to all runs and the rest without each fold.

    `mean`, `uncertainty` and `features` are each run's, from the curve that never saw it.
    """

    curves: list[MeanCurve]
    rows: list[np.ndarray]
    mean: Tensor
    uncertainty: Tensor
    features: Tensor


def block_size(grid: np.ndarray, num_channels: int) -> int:
    return -(-len(grid) // min(MAX_STEPS, max(MAX_VALUES // num_channels, 1)))


def fit_mean_curves(runs: Runs, noise: Noise | None = None) -> HeldOutCurves | None:
    """On the steps of any `noise`, and otherwise on blocks of those that the runs share."""
    if runs.clean.values.shape[2] > MAX_CHANNELS:
        return None
    grid = choose_grid(runs.clean) if noise is None else noise.grid
    block = block_size(grid, runs.clean.values.shape[2]) if noise is None else 1
    reader = CurveReader.of(runs.clean, grid, block)
    if not reader.used.any():
        return None
    z, values = torch.from_numpy(runs.z), reader(runs.clean)
    space, weights = _choose_space(z, values, torch.from_numpy(reader.used), runs.groups)
    y = space(values).flatten(1)
    kernel = search_kernel(z, y, weights, NUM_SEARCH_STEPS)
    basis = SmoothBasis.of(runs.z, 18)
    rows = [np.ones(len(z), bool), *(~fold for fold in runs.folds)]
    emulators = [fit_emulator(kernel, z[k], y[k], weights[k]).emulator for k in rows]
    curves = [MeanCurve(reader, space, emulator, basis) for emulator in emulators]
    outputs = [curve(z[fold]) for curve, fold in zip(curves[1:], runs.folds, strict=True)]
    order = np.argsort(np.concatenate([np.flatnonzero(fold) for fold in runs.folds]))
    return HeldOutCurves(
        curves, rows, *(torch.cat(part)[order] for part in zip(*outputs, strict=True))
    )


def _choose_space(
    z: Tensor, values: Tensor, used: Tensor, groups: np.ndarray
) -> tuple[Space, Tensor]:
    """By a rough fit, each channel's space, and a weight for each run by its error."""
    even, scores, squares = torch.ones_like(z[:, 0]), [], []
    spaces = Space.linear(values.numpy()), Space.logarithmic(values.numpy())
    kernel, half = search_kernel(z, values[:, 0], even, 0), groups % 2 == 0
    counts = used.sum(0).clamp(1)
    for space in spaces:
        y = space(values) * used
        residuals = torch.empty_like(y)
        for others in (half, ~half):
            kept = np.flatnonzero(~others)[:MAX_ROUGH_RUNS]
            emulator = fit_emulator(kernel, z[kept], y[kept].flatten(1), even[kept]).emulator
            residuals[others] = y[others] - emulator(z[others])[0].view(-1, *used.shape)
        variances = residuals.square().mean(0) + 1e-12
        relative = (residuals.square() / variances).sum(1) / counts + 1e-3
        per_step = (space.log_slope(values).mean(0) - variances.log() / 2) * used
        scores.append(per_step.sum(0) / counts - relative.log().mean(0) / 2)
        squares.append(relative)
    is_linear = scores[1] < scores[0] + MIN_LOG_ADVANTAGE
    errors = torch.where(is_linear, squares[0], squares[1]).mean(1)
    # A few values tell little of a run's own error.
    prior_count = 4 / float(used.sum()) + 0.2
    weights = 1 / (errors / errors.median() + prior_count)
    return spaces[0].where(is_linear, spaces[1]), weights / weights.mean()


def fit_errors(
    residuals: Tensor, features: Tensor, groups: np.ndarray
) -> tuple[Tensor, Scale, Tensor]:
    """A covariance, the scale that multiplies it, and each run's held-out scale.

    As in Tyler's estimator, each run is divided by its size under the last covariance. Its
    plain size may be all that of one direction, such as an offset.
    """
    sizes = residuals.square().mean(1)
    for _ in range(2):
        relative = sizes / (sizes.median() + 1e-30) + 4 / residuals.shape[1]
        covariance = estimate_covariance(residuals / relative.sqrt()[:, None])
        factor = linalg.cholesky(covariance)
        sizes = torch.linalg.solve_triangular(factor, residuals.T, upper=False).square().mean(0)
    return covariance, *fit_scale(features, groups, sizes + 1e-3)


def fit_curve(runs: Runs) -> CrossFit | Unsuited:
    if runs.noise is not None and runs.noise.is_tabulated:
        stride = block_size(runs.noise.grid, runs.noise.num_channels)
        # Means over blocks keep more of a long series than a part of its steps does.
        if stride == 1 or not runs.noise.is_known:
            return _fit_measured(runs, runs.noise.coarse(NUM_COSTLY_SIZES, stride))
    if (held := fit_mean_curves(runs)) is None:
        return NO_CURVE
    first = held.curves[0]
    residuals = first.space(first.reader(runs.series)) - held.mean
    # Without any noise, a posterior would shrink past what float32 theta can hold.
    lacking = (FINEST_ERROR - residuals.abs().flatten(0, 1).median(0).values).clamp(0)
    residuals += lacking * torch.from_numpy(
        np.random.default_rng(0).normal(size=residuals.shape)
    )
    models: list[Likelihood] = []
    for curve, rows in zip(held.curves, held.rows, strict=True):
        axes = curve.emulator.axes.unflatten(1, curve.reader.used.shape)
        errors = tuple(
            _channel_errors(
                residuals[rows][:, steps, c],
                axes[:, steps, c] * curve.emulator.errors.sqrt()[:, None],
                held,
                rows,
            )
            for c, steps in curve.reader.channels
        )
        # A lone run that is held out lies where its fit has none, so those fits have no cap.
        reach = REACH if rows.all() and not runs.is_planning else np.inf
        models.append(CurveLikelihood(curve, errors, reach))
    return CrossFit(models[0], models[1:])


def _fit_measured(runs: Runs, noise: Noise) -> CrossFit | Unsuited:
    if (held := fit_mean_curves(runs, noise)) is None:
        return NO_CURVE
    first, models = held.curves[0], list[Likelihood]()
    outputs = first.reader(runs.clean).flatten(1)
    means = first.space.inverse(held.mean).flatten(1)
    errors = (first.space(first.reader(runs.clean)) - held.mean).flatten(1).square()
    sizes = (errors / (errors.mean(0) + 1e-30)).mean(1) + 1e-3
    space = Space(*(part.tile(len(noise.grid)) for part in vars(first.space).values()))
    for curve, rows in zip(held.curves, held.rows, strict=True):
        scale, heights = fit_scale(held.features[rows], first.groups, sizes[rows])
        blurred = noise.blurred(outputs[rows], means[rows], heights)
        models.append(
            MeasuredCurve(
                curve.emulator,
                space,
                blurred,
                LearntHeight(first.basis, scale),
                shares_sizes=True,
            )
        )
    return CrossFit(models[0], models[1:])


def _channel_errors(
    residuals: Tensor, emulation: Tensor, held: HeldOutCurves, rows: np.ndarray
) -> CurveErrors:
    covariance, scale, variances = fit_errors(
        residuals, held.features[rows], held.curves[0].groups
    )
    axes, excess = diagonalise(covariance, emulation.T @ emulation)
    squares, sizes = (residuals @ axes).square(), torch.full_like(variances, len(axes))
    candidates = []
    for share in EMULATION_SHARES:
        total = variances[:, None] + share * held.uncertainty[rows, None] * excess
        score, factor, degrees = fit_shape((squares / total).sum(1), sizes)
        candidates.append((score - float(total.log().sum()) / 2, share, factor, degrees))
    _, share, factor, degrees = max(candidates)
    return CurveErrors(axes, share * factor * excess, scale.adjusted(factor, degrees))


KIND = Kind("curve", "a mean curve in noise", fit_curve)
