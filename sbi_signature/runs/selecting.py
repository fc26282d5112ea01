"""Runs as they were returned, and what an observation selects from them."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from sbi_signature.data.arrays import narrowed
from sbi_signature.data.format import LARGEST, SeriesFormat, describe_invalid
from sbi_signature.data.matching import Match, match
from sbi_signature.data.observation import Taken
from sbi_signature.data.reading import RawSeries
from sbi_signature.data.reporting import matched_in_words, warnings_about
from sbi_signature.data.theta import Names
from sbi_signature.runs.store import (
    NoSimulationsError,
    Run,
    Selection,
    Simulations,
    SimulationStore,
)
from sbi_signature.runtime.limits import MIN_SIMULATIONS, check_size

MIN_COMPLETE = 20  # With fewer runs that last as long as x_o, a fit needs the others too.


@dataclass
class SelectingStore:
    """It offers a ledger what `SimulationStore` does. Which run came first decides nothing.

    Attributes:
        format: The user's options for reading series.
    """

    format: SeriesFormat
    x_o: list[RawSeries]
    runs: list[Run] = field(default_factory=list)
    parameter_names: Names = None

    def __post_init__(self) -> None:
        self._match: Match | None = None
        self._mismatch: Exception | None = None
        self._longest = 0
        self._taken: list[Taken | None] = []
        self.num_valid = 0
        self.learn_from([run.series for run in self.runs])
        self._take_again()

    @property
    def num_runs(self) -> int:
        return len(self.runs)

    @property
    def last_round(self) -> int:
        return max((run.round for run in self.runs), default=0)

    @property
    def num_parameters(self) -> int | None:
        return len(self.runs[0].theta) if self.runs else None

    @property
    def match(self) -> Match:
        if self._match is None:
            raise self._mismatch or NoSimulationsError("No simulation has returned a series.")
        return self._match

    def learn_from(self, series: list[RawSeries]) -> None:
        """Match `x_o` again if one of these is the longest run so far."""
        options = self.format.time_channel, self.format.channels_first
        longer = [one for one in series if self._length(one) > self._longest and one.has_data]
        for one in sorted(longer, key=self._length, reverse=True)[:MIN_SIMULATIONS]:
            try:
                found = match(self.x_o, one, *options)
                found.observation.take(one, self.format.allow_missing, "the simulator's series")
            except (ValueError, TypeError) as error:
                self._mismatch = self._mismatch or error
                continue
            before, self._match, self._longest = self._match, found, self._length(one)
            if before is None or _way_of(before) != _way_of(found):
                self._take_again()
            return

    def check(self, theta: np.ndarray, series: list[RawSeries], exclude: bool) -> None:
        self.learn_from(series)
        self._verdicts(series, exclude)

    def add(
        self,
        theta: np.ndarray,
        series: list[RawSeries],
        exclude: bool,
        round_: int,
        key: str = "",
    ) -> None:
        self.learn_from(series)
        taken = self._verdicts(series, exclude)
        if self._match is not None:
            shape = self._match.observation.values.shape[1:]
            check_size((self.num_runs + len(series), *shape), theta.shape[1])
        self.runs += [Run(*pair, round_, key) for pair in zip(theta, series, strict=True)]
        self._taken += taken
        self.num_valid += sum(map(self._is_valid, series, taken))

    def remove(self, keys: set[str]) -> None:
        self.runs = [run for run in self.runs if run.key not in keys]
        self._take_again()

    def returned(self) -> tuple[SeriesFormat, list[Run]]:
        return self.format, list(self.runs)

    def valid_runs(self) -> list[Run]:
        return [self.runs[i] for i in self._order(0) if self._taken[i] is not None]

    def design(self) -> tuple[np.ndarray, np.ndarray]:
        """Every theta, and which of them failed."""
        order = self._order(0)
        failed = [not self._is_valid(self.runs[i].series, self._taken[i]) for i in order]
        return np.array([self.runs[i].theta for i in order]), np.array(failed)

    def as_appended(self, first_round: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The valid runs' theta, series and rounds.

        The series are whole if arrays can hold them.
        """
        order = [
            i
            for i in self._order(first_round)
            if self._is_valid(self.runs[i].series, self._taken[i])
        ]
        theta = np.array([self.runs[i].theta for i in order], np.float32).reshape(
            -1, len(self.runs[0].theta)
        )
        rounds, whole = (
            np.array([self.runs[i].round for i in order]),
            SimulationStore(replace(self.format, allow_missing=True)),
        )
        try:
            whole.add(theta, [self.runs[i].series for i in order], False, 0)
            return theta, whole.as_appended(0)[1], rounds
        except (ValueError, TypeError):
            return theta, self._arrays(order) if order else np.empty((0, 0, 0)), rounds

    def check_reach(self, is_final: bool) -> bool:
        """Whether any run lasts as long as `x_o`.

        It is refused once no later one is likely to.
        """
        observation = self.match.observation
        ends = [int(one.is_after.sum()) for one in self._taken if one is not None]
        if 0 in ends or not ends:
            return bool(ends)
        if is_final or (len(ends) >= MIN_SIMULATIONS and len(set(ends)) == 1):
            raise ValueError(
                f"x_o spans {self.match.span} in {len(observation.times)} steps, but all "
                f"{len(ends)} simulations end before it does. Crop x_o, or simulate its whole "
                "span, with the same origin and unit of time."
            )
        return False

    def selection(self, first_round: int, noise_sd: np.ndarray | None = None) -> Selection:
        """`noise_sd` `(d,)` is about the size of the measurement's noise, if that is known."""
        order = self._order(first_round)
        found, taken = self.match, [self._taken[i] for i in order]
        self.check_reach(is_final=True)
        failed = np.array([one is None for one in taken])
        is_early = np.array([one is not None and bool(one.is_after.any()) for one in taken])
        # x_o went on to its end, so a run that did not is evidence as a failed one is.
        if (~failed & ~is_early).sum() >= MIN_COMPLETE and len(found.observation.values) == 1:
            failed |= is_early
        x = self._arrays(order)
        x[failed] = np.nan
        theta, rounds = (np.array([self.runs[i][k] for i in order]) for k in (0, 2))
        shape = x.shape[1:][:: -1 if self.format.channels_first else 1]
        if x.shape[2] == 1 and all(
            run.series.values.ndim == 1 for run in self.runs if run.series.has_data
        ):
            shape = x.shape[1:2]
        valid = [one for one in taken if one is not None]
        said = warnings_about(found, valid, noise_sd)
        runs = Simulations(theta, x, failed, rounds)
        return Selection(
            runs, self.fit_format, shape, self.parameter_names, matched_in_words(found), said
        )

    @property
    def fit_format(self) -> SeriesFormat:
        """How a fit reads `x_o`, and any other observation like it."""
        observation = self.match.observation
        names = tuple(one.name for one in observation.channels) if self.match.is_named else None
        return SeriesFormat(
            observation.stamp_place, True, self.format.channels_first, names, None, observation
        )

    def _order(self, first_round: int) -> list[int]:
        rows = [i for i, run in enumerate(self.runs) if run.round >= first_round]
        if not rows:
            raise NoSimulationsError(
                "No simulations found. Call .append_simulations(theta, x) first."
            )
        return sorted(rows, key=lambda i: self.runs[i].key)

    def _arrays(self, order: list[int]) -> np.ndarray:
        """`(N, T, d)`.

        Each run is masked like one of the trials, in turn by the order of theta.
        """
        observation = self.match.observation
        blank = np.full(observation.values.shape[1:], np.nan)
        values = np.stack(
            [blank if (one := self._taken[i]) is None else one.values for i in order]
        )
        ranks = np.argsort(np.lexsort(np.array([self.runs[i].theta for i in order]).T))
        values[~observation.is_measured[ranks % len(observation.values)]] = np.nan
        return narrowed(observation.stamped(values))

    def _length(self, series: RawSeries) -> int:
        shape = series.values.shape or (0,)
        return shape[-1 if self.format.channels_first and series.is_plain else 0]

    def _is_valid(self, series: RawSeries, taken: Taken | None) -> bool:
        """Until `x_o` has been matched, any run with numbers may be."""
        return series.has_data if self._match is None else taken is not None

    def _take_again(self) -> None:
        self._taken = []
        for run in self.runs:
            try:
                self._taken += self._verdicts([run.series], True)
            except (ValueError, TypeError):
                self._taken.append(None)
        self.num_valid = sum(
            map(self._is_valid, (run.series for run in self.runs), self._taken)
        )

    def _verdicts(self, series: list[RawSeries], exclude: bool) -> list[Taken | None]:
        """What is taken from each run, or None if it failed.

        Unless `exclude`, that is refused.
        """
        taken: list[Taken | None] = [None] * len(series)
        has_nan, has_inf, too_short = np.zeros((3, len(series)), bool)
        for row, one in enumerate(series):
            if not one.has_data:
                too_short[row] = True
            elif self._match is not None:
                found = self._match.observation.take(
                    one, self.format.allow_missing, f"Series {row} of x"
                )
                has_inf[row] = (np.abs(found.values) > LARGEST).any()
                has_nan[row] = found.is_invalid.any() and not has_inf[row]
                too_short[row] = (~np.isnan(found.values)).any(1).sum() < 2
                if not (
                    has_inf[row] or too_short[row] or has_nan[row] > self.format.allow_missing
                ):
                    taken[row] = found
        has_nan &= not self.format.allow_missing
        if not exclude and (has_nan | has_inf | too_short).any():
            raise ValueError(describe_invalid(has_nan, has_inf, too_short))
        return taken


def _way_of(found: Match) -> tuple[Any, ...]:
    observation = found.observation
    positions = None if observation.positions is None else observation.positions.tolist()
    return (
        observation.vocabulary,
        observation.channels,
        observation.times.tolist(),
        positions,
        observation.num_rows,
    )
