"""Digests of a simulator and of the values that it uses, which are the same in every process.

Code is hashed as its bytecode, constants and names, so no edit depends on knowing an opcode.
Any other object is taken apart as `pickle` would do it. The state of a generator is left out.
"""

import hashlib
import os
import random
import sys
from collections.abc import Iterable, Iterator
from contextlib import suppress
from types import CodeType, FunctionType, MappingProxyType, MethodType, ModuleType
from typing import Any

import numpy as np

from sbi_signature.runs.workers.names import Slot, address_of, is_users, sources_of, uses_of
from sbi_signature.runs.workers.reach import ATOMS, HOLDERS, is_foreign, names_in, package_of

# Other objects of the standard library are resources, such as files, locks and loggers.
VALUES = HOLDERS | {"array", "datetime", "decimal", "fractions", "operator", "pathlib", "re"}
GENERATORS = (
    np.random.BitGenerator,
    np.random.RandomState,
    np.random.SeedSequence,
    random.Random,
)
FUNCTION_PARTS = ("__code__", "__defaults__", "__kwdefaults__")


def fingerprint(simulator: Any) -> str:
    """One digest of all the code and values that the simulator reaches. It never raises."""
    return Walk(is_deep=True).digest(simulator)


def digest(value: Any) -> str:
    """Of the value alone. A module, or what can be imported from one, counts by its name."""
    return Walk(is_deep=False).digest(value)


def is_plain(value: Any, depth: int = 4) -> bool:
    """Whether it consists of numbers, text and arrays of them."""
    if type(value) in (list, tuple, set, frozenset, dict):
        items = value.items() if isinstance(value, dict) else value
        return depth > 0 and all(is_plain(item, depth - 1) for item in items)
    if isinstance(value, np.ndarray | np.generic):
        return not value.dtype.hasobject
    return type(value) in ATOMS or isinstance(value, os.PathLike)


class Walk:
    """A deep walk enters modules, classes and functions, and notes where it found each value.

    Attributes:
        slots: The attributes of modules, classes and functions that it read.
        named: Every name in the code that it met.
        assigned: The globals that this code assigns.
        imported: The modules that the user's functions import as they run.
    """

    def __init__(self, is_deep: bool) -> None:
        self.is_deep = is_deep
        self.slots: set[Slot] = set()
        self.named: set[str] = set()
        self.assigned: set[str] = set()
        self.imported: set[str] = set()

    def digest(self, root: Any) -> str:
        hashed, stack = hashlib.sha256(), [root]
        seen: dict[int, tuple[int, Any]] = {}  # Kept alive, so that no id is used twice.
        while stack:
            value, parts = stack.pop(), []
            try:
                if id(value) in seen:
                    label = f"object {seen[id(value)][0]}"
                elif type(value) in ATOMS:
                    label = hex(value) if type(value) is int else repr(value)
                else:
                    # Whether equal constants are one object varies between processes.
                    if not isinstance(value, tuple | frozenset | CodeType | np.generic):
                        seen[id(value)] = len(seen), value
                    label, parts = type(value).__qualname__, list(self._parts(value))
            except Exception:  # An object's own methods may raise anything.
                label = "unreadable"
            hashed.update(ascii((label, len(parts))).encode())
            stack += reversed(parts)
        return hashed.hexdigest()[:32]

    def _parts(self, value: Any) -> Iterable[Any]:
        if type(value) in (list, tuple):
            return [repr(value)] if ATOMS.issuperset(map(type, value)) else value
        if type(value) in (dict, MappingProxyType):
            return value.items()
        if type(value) in (set, frozenset):
            return sorted(value, key=repr)
        if isinstance(value, CodeType):
            counts = value.co_argcount, value.co_kwonlyargcount, value.co_flags
            names = value.co_names, value.co_varnames, value.co_freevars
            return value.co_code, value.co_exceptiontable, value.co_consts, counts, names
        if isinstance(value, ModuleType):
            return self._of_module(value)
        if isinstance(value, FunctionType):
            return self._of_function(value)
        if isinstance(value, type):
            return self._of_class(value)
        if isinstance(value, MethodType):
            return value.__func__, value.__self__
        if isinstance(value, property):
            return value.fget, value.fset
        if isinstance(value, staticmethod | classmethod):
            return [value.__func__]
        if isinstance(value, np.ndarray | np.generic):
            return _of_array(value)
        if (torch := sys.modules.get("torch")) and isinstance(value, torch.Tensor):
            return [value.detach().cpu().numpy()]
        return _of_instance(value)

    def _of_module(self, module: ModuleType) -> Iterator[Any]:
        """All of a user's module, since code that is handed a module can read any of it."""
        yield module.__name__
        if self.is_deep and is_users(module.__name__):
            yield self._read(module.__name__, "", vars(module), _public(vars(module)))

    def _of_class(self, kind: type) -> Iterator[Any]:
        yield kind.__qualname__
        address = address_of(kind)
        if not is_foreign(package_of(kind)) and (self.is_deep or not address):
            yield kind.__bases__
            yield self._read(kind.__module__, address, vars(kind), _public(vars(kind)))

    def _of_function(self, function: FunctionType) -> Iterator[Any]:
        address, space = address_of(function), function.__globals__
        module, code = str(space.get("__name__")), function.__code__
        if address and not self.is_deep:
            yield function.__module__, address
            return
        for cell in function.__closure__ or ():
            with suppress(ValueError):  # The cell is empty.
                yield cell.cell_contents
        if is_foreign(module):
            yield module, code.co_qualname
            return
        own = vars(function) | {name: getattr(function, name) for name in FUNCTION_PARTS}
        yield self._read(function.__module__, address, own, [*FUNCTION_PARTS, *_public(own)])
        if self.is_deep:
            yield from self._of_globals(module, space, code)

    def _of_globals(self, module: str, space: dict[str, Any], code: CodeType) -> Iterator[Any]:
        read, assigned, imported = uses_of(code)
        names = names_in(code)
        self.named.update(names)
        self.assigned.update(assigned)
        is_module = getattr(sys.modules.get(module), "__dict__", None) is space
        read = tuple(_public(space)) if "globals" in read else read
        read = tuple(name for name in read if not name.startswith("__"))
        yield self._read(module, "" if is_module else None, space, read)
        modules = [space.get(name) for name in read]
        for name in imported if is_users(module) else ():
            if name.startswith("."):
                name = _absolute(name, space.get("__package__") or "")
            self.imported.add(name)
            modules.append(sys.modules.get(name))
            yield sys.modules.get(name) if is_users(name) else None
            yield sources_of(name)
        # An installed module is entered only by the names that this code uses.
        for one in modules:  # The list grows as submodules are found.
            if isinstance(one, ModuleType) and not is_foreign(one.__name__):
                used = [name for name in names if name in vars(one) and name[:2] != "__"]
                yield self._read(one.__name__, "", vars(one), used)
                found = (vars(one)[name] for name in used)
                modules += [v for v in found if not any(v is known for known in modules)]

    def _read(
        self, module: str, owner: str | None, space: Any, names: Iterable[str]
    ) -> list[tuple[str, Any]]:
        """An installed package's caches and registries are left out, since they vary."""
        found, is_own = [], is_users(module)
        for name in names:
            value = space.get(name)
            is_setting = is_own or (name[0] != "_" and is_plain(value) and name in space)
            if is_setting and owner is not None:
                self.slots.add((module, owner, name))
            if is_setting or isinstance(value, FunctionType | type | CodeType):
                found.append((name, value))
        return found


def _absolute(name: str, package: str) -> str:
    rest = name.lstrip(".")
    base = package.rsplit(".", len(name) - len(rest) - 1)[0]
    return f"{base}.{rest}" if rest else base


def _public(space: Any) -> list[str]:
    """Its names but Python's own, apart from special methods."""
    names = sorted(name for name in space if isinstance(name, str) and name.isidentifier())
    return [n for n in names if not n.startswith("__") or isinstance(space[n], FunctionType)]


def _of_array(array: Any) -> list[Any]:
    if isinstance(array, np.memmap) and array.filename:  # It may be far too large to read.
        content: Any = str(array.filename), array.offset, os.path.getmtime(array.filename)
    elif array.dtype.hasobject:
        content = array.tolist()
    else:
        content = hashlib.sha256(
            np.ascontiguousarray(array).reshape(-1).view("u1").data
        ).digest()
    mask = np.ma.getmask(array).tobytes()
    return [str(array.dtype), array.shape, content, mask]


def _of_instance(value: Any) -> list[Any]:
    package, attributes = package_of(value), getattr(value, "__dict__", None)
    attributes = attributes if isinstance(attributes, dict) else {}
    if "__wrapped__" in attributes and callable(value) and not is_users(type(value).__module__):
        return [attributes["__wrapped__"]]  # Such as numba's functions, and cached ones.
    is_resource = package in sys.stdlib_module_names and package not in VALUES
    is_torchs = isinstance(value, getattr(sys.modules.get("torch"), "Generator", ()))
    is_iterator = is_foreign(package) and isinstance(value, Iterator)
    if is_resource or is_torchs or is_iterator or isinstance(value, GENERATORS):
        return []
    # A user's object may leave out of its pickle what still matters in this process.
    parts = [type(value), sorted(attributes.items()) if is_users(type(value).__module__) else 0]
    with suppress(Exception):
        reduced = value.__reduce_ex__(4)
        if isinstance(reduced, str):
            return [*parts, reduced]
        return [*parts, *reduced[1:3], *(list(items or ()) for items in reduced[3:5])]
    return [*parts, [pair for pair in attributes.items() if pair[0][:1] != "_"]]
