"""Tell a simulator that has stopped working from one that fails for some theta."""

import math

from sbi_signature.runs.record import Record
from sbi_signature.runs.store import RunStore
from sbi_signature.runs.workers.errors import with_private_report
from sbi_signature.runs.workers.pool import Workers
from sbi_signature.runtime.limits import MIN_SIMULATIONS

MIN_STREAK, CHANCE = 5, 1e-3  # Failures in a row, and how unlikely the earlier runs make them.


class Streak:
    """The runs of this call that have failed since one last worked."""

    def __init__(self, store: RunStore, workers: Workers) -> None:
        self.store, self.workers = store, workers
        self.failures: list[Record] = []
        self._report = "", ""  # Of the first with an error: its outline, and its full text.

    def add(self, result: Record, private: str) -> None:
        if self.store.is_valid(result.key):
            self.failures, self._report = [], ("", "")
            return
        self.failures.append(result)
        if not self._report[0]:
            self._report = self.store.failure_of(result)[1], private

    def stop_if_broken(self, round_size: int, budget: int) -> None:
        """Raise a RuntimeError, and make the streak pending again, if no run can succeed."""
        count, store = len(self.failures), self.store
        if not store.num_valid:
            if store.num_runs < min(max(round_size, MIN_SIMULATIONS), budget):
                return
            said = f"All {count} runs of this call failed."
        elif count >= self._unlikely_length() and self._replay_fails():
            said = (
                f"The last {count} runs all failed, and so did a repeat of one that had worked."
            )
        else:
            return
        # A run that returned numbers stays, since other options may be able to read it.
        store.forget(empty := [one for one in self.failures if not one.table.has_data])
        cause = "Each returned None, NaN or Inf. If NaN marks gaps, pass allow_missing=True."
        raise RuntimeError(
            f"{said} The {len(empty)} that returned no numbers are forgotten, so mend the "
            f"cause and call again.\n\n{with_private_report(*self._report) or cause}"
        )

    def _unlikely_length(self) -> float:
        before = self.store.num_runs - len(self.failures)
        share = (before - self.store.num_valid + 1) / (before + 2)
        return max(MIN_STREAK, math.log(CHANCE) / math.log(share))

    def _replay_fails(self) -> bool:
        """Repeat the latest valid run with its seed. It does not count against the budget."""
        valid = [one for one in self.store.results.values() if self.store.is_valid(one.key)]
        latest = max(valid, key=lambda one: (bool(one.proposal), one.key))
        call = [one for one in valid if (one.batch, one.seed) == (latest.batch, latest.seed)]
        outcomes = self.workers.replay(call if self.workers.simulator.batched else [latest])
        if not any(one.series.has_data for one in outcomes):
            return True
        self.failures = []  # They are the fault of their theta.
        return False
