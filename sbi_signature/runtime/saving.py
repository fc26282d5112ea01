"""Name saved classes by tags, so that the classes are free to move and be renamed.

A value is saved as a tree of lists, dicts and plain values. A tagged class becomes
`[tag, {field: tree}]`, so its tag and its fields' names are the format, and nothing else
of it is. A field that is added later needs a default.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, SupportsIndex, TypeVar

import numpy as np
import torch

Class = TypeVar("Class", bound=type)

_CLASSES: dict[str, Any] = {}
_LAYOUTS: dict[type, tuple[str, list[str]]] = {}


def saved(tag: str, *, leave_out: tuple[str, ...] = ()) -> Callable[[Class], Class]:
    """Let a dataclass or a named tuple be saved under `tag`, which must never change.

    The fields in `leave_out` take their defaults when it is read back.
    """

    def register(kind: Any) -> Any:
        if _CLASSES.setdefault(tag, kind).__qualname__ != kind.__qualname__:
            raise ValueError(f"The tag {tag!r} belongs to {_CLASSES[tag].__name__}.")
        names = getattr(kind, "_fields", None) or [f.name for f in dataclasses.fields(kind)]
        _CLASSES[tag] = kind  # A module that is reloaded brings a new class.
        _LAYOUTS[kind] = tag, [name for name in names if name not in leave_out]
        return kind

    return register


def opens(tag: str) -> Callable[[Any], Any]:
    """Let a function turn what an earlier release saved under `tag` into today's form."""

    def register(function: Any) -> Any:
        _CLASSES[tag] = function
        return function

    return register


def opener_of(tag: str) -> Callable[..., Any]:
    return _CLASSES[tag]


class PicklesByName:
    """Its pickles name only `restore` and its class's name, so its module is free to move."""

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if cls.__module__.startswith("sbi_signature."):
            _CLASSES[f"class {cls.__name__}"] = lambda: cls.__new__(cls)

    def __reduce_ex__(self, protocol: SupportsIndex) -> Any:
        if not type(self).__module__.startswith("sbi_signature."):  # A user's own subclass.
            return super().__reduce_ex__(protocol)
        return restore, (f"class {type(self).__name__}",), self.__getstate__()


def restore(tag: str, *arguments: Any) -> Any:
    """Pickles name this function, so it must stay importable from here."""
    return _CLASSES[tag](*arguments)


def tags() -> dict[str, type]:
    return dict(_CLASSES)


def to_tree(value: Any, put: Callable[[np.ndarray], Any] = lambda array: array) -> Any:
    """`put` stores an array, and returns what stands for it in the tree."""
    if torch.is_tensor(value):
        return ["tensor", put(value.numpy())]
    if isinstance(value, np.ndarray):
        return ["array", put(value)]
    if type(value) in _LAYOUTS:
        tag, names = _LAYOUTS[type(value)]
        return [tag, {name: to_tree(getattr(value, name), put) for name in names}]
    if isinstance(value, tuple | list):
        kind = "tuple" if isinstance(value, tuple) else "list"
        return [kind, [to_tree(item, put) for item in value]]
    if isinstance(value, dict):
        return ["dict", {key: to_tree(item, put) for key, item in value.items()}]
    return value.item() if isinstance(value, np.generic) else value


def from_tree(node: Any, get: Callable[[Any], np.ndarray] = lambda array: array) -> Any:
    if not isinstance(node, list):
        return node
    kind, content = node
    if kind in ("array", "tensor"):
        return torch.from_numpy(get(content)) if kind == "tensor" else get(content)
    if kind in ("tuple", "list"):
        items = [from_tree(item, get) for item in content]
        return tuple(items) if kind == "tuple" else items
    fields = {key: from_tree(item, get) for key, item in content.items()}
    return fields if kind == "dict" else _CLASSES[kind](**fields)


def parts_of_kind(value: Any, kind: type) -> list[Any]:
    """Every instance of a tagged class that would be saved with `value`."""
    if isinstance(value, kind):
        return [value]
    if type(value) in _LAYOUTS:
        value = [getattr(value, name) for name in _LAYOUTS[type(value)][1]]
    items = value.values() if isinstance(value, dict) else value
    is_container = isinstance(value, dict | list | tuple)
    return [one for item in items for one in parts_of_kind(item, kind)] if is_container else []
