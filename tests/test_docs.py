"""The Python blocks of each page run in order, and its commands and links are valid."""

import re
import shlex
from importlib.util import find_spec
from pathlib import Path

import pytest

from benchmarks.accuracy.one_round import parse_arguments
from sbi_signature.__main__ import main

ROOT = Path(__file__).parents[1]
PAGES = {path.name: path for path in sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/*.md")])}
RECIPES = "priors.md"  # tests/parameters/test_recipes.py runs it.
BLOCKS = {
    name: re.findall(r"```python\n(.*?)```", path.read_text(), re.S)
    for name, path in PAGES.items()
}


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("page", [name for name in PAGES if BLOCKS[name] and name != RECIPES])
def test_the_code_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "__main__"}
    for block in BLOCKS[page]:
        exec(block, names)
        if "result = calibrate" in block and page in ("calibrate.md", "runs.md"):
            summary = names["result"].summary()
            assert summary.num_failed == 0
            assert summary["rate"].median == pytest.approx(0.6, abs=0.1)


def test_the_demo_command_runs_and_the_benchmark_commands_are_valid(tmp_path, monkeypatch):
    """The benchmarks take minutes or hours, so they are only looked up and parsed."""
    monkeypatch.chdir(tmp_path)
    text = "\n".join(path.read_text() for path in PAGES.values()).replace("\\\n", " ")
    for module, line in re.findall(r"python -m ([\w.]+)([^`#\n]*)", text):
        assert module.startswith("mpi4py") or find_spec(module), module
        if module == "benchmarks.accuracy.one_round":
            parse_arguments(shlex.split(line))
        elif module == "sbi_signature" and line:
            main(shlex.split(line))
    assert (tmp_path / "posterior.png").stat().st_size > 10_000


@pytest.mark.parametrize("page", PAGES)
def test_the_links_lead_somewhere(page):
    for link in re.findall(r"\]\((?!http)(.*?)\)", PAGES[page].read_text()):
        name, _, anchor = link.partition("#")
        target = PAGES[page].parent / (name or page)
        assert target.exists(), link
        if anchor:
            titles = re.findall(r"^#+ (.*)", target.read_text(), re.M)
            assert anchor in [
                re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles
            ], link
