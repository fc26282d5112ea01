"""Compile with numba, which caches the result where its own settings say."""

import functools
import pickle
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Any

import numba
from numba.core import event


def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile `function` on its first call, with the GIL released.

    numba creates its cache folder as it decorates, so decoration waits for the first
    call: importing the package must write nothing.
    """

    @functools.wraps(function)
    def call(*args: Any) -> Any:
        with _naming_the_cache():
            return _dispatcher(function)(*args)

    return call


def require_cache(function: Any) -> None:
    """Have numba find the cache of a `compiled` function now, before any run is spent."""
    with _naming_the_cache():
        _dispatcher(function.__wrapped__)


@functools.cache
def _dispatcher(function: Callable[..., Any]) -> Any:
    return numba.njit(cache=True, nogil=True, error_model="numpy")(function)


@contextmanager
def _naming_the_cache() -> Iterator[None]:
    """Compiled arithmetic raises none of these errors, so they come from the cache."""
    try:
        yield
    except (OSError, RuntimeError, EOFError, pickle.UnpicklingError) as error:
        raise OSError(
            f"numba cannot use its cache ({error}). Before Python starts, set the environment "
            "variable NUMBA_CACHE_DIR to a new folder that you can write to."
        ) from error


class _CompilerWatch(event.Listener):
    def __init__(self, tell: Callable[[bool], None]) -> None:
        self.tell, self.depth = tell, 0

    def on_start(self, event: Any) -> None:
        self.depth += 1
        self.tell(True)

    def on_end(self, event: Any) -> None:
        self.depth -= 1
        self.tell(self.depth > 0)


def watch_compiler(tell: Callable[[bool], None]) -> AbstractContextManager[Any]:
    """Within the block, call `tell(True)` as numba starts to compile, and False after."""
    return event.install_listener("numba:compile", _CompilerWatch(tell))
