"""Check, pad and name series that are already arrays."""

import hashlib

import numpy as np

EVENTS = (
    "If these are lists of event times, pass each run's counts in the same bins, as "
    "np.histogram gives them."
)
FLATTEN = (
    "If each step is a grid or an image, as in (N, T, H, W), make its cells the channels with "
    "x.reshape(N, T, -1), and do the same to x_o."
)


def as_matrices(series: list[np.ndarray], name: str) -> list[np.ndarray]:
    """Check that all are `(T,)` or `(T, d)` with one d, and give each a channel axis."""
    if not series:
        raise ValueError(f"{name} holds no series. Expected shape (N, T) or (N, T, d).")
    for index, one in enumerate(series):
        if one.ndim not in (1, 2) or one.size == 0:
            raise ValueError(
                f"Series {index} of {name} has shape {one.shape}. Expected {name} of "
                "shape (N, T) or (N, T, d), or a list of N series of shape (T,) or (T, d). "
                + EVENTS * (one.shape == (0,))
                + FLATTEN * (one.ndim > 2)
            )
        series[index] = one[:, None] if one.ndim == 1 else one
        if series[index].shape[1] != series[0].shape[1]:
            raise ValueError(
                f"Series {index} of {name} has {series[index].shape[1]} channel(s) and "
                f"series 0 has {series[0].shape[1]}. Give all the same channels; if they "
                "are shaped (channels, steps), pass channels_first=True."
            )
    return series


def narrowed(values: np.ndarray) -> np.ndarray:
    """As float32, which sbi uses, unless that would lose anything."""
    with np.errstate(over="ignore"):
        single = values.astype(np.float32, copy=False)
    return single if np.array_equal(single, values, equal_nan=True) else values


def pad_series(series: list[np.ndarray], dtype: type = np.float64) -> np.ndarray:
    """Stack `(T, d)` arrays into `(N, longest, d)`, padding with NaN."""
    shape = len(series), max(map(len, series)), series[0].shape[1]
    padded: np.ndarray = np.full(shape, np.nan, dtype)
    with np.errstate(over="ignore"):
        for row, one in zip(padded, series, strict=True):
            row[: len(one)] = one
    return padded


def name_rows(mask: np.ndarray) -> str:
    """The first few rows where `mask` holds, for an error message."""
    rows = np.flatnonzero(mask)
    more = f" and {len(rows) - 8} more" if len(rows) > 8 else ""
    return ", ".join(map(str, rows[:8])) + more


def digest(*arrays: np.ndarray | None) -> str:
    """A short name for these values."""
    parts = (
        np.nan_to_num(array.astype(np.float64), nan=np.pi).tobytes()
        for array in arrays
        if array is not None
    )
    return hashlib.sha256(b"".join(parts)).hexdigest()[:16]
