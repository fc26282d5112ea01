"""Which runs were proposed and which came back, in memory and in the `runs` folder."""

import warnings
from collections import Counter
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from sbi_signature.data.arrays import digest
from sbi_signature.data.reading import FAILED, RawSeries
from sbi_signature.runs.folder import Record, RunsFolder
from sbi_signature.runs.proposals import ProposalMatcher
from sbi_signature.runs.selecting import SelectingStore
from sbi_signature.runs.store import SimulationStore
from sbi_signature.runtime.limits import MIN_SIMULATIONS, TooLargeError


@dataclass
class Ledger:
    """Every result that it accepts goes into `store`, and then into the folder.

    `results` keeps no series, and `unsaved` holds what a full disk has refused so far.
    """

    store: SimulationStore | SelectingStore
    folder: RunsFolder | None = None
    proposals: dict[str, Record] = field(default_factory=dict)
    results: dict[str, Record] = field(default_factory=dict)
    unsaved: list[Record] = field(default_factory=list)
    _matcher: ProposalMatcher = field(default_factory=ProposalMatcher)

    @property
    def pending(self) -> list[Record]:
        answered = {result.proposal for result in self.results.values()}
        return [self.proposals[key] for key in sorted(self.proposals.keys() - answered)]

    @property
    def options(self) -> str:
        """What decides, apart from the observation's own content, whether a run can be read."""
        reading, has_x_o = self.store.format, isinstance(self.store, SelectingStore)
        return (
            f"{reading.time_channel} {reading.allow_missing} {reading.channels_first} {has_x_o}"
        )

    def lock(self, name: str, wait: bool = True) -> AbstractContextManager[bool]:
        return nullcontext(True) if self.folder is None else self.folder.locks.hold(name, wait)

    def sync(self, trust_clock: bool = False) -> None:
        """Take in what others have added to the folder."""
        if self.folder is None:
            return
        records = self.folder.read_new(trust_clock)
        results = [one for one in records if one.series and one.key not in self.results]
        self.store.learn_from([one.series for one in results if one.series])
        try:
            self._check_readable([one for one in results if one.has_data])
        except ValueError:
            self.folder.read_again()  # They must be refused again.
            raise
        self.proposals |= {one.key: one for one in records if one.series is None}
        for result in results:
            self._keep(result)

    def _check_readable(self, stored: list[Record]) -> None:
        """Refuse options under which good runs would count as failed.

        Version 1 did not note which were good, so there it takes many, all unreadable.
        """
        errors: dict[bool | None, list[Exception]] = {True: [], None: []}
        for one in (
            one for one in stored if one.is_valid in errors and one.options != self.options
        ):
            try:
                self.store.check(one.theta[None], [one.series or FAILED], exclude=False)
            except (ValueError, TypeError) as error:
                errors[one.is_valid].append(error)
        is_hopeless = not self.store.num_valid and len(errors[None]) == len(stored)
        lost = errors[True] or errors[None] * (is_hopeless and len(stored) >= MIN_SIMULATIONS)
        if lost and self.folder is not None:
            raise ValueError(
                f"{len(lost)} of the series in {self.folder.path} cannot be read with "
                "these options. They are kept. Pass the options and any x_o that they were "
                "made with, or use another folder. The first was refused as "
                f"follows.\n\n{lost[0]}"
            )

    def propose(self, records: list[Record]) -> None:
        for record in records:
            if self.folder is not None:
                self.folder.write(record)
            self.proposals[record.key] = record

    def finish(self, proposal: Record, series: RawSeries, **labels: Any) -> Record:
        """Record the result of a proposal that this process ran."""
        result = replace(_answer(proposal, series), **labels)
        self._accept([result])
        return replace(self.results[result.key], series=series)

    def append(
        self, theta: np.ndarray, series: list[RawSeries], exclude: bool, round_: int
    ) -> None:
        """Record runs made elsewhere. One that was recorded before counts once."""
        self.sync(trust_clock=True)
        if self.folder is None and not self.proposals:
            self.store.add(theta, series, exclude, round_)
            return
        self.store.check(theta, series, exclude)
        self.store.learn_from(series)
        results, occurrences = [], Counter[str]()
        matches = self._matcher.match(theta, self.proposals, self.results)
        for row, one, proposal in zip(theta, series, matches, strict=True):
            if proposal is not None:
                results.append(replace(_answer(proposal, one), theta=row))
            else:
                name = digest(row, one.values, one.times)
                occurrences[name] += 1
                results.append(
                    Record(f"given-{name}-{occurrences[name]}", row, round_, series=one)
                )
        self._accept(results)

    def forget(self, failures: list[Record]) -> None:
        """Make these runs pending again. They must be this call's own, and hold no data."""
        for result in failures:
            if self.folder is not None:
                self.folder.remove(result)
            del self.results[result.key]
        self._matcher = ProposalMatcher()
        self.store.remove({result.key for result in failures})

    def _accept(self, results: list[Record]) -> None:
        try:
            for result in (one for one in results if one.key not in self.results):
                result = replace(result, options=self.options)
                self.unsaved.append(result)  # Even one past our limits is saved.
                self.unsaved[-1] = self._keep(result)
        finally:
            while self.unsaved:
                if self.folder is not None:
                    self.folder.write(self.unsaved[0])
                del self.unsaved[0]

    def _keep(self, result: Record) -> Record:
        """Add it to the store, and return it with the verdict on it."""
        labels, before = (True, result.round, result.key), self.store.num_valid
        try:
            self.store.add(result.theta[None], [result.series or FAILED], *labels)
        except TooLargeError:
            raise
        except (ValueError, TypeError) as error:
            warnings.warn(
                f"Run {result.key} counts as failed, since it cannot be used: {error}",
                stacklevel=2,
            )
            self.store.add(result.theta[None], [FAILED], *labels)
            result = replace(result, cause="returned what cannot be used", error=str(error))
        if self.store.num_valid > before:
            result = replace(result, is_valid=True, cause="", error="")
        else:
            cause = "raised an error" if result.error else "returned None, NaN or Inf"
            result = replace(result, is_valid=False, cause=result.cause or cause)
        self.results[result.key] = replace(result, series=None)
        return result


def _answer(proposal: Record, series: RawSeries) -> Record:
    key = f"{proposal.key}-{digest(series.values, series.times)[:8]}"
    return replace(proposal, key=key, proposal=proposal.key, series=series)
