"""Describe a simulator's error without its message, which may hold a password or a token."""

import os
import re
import subprocess
import tempfile
import traceback
from collections.abc import Iterator
from contextlib import suppress
from pathlib import PureWindowsPath
from types import TracebackType

NUM_FRAMES = 4  # The innermost ones, outside the standard library's `subprocess`.


def chain_of(error: BaseException) -> Iterator[BaseException]:
    """The error, and those that led to it."""
    seen: list[int] = []
    link: BaseException | None = error
    while link is not None and id(link) not in seen:
        seen.append(id(link))
        yield link
        link = link.__cause__ or link.__context__


def cause_of(error: BaseException) -> str:
    """The error's class, with any program and exit code, or what the system refused."""
    cause = f"raised {type(error).__name__}"
    for one in chain_of(error):
        if isinstance(one, subprocess.CalledProcessError):
            return f"{cause} ({_program(one.cmd)}, exit code {one.returncode})"
        if isinstance(one, subprocess.TimeoutExpired):
            return f"{cause} ({_program(one.cmd)})"
    if isinstance(error, OSError) and isinstance(error.errno, int) and error.errno > 0:
        return f"{cause} ({os.strerror(error.errno)})"
    if isinstance(error, ModuleNotFoundError | NameError) and error.name:
        return f"{cause} ({error.name})"
    return cause


def outline_of(error: BaseException, frames: TracebackType | None) -> str:
    """Where it was raised. The lines of source are left out, since they may hold a secret."""
    places = [
        f'File "{frame.f_code.co_filename}", line {line}, in {frame.f_code.co_name}'
        for frame, line in traceback.walk_tb(frames)
        if frame.f_globals.get("__name__") != "subprocess"
    ]
    return "\n".join([*places[-NUM_FRAMES:], cause_of(error).removeprefix("raised ")])


def with_private_report(outline: str, text: str) -> str:
    """The outline, and the name of a new file with the full text that only its owner reads."""
    with suppress(OSError):
        if text:
            handle, path = tempfile.mkstemp(".txt", "sbi_signature-error-")
            with open(handle, "w", encoding="utf-8", errors="backslashreplace") as file:
                file.write(text)
            return f"{outline}\n\nIts message could hold a secret, so it is only in {path}"
    return outline


def _program(command: object) -> str:
    """A shell's command may begin with anything, such as `TOKEN=...`."""
    first = command[0] if isinstance(command, list | tuple) and command else command
    text = os.fsdecode(first) if isinstance(first, str | bytes | os.PathLike) else ""
    word = text if os.path.isfile(text) else (text.split() or [""])[0]
    is_name = os.path.isfile(word) or re.fullmatch(r"([A-Za-z]:)?[\w.+~/\\-]+", word)
    return PureWindowsPath(word).name if is_name else "a shell command"
