"""Locks between the processes that share a folder. The system frees a dead process's."""

import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

import filelock

PATIENCE_SECONDS = 10.0  # Of waiting, before the user is told what for.


class Locks:
    def __init__(self, folder: Path) -> None:
        self.folder, self.are_missing = folder, False

    @contextmanager
    def hold(self, name: str, wait: bool) -> Iterator[bool]:
        """Whether this process may go on. Where there are no locks, it always may."""
        self.folder.mkdir(parents=True, exist_ok=True)
        with ExitStack() as stack:
            is_held = self._take(stack, name, PATIENCE_SECONDS * wait)
            if wait and not is_held:
                self.warn_of_waiting([name])
            while wait and not is_held:
                is_held = self._take(stack, name, 1.0)
            yield is_held

    def warn_of_waiting(self, names: list[str]) -> None:
        paths = ", ".join(str(self.folder / name) for name in names)
        warnings.warn(
            f"Waiting for another process, which holds the lock {paths}. If that process is "
            "dead, as it may be on another host, delete the lock, and this call will go on.",
            stacklevel=2,
        )

    def _take(self, stack: ExitStack, name: str, seconds: float) -> bool:
        if self.are_missing:
            return True
        try:
            # A soft lock is a plain file, which a killed process would leave for ever.
            lock = filelock.FileLock(self.folder / name, seconds, fallback_to_soft=False)
            stack.enter_context(lock)
        except filelock.Timeout:
            return False
        except (OSError, NotImplementedError) as error:
            self.are_missing = True
            warnings.warn(
                f"{self.folder.parent} offers no file locks ({error}). One process can use it "
                "safely. Several at once lose no result, but may repeat each other's runs and "
                "spend more than the budget.",
                stacklevel=2,
            )
        return True
