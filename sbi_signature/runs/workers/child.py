"""Child processes that run jobs, and that can be ended with all that they started.

Each runs one job at a time, so a crash or a hang is one run's alone. The pools of loky and
of the standard library break as a whole, and leave a run's own programs running.
"""

import functools
import os
import pickle
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import psutil

from sbi_signature.runs.workers.job import CRASH, Ending, Job
from sbi_signature.runs.workers.programs import GRACE_SECONDS, end_all
from sbi_signature.runs.workers.serving import READY, send
from sbi_signature.runs.workers.settings import Digests, Needed, SettingError, Settings

# An empty package stands in while this folder is imported, or torch would be imported too.
START = """
import sys, types
folder, *sys.path[:] = sys.argv[1:]
sys.modules["sbi_signature"] = types.ModuleType("sbi_signature")
sys.modules["sbi_signature"].__path__ = [folder]
from sbi_signature.runs.workers import {module}
del sys.modules["sbi_signature"]
{module}.{call}
"""
IDLE_SECONDS = 1.0  # On another's executor, for which a child waits for its next job.
THREAD_LIMITS = ("OMP", "MKL", "OPENBLAS", "NUMBA", "NUMEXPR")
# With these, MPI takes a child for the rank that started it, and aborts.
MPI_PREFIXES = ("PMI_", "PMIX_", "OMPI_")


class WorkerError(RuntimeError):
    """A worker could not load the simulator or send back its result. No run has failed.

    Its arguments are an outline that may be shown, and any full text, which may not.
    """

    def __str__(self) -> str:
        return self.args[0]


class Children:
    """As many processes as there are threads that call `run` at once."""

    def __init__(self, num_threads: int | None = None) -> None:
        self.lock, self.is_closed = threading.Lock(), False
        limits = {f"{name}_NUM_THREADS": str(num_threads) for name in THREAD_LIMITS}
        inherited = {k: v for k, v in os.environ.items() if not k.startswith(MPI_PREFIXES)}
        self.environment = (limits if num_threads else {}) | inherited
        self.idle: list[_Child] = []
        self.busy: set[_Child] = set()

    def run(self, job: Job, settings: Settings, timeout: float | None) -> Ending:
        def second_import(modules: list[str]) -> Digests:
            other = self._take(None)
            try:
                return other.defaults_for(job, settings, modules)
            finally:
                other.kill()
                self._give_back(other)

        child = self._take(settings.key)
        try:
            return child.run(job, settings, timeout, second_import)
        except (WorkerError, KeyboardInterrupt, SystemExit):
            child.kill()
            raise
        finally:
            self._give_back(child)

    def _take(self, key: str | None) -> "_Child":
        with self.lock:
            if self.is_closed:
                raise WorkerError("The calibration has ended.", "")
            self.idle = [child for child in self.idle if child.process.returncode is None]
            if suited := [child for child in self.idle if child.key == key]:
                self.idle.remove(child := suited[-1])
            else:
                child = _Child(self.environment, key)
            self.busy.add(child)
            return child

    def _give_back(self, child: "_Child") -> None:
        with self.lock:
            child.ended = time.monotonic()
            self.busy.discard(child)
            self.idle.append(child)

    def close(self) -> None:
        with self.lock:
            self.is_closed, busy = True, list(self.busy)
        for child in busy:
            child.kill()
        self.dismiss(idle_for=0)

    def dismiss(self, idle_for: float) -> None:
        with self.lock:
            leaving = [one for one in self.idle if time.monotonic() - one.ended >= idle_for]
            self.idle = [one for one in self.idle if one not in leaving]
        for child in leaving:
            with suppress(OSError):
                child.requests.close()
        deadline = time.monotonic() + GRACE_SECONDS
        for child in leaving:
            child.reaper.join(max(deadline - time.monotonic(), 0))
            child.kill()


@functools.cache
def _children_of(process_id: int) -> Children:
    return Children()


def run_in_child(job: Job, settings: Settings, timeout: float | None) -> Ending | Exception:
    """For a worker of another's executor, which must outlive a run that crashes.

    When one of Dask's dies, it loses finished runs, and may never answer for others. Our own
    errors are returned, since an executor may log the arguments of a call that raises.
    """
    children = _children_of(os.getpid())
    try:
        return children.run(job, settings, timeout)
    except (Needed, SettingError, WorkerError) as error:
        return error
    finally:
        threading.Timer(IDLE_SECONDS, children.dismiss, [0.9 * IDLE_SECONDS]).start()


def _start(module: str, call: str, environment: dict[str, str], output: int) -> Any:
    """It is set apart from the terminal, so that Ctrl-C reaches the caller alone."""
    program = START.format(module=module, call=call)
    return subprocess.Popen(
        [sys.executable, "-c", program, str(Path(__file__).parents[2]), *map(str, sys.path)],
        stdin=subprocess.PIPE,
        stdout=output,
        stderr=subprocess.DEVNULL if sys.__stderr__ is None else None,
        env=environment,
        start_new_session=sys.platform != "win32",
        creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),
    )


class _Child:
    """`key` is that of the settings which it serves."""

    def __init__(self, environment: dict[str, str], key: str | None) -> None:
        self.process = _start("serving", "serve()", environment, subprocess.PIPE)
        self.handle = psutil.Process(self.process.pid)
        call = f"guard({self.process.pid})"
        self.guard = _start("programs", call, environment, subprocess.DEVNULL)
        self.requests, self.replies = self.process.stdin, self.process.stdout
        self.key, self.is_late, self.ended = key, False, 0.0
        self.is_greeted = self.is_prepared = False
        self.defaults: Digests = {}
        self.reaper = threading.Thread(target=self._reap, daemon=True)
        self.reaper.start()

    def _reap(self) -> None:
        """Once the child has ended, in whatever way, end the programs that it left."""
        self.process.wait()
        end_all(self.handle)
        self.guard.kill()
        self.guard.communicate()

    def kill(self) -> None:
        if self.process.returncode is None:
            end_all(self.handle)
        while self.reaper.is_alive():  # Windows hears Ctrl-C only between waits.
            self.reaper.join(0.2)

    def run(
        self,
        job: Job,
        settings: Settings,
        timeout: float | None,
        second_import: Callable[[list[str]], Digests],
    ) -> Ending:
        def expire() -> None:
            self.is_late = True
            self.kill()

        timer, is_loaded = threading.Timer(timeout or 0, expire), False
        try:
            if not self.is_prepared:
                self._prepare(job, settings, second_import)
            is_loaded = self._ask("run", *job)
            if timeout is not None:
                timer.start()
            return Ending(*pickle.loads(self._receive()))
        except (EOFError, OSError, pickle.UnpicklingError):
            return self._death(is_loaded, timeout)
        finally:
            timer.cancel()
            if timer.is_alive():
                timer.join()

    def defaults_for(self, job: Job, settings: Settings, modules: list[str]) -> Digests:
        """Of the slots that it has not reported before."""
        if not self.is_greeted:
            self._skip_banner()
            self.is_greeted = True
            self._ask("load", settings.argv, job.simulator)
        slots = [slot for slot in settings.digests if slot not in self.defaults]
        return self._ask("defaults", slots, modules)

    def _prepare(
        self, job: Job, settings: Settings, second_import: Callable[[list[str]], Digests]
    ) -> None:
        @functools.cache
        def others() -> Digests:
            return second_import(sorted({slot[0] for slot in self.defaults}))

        def varies(slot: Any) -> bool:
            return others().get(slot, self.defaults[slot]) != self.defaults[slot]

        settings.check_script()
        found = self.defaults | self.defaults_for(job, settings, settings.imported)
        while found:  # A value that is sent may bring modules with settings of their own.
            self.defaults |= found
            others.cache_clear()
            for slots, values in settings.for_child(found, varies):
                self._ask("assign", slots, values if slots else b"")
            found = self.defaults_for(job, settings, [])
        if changes := self._ask("check", job.simulator):
            raise SettingError(
                f"{', '.join(changes[:5])} changes when the simulator is pickled, so a child "
                "process would run another model. Mend how that class is pickled, or build "
                "the object inside the simulator."
            )
        self.is_prepared = True

    def _skip_banner(self) -> None:
        """Python may print as it starts, before the child can turn its output elsewhere."""
        while not (line := self.replies.readline()).endswith(READY):
            if not line:
                raise EOFError
            with suppress(OSError):
                os.write(2, line)

    def _ask(self, *request: Any) -> Any:
        send(self.requests, request)
        return self._receive()

    def _receive(self) -> Any:
        is_error, reply = pickle.load(self.replies)
        if is_error:
            raise WorkerError(*reply)
        return reply

    def _death(self, is_loaded: bool, timeout: float | None) -> Ending:
        self.reaper.join(GRACE_SECONDS)
        self.kill()
        for pipe in (self.requests, self.replies):
            with suppress(OSError):
                pipe.close()
        code = self.process.returncode
        if self.is_late:
            return Ending(
                cause="timed out",
                error=f"It was ended after {timeout:g} s.",
                seconds=timeout or 0,
            )
        how = f"exit code {code}" if code >= 0 else signal.strsignal(-code) or f"signal {-code}"
        if not is_loaded and code >= 0:
            raise WorkerError(f"A worker ended as it loaded the simulator, with {how}.", "")
        return Ending(None, f"{CRASH} ({how})", f"Its process ended: {how}.", max(-code, 0))
