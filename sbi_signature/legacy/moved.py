"""Find the classes that released pickles name in modules that have since moved.

`pickle` imports this package before it looks up a module in it, so the stand-ins for the old
modules are in place by then. They are entered under this package's name alone.
"""

import importlib
import sys
from types import ModuleType, SimpleNamespace
from typing import Any

from sbi_signature.legacy.tables import table_of
from sbi_signature.runtime.saving import tags

# The modules that register what they open, as they are imported.
OPENERS = (
    *("counts", "dynamics", "emulator", "heights", "noisy_curve"),
    *("results", "spectrum", "steps", "studies", "tables"),
)
# The old top of the package, each with the modules in it that a pickle can name.
MOVED = {
    "baselines": "",
    "diagnostics": "report",
    "estimator": "",
    "estimators": "ratio",
    "features": "bank describers lifts scores",
    "fitting": "all_pairs default default.recipe failures forward locator marginal paper "
    "paper.recipe regression student",
    "parameters": "scores transforms",
    "plugins": "",
    "posteriors": "classes potential",
    "potential": "",
    "prediction": "forecast",
    "priors": "",
    "series": "calendar envelope format reading scaling",
    "simulations": "folder ledger store",
    "tracking": "",
    "trainers": "baselines kernel plugins tracking",
}


class _Attributes(SimpleNamespace):
    """A retired class, whose attributes `studies.py` converts."""


class _Fields(tuple[Any, ...]):
    """The same for a named tuple."""

    def __new__(cls, *fields: Any) -> "_Fields":
        return super().__new__(cls, fields)


class _RawSeries:
    def __new__(cls, *fields: Any) -> Any:
        return table_of(*fields)


RETIRED = {
    **dict.fromkeys(("Ledger", "RunsFolder", "SimulationStore"), _Attributes),
    **dict.fromkeys(("Simulations", "Tally"), _Fields),
    "RawSeries": _RawSeries,
}


class _StandIn(ModuleType):
    """It finds a class by its tag or its name, wherever that lives today."""

    def __getattr__(self, name: str) -> Any:
        known = tags() | RETIRED
        if found := known.get(name) or known.get(name.removeprefix("_")):
            return found
        for path, module in list(sys.modules.items()):
            found = vars(module).get(name) if path.startswith("sbi_signature.") else None
            if found is not None and getattr(found, "__module__", None) == path:
                return found
        raise AttributeError(f"module {self.__name__!r} has no attribute {name!r}")


def offer_old_names() -> None:
    for name in OPENERS:
        importlib.import_module(f"sbi_signature.legacy.{name}")
    for top, inner in MOVED.items():
        for path in (top, *(f"{top}.{one}" for one in inner.split())):
            sys.modules.setdefault(f"sbi_signature.{path}", _StandIn(f"sbi_signature.{path}"))
