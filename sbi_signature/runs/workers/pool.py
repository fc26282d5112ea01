"""Hand runs to workers through `concurrent.futures`, and say what became of each."""

import math
import signal
import uuid
from collections import deque
from collections.abc import Callable, Generator
from concurrent import futures
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Real
from typing import Any, NamedTuple

import joblib
import numpy as np

from sbi_signature.data.converting import as_table, as_tables
from sbi_signature.data.table import FAILED, Table
from sbi_signature.parameters.naming import Naming
from sbi_signature.runs.record import Record
from sbi_signature.runs.store import UNUSABLE
from sbi_signature.runs.workers.child import Children, WorkerError, run_in_child
from sbi_signature.runs.workers.copies import copy_of
from sbi_signature.runs.workers.errors import with_private_report
from sbi_signature.runs.workers.executors import HERE, configured_executor, has_lost_its_client
from sbi_signature.runs.workers.job import (
    CRASH,
    SIGKILL,
    STOPS,
    Ending,
    Job,
    any_text_printable,
    run,
)
from sbi_signature.runs.workers.settings import Needed, SettingError, Settings
from sbi_signature.runs.workers.streams import held_generators, restored, share_their_noise
from sbi_signature.runtime.limits import require_count

NUM_WATCHED = 3  # The first runs on copies, which must show that their random numbers differ.
WAIT_SECONDS = 0.2  # Windows hears Ctrl-C only between waits.
WAY_ON = (
    "num_workers above 1, timeout and executor each send a copy of the simulator to another "
    "process. Open its files, locks and connections inside the call, and keep its module "
    "importable there. Or leave those options out, or pass a ThreadPoolExecutor as executor."
)


class Outcome(NamedTuple):
    """A finished run. One that did not return has the three texts of its `Ending`."""

    proposal: Record
    series: Table
    cause: str = ""
    error: str = ""
    private: str = ""
    seconds: float = 0.0


@dataclass(frozen=True)
class Simulator:
    """The user's function, with the form in which it takes theta and gives series.

    With `is_lenient`, a result that cannot be read fails its run, and raises no error.
    """

    function: Callable[..., Any]
    batched: bool
    naming: Naming | None
    is_whole: np.ndarray
    is_lenient: bool = False

    def argument(self, proposals: list[Record]) -> Any:
        theta = np.stack([one.theta for one in proposals])
        if self.batched or self.naming is None:
            return theta if self.batched else theta[0].astype(np.float64)
        values = self.naming.as_dict(theta[0], self.is_whole)
        return {name: value if value.ndim else value.item() for name, value in values.items()}

    def outcomes(self, proposals: list[Record], ending: Ending) -> list[Outcome]:
        # One call has one seed, and a replay must know which runs shared it.
        proposals = [replace(one, seed=proposals[0].seed) for one in proposals]
        texts = ending.cause, ending.error, ending.private
        try:
            if ending.x is not None:
                return self._read(proposals, ending)
        except (ValueError, TypeError) as error:
            if not self.is_lenient:
                raise
            texts = UNUSABLE, str(error), ""
        return [Outcome(one, FAILED, *texts) for one in proposals]

    def _read(self, proposals: list[Record], ending: Ending) -> list[Outcome]:
        name = "the simulator's result"
        series = (
            as_tables(ending.x, name, len(proposals))[0]
            if self.batched
            else [as_table(ending.x, name)]
        )
        if len(series) != len(proposals):
            raise ValueError(
                f"The simulator got {len(proposals)} rows of theta and returned {len(series)} "
                "series. With batched=True it must return one for each row."
            )
        return [Outcome(*pair) for pair in zip(proposals, series, strict=True)]


class _Task(NamedTuple):
    """A `suspect` may kill its process, so it gets a child of its own."""

    proposals: list[Record]
    is_suspect: bool = False
    is_repeat: bool = False


class Workers:
    """Within `with`, it runs rounds. On leaving, no process that it started is left.

    Attributes:
        count: How many runs are to go at once.
        has_crashed: Once a run has killed its process, no other is made in the caller's.
    """

    def __init__(
        self, simulator: Simulator, num_workers: int, timeout: Any, executor: Executor | None
    ) -> None:
        require_count("num_workers", 1 if num_workers == -1 else num_workers, 1)
        is_number = isinstance(timeout, Real) and not isinstance(timeout, bool)
        if timeout is not None and not (is_number and timeout > 0):
            raise ValueError(f"timeout must be a number of seconds above 0, got {timeout!r}.")
        if executor is not None and not callable(getattr(executor, "submit", None)):
            raise TypeError(
                "executor must be a concurrent.futures.Executor, such as Dask's "
                f"client.get_executor(); got {type(executor).__name__}."
            )
        self.simulator, self.has_crashed, self._stack = simulator, False, ExitStack()
        self.timeout = None if timeout is None or math.isinf(timeout) else float(timeout)
        self.count = num_workers if num_workers > 0 else joblib.effective_n_jobs(num_workers)
        self._executor, self._wants_children = configured_executor(
            executor, self.count, self._stack
        )
        self._children = Children(max(joblib.cpu_count() // self.count, 1))
        self._watched: list[np.ndarray] = []
        self._errors: list[Exception] = []
        self._settings: Settings | None = None
        self._report: str | None = None
        # It waits for a child in place of the caller, which must stay free to hear Ctrl-C.
        self._waiter = ThreadPoolExecutor(1)
        self._stack.callback(self._waiter.shutdown, wait=False, cancel_futures=True)
        if not self._is_local or self._wants_children or self.timeout:
            self._copy  # noqa: B018  An error must come before any run.

    def __enter__(self) -> "Workers":
        return self

    def __exit__(self, *error: Any) -> None:
        with self._stack:
            self._children.close()

    @property
    def is_in_caller(self) -> bool:
        """Whether a run that crashes would take this process with it."""
        return self._is_local and not (self._wants_children or self.timeout or self.has_crashed)

    @property
    def shares_generators(self) -> bool:
        """Whether runs go on several threads, where global generators cannot be seeded."""
        return self.is_in_caller and self._executor is not HERE

    @property
    def can_isolate(self) -> bool:
        try:
            return bool(self._copy)
        except TypeError:
            return False

    @property
    def _is_local(self) -> bool:
        return self._executor is HERE or isinstance(self._executor, ThreadPoolExecutor)

    @cached_property
    def _copy(self) -> bytes:
        try:
            return copy_of(self.simulator.function)
        except Exception as error:
            name = getattr(
                self.simulator.function, "__name__", type(self.simulator.function).__name__
            )
            raise TypeError(
                f"The simulator {name!r} cannot be pickled: {error}. {WAY_ON}"
            ) from error

    def stop(self, error: Exception) -> None:
        """Start no more runs, and raise this once those in flight have been yielded."""
        self._errors.append(error)

    def replay(self, proposals: list[Record]) -> list[Outcome]:
        """Make one call again. That it repeats another's noise is no fault."""
        watched, self._watched = self._watched, []
        try:
            return list(self._run(deque([_Task(proposals)]), lambda _: None))
        finally:
            self._watched = watched

    def run(
        self,
        proposals: list[Record],
        suspects: set[str],
        on_start: Callable[[list[Record]], None],
    ) -> Generator[Outcome, None, None]:
        """Yield each run as it ends. `on_start` hears of those that could kill the caller."""
        size = -(-len(proposals) // self.count) if self.simulator.batched else 1
        chunks = (proposals[row : row + size] for row in range(0, len(proposals), size))
        waiting = deque(_Task(one, any(p.key in suspects for p in one)) for one in chunks)
        return self._run(waiting, on_start)

    def _run(
        self, waiting: deque[_Task], on_start: Callable[[list[Record]], None]
    ) -> Generator[Outcome, None, None]:
        running: dict[Future, _Task] = {}
        self._errors = errors = list[Exception]()

        held = held_generators(self.simulator.function)
        with restored(held), any_text_printable(), ExitStack() as stack:
            stack.callback(lambda: [future.cancel() for future in running])
            while running or (waiting and not errors):
                while waiting and not errors and not (running and self._executor is HERE):
                    task = waiting.popleft()
                    try:
                        running[self._submit(task, bool(held), on_start)] = task
                    except Exception as error:
                        errors.append(error)
                if errors:
                    self._cancel_waiting(running)
                futures.wait(running, WAIT_SECONDS, futures.FIRST_COMPLETED)
                for future in [future for future in running if future.done()]:
                    try:
                        outcomes = self._settle(running.pop(future), future, waiting)
                    except Exception as error:
                        errors.append(error)
                    else:
                        yield from outcomes
                if has_lost_its_client(self._executor) and any(not f.done() for f in running):
                    raise RuntimeError(
                        "The executor's client was closed before its runs ended."
                    )
        if errors:
            raise errors[0]

    def _cancel_waiting(self, running: dict[Future, _Task]) -> None:
        """Runs in flight are still worth waiting for."""
        # Dask's futures never say that they run, and `cancel` discards those that do.
        if self._is_local or any(future.running() for future in running):
            for future in [future for future in running if future.cancel()]:
                del running[future]

    def _submit(
        self, task: _Task, holds_generators: bool, on_start: Callable[[list[Record]], None]
    ) -> Future:
        is_here = self.is_in_caller and not task.is_suspect
        # Threads would share a generator, so each takes a copy if it can.
        is_copy = not is_here or (
            holds_generators and self._executor is not HERE and self.can_isolate
        )
        job = Job(
            self._copy if is_copy else self.simulator.function,
            self.simulator.argument(task.proposals),
            self.simulator.batched,
            task.proposals[0].seed,
            is_copy and len(self._watched) < NUM_WATCHED,
            uuid.uuid4().hex,
        )
        if is_here:
            on_start(task.proposals)
            return self._executor.submit(run, job)
        in_child = self._children.run if self._is_local else run_in_child
        if self._settings is None:
            has_initializer = getattr(self._executor, "_initializer", True) is not None
            self._settings = Settings.of(self.simulator.function, has_initializer)
        executor = self._waiter if self._executor is HERE else self._executor
        return executor.submit(in_child, job, self._settings, self.timeout)

    def _settle(self, task: _Task, future: Future, waiting: deque[_Task]) -> list[Outcome]:
        """The task's outcomes, or none if it is to be repeated."""
        try:
            if isinstance(ending := future.result(), Exception):
                raise ending
        except Needed as needed:
            assert self._settings is not None
            self._settings = self._settings.with_values(needed.args)
            waiting.append(task)
            return []
        except SettingError as error:
            raise ValueError(str(error)) from None
        except WorkerError as error:
            if self._report is None:  # Every worker is likely to say the same.
                self._report = with_private_report(*error.args)
            raise RuntimeError(
                f"A worker could not use the simulator. {WAY_ON}\n\n{self._report}"
            ) from None
        except Exception:
            if self._is_local or task.is_repeat:
                raise
            waiting.append(task._replace(is_repeat=True))  # The executor has lost a worker.
            return []
        if ending.signal == signal.SIGINT and not ending.cause.startswith(CRASH):
            raise KeyboardInterrupt  # A program that the run had started was told to stop.
        # A kill may be a scheduler's, or for the memory of another run. Only a second counts.
        if ending.signal in (*STOPS, SIGKILL) and not task.is_repeat:
            waiting.append(task._replace(is_repeat=True))
            return []
        if ending.signal in STOPS:
            raise RuntimeError(f"A worker was stopped from outside, twice.\n{ending.error}")
        self.has_crashed |= ending.cause.startswith(CRASH)
        outcomes = self.simulator.outcomes(task.proposals, ending)
        self._check_own_noise(outcomes[0].series.packed(), ending.kept_state)
        return [one._replace(seconds=ending.seconds / len(outcomes)) for one in outcomes]

    def _check_own_noise(self, series: np.ndarray, kept_state: bool) -> None:
        """A generator of an unknown kind starts from the same state in every copy."""
        if len(self._watched) >= NUM_WATCHED or not series.size:
            return
        if kept_state and any(share_their_noise(series, other) for other in self._watched):
            raise ValueError(
                "The runs have the same random numbers. Each gets its own copy of the "
                "simulator, which holds a generator of a kind that cannot be seeded from "
                "outside. Give the simulator a parameter `seed`, and seed its generator from "
                "that."
            )
        self._watched.append(series)
