"""Convert, check, pad and name series that are plain arrays."""

import hashlib
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from sbi_signature.data.names import listed

LARGEST = float(np.finfo(np.float32).max)  # `get_simulations` must be able to return it.
EVENTS = (
    "If these are lists of event times, pass each run's counts in the same bins, as "
    "np.histogram gives them."
)
TOO_LARGE = (
    "x_o holds Inf, or values beyond float32. Expected finite values: mark unknown ones with "
    "NaN."
)
FLATTEN = (
    "If each step is a grid or an image, as in (N, T, H, W), make its cells the channels with "
    "x.reshape(N, T, -1), and do the same to x_o."
)


def as_numpy(values: Any) -> np.ndarray:
    """With NaN where a masked array is masked."""
    if np.ma.isMaskedArray(values) and values.dtype.kind in "biuf":
        return np.ma.filled(values.astype(np.float64), np.nan)
    if hasattr(values, "detach"):
        values = values.detach().cpu()
        return (values if values.is_complex() else values.double()).numpy()
    if isinstance(values, list | tuple) and any(isinstance(item, str) for item in values):
        return np.array(values, object)  # Or NumPy would turn the numbers into text too.
    return np.asarray(values)


def as_numbers(values: Any, where: str) -> np.ndarray:
    """float64, with NaN for what is missing. Text that is no number is refused by its row."""
    array = as_numpy(values)
    if array.dtype.kind in "biuf":
        return array.astype(np.float64)
    if array.dtype.kind not in "OUST":
        raise TypeError(f"{where} holds values of type {array.dtype}")
    numbers, is_missing = np.full(array.shape, np.nan), pd.isna(array)
    for place, item in np.ndenumerate(array):
        if is_missing[place] or (isinstance(item, str) and not item.strip()):
            continue
        try:
            numbers[place] = float(item)
        except (TypeError, ValueError):
            raise TypeError(f"{where} holds {str(item)!r} in row {(*place, 0)[0]}") from None
    return numbers


def to_array(value: Any, name: str, dtype: type = np.float64) -> np.ndarray:
    """Copy a tensor, array, frame or nested list of numbers into a new array."""
    try:
        if value is None or isinstance(value, Mapping):
            raise TypeError("it is not an array")
        if isinstance(value, list | tuple) and any(hasattr(item, "shape") for item in value):
            value = [np.nan if item is None else to_array(item, name) for item in value]
        with np.errstate(over="ignore"):
            return as_numbers(value, "it").astype(dtype, "C", copy=False)
    except (TypeError, ValueError) as error:
        raise TypeError(
            f"Cannot read {name}, of type {type(value).__name__}: {error}. Expected a "
            "tensor, array, table or list of real numbers."
        ) from error


def as_matrix(series: np.ndarray, where: str) -> np.ndarray:
    """`(T, d)`, from that, `(T,)` or a single number."""
    if series.ndim > 2 or series.size == 0:
        fix = FLATTEN if series.ndim > 2 else EVENTS if series.shape == (0,) else ""
        raise ValueError(
            f"{where} has shape {series.shape}. Expected series of shape (T,) or (T, d), in "
            f"a list or in an array of shape (N, T) or (N, T, d). {fix}"
        )
    return series if series.ndim == 2 else series.reshape(-1, 1)


def narrowed(values: np.ndarray) -> np.ndarray:
    """As float32, which sbi uses, unless that would lose anything."""
    with np.errstate(over="ignore"):
        single = values.astype(np.float32, copy=False)
    return single if np.array_equal(single, values, equal_nan=True) else values


def pad_series(series: list[np.ndarray], name: str) -> np.ndarray:
    """Stack `(T, d)` arrays into `(N, longest, d)`, padding with NaN."""
    if not series:
        raise ValueError(f"{name} holds no series. Expected shape (N, T) or (N, T, d).")
    shape = len(series), max(map(len, series)), series[0].shape[1]
    padded = np.full(shape, np.nan, np.result_type(*{one.dtype for one in series}))
    for index, one in enumerate(series):
        if one.shape[1] != shape[2]:
            raise ValueError(
                f"Series {index} of {name} has {one.shape[1]} channel(s) and series 0 has "
                f"{shape[2]}. Give all the same channels; if they are shaped (channels, "
                "steps), pass channels_first=True."
            )
        padded[index, : len(one)] = one
    return padded


def refuse_bad_stamps(
    padded: np.ndarray, channel: int, is_observed: np.ndarray, name: str
) -> None:
    """`is_observed` `(N, T)` says which steps of these series have any value."""
    stamps = padded[..., channel]
    latest, earliest = np.fmax.accumulate(stamps, 1), np.fmin.reduce(stamps, 1)
    # Stamps that came as float32 may have lost their spacing before they got here.
    grain = np.spacing(np.abs(latest[:, -1]).astype(np.float32))
    is_coarse = grain > (latest[:, -1] - earliest) / stamps.shape[1] / 2
    is_coarse &= (np.diff(stamps) == 0).any(1) & (narrowed(stamps).dtype == np.float32)
    faults = {
        "are missing beside values": (np.isnan(stamps) & is_observed).any(1),
        "run backwards": (stamps < latest).any(1),
        "never advance": latest[:, -1] == earliest,
        "lost their spacing in float32 (pass float64, or subtract a start time)": is_coarse,
    }
    for fault, rows in faults.items():
        if rows.any():
            raise ValueError(
                f"The time stamps (channel {channel}) of {name} {fault} in series "
                f"{name_rows(rows)}. Give every step a stamp and sort by it, or correct "
                "time_channel."
            )


def name_rows(mask: np.ndarray) -> str:
    """The first few rows where `mask` holds, for an error message."""
    return listed(np.flatnonzero(mask).tolist())


def digest(*arrays: np.ndarray | None) -> str:
    """A short name for these values. Folders hold such names, so it must never change."""
    parts = (
        np.nan_to_num(array.astype(np.float64), nan=np.pi).tobytes()
        for array in arrays
        if array is not None
    )
    return hashlib.sha256(b"".join(parts)).hexdigest()[:16]


@np.errstate(over="ignore")
def rounded_digest(*arrays: np.ndarray) -> str:
    """The same in whichever precision the values came."""
    return digest(*(array.astype(np.float32) + 0 for array in arrays))  # -0 + 0 is 0.
