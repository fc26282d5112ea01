"""Imports point one way, along the layers of docs/architecture.md."""

import ast
from pathlib import Path

import pytest

import sbi_signature

PACKAGE = Path(sbi_signature.__file__).parent
LAYERS = [
    *["runtime", "parameters", "series", "simulations", "samplers", "kernels", "features"],
    "likelihoods",
    *["fitting", "estimators", "posteriors", "diagnostics", "design", "trainers"],
    *["calibration", "tasks"],
    *["sbibm", "moved", "__init__", "__main__"],
]
WITHOUT_SBI = {
    "runtime",
    "series",
    "kernels",
    "features",
    "likelihoods",
    "fitting",
    "diagnostics",
}


def imports_of(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.ImportFrom):
            assert node.level == 0, "Relative imports would escape this test."
            yield from (f"{node.module}.{alias.name}" for alias in node.names)
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)


@pytest.mark.parametrize("layer", LAYERS)
def test_a_layer_imports_only_from_those_below(layer):
    paths = [*PACKAGE.glob(f"{layer}.py"), *PACKAGE.glob(f"{layer}/**/*.py")]
    names = [name.split(".") for path in paths for name in imports_of(path)]
    ours = {name[1] for name in names if name[0] == "sbi_signature"}
    used = {name if name in LAYERS else "__init__" for name in ours}
    assert paths and used <= set(LAYERS[: LAYERS.index(layer) + 1])
    assert layer not in WITHOUT_SBI or "sbi" not in {name[0] for name in names}
    assert "tasks" not in used or layer in ("tasks", "sbibm", "__init__", "__main__")


def test_every_module_is_in_a_layer():
    parts = {path.relative_to(PACKAGE).parts[0] for path in PACKAGE.rglob("*.py")}
    assert {part.removesuffix(".py") for part in parts} == set(LAYERS)
