"""Spend a budget of runs on one observation, round by round."""

import os
import time
from collections.abc import Callable
from contextlib import ExitStack
from typing import Any

from joblib import effective_n_jobs
from tqdm.auto import tqdm

from sbi_signature.calibration.result import Calibration
from sbi_signature.calibration.workers import Outcome, Simulator, run_all
from sbi_signature.parameters.priors import names_of, snap
from sbi_signature.runtime.limits import MAX_SIMULATIONS, MIN_SIMULATIONS, require_count
from sbi_signature.runtime.seeding import draw_seed, seeded
from sbi_signature.simulations.folder import Record
from sbi_signature.study.study import Study
from sbi_signature.trainers.kernel import SignatuRE, study_of

NUM_ROUNDS = 10
POLL_SECONDS = 0.5  # While another process holds all the runs that are left.


def calibrate(
    simulator: Callable[..., Any],
    prior: Any,
    x_o: Any,
    num_simulations: int = 200,
    *,
    batched: bool = False,
    noise: Any = "auto",
    runs: str | os.PathLike[str] | None = None,
    num_workers: int = 1,
    batch_size: int | None = None,
    seed: int | None = None,
    show_progress_bars: bool = True,
    **options: Any,
) -> Calibration:
    """The posterior of one observation, from runs chosen for it.

    Args:
        simulator: Takes one theta, as a float64 array or with a dict prior as a dict, and
            returns one series. If it has a parameter `seed`, each run gets its own. A
            run that raises, or returns None or no finite value, is kept as a failure.
        prior: As for `SignatuRE`.
        x_o: The measured series.
        num_simulations: The total, with the runs already in `runs`. It is spent exactly.
        batched: The simulator takes an `(n, P)` tensor and returns n series, as in sbi.
        noise: As for `SignatuRE`.
        runs: A folder that keeps every run as it ends. Call again to carry on.
        num_workers: Runs at once, through joblib.
        batch_size: Runs in each round. By default there are about 10 rounds.
        seed: Makes the result reproducible, in whatever order the runs end.
        show_progress_bars: Whether a bar counts the runs.
        options: `SignatuRE`'s options for reading series, such as `time_channel`.

    If it stops with an error, `error.inference` is the trainer, with every run so far.
    """
    if not callable(simulator):
        raise TypeError(
            f"simulator must be a function of theta, got {type(simulator).__name__}."
        )
    if x_o is None or prior is None:
        raise ValueError("calibrate needs a prior and an observation x_o, but got None.")
    require_count("num_simulations", num_simulations, MIN_SIMULATIONS, MAX_SIMULATIONS)
    require_count("batch_size", 1 if batch_size is None else batch_size, 1)
    require_count("num_workers", 1 if num_workers == -1 else num_workers, 1)
    seed = draw_seed() if seed is None else seed
    inference = SignatuRE(
        prior, x_o=x_o, noise=noise, runs=runs, seed=seed, show_progress_bars=False, **options
    )
    workers = num_workers if num_workers > 0 else effective_n_jobs(num_workers)
    batch_size = batch_size or workers * max(round(num_simulations / NUM_ROUNDS / workers), 1)
    study = study_of(inference)
    with seeded(seed):
        draws = study.required_prior("calibrate").sample((20,))
    is_whole = (snap(study.prior, draws) != draws).any(0).numpy()
    function = Simulator(simulator, batched, names_of(prior), is_whole)
    try:
        with tqdm(
            total=num_simulations,
            desc="Calibrating",
            unit="run",
            disable=not show_progress_bars,
        ) as bar:
            _Loop(study, function, num_simulations, batch_size, num_workers, bar).spend()
            bar.set_postfix_str("fitting")
            inference.train()
            result = Calibration.of(inference, seed)
            bar.set_postfix_str("")
        return result
    except BaseException as error:
        error.inference = inference  # type: ignore[attr-defined]
        if count := study.store.num_runs:
            where = (
                "`error.inference`"
                if runs is None
                else f"{os.fspath(runs)}: call again to carry on"
            )
            error.add_note(
                f"The {count} finished runs are kept in {where}. Unfinished ones "
                "are still pending."
            )
        raise


class _Loop:
    """The rounds. All state is in the ledger, so any process can take them up anywhere."""

    def __init__(
        self,
        study: Study,
        simulator: Simulator,
        budget: int,
        batch_size: int,
        num_workers: int,
        bar: tqdm,
    ) -> None:
        self.study, self.ledger, self.store = study, study.ledger, study.store
        self.simulator, self.num_workers, self.bar = simulator, num_workers, bar
        self.budget, self.batch_size = budget, batch_size
        self.is_checked = False
        self.own: list[Record] = []  # This call's results, until one is valid.

    def spend(self) -> None:
        self._note_progress(None)
        while self.store.num_runs < self.budget:
            with ExitStack() as claims:
                if proposals := self._claim(claims):
                    self.bar.set_postfix_str("simulating")
                    for outcome in run_all(self.simulator, proposals, self.num_workers):
                        self._record(outcome)
                    self._stop_if_all_failed()
                elif self.store.num_runs < self.budget:
                    time.sleep(POLL_SECONDS)
            self._note_progress(None)

    def _claim(self, claims: ExitStack) -> list[Record]:
        """Pending runs that no living process is working on, or else a new round."""
        with self.ledger.lock("proposing"):
            self.ledger.sync()
            for batch in sorted({one.batch for one in self.ledger.pending}):
                if claims.enter_context(self.ledger.lock(batch, wait=False)):
                    self.ledger.sync()  # Its last owner may have just finished.
                    mine = [one for one in self.ledger.pending if one.batch == batch]
                    others = sum(one.batch < batch for one in self.ledger.pending)
                    if mine := mine[: max(self.budget - self.store.num_runs - others, 0)]:
                        return mine
            room = self.budget - self.store.num_runs - len(self.ledger.pending)
            if room <= 0:
                return []
            self.bar.set_postfix_str("choosing runs")
            proposals = self.study.plan(min(self.batch_size, room))
            claims.enter_context(self.ledger.lock(proposals[0].batch))
            return proposals

    def _record(self, outcome: Outcome) -> None:
        result = self.ledger.finish(*outcome)
        self.own = [] if self.store.num_valid else [*self.own, result]
        self._note_progress(result)

    def _note_progress(self, latest: Record | None) -> None:
        self.bar.update(min(self.store.num_runs, self.budget) - self.bar.n)
        if self.is_checked or not self.store.num_valid:
            return
        try:
            self.study.check_observation()
            self.is_checked = True
        except ValueError as error:
            if latest is not None and self.ledger.folder is not None:
                error.add_note(
                    "If the simulator is at fault, delete "
                    f"{self.ledger.folder.file_of(latest)}."
                )
            raise

    def _stop_if_all_failed(self) -> None:
        enough = min(max(self.batch_size, MIN_SIMULATIONS), self.budget)
        if self.store.num_valid or self.store.num_runs < enough:
            return
        # A run that returned numbers stays, since other options may be able to read it.
        empty = [one for one in self.own if not one.has_data]
        errors = [self.ledger.results[one.key].error for one in self.own]
        self.ledger.forget(empty)
        cause = "Each returned None, NaN or Inf. If NaN marks gaps, pass allow_missing=True."
        raise RuntimeError(
            f"All {len(self.own)} runs of this call failed. The {len(empty)} that returned no "
            "numbers are forgotten, so mend the cause and call again.\n\n"
            + next(filter(None, errors), cause)
        )
