"""The simulations that a trainer holds, round by round."""

from dataclasses import dataclass, field
from functools import cached_property, reduce
from typing import Any, NamedTuple

import numpy as np

from sbi_signature.runtime.limits import check_size
from sbi_signature.series.format import SeriesFormat
from sbi_signature.series.reading import RawSeries, read_many
from sbi_signature.simulations.theta import Names, pair_runs, read_theta


class Simulations(NamedTuple):
    """theta `(N, P)`, x `(N, T, d)` padded with NaN, and two labels for each run.

    `key` names a run that the ledger tracks. Those are ordered by it, not by arrival.
    """

    theta: np.ndarray
    x: np.ndarray
    failed: np.ndarray
    rounds: np.ndarray
    key: str = ""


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
    """Keeps a batch only once it has passed every check, so a refusal loses nothing."""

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

    def remove(self, keys: set[str]) -> None:
        self.batches = [batch for batch in self.batches if batch.key not in keys]
        self.tally = reduce(Tally.plus, self.batches, Tally())

    def read(
        self, theta: Any, x: Any, num_parameters: int | None
    ) -> tuple[np.ndarray, Names, list[RawSeries]]:
        """Theta, its names, and the series of each row."""
        size = self.batches[0].theta.shape[1] if self.batches else num_parameters
        theta, names, labels = read_theta(theta, self.parameter_names, size)
        shape = tuple(getattr(x, "shape", ()))
        if len(shape) in (2, 3) and not hasattr(x, "columns"):  # Before a huge array is copied.
            steps, channels = (*shape, 1)[1:3]
            if self.format.channels_first and len(shape) == 3:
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

    def check(
        self, theta: np.ndarray, series: list[RawSeries], exclude: bool
    ) -> tuple[SeriesFormat, np.ndarray, np.ndarray]:
        """The format after these series, the series padded, and which of them failed."""
        so_far = self.tally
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

    def as_given(self, x: np.ndarray) -> np.ndarray:
        """Put `(N, T, d)` back into the layout in which the user appended it."""
        if not self.has_channel_axis:
            return x[..., 0]
        return x.swapaxes(1, 2) if self.format.channels_first else x


class NoSimulationsError(RuntimeError, ValueError):
    """sbi raises RuntimeError here, and this package refuses input with ValueError."""
