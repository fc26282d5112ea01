"""Check what is passed to a kernel."""

from typing import Any

import numpy as np

from sbi_signature.data.format import stack_series


def finite_points(series: Any, name: str) -> tuple[np.ndarray, np.ndarray]:
    """Return float64 points `(n, T, d)`, and which steps `(n, T)` were observed.

    A step with NaN repeats the point before it, which leaves a signature unchanged.
    """
    points = stack_series(series, name)
    if np.isinf(points).any():
        raise ValueError(f"{name} holds Inf. Kernels need finite values, or NaN padding.")
    observed = ~np.isnan(points).any(2)
    if (observed.sum(1) < 2).any():
        raise ValueError(
            f"Series {np.argmin(observed.sum(1))} of {name} has fewer than 2 complete "
            "steps. Expected shape (series, steps) or (series, steps, channels)."
        )
    if not observed.all():
        steps = np.where(observed, np.arange(points.shape[1]), observed.argmax(1)[:, None])
        points = np.take_along_axis(points, np.maximum.accumulate(steps, 1)[..., None], 1)
    return np.ascontiguousarray(points), observed


def require_same_channels(X: np.ndarray, Y: np.ndarray) -> None:
    if X.shape[2] != Y.shape[2]:
        raise ValueError(
            f"X has {X.shape[2]} channel(s) and Y has {Y.shape[2]}. Both must be shaped "
            "(series, steps, channels), with the same channels."
        )


def require_positive(**values: float | None) -> None:
    for name, value in values.items():
        if value is not None and not 0 < value < np.inf:
            raise ValueError(f"{name} must be positive and finite, got {value}.")


def like(values: np.ndarray, original: Any) -> Any:
    """Answer a tensor with a float64 tensor, and anything else with an array."""
    if hasattr(original, "new_tensor"):
        return original.new_empty(0).double().new_tensor(values)
    return values
