"""Notice that a simulator has changed, without running it.

A fingerprint maps the path of each function and value that the simulator reaches to a
digest. Two are compared on the paths that both have, so that a list which merely grew, or
code under another version of Python, raises no alarm.
"""

import dis
import hashlib
import sys
from collections.abc import Iterator
from itertools import islice
from numbers import Number
from pathlib import PurePath
from types import CodeType, FunctionType
from typing import Any

import numpy as np

from sbi_signature.workers.reach import ATOMS, LIBRARIES, package_of, reachable

Fingerprint = dict[str, str]

MAX_ENTRIES = 2000  # The nearest to the simulator.
PYTHON = " (Python {}.{})".format(*sys.version_info)  # Each version compiles in its own way.


def fingerprint(simulator: Any) -> Fingerprint:
    return dict(islice(_entries(simulator), MAX_ENTRIES))


def differences(first: Fingerprint, second: Fingerprint) -> list[str]:
    changed = (path for path in first if second.get(path, first[path]) != first[path])
    return [path.removesuffix(PYTHON) for path in changed]


def _entries(simulator: Any) -> Iterator[tuple[str, str]]:
    skipped: tuple[str, ...] = ()
    for path, value in reachable(simulator):
        if path.startswith(skipped):
            continue
        if isinstance(value, FunctionType):
            if _is_users(value):
                yield path + PYTHON, _digest(_steps(value.__code__))
            elif path != "simulator" and not hasattr(value, "__wrapped__"):
                skipped += (f"{path}.",)
        elif isinstance(value, PurePath) or _is_state(value):
            skipped += (f"{path}.", f"{path}[")
        elif (content := _content(value)) is not None:
            yield path, _digest(content)
            skipped += () if type(value) in ATOMS else (f"{path}.", f"{path}[")
        elif package_of(value) in LIBRARIES:  # Its private parts differ between versions.
            skipped += (f"{path}._",)


def _is_users(function: FunctionType) -> bool:
    """Installed packages are left out, since their versions differ between machines."""
    is_installed = {"site-packages", "dist-packages"} & set(
        PurePath(function.__code__.co_filename).parts
    )
    return not is_installed and package_of(function) not in sys.stdlib_module_names


def _is_state(value: Any) -> bool:
    """Generators and iterators: where they stand is no part of the model."""
    return type(value).__module__.startswith("numpy.random") or isinstance(value, Iterator)


def _content(value: Any) -> Any:
    """Numbers, arrays and words. Text with a slash is taken for a path, which may move."""
    if isinstance(value, str):
        return None if "/" in value or "\\" in value else value
    if isinstance(value, list | tuple) and value and ATOMS.issuperset(map(type, value)):
        return [_content(item) for item in value[:10_000]]
    if not isinstance(value, Number) and not hasattr(type(value), "__array__"):
        return None
    try:
        numbers = np.asarray(value).astype(np.float64, casting="same_kind").ravel()
    except Exception:  # Whatever it is, it is not an array of real numbers.
        return None
    # A few digits of a few sums, since machines round differently.
    numbers, weights = (
        np.nan_to_num(numbers, posinf=1, neginf=-1),
        2 + np.cos(np.arange(len(numbers))),
    )
    with np.errstate(all="ignore"):
        sizes = np.abs(numbers)
        return [f"{one @ weights:.8g}" for one in (sizes, 2 * sizes + numbers)]


def _steps(code: CodeType) -> list[Any]:
    """The names, constants and operators in their order, with no line, comment or docstring."""
    steps = []
    for one in dis.get_instructions(code):
        if isinstance(one.argval, CodeType):
            steps.append(_steps(one.argval))
        elif isinstance(one.argval, frozenset):
            steps.append(sorted(map(repr, one.argval)))
        elif one.opcode in (*dis.hasname, *dis.hasconst, *dis.haslocal, *dis.hasfree):
            steps.append([repr(one.argval)])
        elif one.opname.startswith(
            ("BINARY", "UNARY", "COMPARE", "POP_JUMP", "CONTAINS", "IS_")
        ):
            steps.append([one.opname, "" if "JUMP" in one.opname else one.argrepr])
    return steps


def _digest(content: Any) -> str:
    return hashlib.sha256(repr(content).encode()).hexdigest()[:10]
