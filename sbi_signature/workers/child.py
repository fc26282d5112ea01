"""Child processes that run jobs, and that can be ended with all that they started.

Each runs one job at a time, so a crash or a hang is one run's alone. The pools of loky and
of the standard library break as a whole, and leave a run's own programs running.
"""

import ctypes
import functools
import os
import pickle
import select
import signal
import subprocess
import sys
import threading
import time
import traceback
from contextlib import suppress
from pathlib import Path
from types import SimpleNamespace
from typing import IO, Any

import cloudpickle

from sbi_signature.workers.job import CRASH, Ending, Job

# An empty package stands in while this folder is imported, or torch would be imported too.
START = """
import sys, types
folder, *sys.path[:] = sys.argv[1:]
sys.modules["sbi_signature"] = types.ModuleType("sbi_signature")
sys.modules["sbi_signature"].__path__ = [folder]
from sbi_signature.workers.child import serve
del sys.modules["sbi_signature"]
serve()
"""
GRACE_SECONDS = 2.0  # For an idle child to close its files.
IDLE_SECONDS = 1.0  # On another's executor, for which a child waits for its next job.
THREAD_LIMITS = ("OMP", "MKL", "OPENBLAS", "NUMBA", "NUMEXPR")


class WorkerError(RuntimeError):
    """A worker could not load the simulator or send back its result. No run has failed."""


class Children:
    """As many processes as there are threads that call `run` at once."""

    def __init__(self, num_threads: int | None = None) -> None:
        self.lock, self.is_closed = threading.Lock(), False
        limits = {f"{name}_NUM_THREADS": str(num_threads) for name in THREAD_LIMITS}
        self.environment = (limits if num_threads else {}) | dict(os.environ)
        self.idle: list[_Child] = []
        self.busy: set[_Child] = set()

    def run(self, job: Job, timeout: float | None) -> Ending:
        with self.lock:
            if self.is_closed:
                raise WorkerError("The calibration has ended.")
            self.idle = [child for child in self.idle if child.process.returncode is None]
            child = self.idle.pop() if self.idle else _Child(self.environment)
            self.busy.add(child)
        try:
            return child.run(job, timeout)
        except BaseException:
            child.kill()
            raise
        finally:
            with self.lock:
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


def run_in_child(job: Job, timeout: float | None) -> Ending:
    """For a worker of another's executor, which must outlive a run that crashes.

    When one of Dask's dies, it loses finished runs, and may never answer for others.
    """
    children = _children_of(os.getpid())
    try:
        return children.run(job, timeout)
    finally:
        threading.Timer(IDLE_SECONDS, children.dismiss, [0.9 * IDLE_SECONDS]).start()


class _Child:
    def __init__(self, environment: dict[str, str]) -> None:
        self.process = subprocess.Popen(
            [sys.executable, "-c", START, str(Path(__file__).parents[1]), *map(str, sys.path)],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=environment,
            start_new_session=True,
        )
        assert self.process.stdin and self.process.stdout
        self.requests, self.replies = self.process.stdin, self.process.stdout
        self.is_late, self.ended = False, 0.0
        self.reaper = threading.Thread(target=self._reap, daemon=True)
        self.reaper.start()

    def _reap(self) -> None:
        """Once the child has ended, in whatever way, end the programs that it left."""
        self.process.wait()
        with suppress(OSError, AttributeError):
            os.killpg(self.process.pid, signal.SIGKILL)

    def kill(self) -> None:
        from joblib.externals.loky.backend.utils import kill_process_tree

        if self.process.returncode is None:  # The tree holds programs that left its group too.
            process = self.process
            kill_process_tree(
                SimpleNamespace(pid=process.pid, join=process.wait, kill=process.kill)
            )
        self.reaper.join()

    def run(self, job: Job, timeout: float | None) -> Ending:
        def expire() -> None:
            self.is_late = True
            self.kill()

        timer, is_loaded = threading.Timer(timeout or 0, expire), False
        try:
            _send(self.requests, tuple(job))
            is_loaded = self._receive()
            if timeout is not None:
                timer.start()
            return Ending(*pickle.loads(self._receive()))
        except (EOFError, OSError, pickle.UnpicklingError):
            return self._death(is_loaded, timeout)
        finally:
            self.ended = time.monotonic()
            timer.cancel()
            if timer.is_alive():
                timer.join()

    def _receive(self) -> Any:
        reply = pickle.load(self.replies)
        if isinstance(reply, str):
            raise WorkerError(reply)
        return reply

    def _death(self, is_loaded: bool, timeout: float | None) -> Ending:
        self.reaper.join(GRACE_SECONDS)
        self.kill()
        for pipe in (self.requests, self.replies):
            with suppress(OSError):
                pipe.close()
        code = self.process.returncode
        if self.is_late:
            return Ending(cause="timed out", error=f"It was ended after {timeout:g} s.")
        how = f"exit code {code}" if code >= 0 else signal.strsignal(-code) or f"signal {-code}"
        if not is_loaded and code >= 0:
            raise WorkerError(f"A worker ended as it loaded the simulator, with {how}.")
        return Ending(None, f"{CRASH} ({how})", f"Its process ended: {how}.", max(-code, 0))


def _send(pipe: IO[bytes], message: Any) -> None:
    pickle.dump(message, pipe)
    pipe.flush()


def serve() -> None:
    """The child's side. It replies True once a job is loaded, and then with its ending."""
    requests, replies = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)  # What the simulator prints must not get among the replies.
    _end_with_the_caller(requests, replies)
    while True:
        try:
            job = Job(*pickle.load(requests))
        except EOFError:
            return
        try:
            call = job.load()
            with suppress(OSError, TypeError, AttributeError):
                ctypes.CDLL(None).srand(job.seed)  # C's generator starts alike in every child.
            _send(replies, True)
            ending = call()
            sys.stdout.flush()
            _send(replies, cloudpickle.dumps(tuple(ending)))
        except BrokenPipeError:
            return
        except Exception:
            _send(replies, traceback.format_exc())


def _end_with_the_caller(requests: IO[bytes], replies: IO[bytes]) -> None:
    """Fork a guard. A thread would not do, since a hang in compiled code may hold the GIL."""
    if not hasattr(os, "fork") or os.fork():
        return
    os.close(replies.fileno())
    hang_up = select.poll()
    hang_up.register(requests, select.POLLHUP)
    hang_up.poll()
    time.sleep(GRACE_SECONDS)
    os.killpg(0, signal.SIGKILL)
