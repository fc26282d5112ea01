"""Pickle a simulator, and check that each of its objects comes back as it was."""

import io
import pickle
import sys
from types import FunctionType, ModuleType
from typing import Any

from sbi_signature.workers.fingerprint import digest, is_plain
from sbi_signature.workers.names import is_users
from sbi_signature.workers.reach import package_of
from sbi_signature.workers.streams import Pickler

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
            if _is_setting(value) and digest(value) != before:
                changes.append(f"{kind}.{name}")
    return sorted(set(changes))


def _held_by(one: Any) -> dict[str, str]:
    is_own = is_users(type(one).__module__)
    return {
        name: digest(value)
        for name, value in vars(one).items()
        if (is_own or not name.startswith("_")) and _is_setting(value)
    }


def _is_setting(value: Any) -> bool:
    is_empty = value is None or (isinstance(value, list | dict | set) and not value)
    return not is_empty and is_plain(value)
