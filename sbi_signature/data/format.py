"""How the user's arrays are laid out, and the checks that any series must pass."""

import warnings
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np

from sbi_signature.data import reading
from sbi_signature.data.arrays import EVENTS, as_matrices, name_rows, narrowed, pad_series
from sbi_signature.data.batch import SeriesBatch
from sbi_signature.data.calendar import Calendar
from sbi_signature.data.reading import RawSeries, in_steps, split_trials
from sbi_signature.data.tables import STEP_NAMES, columns_of, match_names
from sbi_signature.runtime.limits import check_size
from sbi_signature.runtime.saving import saved

LARGEST = float(np.finfo(np.float32).max)  # `get_simulations` must be able to return it.
FAILED_RUNS = "If these runs failed, pass exclude_invalid_x=True to append_simulations."


class Layout(Protocol):
    def arrange(self, other: RawSeries) -> list[np.ndarray] | None:
        """Each trial as a fit's `(T, d)` array. None for an array that is already one."""


@saved("SeriesFormat")
@dataclass(frozen=True)
class SeriesFormat:
    """The options that say how to read a series, and what the first tables showed.

    Attributes:
        names: Of the columns, a numeric time channel among them.
        calendar: Places rows by their dates. If it is uneven, its stamps are channel 0.
        layout: The observation that a fit was made for. It arranges any table in their place.
    """

    time_channel: Any = None
    allow_missing: bool = False
    channels_first: bool = False
    names: tuple[str, ...] | None = None
    calendar: Calendar | None = None
    layout: Layout | None = None

    def __post_init__(self) -> None:
        is_index = isinstance(self.time_channel, int | np.integer | str | None)
        if not is_index or isinstance(self.time_channel, bool):
            raise TypeError(
                "time_channel must be the index or name of the channel that holds the "
                f"time stamps, or None; got {self.time_channel!r}."
            )

    @property
    def channel_names(self) -> list[str]:
        """Of the channels of values. Empty if they have none."""
        names = list(self.names or ())
        if (
            names
            and self.time_channel is not None
            and self.calendar is None
            and not self.layout
        ):
            del names[self.time_channel]
        return names

    def label(self, channel: int) -> str:
        return (
            f"channel {self.channel_names[channel]!r}" if self.names else f"channel {channel}"
        )

    def learned_from(self, series: list[RawSeries], is_first: bool) -> "SeriesFormat":
        """Take the names from the first table, and the calendar from the first batch."""
        names = self.names or next((one.names for one in series if one.names), None)
        timed = [one for one in series if one.times is not None]
        channel, calendar = self.time_channel, self.calendar
        if isinstance(channel, str) and channel in (names or ()):
            return replace(self, time_channel=(names or ()).index(channel), names=names)
        if timed and is_first and calendar is None:
            width, place = timed[0].values.shape[1], timed[0].date_column
            is_dates = isinstance(channel, str | None) or channel in (
                place,
                None if place is None else place - width - 1,
            )
            if is_dates or width == 1:
                calendar = Calendar.of([one.times for one in timed if one.times is not None])
                if channel is not None:
                    calendar = replace(calendar, is_regular=False)
                channel = None if calendar.is_regular else 0
        if isinstance(channel, str):
            raise ValueError(
                f"time_channel={channel!r}, but x has the columns {names}. Name "
                "one, or give its index."
            )
        return replace(self, time_channel=channel, names=names, calendar=calendar)

    def _arrange(self, one: RawSeries, where: str) -> np.ndarray:
        """`(T,)` or `(T, d)`, with the columns in order and the rows at their steps."""
        if one.is_plain:
            return one.values.T if self.channels_first else one.values
        values, names, times = one[:3]
        if names and self.names:
            extra = [name for name in names if name not in self.names]
            if (
                self.calendar
                and times is None
                and len(extra) == 1
                and extra[0].lower() in STEP_NAMES
            ):
                table = dict(zip(names, values.T, strict=True)) | {"run": np.zeros(len(values))}
                return self._arrange(reading.read_one(table, where), where)
            values = values[:, match_names(names, self.names, where, "channel")]
        if times is None or (self.calendar is None and self.time_channel is not None):
            return values
        calendar = self.calendar or Calendar.of([times])
        if self.calendar is None and not calendar.is_regular:
            raise ValueError(
                f"{where} has uneven times, but the simulations have plain steps. Give "
                "them times too, or resample it to their steps."
            )
        return calendar.place(values, times, where)

    def read_simulations(
        self, series: list[RawSeries], exclude_invalid: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return series `(N, T, d)` padded with NaN, and which runs failed."""
        # A lone NaN or None stands for a failed run of any shape.
        is_blank = np.array(
            [
                one is reading.FAILED or (one.values.size == 1 and np.isnan(one.values).all())
                for one in series
            ]
        )
        if (
            exclude_invalid
            and len(series)
            and all(not np.isfinite(one.values).any() for one in series)
        ):
            return np.empty((len(series), 0, 0), np.float32), np.ones(len(series), bool)
        if is_blank.any() and not exclude_invalid:
            raise ValueError(
                f"x holds no series in row(s) {name_rows(is_blank)}. {FAILED_RUNS}"
            )
        filler = next(
            (one for one, blank in zip(series, is_blank, strict=True) if not blank), None
        )
        series = [
            filler or one if blank else one for one, blank in zip(series, is_blank, strict=True)
        ]
        arranged = as_matrices(
            [self._arrange(one, f"Series {i} of x") for i, one in enumerate(series)], "x"
        )
        check_size((len(series), max(map(len, arranged)), arranged[0].shape[1]))
        padded = pad_series(arranged)
        _, num_steps, num_channels = padded.shape
        if num_steps < 2:
            raise ValueError(
                f"x holds series of one step (shape {padded.shape}). Expected (N, T) or "
                "(N, T, d) with T >= 2; for (N, d, T), pass channels_first=True."
            )
        if num_channels > max(num_steps, 10) and not self.channels_first and series[0].is_plain:
            warnings.warn(
                f"x is read as {num_steps} steps (axis 1) of {num_channels} channels "
                "(axis 2). If axis 1 holds the channels, pass channels_first=True.",
                stacklevel=5,
            )
        has_nan = np.array([np.isnan(one.values).any() for one in series]) & ~is_blank
        has_inf = (np.abs(padded) > LARGEST).any((1, 2))
        too_short = self._observed_steps(padded).sum(1) < 2
        failed = is_blank | has_inf | too_short | (has_nan & (not self.allow_missing))
        if _look_like_events(arranged):
            if too_short.any():
                raise ValueError(
                    f"x has fewer than 2 values in row(s) {name_rows(too_short)}. {EVENTS}"
                )
            warnings.warn(f"The series only rise, and differ in length. {EVENTS}", stacklevel=5)
        if failed.any() and not exclude_invalid:
            raise ValueError(
                describe_invalid(has_nan & (not self.allow_missing), has_inf, too_short)
            )
        padded[failed] = np.nan
        self._check_stamps(padded, "x")
        return narrowed(padded), failed

    def read_observations(self, x_o: Any, num_channels: int, min_steps: int = 2) -> np.ndarray:
        """Return series `(n, T, d)`, adding the axes that `x_o` leaves out."""
        given, arranged = raw_observations(x_o), []
        for one in (
            split_trials(given, num_channels, min_steps, self.channels_first)
            if not self.layout or given[0].values.ndim > 1
            else given
        ):
            trials = self.layout.arrange(one) if self.layout else None
            arranged += trials or [self._arrange(each, "x_o") for each in in_steps(one, "x_o")]
        padded = pad_series(as_matrices(arranged, "x_o"))
        shape = given[0].values.shape if len(given) == 1 and given[0].is_plain else padded.shape
        if padded.shape[2] != num_channels:
            axes = f"{num_channels}, T" if self.channels_first else f"T, {num_channels}"
            raise ValueError(
                f"x_o of shape {shape} has {padded.shape[2]} channel(s), but the "
                f"simulations have {num_channels}. Pass ({axes}), or (n, {axes}) for n "
                "independent trials."
            )
        if (self._observed_steps(padded).sum(1) < 2).any():
            raise ValueError(
                f"x_o of shape {shape} holds a series with fewer than 2 observed steps. "
                "Pass the whole series, shaped like one simulation."
            )
        self._check_stamps(padded, "x_o")
        return narrowed(padded)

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
        # Stamps that came as float32 may have lost their spacing before they got here.
        grain = np.spacing(np.abs(latest[:, -1]).astype(np.float32))
        is_coarse = grain > (latest[:, -1] - np.fmin.reduce(stamps, 1)) / stamps.shape[1] / 2
        is_coarse &= (np.diff(stamps) == 0).any(1) & (narrowed(stamps).dtype == np.float32)
        faults["lost their spacing in float32 (pass float64, or subtract a start time)"] = (
            is_coarse
        )
        for fault, rows in faults.items():
            if rows.any():
                raise ValueError(
                    f"The time stamps (channel {self.time_channel}) of {name} {fault} in "
                    f"series {name_rows(rows)}. Give every step a stamp and sort by it, "
                    "or correct time_channel."
                )


def describe_invalid(has_nan: np.ndarray, has_inf: np.ndarray, too_short: np.ndarray) -> str:
    if has_nan.any():
        return (
            f"x holds NaN in row(s) {name_rows(has_nan)}. If it marks gaps or padding, "
            f"build the trainer with allow_missing=True. {FAILED_RUNS}"
        )
    if has_inf.any():
        return (
            f"x holds Inf, or values beyond float32, in row(s) {name_rows(has_inf)}. "
            f"Expected finite values. {FAILED_RUNS}"
        )
    return (
        f"x has fewer than 2 observed steps in row(s) {name_rows(too_short)}. "
        f"A series needs at least 2. {FAILED_RUNS}"
    )


def raw_observations(x_o: Any) -> list[RawSeries]:
    """Tables and ragged lists as a series each. Any other array stays one piece."""
    if (columns := columns_of(x_o)) is not None:
        if getattr(x_o, "shape", (1,))[0] == 0:
            raise ValueError("x_o has no rows. If it was read from a file, check that file.")
        has_trials = np.ndim(columns[-1].values) == 2
        series = (
            reading.read_table(columns, "x_o")[0]
            if has_trials
            else [reading.read_one(x_o, "x_o")]
        )
    elif isinstance(x_o, list | tuple) and any(
        isinstance(one, RawSeries)
        or columns_of(one) is not None
        or np.shape(one) != np.shape(x_o[0])
        for one in x_o
    ):
        series = reading.read_many(x_o, "x_o")[0]
    else:
        series = [RawSeries(reading.to_array(x_o, "x_o"))]
    if any((np.abs(one.values) > LARGEST).any() for one in series):
        raise ValueError(
            "x_o holds Inf, or values beyond float32. Expected finite values: mark "
            "unknown ones with NaN."
        )
    return series


def _look_like_events(series: list[np.ndarray]) -> bool:
    """One channel that only rises, in series whose lengths differ widely."""
    lengths = np.array([len(one) for one in series])
    if series[0].shape[1] > 1 or lengths.std() <= 0.2 * lengths.mean():
        return False
    return all((np.diff(one[:, 0]) > 0).all() for one in series)
