"""Whose code a function is, which names it uses, and by what name another process finds it."""

import dis
import functools
import hashlib
import importlib.util
import operator
import sys
from pathlib import Path, PurePath
from types import CodeType
from typing import Any, NamedTuple

from sbi_signature.runs.workers.reach import is_foreign

Slot = tuple[str, str, str]
"""An attribute: its module, the class or function in it that has it (or ""), and its name."""

MAX_WRAPPERS = 10


class Uses(NamedTuple):
    """The globals that some code reads and assigns, and the modules that it imports."""

    read: tuple[str, ...]
    assigned: tuple[str, ...]
    imported: tuple[str, ...]


@functools.lru_cache(4096)
def uses_of(code: CodeType) -> Uses:
    """With the functions inside it. `co_names` alone would mix attributes with globals."""
    read, assigned, imported = [], [], []
    steps = [one for one in dis.get_instructions(code) if one.opname != "EXTENDED_ARG"]
    for place, step in enumerate(steps):
        if step.opname == "IMPORT_NAME":  # Its level is loaded two steps before.
            imported.append("." * steps[place - 2].argval + step.argval)
        elif step.opname == "STORE_GLOBAL":
            assigned.append(step.argval)
        elif "GLOBAL" in step.opname or step.opname == "LOAD_NAME":
            read.append(step.argval)
    inner = [uses_of(one) for one in code.co_consts if isinstance(one, CodeType)]
    kinds = zip((read, assigned, imported), *inner, strict=True)
    return Uses(*(tuple(dict.fromkeys(n for names in kind for n in names)) for kind in kinds))


def is_users(module: Any) -> bool:
    """Whether the module of this name is neither an installed package's nor Python's."""
    name = str(module)
    if name.partition(".")[0] == "sbi_signature":
        return False
    file = getattr(sys.modules.get(name), "__dict__", {}).get("__file__")
    return name == "__main__" or not (is_foreign(name) or _is_installed(str(file)))


@functools.lru_cache(4096)
def _is_installed(file: str) -> bool:
    return bool({"site-packages", "dist-packages"} & set(PurePath(file).parts))


def sources_of(module: str) -> str:
    """A digest of a user's package on disk, for code that is imported only during a run."""
    package = module.partition(".")[0]
    try:
        spec = None if is_foreign(package) else importlib.util.find_spec(package)
        if spec is None or not is_users(package) or _is_installed(str(spec.origin)):
            return ""
        folders = spec.submodule_search_locations or ()
        files = sorted(file for one in folders for file in Path(one).rglob("*.py"))
        texts = (file.read_bytes() for file in files or [Path(str(spec.origin))])
        return hashlib.sha256(b"".join(texts)).hexdigest()
    except (ImportError, OSError, ValueError):
        return ""


def address_of(value: Any) -> str | None:
    """The attributes that lead to a class or a function from its module, if any do."""
    address = value.__qualname__
    try:
        found = operator.attrgetter(address)(sys.modules[value.__module__])
        for _ in range(MAX_WRAPPERS):
            if found is value:
                return address
            step = next(s for s in ("__func__", "fget", "__wrapped__") if hasattr(found, s))
            address, found = f"{address}.{step}", getattr(found, step)
    except (AttributeError, KeyError, StopIteration):
        pass
    return None


def owner_of(slot: Slot) -> Any:
    """None if this process has not imported it."""
    owner = sys.modules.get(slot[0])
    for step in filter(None, slot[1].split(".")):
        owner = getattr(owner, step, None)
    return owner


def in_words(slots: list[Slot]) -> str:
    return ", ".join(".".join(filter(None, slot)) for slot in sorted(slots)[:5])
