"""The names of a dict prior, whose entries may be joint distributions or vectors.

Theta is always flat. A vector `weights` fills the columns `weights[0]`, `weights[1]` and so on.
"""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch

from sbi_signature.parameters.wrappers import ScipyPrior, is_scipy
from sbi_signature.runtime.seeding import seeded


class Naming(NamedTuple):
    """The name of each column, and of each entry that is a vector."""

    columns: tuple[str, ...]
    vectors: tuple[str, ...] = ()

    def as_dict(self, theta: np.ndarray, is_whole: np.ndarray) -> dict[str, np.ndarray]:
        """From theta `(..., P)`. Whole numbers become integers, and the others float64."""
        places: dict[str, Any] = {}
        for place, column in enumerate(self.columns):
            name = column.rpartition("[")[0]
            if name in self.vectors and column == f"{name}[{len(places.get(name, []))}]":
                places.setdefault(name, []).append(place)
            else:
                places[column] = place
        return {
            name: theta[..., place].astype(int if is_whole[place].all() else np.float64)
            for name, place in places.items()
        }


def naming_of(prior: Any) -> Naming | None:
    """None for a prior without names."""
    if not isinstance(prior, Mapping):
        return getattr(prior, "naming", None)
    columns, vectors = list[str](), list[str]()
    for key, entry in prior.items():
        size, inner = _size_of(entry), naming_of(entry)
        if inner is not None and inner.columns != (key if isinstance(key, tuple) else (key,)):
            raise ValueError(
                f"the entry {key!r} has names of its own, {inner.columns}. Use exactly those "
                "as its key, or give each parameter an entry of one flat dict"
            )
        if isinstance(key, tuple):
            if len(key) != size:
                raise ValueError(
                    f"the key {key} has {len(key)} names, but its distribution has {size} "
                    "dimension(s). Give one name for each, or a single name for a vector"
                )
            columns += map(str, key)
        elif size > 1:
            vectors.append(str(key))
            columns += (f"{key}[{index}]" for index in range(size))
        else:
            columns.append(str(key))
    if repeated := [name for name, count in Counter(columns + vectors).items() if count > 1]:
        raise ValueError(f"it names the parameter {repeated[0]!r} more than once")
    return Naming(tuple(columns), tuple(vectors))


def _size_of(entry: Any) -> int:
    if isinstance(entry, Mapping | Sequence):
        return sum(map(_size_of, entry.values() if isinstance(entry, Mapping) else entry))
    if is_scipy(entry):
        return ScipyPrior(entry).event_shape.numel()
    with seeded(0):
        return torch.as_tensor(entry.sample((2,)))[0].numel()
