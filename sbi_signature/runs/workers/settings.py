"""Give a child the values that its caller, or an executor's initializer, has set in modules.

A pickle names an importable function or class and no more, so a child would use the module's
defaults. Each attribute that the simulator reaches is compared by its digest, and only
those that differ from the child's own are sent.
"""

import os
import pickle
import socket
import sys
import uuid
from collections.abc import Callable, Iterable
from contextlib import suppress
from importlib import import_module
from types import FunctionType
from typing import Any, NamedTuple

from sbi_signature.runs.workers.fingerprint import FUNCTION_PARTS, Walk, digest
from sbi_signature.runs.workers.names import Slot, in_words, owner_of, uses_of
from sbi_signature.runs.workers.streams import pickled

Digests = dict[Slot, str]
ABSENT, TEXT = "absent", "text "  # A digest of the latter kind may be of a scratch path.

# What callers have had. A forked worker that has such a value has only inherited it.
_callers_had: set[tuple[Slot, str]] = set()


class SettingError(ValueError):
    """A child would run another model than the caller has."""


class Needed(Exception):
    """A worker asks the caller for the values of the slots in `args`."""


class Settings(NamedTuple):
    """What the caller's modules hold.

    Attributes:
        key: A child that has taken on these settings serves no others.
        origin: The caller's host and process.
        digests: Of each slot that the simulator reaches.
        vital: The slots that its code names and does not assign. They must not be left out.
        imported: The modules that it imports only as it runs.
        has_initializer: False if the executor is known to set nothing in its workers.
        sent: The slots that workers have asked for, and whether each could be pickled.
        values: A pickled dict of those that could.
    """

    key: str
    origin: tuple[str, int]
    argv: list[str]
    digests: Digests
    vital: frozenset[Slot]
    imported: list[str]
    has_initializer: bool
    sent: dict[Slot, bool]
    values: bytes = b""

    @classmethod
    def of(cls, simulator: Any, has_initializer: bool) -> "Settings":
        walk = Walk(is_deep=True)
        walk.digest(simulator)
        named = (walk.named - walk.assigned) | set(FUNCTION_PARTS)
        vital = frozenset(slot for slot in walk.slots if slot[2] in named)
        imported = sorted(walk.imported & {slot[0] for slot in walk.slots})
        return cls(
            *(uuid.uuid4().hex, _origin(), list(sys.argv), digests_of(walk.slots)),
            *(vital, imported, has_initializer, {}),
        )

    def with_values(self, slots: Iterable[Slot]) -> "Settings":
        if not set(slots) - set(self.sent):
            return self
        sent, values = _pack({*slots, *self.sent})
        return self._replace(sent=sent, values=values)

    def for_child(
        self, defaults: Digests, varies: Callable[[Slot], bool]
    ) -> list[tuple[list[Slot], bytes]]:
        """What a child with these defaults must `assign`. Its parent process calls this.

        Args:
            defaults: The child's digests, just after its imports.
            varies: Whether each import gives the slot another value. A scratch path or a
                handle of that kind belongs to its process, and stays as it is.
        """
        is_caller, own = self.origin == _origin(), digests_of(defaults)
        mine, callers = list[Slot](), list[Slot]()
        for slot, default in defaults.items():
            here, there = own.get(slot, default), self.digests[slot]
            is_set_here = here != default and (is_caller or self._was_initialized(slot, here))
            value = here if is_set_here else there
            if value in (default, ABSENT) or (value.startswith(TEXT) and varies(slot)):
                continue
            if not is_caller and is_set_here and there not in (default, here, ABSENT):
                is_set_here = False
                if slot in self.vital and not varies(slot):
                    raise _conflict([slot])
            (mine if is_set_here else callers).append(slot)
        if missing := [slot for slot in callers if slot not in self.sent]:
            raise Needed(*missing)
        sent, values = _pack(mine)
        sent |= {slot: self.sent[slot] for slot in callers}
        if lost := [s for s in sent if not sent[s] and s in self.vital and not varies(s)]:
            raise SettingError(
                f"{in_words(lost)} was changed after its module was imported, and cannot be "
                "pickled for a child process, which would run with the module's default. "
                "Set it in the module itself, or inside the simulator."
            )
        pairs = (mine, values), (callers, self.values)
        return [([slot for slot in slots if sent[slot]], data) for slots, data in pairs]

    def check_script(self) -> None:
        """A script's globals travel in the pickle, whatever an initializer has assigned."""
        if self.origin == _origin():
            return
        script = list(vars(sys.modules["__main__"]).values())
        # In a spawned process, the functions' globals are not the module's own dict.
        assigned = {
            ("__main__", "", name): one.__globals__[name]
            for one in script
            if isinstance(one, FunctionType)
            for name in uses_of(one.__code__).assigned
            if ("__main__", "", name) in self.vital and name in one.__globals__
        }
        changed = [
            slot
            for slot, value in assigned.items()
            if (here := _digest_in(slot[0], value)) != self.digests[slot]
            and self._was_initialized(slot, here)
        ]
        if changed:
            raise _conflict(changed)
        _callers_had.update(self.digests.items())

    def _was_initialized(self, slot: Slot, here: str) -> bool:
        is_inherited = here != self.digests[slot] and (slot, here) in _callers_had
        is_value = here != ABSENT and slot[2] != "__code__"
        return self.has_initializer and is_value and not is_inherited


def digests_of(slots: Iterable[Slot]) -> Digests:
    """Of those whose owner this process has imported."""
    return {slot: _digest_of(slot) for slot in slots if owner_of(slot) is not None}


def defaults_of(slots: list[Slot], modules: list[str]) -> Digests:
    for name in modules:
        with suppress(ImportError):  # The simulator may first extend `sys.path`.
            import_module(name)
    return digests_of(slot for slot in slots if slot[0] != "__main__")


def assign(slots: list[Slot], data: bytes) -> None:
    values = pickle.loads(data) if slots else {}
    for slot in slots:
        setattr(owner_of(slot), slot[2], values[slot])


def _value_of(slot: Slot) -> Any:
    owner, name = owner_of(slot), slot[2]
    return getattr(owner, name) if name in FUNCTION_PARTS else vars(owner)[name]


def _digest_of(slot: Slot) -> str:
    try:
        return _digest_in(slot[0], _value_of(slot))
    except (AttributeError, KeyError, TypeError):
        return ABSENT


def _digest_in(module: str, value: Any) -> str:
    if not isinstance(value, str | os.PathLike):
        return digest(value)
    # A path beside the module is the same setting on a machine that has both elsewhere.
    with suppress(AttributeError, TypeError, ValueError):
        if os.path.isabs(value):
            return TEXT + digest([os.path.relpath(value, sys.modules[module].__file__)])
    return TEXT + digest(value)


def _pack(slots: Iterable[Slot]) -> tuple[dict[Slot, bool], bytes]:
    """One pickle holds them all, so that two names of one object still share it."""
    sent, values = dict.fromkeys(slots, False), {}
    for slot in sent:
        with suppress(Exception):
            pickled(_value_of(slot))
            sent[slot], values[slot] = True, _value_of(slot)
    return sent, pickled(values)


def _origin() -> tuple[str, int]:
    return socket.gethostname(), os.getpid()


def _conflict(slots: list[Slot]) -> SettingError:
    return SettingError(
        f"{in_words(slots)} has one value in your process and another in the executor's "
        "workers, as after an initializer, so it is unclear which model to run. Give it the "
        "same value in both, or pass it to the simulator with functools.partial."
    )
