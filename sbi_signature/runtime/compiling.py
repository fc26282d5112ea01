"""Compile with numba, caching the result wherever a cache can be written."""

import functools
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any

import numba
from numba.core import event


def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile `function` on its first call, with the GIL released.

    numba creates its cache folder as it decorates, so decoration waits for the first
    call: importing the package must write nothing.
    """

    @functools.cache
    def dispatcher() -> Any:
        options: dict[str, Any] = {"nogil": True, "error_model": "numpy"}
        try:
            return numba.njit(cache=True, **options)(function)
        except RuntimeError:  # Neither the install nor the user's cache is writable.
            return numba.njit(**options)(function)

    @functools.wraps(function)
    def call(*args: Any) -> Any:
        try:
            return dispatcher()(*args)
        except Exception:
            # A damaged cache fails in many ways. Any other error will simply come again.
            dispatcher.cache_clear()
            dispatcher().recompile()  # It has compiled nothing, so this only empties its cache.
            return dispatcher()(*args)

    return call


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
