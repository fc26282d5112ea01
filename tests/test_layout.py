"""Imports point one way, along the layers of docs/architecture.md."""

import ast
from pathlib import Path

import pytest

import sbi_signature
from sbi_signature.models.kinds import KINDS

PACKAGE = Path(sbi_signature.__file__).parent
LAYERS = [
    *[
        "runtime",
        "parameters",
        "series",
        "observations",
        "simulations",
        "noise",
        "samplers",
        "kernels",
        "features",
    ],
    "likelihoods",
    *["fitting", "estimators", "posteriors", "diagnostics", "design", "study"],
    *["prediction", "legacy", "trainers", "workers", "calibration", "tasks"],
    *["sbibm", "__init__", "__main__"],
]
WITHOUT_SBI = {
    "runtime",
    "series",
    "observations",
    "kernels",
    "features",
    "likelihoods",
    "fitting",
    "diagnostics",
    "study",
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


def sources(*folders):
    """Each module's path from its folder, and in full."""
    for folder in folders:
        for path in folder.rglob("*.py"):
            yield path.relative_to(folder), path


def test_only_the_loaders_know_the_legacy_folder():
    users = {
        name.as_posix()
        for name, path in sources(PACKAGE)
        if name.parts[0] != "legacy" and any(".legacy" in one for one in imports_of(path))
    }
    assert users == {"__init__.py", "trainers/kernel.py"}


def test_nothing_outside_reads_a_trainers_private_member():
    trainer = sbi_signature.SignatuRE()
    private = {name for name in dir(trainer) if name[0] == "_" and name[1] != "_"}
    assert "_study" in private
    reads = [
        f"{name}:{node.lineno}"
        for name, path in sources(PACKAGE, PACKAGE.parent / "benchmarks", Path(__file__).parent)
        if name.parts[0] not in ("trainers", "legacy")
        for node in ast.walk(ast.parse(path.read_text()))
        if isinstance(node, ast.Attribute) and node.attr in private
        if ast.unparse(node.value) not in ("self", "super()")
    ]
    assert not reads


def test_no_module_outside_its_folder_names_a_likelihood():
    modules = {kind.fit.__module__ for kind in KINDS}
    for name, path in sources(PACKAGE):
        if name.parts[0] not in ("likelihoods", "legacy"):
            assert not modules & {one.rpartition(".")[0] for one in imports_of(path)}, name
