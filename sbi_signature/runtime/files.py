"""Write a file so that it is either whole or absent."""

import os
import time
import uuid
from pathlib import Path

# Windows cannot replace a file while a reader or a virus scanner has it open.
PAUSES = (0.01, 0.03, 0.1, 0.3, 1.0)


def write_atomically(path: Path, data: bytes, mode: int = 0o666) -> None:
    """Write beside `path` and then rename, so that a crash cannot spoil an old file.

    The file has the permissions `mode`, less the umask, before it has any content.
    """
    temporary = path.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with open(temporary, "xb", opener=lambda name, how: os.open(name, how, mode)) as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        _replace(temporary, path)
    finally:
        temporary.unlink(missing_ok=True)


def _replace(source: Path, target: Path) -> None:
    for pause in PAUSES:
        try:
            return os.replace(source, target)
        except PermissionError:
            time.sleep(pause)
    os.replace(source, target)
