"""Every run that was proposed or came back, as it was returned. None is ever altered."""

from collections import defaultdict
from collections.abc import Iterable
from contextlib import AbstractContextManager, nullcontext, suppress
from dataclasses import replace
from typing import Any

import numpy as np

from sbi_signature.data.observation import Taken
from sbi_signature.data.selecting import NoSimulationsError, ObservedPart, Selector
from sbi_signature.data.table import Table
from sbi_signature.data.theta import Names
from sbi_signature.data.verdicts import (
    UNREADABLE,
    Fault,
    Unusable,
    Verdict,
    is_failure,
    refuse_faults,
)
from sbi_signature.runs.folder import RunsFolder
from sbi_signature.runs.proposals import ProposalMatcher, Repeats
from sbi_signature.runs.record import Record
from sbi_signature.runtime.limits import MIN_SIMULATIONS, check_size
from sbi_signature.runtime.warning import warn_user

UNUSABLE = "returned what cannot be used"


class RunStore:
    """A result goes into memory first, and then into any folder.

    Attributes:
        selector: Says what a fit sees of a run. `verdicts` holds that for each result.
        unsaved: The keys of the results that a full disk has refused so far.
        fresh: The keys of the results that came to this store, and not from its folder.
    """

    def __init__(
        self,
        selector: Selector,
        parameter_names: Names = None,
        proposals: Iterable[Record] = (),
        results: Iterable[Record] = (),
    ) -> None:
        self.selector, self.parameter_names = selector, parameter_names
        self.folder: RunsFolder | None = None
        self.proposals = {one.key: one for one in proposals}
        self.results: dict[str, Record] = {}
        self.verdicts: dict[str, Verdict] = {}
        self.unsaved: list[str] = []
        self.fresh: set[str] = set()
        self.num_valid = self.last_round = self._longest = 0
        self._matcher, self._repeats = ProposalMatcher(), Repeats()
        results = list(results)
        self._keep(results, *self._judged([one.table for one in results]))

    @property
    def num_runs(self) -> int:
        return len(self.results)

    @property
    def num_parameters(self) -> int | None:
        return next((len(one.theta) for one in self.results.values()), None)

    @property
    def pending(self) -> list[Record]:
        answered = {result.proposal for result in self.results.values()}
        return [self.proposals[key] for key in sorted(self.proposals.keys() - answered)]

    def is_valid(self, key: str) -> bool:
        """Until `x_o` has been matched, any run with numbers may be."""
        return not is_failure(self.verdicts[key])

    def since(self, first_round: int = 0) -> list[Record]:
        """By their keys, so that the order in which they ended decides nothing."""
        found = [one for _, one in sorted(self.results.items()) if one.round >= first_round]
        if not found:
            raise NoSimulationsError(
                "No simulations found. Call .append_simulations(theta, x) first."
            )
        return found

    def design(self) -> np.ndarray:
        return np.array([one.theta for one in self.since()])

    def failure_of(self, result: Record) -> tuple[str, str]:
        """Why a run failed, in a few words, and what else is known of it."""
        if isinstance(verdict := self.verdicts[result.key], Unusable):
            return UNUSABLE, verdict.reason
        cause = "raised an error" if result.error else "returned None, NaN or Inf"
        return result.cause or cause, result.error

    def report_failure(self, result: Record, private: str) -> None:
        """Write the full text of its error, which may hold a secret, to a private file."""
        if (outline := self.failure_of(result)[1]) and (folder := self._writable_folder()):
            folder.write_report(result, private or outline)

    def mark_in_flight(self, keys: Iterable[str], is_going: bool) -> None:
        if folder := self._writable_folder():
            for key in keys:
                folder.mark_in_flight(key, is_going)

    def lock(self, name: str, wait: bool = True) -> AbstractContextManager[bool]:
        folder = self._writable_folder()
        return nullcontext(True) if folder is None else folder.locks.hold(name, wait)

    def keep_in(self, folder: RunsFolder) -> None:
        """Write all that there is to a new folder, and all that comes later."""
        for record in (*self.proposals.values(), *self.results.values()):
            folder.write(record)
        self.folder = folder

    def sync(self, trust_clock: bool = False) -> None:
        """Take in what others have added to the folder, and write what it still lacks."""
        if self.folder is None or self.folder.has_moved:
            return
        with suppress(OSError):  # That was reported when the write first failed.
            self._save()
        records = self.folder.read_new(trust_clock)
        # A copy of a file, as a sync client leaves it, has the key of the original.
        results = {r.key: r for r in records if r.series and r.key not in self.results}
        try:
            selector, verdicts = self._judged([one.table for one in results.values()])
            self._check_readable(list(results.values()), verdicts)
        except ValueError:
            self.folder.read_again()  # They must be refused again.
            raise
        self.proposals |= {one.key: one for one in records if one.series is None}
        self._keep(list(results.values()), selector, verdicts)
        self._warn_of_unusable(results)

    def propose(self, records: list[Record]) -> None:
        folder = self._writable_folder()
        for record in records:
            if folder is not None:
                folder.write(record)
            self.proposals[record.key] = record

    def finish(self, proposal: Record, table: Table, **labels: Any) -> Record:
        """Keep the result of a proposal that this process ran, even one past our limits."""
        result = replace(proposal.answered(table), **labels)
        if result.key not in self.results:
            self._accept([result], *self._judged([table]))
        return self.results[result.key]

    def append(
        self, theta: np.ndarray, tables: list[Table], exclude: bool, round_: int
    ) -> None:
        """Keep runs that were made elsewhere. A batch that is refused changes nothing."""
        self.sync(trust_clock=True)
        selector, verdicts = self._judged(tables, is_strict=True)
        selector.check_batch(tables, verdicts)
        if not exclude:
            refuse_faults(verdicts)
        shapes = [one.values.shape for one in verdicts if isinstance(one, Taken)]
        steps, channels = np.max([(self._longest, 0), *shapes], 0).tolist()
        check_size((self.num_runs + len(tables), steps, channels), theta.shape[1])
        results = [
            Record(f"!{place:07d}", row, round_, num_known=self.num_runs, series=table)
            for place, (row, table) in enumerate(zip(theta, tables, strict=True), self.num_runs)
        ]
        rows: Iterable[int] = range(len(results))
        if self.folder is not None or self.proposals:
            proposals = self._matcher.match(theta, self.proposals, self.results)
            named = self._repeats.new_among(results, list(proposals))
            rows, results = named.keys(), list(named.values())
        self._accept(results, selector, [verdicts[row] for row in rows])

    def forget(self, failures: list[Record]) -> None:
        """Make these runs pending again. They must be failures of this call's own."""
        for result in failures:
            del self.results[result.key], self.verdicts[result.key]
        self.fresh &= self.results.keys()
        self.unsaved = [key for key in self.unsaved if key in self.results]
        self._matcher, self._repeats = ProposalMatcher(), Repeats(self.results.values())
        if self.folder is not None:
            for result in failures:
                self.folder.remove(result)

    @property
    def _options(self) -> str:
        """What decides, apart from the observation's own content, whether a run can be read."""
        given, has_x_o = self.selector.options, isinstance(self.selector, ObservedPart)
        parts = [given.time_channel, given.allow_missing, given.channels_first, has_x_o]
        return " ".join(map(str, parts + [given.columns] * bool(given.columns)))

    def _judged(
        self, tables: list[Table], is_strict: bool = False
    ) -> tuple[Selector, list[Verdict]]:
        """The selector after it has seen these runs, and what it makes of each."""
        selector = self.selector.learned(tables)
        if is_strict:
            return selector, [
                selector.take(t, f"Series {i} of x") for i, t in enumerate(tables)
            ]
        return selector, [judged(selector, one) for one in tables]

    def _keep(self, results: list[Record], selector: Selector, verdicts: list[Verdict]) -> None:
        if not selector.reads_like(self.selector):
            self.verdicts = {key: judged(selector, r.table) for key, r in self.results.items()}
            self.num_valid = sum(map(self.is_valid, self.results))
        self.selector = selector
        for result, verdict in zip(results, verdicts, strict=True):
            self.results[result.key], self.verdicts[result.key] = result, verdict
            self.num_valid += self.is_valid(result.key)
            self.last_round = max(self.last_round, result.round)
            if isinstance(verdict, Taken):
                self._longest = max(self._longest, len(verdict.values))
            self._repeats.add(result)

    def _accept(
        self, results: list[Record], selector: Selector, verdicts: list[Verdict]
    ) -> None:
        """Each notes whether it could be used, so that other options cannot fail it unseen."""
        are_valid = [None if one is None else not is_failure(one) for one in verdicts]
        results = [
            replace(one, options=self._options, is_valid=is_valid)
            for one, is_valid in zip(results, are_valid, strict=True)
        ]
        self._keep(results, selector, verdicts)
        self.fresh.update(one.key for one in results)
        if self.folder is not None:
            self.unsaved += [one.key for one in results]
            self._save()
        self._warn_of_unusable(one.key for one in results)

    def _save(self) -> None:
        while self.unsaved and (folder := self._writable_folder()):
            folder.write(self.results[self.unsaved[0]])
            del self.unsaved[0]

    def _writable_folder(self) -> RunsFolder | None:
        if self.folder is not None and self.folder.has_moved:
            warn_user(self.folder.moved_message())
            return None
        return self.folder

    def _warn_of_unusable(self, keys: Iterable[str]) -> None:
        for key in keys:
            if isinstance(verdict := self.verdicts[key], Unusable):
                warn_user(
                    f"Run {key} counts as failed, since it cannot be used: {verdict.reason}"
                )

    def _check_readable(self, stored: list[Record], verdicts: list[Verdict]) -> None:
        """Refuse options under which good runs would count as failed.

        Version 1 did not note which were good, so there it takes many, all unreadable.
        """
        lost: dict[bool | None, list[Fault | Unusable]] = defaultdict(list)  # By `is_valid`.
        for one, verdict in zip(stored, verdicts, strict=True):
            is_changed = one.table.has_data and one.options != self._options
            if is_changed and isinstance(verdict, Fault | Unusable):
                lost[one.is_valid].append(verdict)
        count = sum(one.table.has_data for one in stored)
        is_hopeless = not self.num_valid and len(lost[None]) == count >= MIN_SIMULATIONS
        faults = lost[None] if is_hopeless else lost[True]
        if faults and self.folder is not None:
            raise ValueError(
                f"{len(faults)} of the series in {self.folder.path} cannot be read with these "
                "options. They are kept. Pass the options and any x_o that they were made "
                "with, or use another folder. The first was refused as follows."
                f"\n\n{faults[0].reason}"
            )


def judged(selector: Selector, table: Table) -> Verdict:
    """A run that is stored already, or has been paid for, is never refused."""
    try:
        return selector.take(table, "the run")
    except UNREADABLE as error:
        return Unusable(str(error))
