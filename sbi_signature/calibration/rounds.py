"""Claim a round, run it and record it, until the budget is spent."""

import math
import sys
import time
import warnings
from contextlib import ExitStack, closing, suppress

from tqdm.auto import tqdm

from sbi_signature.calibration import keeping
from sbi_signature.calibration.outages import Outages
from sbi_signature.calibration.versions import SimulatorVersion
from sbi_signature.runs import locks
from sbi_signature.runs.record import Record
from sbi_signature.runs.workers.job import CRASH
from sbi_signature.runs.workers.pool import Outcome, Workers
from sbi_signature.runtime.limits import MIN_SIMULATIONS
from sbi_signature.study.study import Study

NUM_ROUNDS = 10  # Until there is a fit to ask.
# With stop_early, the first check comes after 10 (P + 3) runs, and the next after 30% more.
FIRST_CHECK, GROWTH = 10, 1.3
POLL_SECONDS = 0.5  # While another process holds all the runs that are left.


class Rounds:
    """All state is in the store, so any process can take the rounds up anywhere.

    Attributes:
        remarks: What the summary is to say of the runs that were there before.
    """

    def __init__(
        self,
        study: Study,
        workers: Workers,
        budget: int,
        batch_size: int | None,
        bar: tqdm,
        same_model: bool,
        may_keep: bool,
    ) -> None:
        """With `may_keep`, slow runs are put in a new folder."""
        self.study, self.store = study, study.store
        self.workers, self.budget, self.batch_size, self.bar = workers, budget, batch_size, bar
        self.version = SimulatorVersion(study, workers, same_model, may_keep)
        self.remarks: list[str] = []
        self._is_checked = False
        self._outages = Outages(self.store, workers)
        self._passed_over: set[str] = set()
        self._seconds_left = keeping.SLOW_SECONDS if may_keep else math.inf

    def spend(self, stop_early: bool = False) -> None:
        self._greet_stored_runs()
        self._note_progress(may_wait=self.version.may_mend_mismatch())
        self.version.check()
        try:
            if stop_early:
                self._spend_until_settled()
            else:
                self._spend()
        except BaseException:
            with suppress(OSError):
                self._outages.abandon()
            raise
        finally:
            with suppress(OSError):  # It must not hide the error of a full disk.
                self.version.note_own_changes()
        self.remarks += self.version.remarks

    def _spend_until_settled(self) -> None:
        """As if the call were repeated with growing budgets, which size the rounds."""
        limit, first = self.budget, FIRST_CHECK * (len(self.study.parameter_names) + 3)
        wanted = max(first, self.store.num_runs)
        while True:
            size = self.batch_size or self.workers.count
            self.budget = min(math.ceil(wanted / size) * size, limit)
            self._spend()
            if self.store.num_runs >= limit:
                return
            self.show("checking")
            if self.study.is_settled():
                self.remarks.append(f"It stopped early, under its limit of {limit} runs.")
                return
            wanted = math.ceil(GROWTH * self.store.num_runs)

    def _spend(self) -> None:
        idle = 0
        while self.store.num_runs < self.budget:
            with ExitStack() as claims:
                proposals = self._claim(claims)
                self.version.check()  # Another process may have added runs.
                if proposals:
                    self._run(proposals)
                    self._outages.review(self._round_size(NUM_ROUNDS), self.budget)
                elif self.store.num_runs < self.budget:
                    self._wait(idle := idle + 1)
            self._note_progress(may_wait=not proposals)

    def show(self, stage: str) -> None:
        failed = self.store.num_runs - self.store.num_valid
        self.bar.set_postfix_str(
            ", ".join(filter(None, [f"{failed} failed" * (failed > 0), stage]))
        )

    def _greet_stored_runs(self) -> None:
        if self.store.folder is None:
            return
        if count := self.store.num_runs:
            self.remarks.append(f"{count} runs were reused from {self.store.folder.path}.")
            if not self.bar.disable:
                self.bar.write(self.remarks[0], self.bar.fp)
        if any(one.cause.startswith(CRASH) for one in self.store.results.values()):
            self.workers.has_crashed = self.workers.can_isolate

    @property
    def _pending(self) -> list[Record]:
        return [one for one in self.study.pending if one.key not in self._passed_over]

    def _claim(self, claims: ExitStack) -> list[Record]:
        """Pending runs that no living process is working on, or else a new round."""
        with self.store.lock("proposing"):
            self.store.sync()
            for batch in sorted({one.batch for one in self._pending}):
                if claims.enter_context(self.store.lock(batch, wait=False)):
                    self.store.sync()  # Its last owner may have just finished.
                    mine = [one for one in self._pending if one.batch == batch]
                    others = sum(one.batch < batch for one in self._pending)
                    if mine := mine[: max(self.budget - self.store.num_runs - others, 0)]:
                        return mine
            room = self.budget - self.store.num_runs - len(self._pending)
            if room <= 0:
                return []
            self.show("choosing runs")
            fit = self.study.guide().fit
            size = self._round_size(NUM_ROUNDS if fit is None else fit.num_rounds)
            proposals = self.study.plan(min(size, room))
            claims.enter_context(self.store.lock(proposals[0].batch))
            return proposals

    def _round_size(self, num_rounds: int) -> int:
        """A multiple of the workers, unless the user chose it."""
        share = self.budget / num_rounds
        return self.batch_size or max(round(share / self.workers.count), 1) * self.workers.count

    def _wait(self, num_polls: int) -> None:
        self.show("waiting for another process")
        if self.store.folder and num_polls == 1 + int(locks.PATIENCE_SECONDS / POLL_SECONDS):
            self.store.folder.locks.warn_of_waiting(
                sorted({one.batch for one in self._pending})
            )
        time.sleep(POLL_SECONDS)

    def _run(self, proposals: list[Record]) -> None:
        folder, marked = self.store.folder, set[str]()
        suspects = {one.key for one in proposals} & (folder.in_flight() if folder else set())
        if suspects and not self.workers.can_isolate:
            warnings.warn(
                f"{len(suspects)} run(s) were going when an earlier call died, and may kill "
                "this one too. They stay pending, since the simulator cannot be pickled for "
                "a child process.",
                stacklevel=2,
            )
            self._passed_over |= suspects
            proposals = [one for one in proposals if one.key not in suspects]

        def mark(starting: list[Record]) -> None:
            marked.update(one.key for one in starting)
            self.store.mark_in_flight([one.key for one in starting], True)

        self.show("simulating")
        try:
            with closing(self.workers.run(proposals, suspects, mark)) as outcomes:
                for outcome in outcomes:
                    marked.add(outcome.proposal.key)
                    try:
                        self._record(outcome)
                    except Exception as error:
                        # The runs that have been made must still be kept.
                        self.workers.stop(error)
        finally:  # This process has outlived them, so they are no suspects.
            self.store.mark_in_flight(marked, False)

    def _record(self, outcome: Outcome) -> None:
        labels = {
            "cause": outcome.cause,
            "error": outcome.error,
            "fingerprint": self.version.name,
        }
        result = self.store.finish(outcome.proposal, outcome.series, **labels)
        self._outages.add(result, outcome.private)
        self._seconds_left -= outcome.seconds
        if self._seconds_left <= 0:
            self._keep_from_now_on()
        if not self.store.is_valid(result.key):
            self.show("simulating")
            self.store.report_failure(result, outcome.private)
        self._note_progress()

    def _keep_from_now_on(self) -> None:
        self._seconds_left = math.inf
        if said := keeping.keep_in_new_folder(self.study):
            self.remarks.append(said)
            self.bar.write(said, sys.stderr)

    def _note_progress(self, may_wait: bool = False) -> None:
        """With `may_wait`, stored runs that do not suit `x_o` wait for a new run."""
        self.bar.update(min(self.store.num_runs, self.budget) - self.bar.n)
        # A run may end early, so whether any reaches the end of x_o shows only after several.
        if not (self._is_checked or may_wait) and self.store.num_valid:
            self.study.check_observation(self.budget)
            self._is_checked = len(self.store.fresh) >= MIN_SIMULATIONS <= self.store.num_valid
