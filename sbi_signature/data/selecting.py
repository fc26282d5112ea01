"""What a fit sees of each run: all of it, or what an observation selects. No run is altered.

A selector never changes. It learns from new runs by returning another, so a batch that is
refused leaves no trace.
"""

from collections import Counter
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from sbi_signature.data.arrays import digest, narrowed
from sbi_signature.data.converting import split_trials
from sbi_signature.data.format import SeriesFormat
from sbi_signature.data.matching import Match, match
from sbi_signature.data.observation import Taken
from sbi_signature.data.roles import Options, Vocabulary
from sbi_signature.data.sides import RUN
from sbi_signature.data.table import Table
from sbi_signature.data.verdicts import UNREADABLE, Fault, Verdict, fault_of
from sbi_signature.data.whole import WholeRuns

REVIEWS = (1, 2, 3, 5, 10, 20)  # The numbers of runs at which the roles are judged again.
MAX_EVIDENCE = 100  # Beyond so many runs, other columns are no reason to judge them again.


class NoSimulationsError(RuntimeError, ValueError):
    """sbi raises RuntimeError here, and this package refuses input with ValueError."""


@dataclass(frozen=True, eq=False)
class ObservedPart:
    """`x_o` selects from the runs by name and by time. Which run came first decides nothing.

    Attributes:
        evidence: The runs that the roles are judged by: the first, and any that is longer or
            has other columns.
        mismatch: Why there is no `match`, if the runs so far refuse one.
    """

    options: Options
    x_o: list[Table]
    evidence: tuple[Table, ...] = ()
    match: Match | None = None
    mismatch: Exception | None = None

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
        return SeriesFormat(
            time_channel=observation.stamp_place,
            allow_missing=True,
            channels_first=self.options.channels_first,
            names=tuple(one.name for one in observation.channels) if found.is_named else None,
            layout=observation,
            is_single=len(observation.times) == 1,
        )

    @cached_property
    def observed(self) -> np.ndarray:
        """`x_o` as a fit's array `(n, T, d)`, whose digest a folder's rounds know it by."""
        observation = self.required_match.observation
        values = narrowed(observation.stamped(observation.values))
        if any(one.array is None for one in self.x_o):
            return values
        # A plain array keeps any rows of gaps at its end.
        return self.format.read_observations(self.x_o, values.shape[2])

    def learned(self, tables: list[Table]) -> "ObservedPart":
        kept, is_due = list(self.evidence), False
        longest, headers = max(map(self._length, kept), default=0), set(map(_header, kept))
        for one in self._longest_first([one for one in tables if one.has_data]):
            has_new_columns = _header(one) not in headers and len(kept) < MAX_EVIDENCE
            is_new = self._length(one) > longest or has_new_columns
            if is_new or len(kept) < REVIEWS[-1]:
                kept.append(one)
                is_due |= is_new or len(kept) in REVIEWS or self.match is None
                longest = max(longest, self._length(one))
                headers.add(_header(one))
        learned = replace(self, evidence=tuple(kept))
        return learned._matched() if is_due else learned

    def reads_like(self, other: object) -> bool:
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

    def _length(self, table: Table) -> int:
        if table.array is None:
            return table.num_rows
        axis = -1 if self.options.channels_first else 0
        return table.array.shape[axis] if table.array.ndim else 0

    def _longest_first(self, tables: list[Table]) -> list[Table]:
        return sorted(tables, key=self._length, reverse=True)

    @cached_property
    def _is_single(self) -> bool:
        """Whether a run is one number: if `x_o` is, or is a column of trials of such runs."""
        given = self.x_o[0].array
        if given is None or given.size == 1:
            return self.x_o[0].size == 1
        is_column = given.ndim > 1 and given.size == len(given)
        are_numbers = all(one.size == 1 for one in self.evidence)
        return is_column and are_numbers and len({one.digest for one in self.evidence}) > 1

    def _is_code(self, table: Table) -> bool:
        """Beside series, a single number is a code for an error."""
        return table.array is not None and not table.array.ndim and not self._is_single

    def _matched(self) -> "ObservedPart":
        """By the runs with the most usual columns that `x_o` can be matched with."""
        runs = self._longest_first([one for one in self.evidence if not self._is_code(one)])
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
        """At least one of the runs must give what was measured."""
        found, errors = match(self._trials(runs[0]), runs, self.options), []
        for one in runs:
            try:
                found.observation.take(one, RUN, self.options.allow_missing)
                return found
            except UNREADABLE as error:
                errors.append(error)
        raise errors[0]

    def _trials(self, run: Table) -> list[Table]:
        """Only a run shows which axis of a plain array holds trials."""
        if self._is_single and (given := self.x_o[0].array) is not None:
            return [Table(array=one) for one in given.reshape(-1, 1)]
        run = Vocabulary(channels_first=self.options.channels_first).named(run, RUN)
        width = sum(one.kind == "numbers" for one in run.fields)
        return split_trials(self.x_o, width, run.num_rows, self.options.channels_first)


Selector = WholeRuns | ObservedPart


def _way_of(found: Match) -> object:
    """All that decides what is taken from a run, in a form that can be compared."""
    one = found.observation
    words = replace(one.vocabulary, clock=replace(one.clock, like=None))
    bounds, _, ways = one.periods or (None, None, None)
    return words, one.channels, one.num_rows, ways, digest(one.times, one.positions, bounds)


def _header(table: Table) -> object:
    """What runs with the same columns have in common."""
    if table.array is not None:
        return table.array.ndim and table.array.size // max(len(table.array), 1)
    return frozenset((one.name, one.is_index) for one in table.columns)
