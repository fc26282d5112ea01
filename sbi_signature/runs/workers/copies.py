"""Pickle a simulator, and check that each of its objects comes back as it was."""

import io
import pickle
import sys
from types import FunctionType, MethodType, ModuleType
from typing import Any

from sbi_signature.runs.workers.fingerprint import digest, is_plain
from sbi_signature.runs.workers.names import is_users
from sbi_signature.runs.workers.reach import package_of
from sbi_signature.runs.workers.streams import Pickler

HOOKS = ("__reduce__", "__reduce_ex__", "__getstate__", "__setstate__", "__new__")


class _Noting(Pickler):
    """It notes the objects whose class decides for itself how they are pickled."""

    def __init__(self, file: io.BytesIO) -> None:
        super().__init__(file)
        self.noted: list[Any] = []

    def reducer_override(self, value: Any) -> Any:
        kind = type(value)
        if (
            not isinstance(value, type | FunctionType | ModuleType)
            and package_of(value) not in sys.stdlib_module_names
            and any(getattr(kind, hook, 0) is not getattr(object, hook, 0) for hook in HOOKS)
            and isinstance(getattr(value, "__dict__", None), dict)
        ):
            self.noted.append(value)
        return super().reducer_override(value)


def copy_of(simulator: Any) -> bytes:
    """Two pickles with one memo: the simulator, and what some of its objects held."""
    file = io.BytesIO()
    pickler = _Noting(file)
    pickler.dump(simulator)
    pickler.dump([(one, type(one).__name__, _held_by(one)) for one in list(pickler.noted)])
    return file.getvalue()


def changes_in(copy: bytes) -> list[str]:
    """The classes and attributes that differ. To drop or empty one, as a cache, is allowed."""
    unpickler, changes = pickle.Unpickler(io.BytesIO(copy)), []
    unpickler.load()
    for one, kind, held in unpickler.load():
        changes += [kind] * (type(one).__name__ != kind)
        for name, before in held.items():
            value = getattr(one, "__dict__", {}).get(name, getattr(type(one), name, None))
            if _state_of(value) not in (before, None):
                changes.append(f"{kind}.{name}")
    return sorted(set(changes))


def _held_by(one: Any) -> dict[str, str]:
    is_own = is_users(type(one).__module__)
    return {
        name: state
        for name, value in vars(one).items()
        if (is_own or name[:1] != "_" or callable(value)) and (state := _state_of(value))
    }


def _state_of(value: Any) -> str | None:
    """The digest of plain data, or the name of a function. None for anything else."""
    function = value.__func__ if isinstance(value, MethodType) else value
    if isinstance(function, FunctionType):
        return f"{function.__module__}.{function.__qualname__}"
    is_empty = value is None or (isinstance(value, list | dict | set) and not value)
    return digest(value) if not is_empty and is_plain(value) else None
