r"""Compiled sweeps over pairs of series, `LANES` pairs at a time.

The signature kernel solves the Goursat problem d²K/(ds dt) = z K, with K = 1 on both
edges. With z the coefficient of a cell, the second-order scheme is

    K[i+1,j+1] = (K[i+1,j] + K[i,j+1]) (1 + z/2 + z²/12) - K[i,j] (1 - z²/12).

The static kernel is computed row by row inside the sweep, so only a few rows are held.
"""

from typing import Any

import numpy as np
from numba.extending import register_jitable

from sbi_signature.kernels.lanes import LANES, exp_minus, load, splat, store
from sbi_signature.runtime.compiling import compiled


@register_jitable
def _aligned_rows(count: int) -> np.ndarray:
    """Scratch rows on a 64-byte boundary, so that no load straddles a cache line."""
    buffer = np.zeros(count * LANES + 8)
    start = np.intp((64 - buffer.ctypes.data % 64) % 64 // 8)
    return buffer[start : start + count * LANES]


@register_jitable
def _pack(series: np.ndarray, first: int, packed: np.ndarray) -> None:
    """Lay out `LANES` series as (step, channel, lane), repeating the last to fill."""
    flat = series.reshape(len(series), -1)
    for lane in range(LANES):
        row = flat[min(first + lane, len(series) - 1)]
        for index in range(len(row)):
            packed[index * LANES + lane] = row[index]


@register_jitable(forceinline=True)
def _static(
    x: np.ndarray, i: int, y: np.ndarray, j: int, channels: int, rbf: bool, paired: bool
) -> Any:
    """The static kernel between point i of x and point j of each lane's series."""
    total = splat(0.0)
    for channel in range(channels):
        index = i * channels + channel
        left = load(x, index) if paired else splat(x[index])
        right = load(y, j * channels + channel)
        total = total + ((left - right) * (left - right) if rbf else left * right)
    return exp_minus(total) if rbf else total


@register_jitable(forceinline=True)
def _advance(solution: np.ndarray, coefficients: np.ndarray, cells: int, refine: int) -> None:
    """Move the solution down one row of cells, each split `refine` ways per side."""
    if refine == 2:  # The paper's order: both sub-rows in one pass.
        corner = upper = lower = splat(1.0)
        for cell in range(cells):
            z = load(coefficients, cell)
            shrink = 1.0 - z * z * (1 / 12)
            grow = z * 0.5 + (2.0 - shrink)
            for column in range(2 * cell, 2 * cell + 2):
                above = load(solution, column)
                middle = upper * grow + (above * grow - corner * shrink)
                lower = lower * grow + (middle * grow - upper * shrink)
                store(solution, column, lower)
                corner, upper = above, middle
        return
    for _ in range(refine):
        corner = left = splat(1.0)
        for cell in range(cells):
            z = load(coefficients, cell)
            shrink = 1.0 - z * z * (1 / 12)
            grow = z * 0.5 + (2.0 - shrink)
            for column in range(cell * refine, (cell + 1) * refine):
                above = load(solution, column)
                left = left * grow + (above * grow - corner * shrink)
                store(solution, column, left)
                corner = above


@compiled
def solve(
    X: np.ndarray,
    Y: np.ndarray,
    x_weights: np.ndarray,
    y_weights: np.ndarray,
    rbf: bool,
    integrated: bool,
    refine: int,
    paired: bool,
    lower: bool,
) -> np.ndarray:
    """Signature kernels between `(n, S, d)` and `(m, T, d)`.

    Args:
        X: Left series, in units of the bandwidth's root if `rbf`.
        Y: Right series.
        x_weights: `(n, S)`. The time that each point stands for if `integrated`; else
            its first column scales the coefficient.
        y_weights: `(m, T)`, read only if `integrated`.
        rbf: The static kernel is exp(-d²), not the inner product.
        integrated: Use the integral of the lifted path, not the path.
        refine: 2 ** dyadic_order.
        paired: Solve only X[i] against Y[i], and return `(1, m)`.
        lower: X is Y, so entries above the diagonal may be left at 0.
    """
    x_steps, (count, y_steps, channels) = X.shape[1], Y.shape
    cells = y_steps if integrated else y_steps - 1
    out = np.zeros((1 if paired else len(X), count))
    y, y_weight = _aligned_rows(y_steps * channels), _aligned_rows(y_steps)
    x_packed = _aligned_rows(x_steps * channels * paired)
    x_weight = _aligned_rows(x_steps * paired)
    previous, coefficients = _aligned_rows(y_steps), _aligned_rows(y_steps)
    solution = _aligned_rows(cells * refine)
    for first in range(0, count, LANES):
        _pack(Y, first, y)
        _pack(y_weights, first, y_weight)
        if paired:
            _pack(X, first, x_packed)
            _pack(x_weights, first, x_weight)
        for row in range(first if lower else 0, len(out)):
            x = x_packed if paired else X[row].ravel()
            solution[:] = 1.0
            for i in range(x_steps):
                at = i if integrated else 0
                weight = load(x_weight, at) if paired else splat(x_weights[row, at])
                weight = weight * (1 / refine**2)
                if integrated:
                    for j in range(cells):
                        value = _static(x, i, y, j, channels, rbf, paired)
                        store(coefficients, j, value * weight * load(y_weight, j))
                else:
                    before = _static(x, i, y, 0, channels, rbf, paired)
                    for j in range(cells):
                        value = _static(x, i, y, j + 1, channels, rbf, paired)
                        rise = value - before
                        store(coefficients, j, (rise - load(previous, j)) * weight)
                        store(previous, j, rise)
                        before = value
                if integrated or i > 0:
                    _advance(solution, coefficients, cells, refine)
            width = min(LANES, count - first)
            out[row, first : first + width] = solution[-LANES:][:width]
    return out


@compiled
def mean_rbf(
    X: np.ndarray,
    Y: np.ndarray,
    x_weights: np.ndarray,
    y_weights: np.ndarray,
    paired: bool,
    lower: bool,
) -> np.ndarray:
    """The weighted sum of exp(-d²) over all pairs of points. Arguments as in `solve`."""
    x_steps, (count, y_steps, channels) = X.shape[1], Y.shape
    out = np.zeros((1 if paired else len(X), count))
    y, y_weight = _aligned_rows(y_steps * channels), _aligned_rows(y_steps)
    x_packed = _aligned_rows(x_steps * channels * paired)
    x_weight, result = _aligned_rows(x_steps * paired), _aligned_rows(1)
    for first in range(0, count, LANES):
        _pack(Y, first, y)
        _pack(y_weights, first, y_weight)
        if paired:
            _pack(X, first, x_packed)
            _pack(x_weights, first, x_weight)
        for row in range(first if lower else 0, len(out)):
            x = x_packed if paired else X[row].ravel()
            total = splat(0.0)
            for i in range(x_steps):
                inner = splat(0.0)
                for j in range(y_steps):
                    value = _static(x, i, y, j, channels, True, paired)
                    inner = inner + value * load(y_weight, j)
                weight = load(x_weight, i) if paired else splat(x_weights[row, i])
                total = total + inner * weight
            store(result, 0, total)
            width = min(LANES, count - first)
            out[row, first : first + width] = result[:width]
    return out
