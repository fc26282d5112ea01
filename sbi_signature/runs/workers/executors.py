"""Every place where runs may go, as a `concurrent.futures.Executor`."""

import copy
from collections.abc import Callable
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from contextlib import ExitStack
from typing import Any

from joblib import Parallel, delayed
from joblib.parallel import get_active_backend


class _Here(Executor):
    """The calling thread itself, where Ctrl-C and a debugger reach the simulator."""

    def submit(self, function: Callable[..., Any], /, *args: Any, **options: Any) -> Future:
        future: Future = Future()
        try:
            future.set_result(function(*args, **options))
        except Exception as error:
            future.set_exception(error)
        return future


class _Backend(Executor):
    """A joblib back end from another package, such as Ray's."""

    def __init__(self, backend: Any, threads: ThreadPoolExecutor, count: int) -> None:
        self.backend, self.threads, self.count = backend, threads, count

    def submit(self, function: Callable[..., Any], /, *args: Any, **options: Any) -> Future:
        parallel = Parallel(self.count, copy.copy(self.backend))
        return self.threads.submit(lambda: parallel([delayed(function)(*args, **options)])[0])


HERE = _Here()


def has_lost_its_client(executor: Executor) -> bool:
    """The futures of a Dask client that has been closed may never end."""
    client = getattr(executor, "_client", executor)
    return getattr(client, "status", None) in ("closing", "closed")


def configured_executor(given: Any, count: int, stack: ExitStack) -> tuple[Executor, bool]:
    """The user's, or the one that `joblib.parallel_config` asks for. `stack` closes ours.

    Returns:
        The executor, and whether its threads are to hand their runs to child processes.
    """
    backend = get_active_backend()[0]
    client = getattr(backend, "client", None) if given is None else given
    if hasattr(client, "get_executor"):
        return client.get_executor(pure=False), False  # type: ignore[union-attr]
    if given is not None:
        return given, False
    if count == 1 or type(backend).__name__ == "SequentialBackend":
        return HERE, False
    threads = ThreadPoolExecutor(count)
    stack.callback(threads.shutdown, wait=False, cancel_futures=True)
    if not type(backend).__module__.startswith("joblib."):
        return _Backend(backend, threads, count), False
    return threads, not getattr(backend, "uses_threads", False)
