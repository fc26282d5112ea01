"""End a child process and the programs that it started, on any platform."""

import os
import sys
import time
from contextlib import suppress

import psutil

GRACE_SECONDS = 2.0  # For an idle child to close its files.
MAX_SWEEPS = 100  # A program may start another while it is being ended.


def end_all(child: psutil.Process) -> None:
    """The child may have ended already."""
    for _ in range(MAX_SWEEPS):
        if not (found := _living(child)):
            return
        for process in found:
            with suppress(psutil.Error):
                process.kill()
        time.sleep(0.005)


def _living(child: psutil.Process) -> list[psutil.Process]:
    """An orphan keeps its parent's number on Windows, and its session elsewhere."""
    with suppress(psutil.NoSuchProcess):
        if psutil.Process(child.pid) != child:
            return []  # Its number has passed to another process.
    found: dict[int, psutil.Process] = {}
    for pid in sorted(psutil.pids(), key=lambda pid: pid != child.pid):
        with suppress(psutil.Error, OSError):
            if sys.platform == "win32":
                process = psutil.Process(pid)
                is_later = process.create_time() >= child.create_time()
                is_ours = is_later and child.pid in (pid, process.ppid())
            else:
                is_ours = pid > 0 and os.getsid(pid) == child.pid
            if is_ours and pid not in found:
                process = psutil.Process(pid)
                found |= {one.pid: one for one in (process, *process.children(recursive=True))}
    return [one for one in found.values() if _is_alive(one)]


def _is_alive(process: psutil.Process) -> bool:
    with suppress(psutil.Error):
        return process.status() != psutil.STATUS_ZOMBIE
    return False


def guard(pid: int) -> None:
    """Wait until the caller's end of standard input closes, and then end its child.

    It needs a process of its own, since a hang in compiled code may hold the child's GIL.
    """
    with suppress(psutil.NoSuchProcess):
        child = psutil.Process(pid)
        sys.stdin.buffer.read()
        time.sleep(GRACE_SECONDS)
        end_all(child)
