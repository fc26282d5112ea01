"""Gaussian-process regression on a weighted sum of kernels.

    y ~ N(mean, C),    C = Σ_k w_k K_k + X diag(v) X' + 1 + σ² diag(relative noise)

K_k are the kernel "tables" between runs, and X the "columns" of single features. The
variances w, v and σ² climb the marginal likelihood by MacKay's fixed point,

    w_k ← w_k (α' K_k α) / tr(C⁻¹ K_k),    α = C⁻¹ (y - mean).
"""

from dataclasses import dataclass
from functools import lru_cache, partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from sbi_signature.models.ratio.bank import Inputs
from sbi_signature.runtime import linalg
from sbi_signature.runtime.saving import saved
from sbi_signature.runtime.threads import stop_if_abandoned

# Added to both sides of the update, so that a kernel with little evidence moves slowly.
DAMPING, COLUMN_DAMPING = 0.12, 0.04
COLUMN_DECAY = 0.4  # A column with no evidence shrinks by this at each step: most are useless.
COLUMN_SHARE = 0.3  # Of the target's variance, at the start.
FLOOR = 2e-6  # Noise that outweighs the float32 error of the tables.
SINGLE_PRECISION_NOISE = 5e-5  # Of the total variance: ten times float32's worst error here.
ERROR_DEGREES = 4  # Of the Student-t that keeps outliers from setting a spread.
FINEST_SPREAD = 2e-3  # Of z. Without noise, a posterior would shrink past what float32 holds.
NUM_STEPS = 6  # More gain nothing on fresh series: stopping early regularises.
NUM_SPREAD_STEPS = 3  # Squared errors are noisier, and would be overfitted sooner.
MAX_ROWS, MAX_SPREAD_ROWS = 400, 300  # In one search, whose cost is their cube.


@saved("Regression")
@dataclass(frozen=True)
class Regression:
    """Σ_k weights[k] tables[k] @ dual + columns @ slopes + intercept."""

    weights: np.ndarray
    dual: np.ndarray
    slopes: np.ndarray
    intercept: float

    def __call__(self, inputs: Inputs) -> np.ndarray:
        curved = _combine(inputs.tables, self.weights).numpy() @ self.dual
        return curved + inputs.columns @ self.slopes + self.intercept


@dataclass(frozen=True)
class Variances:
    """The prior variance of each table and of each column, and the noise's."""

    tables: np.ndarray
    columns: np.ndarray
    noise: float

    @classmethod
    def even(cls, inputs: Inputs, noise: float) -> "Variances":
        tables, columns = np.ones(len(inputs.tables)), np.ones(inputs.columns.shape[1])
        return cls(tables / len(tables), COLUMN_SHARE * columns / max(len(columns), 1), noise)

    def extended(self, inputs: Inputs, noise: float) -> "Variances":
        """A start for inputs with more tables and columns, reviving those shut off."""
        new_tables = np.full(len(inputs.tables) - len(self.tables), 0.04)
        new_columns = np.ones(inputs.columns.shape[1] - len(self.columns))
        return Variances(
            np.r_[self.tables + 0.003, new_tables],
            np.r_[self.columns + 1e-4, 0.2 * new_columns / max(len(new_columns), 1)],
            noise,
        )

    def noise_of(self, relative: np.ndarray) -> np.ndarray:
        return self.noise * relative + FLOOR * (self.tables.sum() + 0.1)


class Fitted(NamedTuple):
    """A regression, its held-out predictions `(N,)`, and each fold's variances."""

    regression: Regression
    held_out: np.ndarray
    variances: list[Variances]


def regress(
    inputs: Inputs,
    target: np.ndarray,
    start: Variances | list[Variances],
    relative_noise: np.ndarray | None = None,
    num_steps: int = NUM_STEPS,
    cross_fit: bool = True,
    max_rows: int = MAX_ROWS,
) -> Fitted:
    """Fit, and predict each training target without using it.

    Args:
        inputs: Of the N training series, of which the first are the landmarks.
        target: `(N,)`.
        start: Where the search for the variances starts. Variances that were fitted
            come one per fold, or they would leak each fold's targets into its search.
        relative_noise: `(N,)`, each target's noise variance up to one factor.
        num_steps: Steps of the search. Stopping early regularises it.
        cross_fit: Predict each target with variances chosen without it. Otherwise
            the held-out errors look smaller than fresh ones.
        max_rows: The most rows that one search uses.
    """
    count, num_landmarks = inputs.tables[0].shape
    noise = np.ones(count) if relative_noise is None else relative_noise
    mean = np.average(target, weights=1 / noise)
    y = target - mean
    num_folds = 6 if count <= 150 else 4 if count <= 400 else 3 if count <= 750 else 2
    num_folds = min(num_folds, inputs.labels[:num_landmarks].max() + 1)
    fold = inputs.labels[:num_landmarks] % num_folds
    subsets = [np.flatnonzero(fold != index) for index in range(num_folds)]
    subsets = subsets if cross_fit else [np.arange(num_landmarks)]
    starts = start if isinstance(start, list) else [start] * len(subsets)
    choices = [
        _climb(inputs, rows[:max_rows], y, noise, first, num_steps)
        for rows, first in zip(subsets, starts, strict=True)
    ]
    chosen = Variances(
        np.mean([choice.tables for choice in choices], 0),
        np.mean([choice.columns for choice in choices], 0),
        float(np.mean([choice.noise for choice in choices])),
    )
    solve = _solve_exactly if count == num_landmarks else _solve_on_landmarks
    dual, slopes, intercept, errors = solve(inputs, y, noise, chosen)
    if cross_fit and count == num_landmarks:
        for index, choice in enumerate(choices):
            errors[fold == index] = _errors_of_fold(inputs, y, noise, choice, fold == index)
    fitted = Regression(chosen.tables, dual, slopes, float(intercept + mean))
    return Fitted(fitted, target - errors, choices)


def fit_log_variance(inputs: Inputs, errors: np.ndarray) -> Fitted:
    """Regress log error², then take one Fisher-scoring step of a Student-t likelihood."""
    squares, start = errors**2, Variances.even(inputs, 3.0)
    squares += max(FINEST_SPREAD**2 - np.median(squares), 0)
    rough = np.log(squares + 0.02 * np.median(squares) + 1e-8) + 0.7
    quickly = partial(
        regress, num_steps=NUM_SPREAD_STEPS, cross_fit=False, max_rows=MAX_SPREAD_ROWS
    )
    log_variance = quickly(inputs, rough, start).held_out
    score = (ERROR_DEGREES + 1) * squares / (ERROR_DEGREES * np.exp(log_variance) + squares) - 1
    target = log_variance + score * (ERROR_DEGREES + 3) / ERROR_DEGREES
    return quickly(inputs, target, start)


def _combine(tables: list[np.ndarray], weights: np.ndarray) -> Tensor:
    total = torch.zeros(tables[0].shape, dtype=torch.float32)
    for table, weight in zip(tables, weights.tolist(), strict=True):
        total.add_(torch.from_numpy(table), alpha=weight)
    return total.double()


def _factor(
    covariance: Tensor, columns: Tensor, variances: Variances, noise: np.ndarray
) -> Tensor:
    """Add the columns, an intercept and the noise to the tables' part, and factorise."""
    stop_if_abandoned()
    covariance.addmm_(columns * columns.new_tensor(variances.columns), columns.T).add_(1)
    covariance.diagonal().add_(torch.from_numpy(variances.noise_of(noise)))
    return linalg.cholesky(covariance.T)


@lru_cache(maxsize=8)
def _triangle(size: int) -> tuple[np.ndarray, np.ndarray, Tensor]:
    """The rows and columns of the upper triangle, and each cell's place among them."""
    rows, columns = np.triu_indices(size)
    place = np.empty((size, size), np.int32)
    place[rows, columns] = place[columns, rows] = np.arange(len(rows))
    return rows.astype(np.int32), columns.astype(np.int32), torch.from_numpy(place.ravel())


def _step(variance: Any, fit: Any, cost: Any, damping: float, decay: float = 1.0) -> Any:
    wanted, spent = (np.maximum(variance * np.asarray(v), 0) for v in (fit, cost))
    return variance * (wanted + decay * damping) / (spent + damping)


def _climb(
    inputs: Inputs,
    rows: np.ndarray,
    y: np.ndarray,
    noise: np.ndarray,
    variances: Variances,
    num_steps: int,
) -> Variances:
    # Reading the tables is half of the cost, so only one triangle of each is kept.
    size, stride = len(rows), inputs.tables[0].shape[1]
    left, right, place = _triangle(size)
    cells, own_cells = rows[left] * stride + rows[right], torch.from_numpy(left * size + right)
    tables = torch.empty(len(inputs.tables), len(cells), dtype=torch.float32)
    for table, out in zip(inputs.tables, tables.numpy(), strict=True):
        table.take(cells, out=out, mode="clip")
    counts = torch.from_numpy(np.where(left == right, 1, 2).astype(np.float32))
    all_columns, target = torch.from_numpy(inputs.columns[rows]), torch.from_numpy(y[rows])
    noise = noise[rows]
    for _ in range(num_steps):
        packed = torch.from_numpy(variances.tables).float() @ tables
        # float32 is twice as fast, and serves while the noise is far above its rounding.
        total = 1 + variances.tables.sum() + variances.columns.sum()
        is_noisy = variances.noise * noise.min() > SINGLE_PRECISION_NOISE * total
        columns = all_columns.to(torch.float32 if is_noisy else torch.float64)
        covariance = packed.to(columns.dtype).index_select(0, place).view(size, size)
        precision = torch.cholesky_inverse(_factor(covariance, columns, variances, noise)).T
        alpha = precision @ target.to(columns.dtype)
        probes = [
            p.reshape(-1).index_select(0, own_cells) for p in (alpha.outer(alpha), precision)
        ]
        table_fit, table_cost = (torch.stack(probes).float() * counts) @ tables.T
        column_fit = (alpha @ columns) ** 2
        column_cost = (precision @ columns * columns).sum(0)
        noise_fit = alpha.numpy() ** 2 @ noise
        noise_cost = precision.diagonal().numpy() @ noise
        variances = Variances(
            _step(variances.tables, table_fit.numpy(), table_cost.numpy(), DAMPING),
            _step(
                variances.columns,
                column_fit.numpy(),
                column_cost.numpy(),
                COLUMN_DAMPING,
                COLUMN_DECAY,
            ),
            float(_step(variances.noise, noise_fit, noise_cost, DAMPING)),
        )
    return variances


def _solve_exactly(
    inputs: Inputs, y: np.ndarray, noise: np.ndarray, variances: Variances
) -> tuple[np.ndarray, np.ndarray, float, np.ndarray]:
    """The dual weights, slopes, intercept and leave-one-out errors."""
    covariance, columns = _combine(inputs.tables, variances.tables), inputs.columns
    factor = _factor(covariance, torch.from_numpy(columns), variances, noise)
    alpha, errors = _leave_out(factor, _divide(factor, y), inputs.labels)
    return alpha, variances.columns * (alpha @ columns), alpha.sum(), errors


def _errors_of_fold(
    inputs: Inputs, y: np.ndarray, noise: np.ndarray, variances: Variances, inside: np.ndarray
) -> np.ndarray:
    """With the fold's rows last, only the factor's last block must be inverted."""
    order, first = np.argsort(inside, kind="stable"), int((~inside).sum())
    covariance = _combine(inputs.tables, variances.tables).numpy().take(order, 0).take(order, 1)
    columns = torch.from_numpy(inputs.columns[order])
    factor = _factor(torch.from_numpy(covariance), columns, variances, noise[order])
    return _leave_out(
        factor[first:, first:], _divide(factor, y[order])[first:], inputs.labels[inside]
    )[1]


def _divide(factor: Tensor, y: np.ndarray) -> Tensor:
    return torch.linalg.solve_triangular(factor, torch.from_numpy(y)[:, None], upper=False)[
        :, 0
    ]


def _leave_out(
    factor: Tensor, whitened: Tensor, labels: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The dual weights and the errors when each run is left out with its replicates."""
    inverse = _invert_lower(factor)
    alpha = (whitened @ inverse).numpy()
    errors = alpha / inverse.square().sum(0).numpy()
    for rows in _replicates(labels):
        precision = inverse[:, rows].T @ inverse[:, rows]
        errors[rows] = linalg.solve(precision.numpy(), alpha[rows])
    return alpha, errors


def _replicates(labels: np.ndarray) -> list[np.ndarray]:
    return [
        np.flatnonzero(labels == label) for label in np.flatnonzero(np.bincount(labels) > 1)
    ]


def _invert_lower(factor: Tensor) -> Tensor:
    """By halves, which skips most of the zeros that a plain solve would multiply."""
    size, half = len(factor), len(factor) // 2
    if size <= 100:
        identity = torch.eye(size, dtype=factor.dtype)
        return torch.linalg.solve_triangular(factor, identity, upper=False)
    inverse = factor.new_zeros(size, size)
    inverse[:half, :half] = top = _invert_lower(factor[:half, :half])
    inverse[half:, half:] = bottom = _invert_lower(factor[half:, half:])
    inverse[half:, :half] = (bottom @ factor[half:, :half] @ top).neg_()
    return inverse


def _solve_on_landmarks(
    inputs: Inputs, y: np.ndarray, noise: np.ndarray, variances: Variances
) -> tuple[np.ndarray, np.ndarray, float, np.ndarray]:
    """The same, by ridge regression on Nyström features: linear in N."""
    stop_if_abandoned()
    table = _combine(inputs.tables, variances.tables)
    size, roots = table.shape[1], np.sqrt(variances.columns)
    jitter = FLOOR * variances.tables.sum() * torch.eye(size)
    basis = linalg.cholesky(table[:size] + jitter).T
    plain = torch.from_numpy(np.c_[inputs.columns * roots, np.ones(len(y))])
    sd = torch.from_numpy(np.sqrt(variances.noise_of(noise)))
    divide = partial(torch.linalg.solve_triangular, upper=True)
    features = torch.cat([divide(basis, table, left=False), plain], 1).div_(sd[:, None])
    factor = linalg.cholesky(features.T @ features + torch.eye(features.shape[1])).T
    whitened = divide(factor, features, left=False)
    along = (torch.from_numpy(y) / sd) @ whitened
    residuals = y - (sd * (whitened @ along)).numpy()
    errors = residuals / (1 - torch.linalg.vector_norm(whitened, dim=1).numpy() ** 2).clip(1e-6)
    for rows in _replicates(inputs.labels):
        rest, own = torch.eye(len(rows)) - whitened[rows] @ whitened[rows].T, sd[rows].numpy()
        errors[rows] = own * linalg.solve(rest.numpy(), residuals[rows] / own)
    solution = divide(factor, along[:, None])
    dual = divide(basis, solution[:size])[:, 0].numpy()
    rest = solution[size:, 0].numpy()
    return dual, rest[:-1] * roots, rest[-1], errors
