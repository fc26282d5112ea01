"""Use the cores through coarse tasks, each on one thread.

The pools of OpenMP and BLAS spin while they wait. On our small matrices they gain
nothing, and beside another busy process they slow a fit more than tenfold.
"""

import functools
import os
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any, TypeVar

import joblib
import torch
from threadpoolctl import ThreadpoolController

Item = TypeVar("Item")
Result = TypeVar("Result")

MAX_THREADS = 8  # Each task holds its own copy of some tables.
SCHEDULER_LIMITS = ("OMP_NUM_THREADS", "SLURM_CPUS_PER_TASK", "NCPUS", "NSLOTS")


class _ThisThread(threading.local):
    budget: int | None = None  # Set inside `single_threaded`.
    stop: threading.Event | None = None  # Set inside a task.


class _Pools:
    """The pools belong to the process, so the last thread to leave restores them."""

    lock = threading.Lock()
    users = 0
    torch_threads = budget = 1
    blas_limit: Any = None


_this = _ThisThread()


@functools.cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


@functools.cache
def _cores() -> int:
    return joblib.cpu_count()  # It knows of affinity masks and container quotas.


def _allowed_threads() -> int:
    stated = (os.environ.get(name, "") for name in SCHEDULER_LIMITS)
    limits = [int(value) for value in stated if value.isdigit()]
    limits += [pool.num_threads for pool in _blas().lib_controllers]
    return max(min(torch.get_num_threads(), _cores(), *limits), 1)


def thread_budget() -> int:
    """The threads that this thread may keep busy, under every limit set from outside."""
    return _this.budget or _allowed_threads()


@contextmanager
def single_threaded() -> Iterator[None]:
    """Hold torch and BLAS to one thread, and restore both afterwards."""
    if _this.budget is not None:
        yield
        return
    with _Pools.lock:
        if not _Pools.users:
            _Pools.torch_threads, _Pools.budget = torch.get_num_threads(), _allowed_threads()
            _Pools.blas_limit = _blas().limit(limits=1)
        _Pools.users += 1
        _this.budget = _Pools.budget
    try:
        torch.set_num_threads(1)
        yield
    finally:
        with _Pools.lock:
            _this.budget = None
            _Pools.users -= 1
            torch.set_num_threads(_Pools.torch_threads)
            if not _Pools.users:
                _Pools.blas_limit.restore_original_limits()


def run_tasks(function: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
    """`map` on threads. Tasks must not use global random state; nested calls run in turn."""
    items = list(items)
    with single_threaded():
        num_threads = min(thread_budget(), len(items), MAX_THREADS)
        if num_threads <= 1:
            return [function(item) for item in items]
        stop = threading.Event()

        def prepare() -> None:
            _this.budget, _this.stop = 1, stop
            torch.get_num_threads()  # Or torch's lazy set-up would undo the next line.
            torch.set_num_threads(1)

        with ThreadPoolExecutor(num_threads, initializer=prepare) as pool:
            try:
                return list(pool.map(function, items))
            finally:
                stop.set()


def stop_if_abandoned() -> None:
    """End a long task early, once Ctrl-C or another task's error has made it useless."""
    if _this.stop is not None and _this.stop.is_set():
        raise InterruptedError
