"""Give each run its own random numbers, wherever its simulator keeps a generator."""

import copy
import importlib.util
import io
import pkgutil
import random
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from types import FunctionType
from typing import Any

import numpy as np

from sbi_signature.runs.workers.reach import names_in, reachable
from sbi_signature.runtime.pickling import FaithfulPickler


def held_generators(simulator: Any) -> list[Any]:
    """NumPy's, Python's and torch's, apart from the global ones."""
    kinds = np.random.BitGenerator, np.random.RandomState, np.random.SeedSequence, random.Random
    found = []
    for _, value in reachable(simulator):
        kind = type(value)  # `isinstance` would ask a proxy, which may raise.
        if kind is FunctionType and "torch" in names_in(value.__code__):
            _import_torch()  # Now, since a generator that is not there yet cannot be seeded.
        is_torch = issubclass(kind, getattr(sys.modules.get("torch"), "Generator", ()))
        if (is_torch or issubclass(kind, kinds)) and not issubclass(kind, random.SystemRandom):
            found.append(value)
    return [one for one in found if not any(one is shared for shared in _globals().values())]


def _import_torch() -> None:
    if importlib.util.find_spec("torch"):
        importlib.import_module("torch")


def _globals() -> dict[str, Any]:
    found = {"numpy": np.random.mtrand._rand, "python": random.random.__self__}  # type: ignore
    if "torch" in sys.modules:
        found["torch"] = sys.modules["torch"].default_generator
    return found


def reseed(held: list[Any], seed: int) -> None:
    """Seed the global generators with `seed`, and each held one with a number made from it."""
    numbers = np.random.SeedSequence([seed, 1]).generate_state(len(held)).tolist()
    for one, number in (
        *((one, seed) for one in _globals().values()),
        *zip(held, numbers, strict=True),
    ):
        if isinstance(one, np.random.BitGenerator):
            one.state = type(one)(number).state
        elif isinstance(one, np.random.SeedSequence):
            np.random.SeedSequence.__init__(one, number)  # It may be asked to spawn others.
        elif hasattr(one, "manual_seed"):
            one.manual_seed(number)
        else:
            one.seed(number)


@contextmanager
def restored(held: list[Any]) -> Iterator[None]:
    """Put these generators, and the global ones, back as they were."""
    states = [(one, _state_of(one)) for one in (*_globals().values(), *held)]
    try:
        yield
    finally:
        for one, state in states:
            if isinstance(one, np.random.BitGenerator):
                one.state = state
            elif isinstance(one, np.random.SeedSequence):
                np.random.SeedSequence.__init__(one, **state)
            else:
                (one.setstate if isinstance(one, random.Random) else one.set_state)(state)


def _state_of(one: Any) -> Any:
    if isinstance(one, np.random.BitGenerator | np.random.SeedSequence):
        return copy.deepcopy(one.state)
    if isinstance(one, np.random.RandomState):
        return one.get_state(legacy=False)
    return one.getstate() if isinstance(one, random.Random) else one.get_state()


class Pickler(FaithfulPickler):
    """A frozen scipy distribution holds NumPy's global generator, and so must its copy."""

    PLACES = {
        "numpy": "numpy.random.mtrand:_rand",
        "python": "random:random.__self__",
        "torch": "torch:default_generator",
    }

    def reducer_override(self, value: Any) -> Any:
        for name, shared in _globals().items():
            if value is shared:
                return pkgutil.resolve_name, (self.PLACES[name],)
        return super().reducer_override(value)


def pickled(simulator: Any) -> bytes:
    file = io.BytesIO()
    Pickler(file).dump(simulator)
    return file.getvalue()


def share_their_noise(first: np.ndarray, second: np.ndarray) -> bool:
    """Whether two series are rough from step to step, and rough in the very same way."""
    if first.shape != second.shape or first.ndim == 0 or len(first) < 10:
        return False
    a, b = (np.diff(one.reshape(len(one), -1), 3, axis=0) for one in (first, second))
    with np.errstate(all="ignore"):
        alike = np.abs((a * b).sum(0)) / np.sqrt((a * a).sum(0) * (b * b).sum(0))
        memory = (a[1:] * a[:-1]).sum(0) / (a * a).sum(0)  # White noise gives -0.75.
    return bool(((alike > 0.99) & (memory < -0.4)).any())
