"""One call of the simulator, in whichever process makes it."""

import inspect
import io
import pickle
import signal
import subprocess
import sys
import time
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any, NamedTuple

from sbi_signature.runs.workers.errors import cause_of, chain_of, outline_of
from sbi_signature.runs.workers.streams import held_generators, pickled, reseed, restored

# Signals by which a person or a scheduler stops a job. They say nothing about theta.
STOPS = {
    getattr(signal, name)
    for name in ("SIGINT", "SIGTERM", "SIGHUP", "SIGUSR1", "SIGUSR2")
    if hasattr(signal, name)
}
SIGKILL = 9  # Windows has no name for it.
# Exit codes that stand for a signal: a shell's for a program that was killed or terminated,
# and that of Windows for Ctrl-C.
SIGNALS = {137: SIGKILL, 143: SIGKILL, 0xC000013A: int(signal.SIGINT)}
CRASH = "crashed"  # How the cause of a run that killed its process begins.


class Ending(NamedTuple):
    """What came of a job.

    Attributes:
        cause: In a few words, why it failed. Empty if the simulator returned.
        error: Where it failed, or what else is known. Like `cause`, it holds no secret.
        signal: The signal that ended it, if one did.
        kept_state: Whether the run changed its copy of the simulator, if that was watched.
        private: The whole traceback, which only the user may read.
        seconds: That the run took.
    """

    x: Any = None
    cause: str = ""
    error: str = ""
    signal: int = 0
    kept_state: bool = False
    private: str = ""
    seconds: float = 0.0


class Job(NamedTuple):
    """`simulator` is pickled if the run is to have its own copy of it.

    `attempt` is unique, since Dask answers a call that it has seen with the earlier result.
    """

    simulator: Callable[..., Any] | bytes
    theta: Any
    batched: bool
    seed: int
    is_watched: bool = False
    attempt: str = ""

    def load(self) -> Callable[[], Ending]:
        """Do the imports and the unpickling, which are no part of a run's time or failure."""
        given, theta = self.simulator, self.theta
        function = pickle.loads(given) if isinstance(given, bytes) else given
        if self.batched:
            import torch

            theta = torch.from_numpy(theta)
        held, options = held_generators(function), _seed_option(function, self.seed)

        def call() -> Ending:
            reseed(held, self.seed)
            started = time.monotonic()
            try:
                ending = Ending(function(theta, **options))
            except (Exception, SystemExit) as error:
                ending = _failure(error)
            return ending._replace(seconds=time.monotonic() - started)

        def watched() -> Ending:
            before = pickled(function)
            with restored(held):
                ending = call()
            with suppress(Exception):  # The run may have opened a file, say.
                return ending._replace(kept_state=pickled(function) != before)
            return ending

        return watched if self.is_watched and not options else call


def run(job: Job) -> Ending:
    return job.load()()


@contextmanager
def any_text_printable() -> Iterator[None]:
    """Escape what standard output cannot encode, as standard error does, and do not raise."""
    stream = sys.stdout
    if not isinstance(stream, io.TextIOWrapper) or stream.closed:
        yield
        return
    errors = stream.errors
    stream.reconfigure(errors="backslashreplace")
    try:
        yield
    finally:
        with suppress(ValueError, OSError):  # The simulator may have closed it.
            stream.reconfigure(errors=errors)


def _seed_option(function: Callable[..., Any], seed: int) -> dict[str, int]:
    try:
        return {"seed": seed} if "seed" in inspect.signature(function).parameters else {}
    except (TypeError, ValueError):  # Compiled functions may have no signature.
        return {}


def _failure(error: BaseException) -> Ending:
    """Raise again what a signal from outside has caused. Anything else fails the run."""
    handlers = {getattr(signal.getsignal(stop), "__code__", None) for stop in STOPS}
    frames = error.__traceback__.tb_next if error.__traceback__ else None
    if any(frame.f_code in handlers for frame, _ in traceback.walk_tb(frames)):
        raise error
    programs = (
        one for one in chain_of(error) if isinstance(one, subprocess.CalledProcessError)
    )
    code = next((one.returncode or 0 for one in programs), 0)
    return Ending(
        cause=cause_of(error),
        error=outline_of(error, frames),
        signal=SIGNALS.get(code, max(-code, 0)),
        private="".join(traceback.format_exception(type(error), error, frames)),
    )
