"""Features of a series that low signature levels reach only slowly. All are `(N, F)`."""

import numpy as np
from scipy.fft import dct

from sbi_signature.data.grid import GridSeries, pool, weighted_pool
from sbi_signature.runtime import linalg

MAX_ALIGNED_VALUES = 1024  # Bounds the size of a landmark.
NUM_BANDS, NUM_CEPSTRAL = 32, 8  # Finer detail of one series' spectrum is mostly noise.
NUM_STRETCHES, STRETCH_LAGS = 12, (1, 10, 100)
VARIANCE_FLOOR = 1e-5  # Of scaled values: keeps the logs of flat series finite.


def _flat(*parts: np.ndarray) -> np.ndarray:
    return np.hstack([part.reshape(len(part), -1) for part in parts])


def aligned_values(series: GridSeries) -> np.ndarray:
    """The values themselves, for simulators that follow a clock or a stimulus."""
    segments = np.clip(MAX_ALIGNED_VALUES // series.values.shape[2], 4, 128)
    return _flat(pool(series.values, int(segments)))


def autoregression(series: GridSeries, lag: int, stride: int = 1) -> np.ndarray:
    """A linear fit of each step on the `lag` before it, with its residual spread."""
    channels = series.values.shape[2]
    points, weights = series.delays(lag, stride)
    shares = (weights / (weights.sum(1, keepdims=True) + 1e-12))[..., None]
    mean = shares.swapaxes(1, 2) @ points
    centred = points - mean
    covariance = (centred * shares).swapaxes(1, 2) @ centred
    covariance += VARIANCE_FLOOR * np.eye(points.shape[2])
    now, past = slice(channels), slice(channels, None)
    slopes = linalg.solve(covariance[:, past, past], covariance[:, past, now])
    residual = covariance[:, now, now] - covariance[:, now, past] @ slopes
    sd = np.sqrt(residual.diagonal(0, 1, 2))
    correlation = residual / sd[:, None] / sd[..., None]
    return _flat(
        slopes,
        mean[..., now] - mean[..., past] @ slopes,
        np.log(sd),
        correlation[:, *np.triu_indices(channels, 1)],
        mean[..., now],
        np.log(covariance.diagonal(0, 1, 2)[:, now]),
    )


def innovations(series: GridSeries) -> np.ndarray:
    """The sd of each channel's errors, under a linear fit to its own last few steps."""
    found = []
    for c in range(series.values.shape[2]):
        alone = GridSeries(series.values[..., [c]], series.weights[..., [c]])
        lag = min(series.values.shape[1] // 6, 4)
        found.append(np.exp(autoregression(alone, lag)[:, lag + 1]))
    return np.stack(found, 1)


def channel_moments(series: GridSeries) -> np.ndarray:
    """Each channel's mean, log variance and lag-1 autocorrelation."""
    mean = weighted_pool(series.values, series.weights, 1)
    centred = series.values - mean
    variance = weighted_pool(centred**2, series.weights, 1) + VARIANCE_FLOOR
    weights = np.minimum(series.weights[:, 1:], series.weights[:, :-1])
    lagged = weighted_pool(centred[:, 1:] * centred[:, :-1], weights, 1)
    return _flat(mean, np.log(variance), lagged / variance)


def variation(series: GridSeries, num_segments: int) -> np.ndarray:
    """Log 1- and 2-variation at lags 1, 2, 4, ...: roughness, which signatures blur."""
    parts, lag = [], 1
    while lag <= max(series.values.shape[1] // 4, 1):
        change = np.abs(series.values[:, lag:] - series.values[:, :-lag])
        weights = np.minimum(series.weights[:, lag:], series.weights[:, :-lag])
        parts.append(np.log(weighted_pool(change, weights, num_segments) + 1e-3))
        parts.append(np.log(weighted_pool(change**2, weights, num_segments) + 1e-6))
        lag *= 2
    return _flat(*parts)


def stretches(series: GridSeries) -> np.ndarray:
    """Robust sizes in each stretch, so that a loud one cannot drown a quiet one.

    They are the least, median and greatest value, and the log median bend at several lags.
    """
    parts, length = [], series.values.shape[1] // NUM_STRETCHES
    shape = len(series.values), NUM_STRETCHES, length, -1
    values = series.values[:, : NUM_STRETCHES * length].reshape(shape)
    for lag in (lag for lag in STRETCH_LAGS if 8 * lag <= length):
        bends = values[:, :, 2 * lag :] - 2 * values[:, :, lag:-lag] + values[:, :, : -2 * lag]
        parts.append(np.log(np.median(np.abs(bends[:, :, :: length // 500 + 1]), 2) + 1e-7))
    return _flat(values.min(2), np.median(values, 2), values.max(2), *parts)


def _band_power(series: GridSeries) -> np.ndarray:
    steps, within = series.values.shape[1], (series.weights > 0).astype(np.float64)
    centred = (series.values - weighted_pool(series.values, within, 1)) * within
    power = np.abs(np.fft.rfft(centred, 2 * steps, axis=1)) ** 2
    power /= within.sum(1, keepdims=True) + 1e-12
    # In long series the bands widen with frequency, to keep the slow ones apart.
    return pool(power, NUM_BANDS, max(np.log(steps / 4) / np.log(NUM_BANDS), 1.0))


def cepstrum(series: GridSeries) -> np.ndarray:
    """The smooth part of the log spectrum, in which linear filters add."""
    log_power = np.log(_band_power(series) + VARIANCE_FLOOR)
    return _flat(dct(log_power, axis=1, norm="ortho")[:, :NUM_CEPSTRAL])


def cumulative_spectrum(series: GridSeries) -> np.ndarray:
    """Moves smoothly with the frequency of a peak, which the spectrum does not."""
    cumulative = _band_power(series).cumsum(1)
    return _flat(cumulative / (cumulative[:, -1:] + 1e-9))


def timing(series: GridSeries) -> np.ndarray:
    """When a series was observed, which can itself depend on theta."""
    return _flat(pool(series.weights, 4), (series.weights > 0).mean(1))
