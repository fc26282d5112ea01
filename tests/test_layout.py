"""Imports point one way, along the layers of docs/architecture.md."""

import ast
import re
from functools import cache
from pathlib import Path

import pytest

import sbi_signature

PACKAGE = Path(sbi_signature.__file__).parent
ROOT = Path(__file__).parents[1]
FOLDERS = [
    *["runtime", "parameters", "data", "noise", "kernels", "samplers", "runs", "models"],
    *["study", "plugin", "calibration", "tasks", "legacy"],
]
LAYERS = [*FOLDERS, "sbibm", "__init__", "__main__"]


def name_of(path):
    return ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts)


MODULES = {name_of(path): path for path in PACKAGE.rglob("*.py")}


def layer_of(module):
    return module.split(".")[1]


@cache
def names_imported_by(module):
    """In full, and with those that are imported inside a function."""
    names = set()
    for node in ast.walk(ast.parse(MODULES[module].read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom):
            assert node.level == 0, "Relative imports would escape this test."
            names |= {f"{node.module}.{alias.name}" for alias in node.names}
        elif isinstance(node, ast.Import):
            names |= {alias.name for alias in node.names}
    return names


@cache
def imports_of(module):
    """Our modules that its imports run, with the `__init__` of each folder on their way."""
    found = set()
    for name in names_imported_by(module):
        parts = name.split(".")
        if parts[0] == "sbi_signature":
            starts = [".".join(parts[:end]) for end in range(2, len(parts) + 1)]
            ours = {*starts, *(f"{one}.__init__" for one in starts)} & MODULES.keys()
            found |= ours or {"sbi_signature.__init__"}
    return found


def reached_from(layer):
    """Each module that the layer imports, however indirectly, with the way that leads to it."""
    ways = {module: [module] for module in MODULES if layer_of(module) == layer}
    waiting = list(ways)
    while waiting:
        module = waiting.pop(0)
        for other in sorted(imports_of(module) - ways.keys()):
            ways[other] = [*ways[module], other]
            waiting.append(other)
    return ways


def test_every_module_is_in_a_layer_and_the_folders_are_few():
    assert set(map(layer_of, MODULES)) == set(LAYERS) and len(FOLDERS) <= 14


def test_the_architecture_lists_the_folders_in_this_order():
    text = (ROOT / "docs" / "architecture.md").read_text(encoding="utf-8")
    assert re.findall(r"^\| `(\w+)/`", text, re.MULTILINE) == FOLDERS


@pytest.mark.parametrize("layer", LAYERS)
def test_a_layer_reaches_only_those_before_it(layer):
    later = LAYERS[LAYERS.index(layer) + 1 :]
    assert not [way for module, way in reached_from(layer).items() if layer_of(module) in later]


def test_the_study_reaches_sbi_only_through_the_priors():
    users = {
        layer_of(module)
        for module in reached_from("study")
        if any(name.split(".")[0] == "sbi" for name in names_imported_by(module))
    }
    assert users == {"parameters"}


def test_only_the_packages_init_imports_legacy():
    users = {m for m in MODULES if "legacy" in map(layer_of, imports_of(m))}
    assert {one for one in users if layer_of(one) != "legacy"} == {"sbi_signature.__init__"}


def test_nothing_outside_reads_a_trainers_private_member():
    trainer = sbi_signature.SignatuRE()
    private = {name for name in dir(trainer) if name[0] == "_" and name[1] != "_"}
    assert "_study" in private
    reads = [
        f"{path}:{node.lineno}"
        for folder in (PACKAGE, ROOT / "benchmarks", ROOT / "tests")
        for path in folder.rglob("*.py")
        if path.parent not in (PACKAGE / "plugin" / "trainers", PACKAGE / "legacy")
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        if isinstance(node, ast.Attribute) and node.attr in private
        if ast.unparse(node.value) not in ("self", "super()")
    ]
    assert not reads
