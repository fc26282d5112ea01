"""Tell a simulator that has stopped working from one that fails for some theta.

Failures in a row that the other runs make unlikely are tested by repeating a run with its
seed, outside the budget. If a run that worked now fails, the outage goes on. If one that failed
now works, it is over. Either way the failures are no evidence, and become pending again.
"""

import math

from sbi_signature.data.verdicts import is_failure
from sbi_signature.runs.record import Record
from sbi_signature.runs.store import RunStore, judged
from sbi_signature.runs.workers.errors import with_private_report
from sbi_signature.runs.workers.pool import Workers
from sbi_signature.runtime.limits import MIN_SIMULATIONS

MIN_STREAK = 5  # Fewer failures in a row are never tested.
CHANCE = 1e-3  # Nor are those that the other runs' share of failures makes likelier than this.
NO_NUMBERS = "Each returned None, NaN or Inf. If NaN marks gaps, pass allow_missing=True."


class Outages:
    """It watches the runs of one call, in the order in which they end."""

    def __init__(self, store: RunStore, workers: Workers) -> None:
        self.store, self.workers = store, workers
        self._streak: list[Record] = []  # The failures since a run last worked.
        self._report = "", ""  # Of its first error: the outline, and the full text.
        self._ended: list[list[Record]] = []  # The streaks that have ended in this round.
        self._repeated: set[str] = set()  # No proposal gets a third try, so the call ends.

    def add(self, result: Record, private: str) -> None:
        if self.store.is_valid(result.key):
            self._ended.append(self._end_streak())
            return
        self._streak.append(result)
        if not self._report[0]:
            self._report = self.store.failure_of(result)[1], private

    def review(self, round_size: int, budget: int) -> None:
        """After a round, undo any outage in it. Raise a RuntimeError if it goes on."""
        self._streak = self._still_failed(self._streak)
        ended, self._ended = list(map(self._still_failed, self._ended)), []
        store, count = self.store, len(self._streak)
        if not store.num_valid:
            if store.num_runs >= min(max(round_size, MIN_SIMULATIONS), budget):
                self._stop(f"All {count} runs of this call failed.", _empty(self._streak))
            return
        if self._is_unlikely(self._streak):
            if not self._works(self._latest_valid()):
                said = f"The last {count} runs failed, and so did a repeat of one that worked."
                earlier = [
                    one for streak in ended if len(streak) >= MIN_STREAK for one in streak
                ]
                self._stop(said, earlier + self._streak)
            ended.append(self._end_streak())
        for streak in filter(self._is_unlikely, ended):
            if self._was_outage(streak):
                self._repeated.update(one.proposal for one in streak)
                store.forget(streak)

    def abandon(self) -> None:
        """The call is ending early, as when a user sees runs fail and presses Ctrl-C."""
        streak = self._still_failed(self._streak)
        if not self.store.num_valid or self._is_unlikely(streak):
            self.store.forget(_empty(streak))

    def _end_streak(self) -> list[Record]:
        streak, self._streak, self._report = self._streak, [], ("", "")
        return streak

    def _still_failed(self, streak: list[Record]) -> list[Record]:
        """Later runs may have shown how to read an earlier one."""
        return [one for one in streak if not self.store.is_valid(one.key)]

    def _stop(self, said: str, failures: list[Record]) -> None:
        self._streak = []
        self.store.forget(failures)
        raise RuntimeError(
            f"{said} {len(failures)} runs are pending again, so mend the cause and call "
            f"again.\n\n{with_private_report(*self._report) or NO_NUMBERS}"
        )

    def _is_unlikely(self, streak: list[Record]) -> bool:
        others = self.store.num_runs - len(streak)
        share = (others - self.store.num_valid + 1) / (others + 2)
        return len(streak) >= max(MIN_STREAK, math.log(CHANCE) / math.log(share))

    def _latest_valid(self) -> Record:
        """A proposed one if there is any, since only its seed is known."""
        valid = [one for one in self.store.results.values() if self.store.is_valid(one.key)]
        return max(valid, key=lambda one: (bool(one.proposal), one.key))

    def _was_outage(self, streak: list[Record]) -> bool:
        """It was not if the simulator gave valid runs in the very same call."""
        middle = streak[len(streak) // 2]
        is_mixed = any(self.store.is_valid(one.key) for one in self._call_of(middle))
        return not (is_mixed or middle.proposal in self._repeated) and self._works(middle)

    def _call_of(self, result: Record) -> list[Record]:
        if not self.workers.simulator.batched:
            return [result]
        call = result.batch, result.seed
        return [one for one in self.store.since() if (one.batch, one.seed) == call]

    def _works(self, result: Record) -> bool:
        outcomes = self.workers.replay(self._call_of(result))
        return not all(is_failure(judged(self.store.selector, one.series)) for one in outcomes)


def _empty(failures: list[Record]) -> list[Record]:
    """Without those that returned a series, which other options may be able to read."""
    return [one for one in failures if not one.table.has_data or one.table.size == 1]
