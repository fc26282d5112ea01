"""How the user's arrays are laid out, and the checks that any series must pass."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np

from sbi_signature.runtime.limits import check_size
from sbi_signature.series.batch import SeriesBatch
from sbi_signature.series.reading import name_rows, pad_series, split_series, to_array


@dataclass(frozen=True)
class SeriesFormat:
    """The options that say how to read a series."""

    time_channel: int | None = None
    allow_missing: bool = False
    channels_first: bool = False

    def __post_init__(self) -> None:
        is_index = isinstance(self.time_channel, int | np.integer | None)
        if not is_index or isinstance(self.time_channel, bool):
            raise TypeError(
                "time_channel must be the index of the channel that holds the time "
                f"stamps, or None; got {self.time_channel!r}."
            )

    def read_simulations(self, x: Any, exclude_invalid: bool) -> tuple[np.ndarray, np.ndarray]:
        """Return float32 series `(N, T, d)` padded with NaN, and which runs failed."""
        series = split_series(x, "x", self.channels_first)
        check_size((len(series), max(map(len, series)), series[0].shape[1]))
        padded = pad_series(series)
        _, num_steps, num_channels = padded.shape
        if num_steps < 2:
            raise ValueError(
                f"x holds series of one step (shape {padded.shape}). Expected (N, T) or "
                "(N, T, d) with T >= 2; for (N, d, T), pass channels_first=True."
            )
        if num_channels > max(num_steps, 10) and not self.channels_first:
            warnings.warn(
                f"x is read as {num_steps} steps (axis 1) of {num_channels} channels "
                "(axis 2). If axis 1 holds the channels, pass channels_first=True.",
                stacklevel=4,
            )
        has_nan = np.array([np.isnan(one).any() for one in series])
        has_inf = np.isinf(padded).any((1, 2))
        too_short = self._observed_steps(padded).sum(1) < 2
        failed = has_inf | too_short | (has_nan & (not self.allow_missing))
        if failed.any() and not exclude_invalid:
            raise ValueError(self._describe_invalid(has_nan, has_inf, too_short))
        padded[failed] = np.nan
        self._check_stamps(padded, "x")
        self._check_stamp_precision(series, padded)
        return padded, failed

    def read_observations(self, x_o: Any, num_channels: int, min_steps: int = 2) -> np.ndarray:
        """Return float32 series `(n, T, d)`, adding the axes that `x_o` leaves out.

        For one channel, a matrix holds independent trials, unless only its columns
        are as long as the `min_steps` of the simulations.
        """
        if isinstance(x_o, list | tuple) and len({np.shape(one) for one in x_o}) > 1:
            given = shape = None
        else:
            given = to_array(x_o, "x_o")
            shape = given.shape
            channel_axis = 0 if self.channels_first else 1
            is_single = given.ndim == 2 and (
                num_channels > 1 or shape[channel_axis] == 1 or shape[1] < min_steps <= shape[0]
            )
            given = given[None] if given.ndim < 2 or is_single else given
        series = split_series(x_o if given is None else given, "x_o", self.channels_first)
        padded = pad_series(series)
        if padded.shape[2] != num_channels:
            axes = f"{num_channels}, T" if self.channels_first else f"T, {num_channels}"
            raise ValueError(
                f"x_o of shape {shape} has {padded.shape[2]} channel(s), but the "
                f"simulations have {num_channels}. Pass ({axes}), or (n, {axes}) for n "
                "independent trials."
            )
        if np.isinf(padded).any():
            raise ValueError(
                "x_o holds Inf, or values beyond float32. Expected finite values: mark "
                "unknown ones with NaN, and train with observed_like=x_o."
            )
        if (self._observed_steps(padded).sum(1) < 2).any():
            raise ValueError(
                f"x_o of shape {shape} holds a series with fewer than 2 observed steps. "
                "Pass the whole series, shaped like one simulation."
            )
        self._check_stamps(padded, "x_o")
        return padded

    def to_batch(self, padded: np.ndarray) -> SeriesBatch:
        """Separate time from values. Without stamps, one step is one unit of time."""
        observed = self._observed_steps(padded)
        if self.time_channel is None:
            values = padded
            reached = np.logical_or.accumulate(observed[:, ::-1], 1)[:, ::-1]
            times = np.where(reached, np.arange(padded.shape[1]), np.nan)
        else:
            # With stamps, a row that holds no value can simply be left out.
            order = np.argsort(~observed, 1, kind="stable")[..., None]
            packed = np.take_along_axis(np.where(observed[..., None], padded, np.nan), order, 1)
            values = np.delete(packed, self.time_channel, 2)
            times = packed[..., self.time_channel].astype(np.float64)
        longest = np.isfinite(times).sum(1).max()
        return SeriesBatch(values[:, :longest], times[:, :longest])

    def _observed_steps(self, padded: np.ndarray) -> np.ndarray:
        seen = ~np.isnan(padded)
        if self.time_channel is not None:
            count = padded.shape[2]
            if count < 2 or not -count <= self.time_channel < count:
                raise ValueError(
                    f"time_channel={self.time_channel}, but the series have {count} "
                    "channel(s). Expected the stamps beside at least one channel of values."
                )
            seen[..., self.time_channel] = False
        return seen.any(2)

    def _check_stamps(self, padded: np.ndarray, name: str) -> None:
        if self.time_channel is None:
            return
        stamps, observed = padded[..., self.time_channel], self._observed_steps(padded)
        latest = np.fmax.accumulate(stamps, 1)
        faults = {
            "are missing beside values": (np.isnan(stamps) & observed).any(1),
            "run backwards": (stamps < latest).any(1),
            "never advance": latest[:, -1] == np.fmin.reduce(stamps, 1),
        }
        for fault, rows in faults.items():
            if rows.any():
                raise ValueError(
                    f"The time stamps (channel {self.time_channel}) of {name} {fault} in "
                    f"series {name_rows(rows)}. Give every step a stamp and sort by it, "
                    "or correct time_channel."
                )

    def _check_stamp_precision(self, series: list[np.ndarray], padded: np.ndarray) -> None:
        if self.time_channel is None:
            return
        for index, one in enumerate(series):
            exact = one[:, self.time_channel]
            rounded = padded[index, : len(one), self.time_channel]
            mean_step = (np.fmax.reduce(exact) - np.fmin.reduce(exact)) / len(one)
            if np.fmax.reduce(np.abs(exact - rounded)) > 0.05 * mean_step:
                raise ValueError(
                    f"The time stamps of series {index} (near {rounded[0]:.3g}) lose their "
                    "spacing in float32, which sbi uses. Subtract a common start time."
                )

    def _describe_invalid(
        self, has_nan: np.ndarray, has_inf: np.ndarray, too_short: np.ndarray
    ) -> str:
        failed_runs = "If these runs failed, pass exclude_invalid_x=True to append_simulations."
        if has_nan.any() and not self.allow_missing:
            return (
                f"x holds NaN in row(s) {name_rows(has_nan)}. If it marks gaps or padding, "
                f"build the trainer with allow_missing=True. {failed_runs}"
            )
        if has_inf.any():
            return (
                f"x holds Inf, or values beyond float32, in row(s) {name_rows(has_inf)}. "
                f"Expected finite values. {failed_runs}"
            )
        return (
            f"x has fewer than 2 observed steps in row(s) {name_rows(too_short)}. "
            f"A series needs at least 2. {failed_runs}"
        )
