"""What a fit sees of each run: all of it, or what an observation selects. No run is altered.

A selector never changes. It learns from new runs by returning another, so a batch that is
refused leaves no trace.
"""

from collections import Counter
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from sbi_signature.data.arrays import EVENTS, digest, name_rows, narrowed, pad_series
from sbi_signature.data.calendar import Calendar
from sbi_signature.data.format import SeriesFormat
from sbi_signature.data.matching import Match, match, split_trials
from sbi_signature.data.names import find
from sbi_signature.data.observation import Taken
from sbi_signature.data.refusals import RUN
from sbi_signature.data.roles import Options, Vocabulary, has_dates
from sbi_signature.data.table import Table
from sbi_signature.data.verdicts import Fault, Verdict, fault_of
from sbi_signature.runtime.warning import warn_user

REVIEWS = (1, 2, 3, 5, 10, 20)  # The numbers of runs at which the roles are judged again.
UNREADABLE = ValueError, TypeError


@dataclass(frozen=True, eq=False)
class WholeRuns:
    """For a trainer with no observation. Its first runs settle the `format`.

    Attributes:
        shape: Of the first run that had values, as it was given. Empty until there is one.
    """

    options: Options
    format: SeriesFormat
    shape: tuple[int, ...] = ()

    @classmethod
    def of(cls, options: Options) -> "WholeRuns":
        if options.aggregate:
            raise ValueError(
                "aggregate needs an observation, whose periods it fills. Pass x_o."
            )
        plain = options.time_channel, options.allow_missing, options.channels_first
        return cls(options, SeriesFormat(*plain, columns=options.columns))

    def learned(self, tables: list[Table]) -> "WholeRuns":
        """The names come from the first table, and the calendar from the first batch."""
        tables = [one for one in tables if one.has_data]
        named = next((one for one in tables if one.is_named), None)
        if not tables or (self.shape and (self.format.names or named is None)):
            return self
        layout = self.format if self.shape else self._with_time(tables)
        if named is not None and not layout.names:
            with suppress(*UNREADABLE):  # It is refused when its turn comes.
                layout = replace(layout, names=layout.read_whole(named, "x", True)[1])
        if isinstance(channel := layout.time_channel, str):
            if (name := find(channel, layout.names or ())) is None:
                raise ValueError(
                    f"time_channel={channel!r}, but x has the columns {layout.names}. Name "
                    "one, or give its index."
                )
            layout = replace(layout, time_channel=(layout.names or ()).index(name))
        for one in (
            () if self.shape else sorted(tables[: REVIEWS[-1]], key=lambda t: t.size == 1)
        ):
            with suppress(*UNREADABLE):
                shape = layout.read_whole(one, "x", True)[0][0].values.shape
                is_flat = one.array is not None and one.array.ndim < 2
                return replace(self, format=layout, shape=shape[:1] if is_flat else shape)
        return replace(self, format=layout)

    def _with_time(self, tables: list[Table]) -> SeriesFormat:
        layout, channel, timed = self.format, self.options.time_channel, []
        is_single = all(
            one.size == 1 and one.array.ndim < 2
            if one.array is not None
            else not any(c.shape for c in one.columns)
            for one in tables
        )
        for one in (one for one in tables if one.array is None):
            with suppress(*UNREADABLE):
                table, words = layout.vocabulary(one)
                roles = words.roles_of(table, "x")
                stamps = table.get(channel) if isinstance(channel, str) else None
                if isinstance(channel, int | np.integer) and len(words.quantities) > 1:
                    stamps = table.fields[channel % len(table.fields)]
                if (times := roles.times("x")) and (
                    stamps is None or has_dates(stamps) or stamps in roles.time
                ):
                    timed.append(times)
        if not timed:
            return replace(layout, is_single=is_single)
        calendar = Calendar.of([one for one in timed if one.is_numbers == timed[0].is_numbers])
        calendar = replace(calendar, is_regular=calendar.is_regular and channel is None)
        return replace(
            layout, calendar=calendar, time_channel=None if calendar.is_regular else 0
        )

    def reads_like(self, other: "Selector") -> bool:
        return other is self

    def take(self, table: Table, where: str) -> Verdict:
        if table.array is not None and table.array.shape == (0,):
            raise ValueError(f"{where} is empty. {EVENTS}")
        if not table.has_data and table.size <= 1:
            return Fault.EMPTY
        taken = self.format.read_whole(table, where, True)[0][0]
        if self.format.is_single and len(taken.values) > 1:
            raise ValueError(f"{where} is a series, but the earlier runs were single numbers.")
        width = (*self.shape, 1)[1]
        if self.shape and taken.values.shape[1] != width and table.size > 1 and table.has_data:
            raise ValueError(
                f"{where} has {taken.values.shape[1]} channel(s), but the earlier simulations "
                f"have {width}. Give all the same channels; if they are shaped (channels, "
                "steps), pass channels_first=True."
            )
        count = self.format.observed_steps(taken.values).sum() if table.size > 1 else 1
        least = 2 - self.format.is_single
        return fault_of(taken, count, least, self.options.allow_missing) or taken

    def check_batch(self, tables: list[Table], verdicts: list[Verdict]) -> None:
        """What only shows in several runs, or is named by their rows."""
        arrays = [one.array for one in tables if one.array is not None and one.has_data]
        is_short = np.array([one is Fault.SHORT for one in verdicts])
        if _look_like_events(arrays):
            if is_short.any():
                raise ValueError(
                    f"x has fewer than 2 values in row(s) {name_rows(is_short)}. {EVENTS}"
                )
            warn_user(f"The series only rise, and differ in length. {EVENTS}")
        steps = max(
            (len(one.T if self.format.channels_first else one) for one in arrays if one.ndim),
            default=2,
        )
        if steps < 2 and is_short.all() and len(tables) > 1:
            raise ValueError(
                f"x holds series of one step (shape {(len(tables), *arrays[0].shape)}). "
                "Expected (N, T) or (N, T, d) with T >= 2, or (N, 1) for single numbers. For "
                "(N, d, T), pass channels_first=True."
            )
        width = (*self.shape, 1, 1)[1]
        if arrays and width > max(steps, 10) and not self.format.channels_first:
            warn_user(
                f"x is read as {steps} steps (axis 1) of {width} channels (axis 2). If axis 1 "
                "holds the channels, pass channels_first=True."
            )
        if self.format.time_channel is not None and any(isinstance(v, Taken) for v in verdicts):
            self.format.check_stamps(self.arrays(verdicts), "x")

    def arrays(self, verdicts: list[Verdict]) -> np.ndarray:
        """`(N, T, d)`, with NaN for a failed run."""
        blank = np.full((0, (*self.shape, 1, 1)[1]), np.nan, np.float32)
        return pad_series([v.values if isinstance(v, Taken) else blank for v in verdicts], "x")


def _look_like_events(series: list[np.ndarray]) -> bool:
    """One channel that only rises, in series whose lengths differ widely."""
    lengths = np.array([one.size for one in series])
    if not series or lengths.std() <= 0.2 * lengths.mean():
        return False
    return all(
        one.ndim and one.size == len(one) and (np.diff(one.ravel()) > 0).all() for one in series
    )


@dataclass(frozen=True, eq=False)
class ObservedPart:
    """`x_o` selects from the runs by name and by time. Which run came first decides nothing.

    Attributes:
        evidence: The first runs, and any longer ones, which the roles are judged by.
        mismatch: Why there is no `match`, if the runs so far refuse one.
    """

    options: Options
    x_o: list[Table]
    evidence: tuple[Table, ...] = ()
    match: Match | None = None
    mismatch: Exception | None = None

    def learned(self, tables: list[Table]) -> "ObservedPart":
        kept, is_due = list(self.evidence), False
        longest = max(map(self._length, kept), default=0)
        for one in sorted(
            (one for one in tables if one.has_data), key=self._length, reverse=True
        ):
            is_new = self._length(one) > longest or _header(one) not in map(_header, kept)
            if (
                len(kept) < REVIEWS[-1]
                or (is_new and len(kept) < 5 * REVIEWS[-1])
                or self._length(one) > longest
            ):
                kept.append(one)
                is_due |= is_new or len(kept) in REVIEWS or self.match is None
                longest = max(longest, self._length(one))
        learned = replace(self, evidence=tuple(kept))
        return learned._matched() if is_due else learned

    def _length(self, table: Table) -> int:
        if table.array is None:
            return table.num_rows
        return (0, *table.array.shape)[
            -1 if self.options.channels_first else min(table.array.ndim, 1)
        ]

    @cached_property
    def _is_single(self) -> bool:
        """Whether a run is one number. Otherwise such a number is a code for an error."""
        given = self.x_o[0].array
        if given is None or given.size == 1:
            return self.x_o[0].size == 1
        are_numbers = all(one.size == 1 for one in self.evidence)
        return (
            are_numbers
            and given.size == len(given)
            and given.ndim > 1
            and len({t.digest for t in self.evidence}) > 1
        )

    def _is_code(self, table: Table) -> bool:
        return table.array is not None and not table.array.ndim and not self._is_single

    def _matched(self) -> "ObservedPart":
        """By the runs with the most usual columns that `x_o` can be matched with."""
        runs = sorted(
            (r for r in self.evidence if not self._is_code(r)), key=self._length, reverse=True
        )
        errors = []
        for header, _ in Counter(map(_header, runs)).most_common():
            alike = [one for one in runs if _header(one) == header]
            try:
                return replace(self, match=self._match_with(alike), mismatch=None)
            except UNREADABLE as error:
                errors.append(error)
                if len(alike) > 1 and self.match is not None:
                    break  # These runs refute a guess, so a stray run must not revive it.
        return replace(self, match=None, mismatch=errors[0] if errors else None)

    def _match_with(self, runs: list[Table]) -> Match:
        first = Vocabulary(channels_first=self.options.channels_first).named(runs[0], RUN)
        width = sum(one.kind == "numbers" for one in first.fields)
        trials = split_trials(self.x_o, width, first.num_rows, self.options.channels_first)
        if self._is_single and (given := self.x_o[0].array) is not None:
            trials = [Table(array=one) for one in given.reshape(-1, 1)]
        found, errors = match(trials, runs, self.options), []
        for one in runs:
            try:
                found.observation.take(one, RUN, self.options.allow_missing)
                return found
            except UNREADABLE as error:
                errors.append(error)
        raise errors[0]

    @property
    def required_match(self) -> Match:
        if self.match is None:
            raise self.mismatch or NoSimulationsError("No simulation has returned a series.")
        return self.match

    @property
    def format(self) -> SeriesFormat:
        """How a fit reads `x_o`, and any other observation like it."""
        found = self.required_match
        observation = found.observation
        names = tuple(one.name for one in observation.channels) if found.is_named else None
        plain = observation.stamp_place, True, self.options.channels_first
        return SeriesFormat(
            *plain, names, layout=observation, is_single=len(observation.times) == 1
        )

    @cached_property
    def observed(self) -> np.ndarray:
        """`x_o` as a fit's array `(n, T, d)`, whose digest a folder's rounds know it by."""
        observation, layout = self.required_match.observation, self.format
        values = narrowed(observation.stamped(observation.values))
        if all(
            one.array is not None for one in self.x_o
        ):  # It keeps any rows of gaps at its end.
            return layout.read_observations(self.x_o, values.shape[2])
        return values

    def reads_like(self, other: "Selector") -> bool:
        """Whether what was taken from the runs under `other` still holds."""
        assert isinstance(other, ObservedPart)
        if self.match is None or other.match is None:
            return self.match is other.match and self._is_single == other._is_single
        return self.match is other.match or _way_of(self.match) == _way_of(other.match)

    def take(self, table: Table, where: str) -> Verdict:
        if not table.has_data:
            return Fault.EMPTY
        if self._is_code(table):
            raise ValueError(
                f"{where} is a single number, and x_o is a series. If x_o holds n trials of "
                "one number, give it the shape (n, 1)."
            )
        if self.match is None:
            return None
        observation = self.match.observation
        taken = observation.take(table, where, self.options.allow_missing)
        count, least = (~np.isnan(taken.values)).any(1).sum(), min(len(observation.times), 2)
        return fault_of(taken, count, least, self.options.allow_missing) or taken

    def check_batch(self, tables: list[Table], verdicts: list[Verdict]) -> None:
        """Each run has been held against the observation already."""

    def arrays(self, verdicts: list[Verdict]) -> np.ndarray:
        """`(N, T, d)` at the times of the observation, without their stamps."""
        blank = np.full(self.required_match.observation.values.shape[1:], np.nan)
        return np.stack([one.values if isinstance(one, Taken) else blank for one in verdicts])


def _way_of(found: Match) -> object:
    one, words = found.observation, found.observation.vocabulary
    arrays = one.times, one.positions, one.periods and one.periods.bounds
    words = replace(words, clock=replace(words.clock, like=None))
    return words, one.channels, one.num_rows, one.periods and one.periods.ways, digest(*arrays)


def _header(table: Table) -> object:
    if table.array is not None:
        return table.array.ndim and table.array.size // max(max(table.array.shape[:1]), 1)
    return frozenset((one.name, one.is_index) for one in table.columns)


class NoSimulationsError(RuntimeError, ValueError):
    """sbi raises RuntimeError here, and this package refuses input with ValueError."""


Selector = WholeRuns | ObservedPart
