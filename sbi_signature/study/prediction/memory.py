"""Whether what a run has done so far tells anything of what it does next, at a given theta."""

import numpy as np

NUM_LAGS = 3
# A smaller correlation, or one of fewer standard errors, is none.
MIN_CORRELATION, MIN_ERRORS = 0.15, 4.0


def has_memory(errors: np.ndarray) -> bool:
    """From the runs' errors `(N, T, d)` around their mean curves, at neighbouring steps.

    Their values count, within and across channels, and so do their sizes.
    """
    if errors.shape[1] < 2:
        return False
    errors = errors - np.median(errors, 0)
    # Neither a wild run nor a wild step may decide.
    for axis in (0, 1):
        errors = errors / (np.abs(errors).mean(axis, keepdims=True) + 1e-300)
    sizes = np.abs(errors) - np.abs(errors).mean(1, keepdims=True)
    lags = range(1, min(NUM_LAGS + 1, errors.shape[1]))
    by_value = np.concatenate([_correlations(errors, lag) for lag in lags], 1)
    by_size = sum(_correlations(sizes - sizes.mean(0), lag) for lag in lags)
    # Centring a run makes its sizes a little anticorrelated, so only a positive sum counts.
    return _is_clear(by_value) or _is_clear(-by_value) or _is_clear(np.asarray(by_size))


def _correlations(values: np.ndarray, lag: int) -> np.ndarray:
    """`(N, d²)` in each run, of each channel with each one this many steps later."""
    unit = values / (np.linalg.norm(values, axis=1, keepdims=True) + 1e-300)
    return (unit[:, :-lag].mT @ unit[:, lag:]).reshape(len(values), -1)


def _is_clear(correlations: np.ndarray) -> bool:
    error = correlations.std(0) / len(correlations) ** 0.5
    return bool((correlations.mean(0) > np.maximum(MIN_CORRELATION, MIN_ERRORS * error)).any())
