"""The child's side: read requests from standard input, and reply on standard output."""

import ctypes
import os
import pickle
import sys
import traceback
from collections.abc import Callable
from contextlib import suppress
from typing import IO, Any

import cloudpickle

from sbi_signature.runs.workers.copies import changes_in
from sbi_signature.runs.workers.errors import outline_of
from sbi_signature.runs.workers.job import Job, any_text_printable
from sbi_signature.runs.workers.settings import assign, defaults_of

READY = b"sbi_signature is ready\n"  # All that follows it is replies.


def send(pipe: IO[bytes], message: Any) -> None:
    pickle.dump(message, pipe)
    pipe.flush()


def serve() -> None:
    """Each reply says whether it is an error. A job has two: once it is loaded, and its end."""
    requests, replies = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)  # What the simulator prints must not get among the replies.

    def run(*fields: Any) -> bytes:
        job = Job(*fields)
        call = job.load()
        # C's generator starts alike in every child.
        ctypes.CDLL("ucrtbase" if sys.platform == "win32" else None).srand(job.seed)
        send(replies, (False, True))
        ending = call()
        with suppress(Exception):  # The simulator may have closed or replaced it.
            sys.stdout.flush()
        return cloudpickle.dumps(tuple(ending))

    actions: dict[str, Callable[..., Any]] = {"load": _load, "defaults": defaults_of}
    actions |= {"assign": assign, "check": changes_in, "run": run}
    with suppress(EOFError, OSError), any_text_printable():  # The caller has gone.
        replies.write(READY)
        replies.flush()
        while True:
            action, *arguments = pickle.load(requests)
            try:
                reply = False, actions[action](*arguments)
            except Exception as error:
                reply = True, (outline_of(error, error.__traceback__), traceback.format_exc())
            send(replies, reply)


def _load(argv: list[str], simulator: bytes) -> None:
    sys.argv[:] = argv  # A module may parse them as it is imported.
    pickle.loads(simulator)
