"""The simulations that a trainer holds, round by round."""

from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property, reduce
from typing import Any, NamedTuple

import numpy as np

from sbi_signature.data.format import SeriesFormat
from sbi_signature.data.reading import FAILED, RawSeries, in_steps, only_series, read_many
from sbi_signature.data.theta import Names, pair_runs, read_theta
from sbi_signature.runtime.limits import check_size
from sbi_signature.runtime.saving import saved


class Simulations(NamedTuple):
    """theta `(N, P)`, x `(N, T, d)` padded with NaN, and two labels for each run.

    `key` names a run that the ledger tracks. Those are ordered by it, not by arrival.
    """

    theta: np.ndarray
    x: np.ndarray
    failed: np.ndarray
    rounds: np.ndarray
    key: str = ""


@saved("Run")
class Run(NamedTuple):
    """One run as it was returned. `key` is as in `Simulations`."""

    theta: np.ndarray
    series: RawSeries
    round: int
    key: str


class Selection(NamedTuple):
    """The runs as a fit sees them.

    Attributes:
        runs: `failed` also marks those that ended early, if they serve as evidence alone.
        matched: A sentence on what was used of an observation, if one selected from them.
    """

    runs: Simulations
    format: SeriesFormat
    x_shape: tuple[int, ...]
    parameter_names: Names
    matched: str = ""
    warnings: tuple[str, ...] = ()


class Tally(NamedTuple):
    """Running totals. The steps and channels are 0 until a run has returned a series."""

    num_runs: int = 0
    num_valid: int = 0
    last_round: int = 0
    min_steps: int = 0
    max_steps: int = 0
    num_channels: int = 0

    def plus(self, batch: Simulations) -> "Tally":
        steps, channels = batch.x.shape[1:] if batch.x.size else (0, 0)
        return Tally(
            self.num_runs + len(batch.theta),
            self.num_valid + int((~batch.failed).sum()),
            max(self.last_round, int(batch.rounds[0])),
            min(filter(None, (self.min_steps, steps)), default=0),
            max(self.max_steps, steps),
            self.num_channels or channels,
        )


@dataclass
class SimulationStore:
    """Whole runs, for a trainer with no observation. A refused batch changes nothing."""

    format: SeriesFormat
    batches: list[Simulations] = field(default_factory=list)
    has_channel_axis: bool = True
    parameter_names: Names = None

    @cached_property
    def tally(self) -> Tally:
        """Kept up by `add`, since the ledger adds thousands of batches of one run."""
        return reduce(Tally.plus, self.batches, Tally())

    @property
    def last_round(self) -> int:
        return self.tally.last_round

    @property
    def num_runs(self) -> int:
        return self.tally.num_runs

    @property
    def num_valid(self) -> int:
        return self.tally.num_valid

    @property
    def num_parameters(self) -> int | None:
        return self.batches[0].theta.shape[1] if self.batches else None

    def remove(self, keys: set[str]) -> None:
        self.batches = [batch for batch in self.batches if batch.key not in keys]
        self.tally = reduce(Tally.plus, self.batches, Tally())

    def learn_from(self, series: list[RawSeries]) -> None:
        """Take the names and the calendar from runs that are about to be added one by one."""
        tables = []
        for one in series if not self.num_valid else ():
            with suppress(ValueError, TypeError):  # It is refused when its turn comes.
                tables += [] if one.is_plain else in_steps(one, "x")[:1]
        if tables:
            self.format = self.format.learned_from(tables, is_first=True)

    def check(
        self, theta: np.ndarray, series: list[RawSeries], exclude: bool
    ) -> tuple[SeriesFormat, np.ndarray, np.ndarray]:
        """The format after these series, the series padded, and which of them failed."""
        so_far, series = self.tally, _in_steps(series)
        series_format = self.format.learned_from(series, is_first=not so_far.num_channels)
        padded, failed = series_format.read_simulations(series, exclude)
        count, steps, channels = padded.shape
        if padded.size and so_far.num_channels not in (0, channels):
            raise ValueError(
                f"x has {channels} channel(s), but the earlier simulations have "
                f"{so_far.num_channels}. Append the same channels each time."
            )
        steps, channels = max(steps, so_far.max_steps), max(channels, so_far.num_channels)
        check_size((so_far.num_runs + count, steps, channels), theta.shape[1])
        return series_format, padded, failed

    def add(
        self,
        theta: np.ndarray,
        series: list[RawSeries],
        exclude: bool,
        round_: int,
        key: str = "",
    ) -> None:
        series_format, padded, failed = self.check(theta, series, exclude)
        if padded.size:
            if not self.tally.num_channels:
                self.has_channel_axis = series[int(failed.argmin())].values.ndim == 2
            self.format = series_format
        batch = Simulations(theta, padded, failed, np.full(len(theta), round_), key)
        self.tally = self.tally.plus(batch)
        self.batches.append(batch)

    def since(self, first_round: int) -> Simulations:
        batches = [batch for batch in self.batches if batch.rounds[0] >= first_round]
        if not batches:
            raise NoSimulationsError(
                "No simulations found. Call .append_simulations(theta, x) first."
            )
        theta, x, failed, rounds, _ = zip(
            *sorted(batches, key=lambda batch: batch.key), strict=True
        )
        padded = x[0]
        if len(x) > 1:
            shape = sum(map(len, x)), *np.max([part.shape[1:] for part in x], 0)
            padded, row = np.full(shape, np.nan, np.result_type(*{part.dtype for part in x})), 0
            for part in x:
                padded[row : row + len(part), : part.shape[1], : part.shape[2]] = part
                row += len(part)
        return Simulations(
            np.vstack(theta), padded, np.concatenate(failed), np.concatenate(rounds)
        )

    def design(self) -> tuple[np.ndarray, np.ndarray]:
        """Every theta, and which of them failed."""
        batches = sorted(self.batches, key=lambda batch: batch.key)
        return np.vstack([b.theta for b in batches]), np.concatenate(
            [b.failed for b in batches]
        )

    def selection(self, first_round: int) -> Selection:
        runs = self.since(first_round)
        return Selection(
            runs, self.format, self.as_given(runs.x).shape[1:], self.parameter_names
        )

    def as_appended(self, first_round: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The valid runs' theta, series and rounds."""
        theta, x, failed, rounds, _ = self.since(first_round)
        return theta[~failed], self.as_given(x)[~failed], rounds[~failed]

    def returned(self) -> tuple[SeriesFormat, list[Run]]:
        """The runs as near to how they came as can be told, and the options that read them."""
        time_channel = None if self.format.calendar else self.format.time_channel
        options = SeriesFormat(
            time_channel, self.format.allow_missing, self.format.channels_first
        )
        return options, [
            Run(theta, FAILED if failed else self._as_returned(x), int(round_), batch.key)
            for batch in self.batches
            for theta, x, failed, round_ in zip(*batch[:4], strict=True)
        ]

    def _as_returned(self, x: np.ndarray) -> RawSeries:
        names, calendar = self.format.names, self.format.calendar
        rows, x = np.flatnonzero(~np.isnan(x).all(1)), x.astype(np.float64)
        if calendar is not None:
            steps, values = (
                (rows, x[rows]) if calendar.is_regular else (x[rows, 0], x[rows, 1:])
            )
            return RawSeries(values, names, calendar.times_of(steps))
        x = x[: rows[-1] + 1]
        return RawSeries(x, names) if names else RawSeries(self.as_given(x[None])[0])

    def as_given(self, x: np.ndarray) -> np.ndarray:
        """Put `(N, T, d)` back into the layout in which the user appended it."""
        if not self.has_channel_axis:
            return x[..., 0]
        return x.swapaxes(1, 2) if self.format.channels_first else x


def _in_steps(series: list[RawSeries]) -> list[RawSeries]:
    names = (f"series {row} of x" for row in range(len(series)))
    return [
        only_series(in_steps(one, name), name) for one, name in zip(series, names, strict=True)
    ]


class NoSimulationsError(RuntimeError, ValueError):
    """sbi raises RuntimeError here, and this package refuses input with ValueError."""


def read_runs(
    theta: Any, x: Any, names: Names, size: int | None, channels_first: bool
) -> tuple[np.ndarray, Names, list[RawSeries]]:
    """Theta, its names, and the series of each row."""
    theta, names, labels = read_theta(theta, names, size)
    shape = tuple(getattr(x, "shape", ()))
    if len(shape) in (2, 3) and not hasattr(x, "columns"):  # Before a huge array is copied.
        steps, channels = (*shape, 1)[1:3]
        if channels_first and len(shape) == 3:
            steps, channels = channels, steps
        check_size((shape[0], steps, channels), theta.shape[1])
    series, runs = read_many(x, "x")
    if len(series) != len(theta):
        raise ValueError(
            f"theta has {len(theta)} rows but x has {len(series)} series. Expected "
            "one series for each row of theta, along the first axis of x."
        )
    return (
        theta,
        names,
        series if runs is None else [series[i] for i in pair_runs(labels, runs)],
    )
