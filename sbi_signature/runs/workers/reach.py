"""Walk all that a simulator holds or names, to find its generators."""

import functools
import gc
import sys
from collections import deque
from collections.abc import Iterable, Iterator
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np

MAX_OBJECTS = 300_000  # About a second's walk. The nearest come first.
ATOMS = {int, float, complex, bool, str, bytes, type(None), np.float64, np.int64}
# Their code holds no generator but the global ones, and is far too large to walk.
LIBRARIES = {"numpy", "scipy", "torch", "pandas", "polars", "xarray", "sklearn", "numba", "sbi"}
LIBRARIES |= {"matplotlib", "joblib", "dask", "distributed", "jax", "IPython", "ipykernel"}
LIBRARIES |= {"_pytest"}  # In a test module, every assert statement names it.
# The standard library's objects are passed over, since a logger leads everywhere, but these.
HOLDERS = {"builtins", "types", "collections", "functools", "itertools", "argparse"}

Named = tuple[str, Any]


def reachable(simulator: Any) -> Iterator[Named]:
    """Each object with the path that leads to it, in an order that pickling keeps."""
    queue, seen = deque([("simulator", simulator)]), {id(simulator): simulator}
    while queue and len(seen) < MAX_OBJECTS:
        path, value = queue.popleft()
        yield path, value
        try:
            parts = list(_parts(value))
        except Exception:  # A proxy may raise anything when it is looked at.
            continue
        for step, part in parts:
            if type(part) in ATOMS or id(part) not in seen:
                seen[id(part)] = part  # Kept alive, so that no id is used twice.
                queue.append((path + step, part))


def package_of(value: Any) -> str:
    """Of a function or a class, and otherwise of the value's class."""
    owner = value if isinstance(value, FunctionType | type) else type(value)
    return str(getattr(owner, "__module__", "")).partition(".")[0]


def names_in(code: CodeType) -> list[str]:
    """The globals and attributes that the code names, and those of functions inside it."""
    inner = [names_in(one) for one in code.co_consts if isinstance(one, CodeType)]
    return list(dict.fromkeys(sum(inner, list(code.co_names))))


def _parts(value: Any) -> Iterable[Named]:
    if type(value) in ATOMS or isinstance(value, ModuleType | np.random.RandomState):
        return ()
    if isinstance(value, FunctionType):
        return _of_function(value)
    if isinstance(value, type):
        if is_foreign(package_of(value)):
            return ()
        return [*_of_attributes(vars(value)), *((".base", base) for base in value.__bases__)]
    if isinstance(value, MethodType):
        return ("", value.__func__), (".self", value.__self__)
    if isinstance(value, functools.partial):
        return ("", value.func), (".args", value.args), (".keywords", value.keywords)
    if isinstance(value, np.ndarray):
        return _of_items(enumerate(value.flat)) if value.dtype == object else ()
    if isinstance(value, np.random.Generator):
        return [("", value.bit_generator)]
    if isinstance(value, np.random.BitGenerator):
        return [(".seed_seq", value.seed_seq)]
    return _of_instance(value)


def _of_instance(value: Any) -> Iterable[Named]:
    package = package_of(value)
    if package in sys.stdlib_module_names and package not in HOLDERS:
        return ()
    attributes = getattr(value, "__dict__", None)
    attributes = attributes if isinstance(attributes, dict) else {}
    if "__wrapped__" in attributes and is_foreign(package):  # Such as numba's functions.
        return [("", attributes["__wrapped__"])]
    parts = [*_of_attributes(attributes), (".class", type(value))]
    if isinstance(value, dict):
        return [*_of_items(value.items()), *parts]
    if isinstance(value, list | tuple):
        is_flat = ATOMS.issuperset(map(type, value))
        return parts if is_flat else [*_of_items(enumerate(value)), *parts]
    # Slots, iterators, and the bound methods of compiled classes have no `__dict__`.
    is_plain = attributes and not hasattr(type(value), "__slots__")
    return parts if is_plain else [*parts, *_of_items(enumerate(gc.get_referents(value)))]


def _of_function(function: FunctionType) -> Iterator[Named]:
    code = function.__code__
    for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
        yield from ((f".{name}", content) for content in gc.get_referents(cell))
    if is_foreign(package_of(function)):
        return
    yield from ((".defaults", function.__defaults__), (".defaults", function.__kwdefaults__))
    yield from _of_attributes(vars(function))
    # A module is entered only by the names that this code uses, as in `model.rng`.
    names, spaces = names_in(code), [function.__globals__]

    def enter(module: Any) -> None:
        is_own = isinstance(module, ModuleType) and not is_foreign(module.__name__)
        if is_own and all(vars(module) is not space for space in spaces):
            spaces.append(vars(module))

    for one in (*gc.get_referents(*function.__closure__ or ()), *map(sys.modules.get, names)):
        enter(one)
    for space in spaces:  # It grows as modules are found.
        for name in (name for name in names if name in space):
            enter(space[name])
            yield f".{name}", space[name]


def _of_attributes(attributes: Any) -> list[Named]:
    """In the order of their names, since pickling a class changes its own."""
    return [
        (f".{name}", attributes[name])
        for name in sorted(name for name in attributes if isinstance(name, str))
        if not name.startswith("__") or isinstance(attributes[name], FunctionType)
    ]


def _of_items(items: Iterable[tuple[Any, Any]]) -> list[Named]:
    return [(f"[{key if type(key) in ATOMS else ''}]", item) for key, item in items]


def is_foreign(module: str) -> bool:
    package = module.partition(".")[0]
    return package in LIBRARIES or package in sys.stdlib_module_names
