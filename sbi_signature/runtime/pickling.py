"""Pickle the objects that a plain pickle or copy would change."""

import copyreg
import sys
from contextlib import suppress
from operator import methodcaller
from types import FunctionType
from typing import Any

import cloudpickle


class FaithfulPickler(cloudpickle.Pickler):
    """Its pickles open with the plain `pickle.loads`."""

    def reducer_override(self, value: Any) -> Any:
        kind: Any = type(value)
        if _is_poisson_binomial(value):
            freeze = methodcaller("poisson_binom", *value.args, **value.kwds)
            return freeze, (sys.modules["scipy.stats"],)
        if _comes_back_as_another_class(value):
            return object.__new__, (kind,), *value.__reduce_ex__(4)[2:]
        return super().reducer_override(value)


def changes_when_copied(value: Any) -> bool:
    return _is_poisson_binomial(value) or _comes_back_as_another_class(value)


def _is_poisson_binomial(value: Any) -> bool:
    """A plain copy of scipy's frozen `poisson_binom` becomes a vector of Bernoulli trials."""
    return type(value).__name__ == "poisson_binomial_frozen"


def _comes_back_as_another_class(value: Any) -> bool:
    """A `__new__` may pick another class if it gets no arguments, as scipy's `Normal` does."""
    kind: Any = type(value)
    if isinstance(value, type) or not isinstance(kind.__new__, FunctionType):
        return False
    with suppress(Exception):  # Pickling it in the usual way will say what is wrong.
        is_bare = value.__reduce_ex__(4)[:2] == (copyreg.__newobj__, (kind,))  # type: ignore[attr-defined]
        return is_bare and type(kind.__new__(kind)) is not kind
    return False
