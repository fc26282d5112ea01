"""Claim a round, run it and record it, until the budget is spent."""

import time
import warnings
from contextlib import ExitStack, closing, suppress

from tqdm.auto import tqdm

from sbi_signature.calibration.versions import SimulatorVersion
from sbi_signature.runs import locks
from sbi_signature.runs.folder import Record
from sbi_signature.runs.workers.errors import with_private_report
from sbi_signature.runs.workers.job import CRASH
from sbi_signature.runs.workers.pool import Outcome, Workers
from sbi_signature.runtime.limits import MIN_SIMULATIONS, TooLargeError
from sbi_signature.study.study import Study

NUM_ROUNDS, NUM_SEARCH_ROUNDS = 10, 25  # Each of the latter is one step of a descent.
POLL_SECONDS = 0.5  # While another process holds all the runs that are left.


class Rounds:
    """All state is in the ledger, so any process can take the rounds up anywhere.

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
    ) -> None:
        self.study, self.ledger, self.store = study, study.ledger, study.store
        self.workers, self.budget, self.batch_size, self.bar = workers, budget, batch_size, bar
        self.version = SimulatorVersion(study, workers, same_model)
        self.remarks: list[str] = []
        self._is_checked = False
        self._own: list[Record] = []  # This call's results, until one is valid.
        self._passed_over: set[str] = set()
        self._first_error = "", ""  # Its outline, and its full text.

    def spend(self) -> None:
        self._greet_stored_runs()
        self._note_progress(None)
        self.version.check()
        try:
            self._spend()
        finally:
            with suppress(OSError):  # It must not hide the error of a full disk.
                self.version.note_own_changes()
        self.remarks += self.version.remarks

    def _spend(self) -> None:
        idle = 0
        while self.store.num_runs < self.budget:
            with ExitStack() as claims:
                proposals = self._claim(claims)
                self.version.check()  # Another process may have added runs.
                if proposals:
                    self._run(proposals)
                    self._stop_if_all_failed()
                elif self.store.num_runs < self.budget:
                    self._wait(idle := idle + 1)
            self._note_progress(None)

    def show(self, stage: str) -> None:
        failed = self.store.num_runs - self.store.num_valid
        self.bar.set_postfix_str(
            ", ".join(filter(None, [f"{failed} failed" * (failed > 0), stage]))
        )

    def _greet_stored_runs(self) -> None:
        if self.ledger.folder is None:
            return
        if count := self.store.num_runs:
            self.remarks.append(f"{count} runs were reused from {self.ledger.folder.path}.")
            if not self.bar.disable:
                self.bar.write(self.remarks[0], self.bar.fp)
        if any(one.cause.startswith(CRASH) for one in self.ledger.results.values()):
            self.workers.has_crashed = self.workers.can_isolate

    @property
    def _pending(self) -> list[Record]:
        return [one for one in self.study.pending if one.key not in self._passed_over]

    def _claim(self, claims: ExitStack) -> list[Record]:
        """Pending runs that no living process is working on, or else a new round."""
        with self.ledger.lock("proposing"):
            self.ledger.sync()
            for batch in sorted({one.batch for one in self._pending}):
                if claims.enter_context(self.ledger.lock(batch, wait=False)):
                    self.ledger.sync()  # Its last owner may have just finished.
                    mine = [one for one in self._pending if one.batch == batch]
                    others = sum(one.batch < batch for one in self._pending)
                    if mine := mine[: max(self.budget - self.store.num_runs - others, 0)]:
                        return mine
            room = self.budget - self.store.num_runs - len(self._pending)
            if room <= 0:
                return []
            self.show("choosing runs")
            proposals = self.study.plan(
                min(self._round_size(self.study.guide().is_search), room)
            )
            claims.enter_context(self.ledger.lock(proposals[0].batch))
            return proposals

    def _round_size(self, is_search: bool) -> int:
        """A multiple of the workers, unless the user chose it."""
        share = self.budget / (NUM_SEARCH_ROUNDS if is_search else NUM_ROUNDS)
        return self.batch_size or max(round(share / self.workers.count), 1) * self.workers.count

    def _wait(self, num_polls: int) -> None:
        self.show("waiting for another process")
        if self.ledger.folder and num_polls == 1 + int(locks.PATIENCE_SECONDS / POLL_SECONDS):
            self.ledger.folder.locks.warn_of_waiting(
                sorted({one.batch for one in self._pending})
            )
        time.sleep(POLL_SECONDS)

    def _run(self, proposals: list[Record]) -> None:
        folder, marked = self.ledger.folder, set[str]()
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
            for one in starting if folder else ():
                marked.add(one.key)
                folder.mark_in_flight(one.key, True)  # type: ignore[union-attr]

        self.show("simulating")
        try:
            with closing(self.workers.run(proposals, suspects, mark)) as outcomes:
                for outcome in outcomes:
                    marked.add(outcome.proposal.key)
                    self._record(outcome)
        finally:  # This process has outlived them, so they are no suspects.
            for key in marked if folder else ():
                folder.mark_in_flight(key, False)  # type: ignore[union-attr]

    def _record(self, outcome: Outcome) -> None:
        proposal, series, cause, error, private = outcome
        result = self.ledger.finish(
            proposal, series, cause=cause, error=error, fingerprint=self.version.name
        )
        if self.ledger.folder is not None and result.error:
            self.ledger.folder.write_report(result, private or result.error)
        if not self.store.num_valid:
            self._own.append(result)
            if not self._first_error[0]:
                self._first_error = result.error, private
        if not result.is_valid:
            self.show("simulating")
        self._note_progress(result)

    def _note_progress(self, latest: Record | None) -> None:
        self.bar.update(min(self.store.num_runs, self.budget) - self.bar.n)
        # A run may end early, so whether any reaches the end of x_o shows only after several.
        if self._is_checked or not self.store.num_valid:
            return
        try:
            self.study.check_observation(self.budget)
        except (ValueError, TypeError) as error:
            is_ours = isinstance(error, TooLargeError)
            if latest is not None and self.ledger.folder is not None and not is_ours:
                path = self.ledger.folder.file_of(latest)
                error.add_note(f"If the simulator is at fault, delete {path}.")
            raise
        self._is_checked = self.store.num_valid >= MIN_SIMULATIONS

    def _stop_if_all_failed(self) -> None:
        enough = min(max(self._round_size(False), MIN_SIMULATIONS), self.budget)
        if self.store.num_valid or self.store.num_runs < enough:
            return
        # A run that returned numbers stays, since other options may be able to read it.
        empty = [one for one in self._own if not one.has_data]
        self.ledger.forget(empty)
        cause = "Each returned None, NaN or Inf. If NaN marks gaps, pass allow_missing=True."
        raise RuntimeError(
            f"All {len(self._own)} runs of this call failed. The {len(empty)} that returned no "
            "numbers are forgotten, so mend the cause and call again.\n\n"
            + (with_private_report(*self._first_error) or cause)
        )
