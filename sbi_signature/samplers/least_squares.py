"""Many small least-squares problems at once, by Levenberg and Marquardt's method.

Each step is a predictor and a corrector, which share the Jacobian J at the present point:

    δ₁ = -(J'J + λ)⁻¹ J' r(v),        δ₂ = -(J'J + λ)⁻¹ J' [r(v + δ₁) - r(v) - J δ₁].

The corrector takes the step back to the floor of a curved valley, as geodesic acceleration does
(Transtrum and Sethna, 2012). λ falls after a step that lowers the sum, and rises otherwise.
"""

from collections.abc import Callable

import numpy as np

from sbi_signature.runtime import linalg

MAX_MOVE = 1.0  # Of any coordinate in one step.
TOLERANCE = 1e-2  # A problem is solved once a step would lower its sum by less.

Residuals = Callable[[np.ndarray, np.ndarray], np.ndarray]
WithSlopes = Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]


def minimise_squares(
    residuals: Residuals, with_slopes: WithSlopes, starts: np.ndarray, num_steps: int
) -> np.ndarray:
    """The solutions `(n, P)`.

    Both functions take points `(m, P)`, and the places `(m,)` of the problems that they belong
    to. They give residuals `(m, R)`, and the second also their derivatives `(m, P, R)`.
    """
    points, rows = starts.copy(), np.arange(len(starts))
    values, slopes = with_slopes(points, rows)
    damping, identity = np.full(len(starts), 0.1), np.eye(starts.shape[1])
    for _ in range(num_steps):
        here, jacobian = values[rows], slopes[rows]
        normal = jacobian @ jacobian.swapaxes(1, 2)
        solver = -linalg.solve(normal + damping[rows, None, None] * identity, jacobian)
        move = np.einsum("npr,nr->np", solver, here)
        move /= (abs(move).max(1, keepdims=True) / MAX_MOVE).clip(1)
        expected = here + np.einsum("npr,np->nr", jacobian, move)
        surprise = residuals(points[rows] + move, rows) - expected
        correction = np.einsum("npr,nr->np", solver, surprise)
        tried = points[rows] + move + np.nan_to_num(correction).clip(-MAX_MOVE, MAX_MOVE)
        new_values, new_slopes = with_slopes(tried, rows)

        is_better = _sum(new_values) < _sum(here)
        kept = rows[is_better]
        points[kept], values[kept] = tried[is_better], new_values[is_better]
        slopes[kept] = new_slopes[is_better]
        # Steps must shorten at once, however large J'J is.
        along = _sum(expected - here) / (_sum(move) + 1e-300)
        is_held_back = is_better & (damping[rows] > 1)
        damping[rows] = np.where(is_better, damping[rows] / 8, 3 * damping[rows] + along / 3)
        rows = rows[is_held_back | (_sum(here) - _sum(expected) > TOLERANCE)]
        if not len(rows):
            break
    return points


def _sum(values: np.ndarray) -> np.ndarray:
    return np.square(values).sum(1)
