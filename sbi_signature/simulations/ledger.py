"""Which runs were proposed and which came back, in memory and in the `runs` folder."""

import warnings
from collections import Counter
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field, replace

import numpy as np

from sbi_signature.runtime.limits import MIN_SIMULATIONS
from sbi_signature.series.reading import FAILED, RawSeries, digest
from sbi_signature.simulations.folder import Record, RunsFolder
from sbi_signature.simulations.store import SimulationStore

# A theta that went through a text file keeps six digits, or six decimals.
RELATIVE_ROUNDING, ABSOLUTE_ROUNDING = 1e-5, 6e-7


@dataclass
class Ledger:
    """Every result that it accepts goes into `store`, and then into the folder.

    `results` keeps no series, and `unsaved` holds what a full disk has refused so far.
    """

    store: SimulationStore
    folder: RunsFolder | None = None
    proposals: dict[str, Record] = field(default_factory=dict)
    results: dict[str, Record] = field(default_factory=dict)
    unsaved: list[Record] = field(default_factory=list)

    @property
    def pending(self) -> list[Record]:
        answered = {result.proposal for result in self.results.values()}
        return [self.proposals[key] for key in sorted(self.proposals.keys() - answered)]

    def lock(self, name: str, wait: bool = True) -> AbstractContextManager[bool]:
        return nullcontext(True) if self.folder is None else self.folder.lock(name, wait)

    def sync(self) -> None:
        """Take in what others have added to the folder."""
        records = self.folder.read_new() if self.folder else []
        tables = [one.series for one in records if one.series and not one.series.is_plain]
        if tables and not self.store.num_valid:  # Together they show the calendar best.
            self.store.format = self.store.format.learned_from(tables, is_first=True)
        if not self.store.num_valid:
            self._check_readable([one for one in records if one.has_data])
        for record in records:
            if record.series is None:
                self.proposals[record.key] = record
            else:
                self._keep(record)

    def _check_readable(self, stored: list[Record]) -> None:
        """Refuse options under which all the stored series would count as failed runs."""
        errors = []
        for one in stored:
            try:
                self.store.check(one.theta[None], [one.series or FAILED], exclude=False)
                return
            except ValueError as error:
                errors.append(error)
        if self.folder is not None and len(errors) >= MIN_SIMULATIONS:
            self.folder.seen.clear()  # They must be refused again.
            raise ValueError(
                f"None of the {len(errors)} series in {self.folder.path} can be read with "
                "these options. They are kept. Pass the options that they were made with, "
                f"or use another folder. The first was refused as follows.\n\n{errors[0]}"
            )

    def propose(self, records: list[Record]) -> None:
        for record in records:
            if self.folder is not None:
                self.folder.write(record)
            self.proposals[record.key] = record

    def finish(self, proposal: Record, series: RawSeries, error: str = "") -> Record:
        """Record the result of a proposal that this process ran."""
        result = _answer(proposal, series, error)
        self._accept([result])
        return result

    def append(
        self, theta: np.ndarray, series: list[RawSeries], exclude: bool, round_: int
    ) -> None:
        """Record runs made elsewhere. One that was recorded before counts once."""
        self.sync()
        if self.folder is None and not self.proposals:
            self.store.add(theta, series, exclude, round_)
            return
        series_format, padded, _ = self.store.check(theta, series, exclude)
        if padded.size:
            self.store.format = series_format  # The whole batch shows the calendar best.
        proposals, waiting = list(self.proposals.values()), {one.key for one in self.pending}
        proposed = np.array([one.theta for one in proposals]).reshape(-1, theta.shape[1])
        slack = RELATIVE_ROUNDING * np.abs(proposed) + 1e-38
        if proposals:
            slack += np.minimum(ABSOLUTE_ROUNDING, 0.01 * np.ptp(proposed, axis=0))
        results, occurrences = [], Counter[str]()
        for row, one in zip(theta, series, strict=True):
            misses = (np.abs(proposed - row) / slack).max(1)
            if proposals and misses.min() <= 1:
                # Whole-number parameters can be proposed more than once.
                same = [proposals[i] for i in np.flatnonzero(misses == misses.min())]
                proposal = next((each for each in same if each.key in waiting), same[0])
                waiting.discard(proposal.key)
                results.append(_answer(proposal, one))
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
        self.store.remove({result.key for result in failures})

    def _accept(self, results: list[Record]) -> None:
        new = [result for result in results if self._keep(result)]
        if self.folder is not None:
            self.unsaved += new
            while self.unsaved:
                self.folder.write(self.unsaved[0])
                del self.unsaved[0]

    def _keep(self, result: Record) -> bool:
        if result.key in self.results:
            return False
        labels = True, result.round, result.key
        try:
            self.store.add(result.theta[None], [result.series or FAILED], *labels)
        except ValueError as error:
            warnings.warn(
                f"Run {result.key} counts as failed, since it cannot be used: {error}",
                stacklevel=2,
            )
            self.store.add(result.theta[None], [FAILED], *labels)
            result = replace(result, error=str(error))
        self.results[result.key] = replace(result, series=None)
        return True


def _answer(proposal: Record, series: RawSeries, error: str = "") -> Record:
    key = f"{proposal.key}-{digest(series.values, series.times)[:8]}"
    return replace(proposal, key=key, proposal=proposal.key, series=series, error=error)
