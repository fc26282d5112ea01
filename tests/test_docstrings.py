"""Each public name is in the reference, names its arguments, and has an example that runs."""

import doctest
import inspect
import re
from pathlib import Path

import pytest
import sbi.inference

import sbi_signature
from sbi_signature import kernels, noise, samplers, sbibm, tasks

NAMES = {
    f"{module.__name__}.{name}": getattr(module, name)
    for module in (sbi_signature, kernels, noise, samplers, tasks)
    for name in module.__all__
    if not inspect.ismodule(getattr(module, name))
} | {"sbi_signature.sbibm.run": sbibm.run}
# Users get these two from functions, whose examples show them.
RESULTS = samplers.Resampled, tasks.Task
CALLED = [name for name, one in NAMES.items() if callable(one) and one not in RESULTS]


def test_the_reference_lists_every_public_name():
    page = (Path(__file__).parents[1] / "docs/api.rst").read_text()
    assert set(NAMES) <= set(re.findall(r"^\.\. \S+:: ([\w.]+)", page, re.M))


@pytest.mark.parametrize("name", [name for name in CALLED if "Config" not in name])
def test_each_argument_is_described(name):
    """The configs are left out, since they refuse or ignore the fields of sbi's base class."""
    one = NAMES[name]
    text = f"{one.__doc__}\n{one.__init__.__doc__}"
    assert set(inspect.signature(one).parameters) <= set(re.findall(r"^ +(\w+): ", text, re.M))


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", CALLED)
def test_the_example_gives_what_it_shows(name, tmp_path, monkeypatch):
    if name.endswith("sbibm.run"):
        pytest.importorskip("sbibm")
    monkeypatch.chdir(tmp_path)
    if name.endswith("register"):
        for added in ("SIGNATURE", "K2RE"):  # They are removed again after the test.
            monkeypatch.setattr(sbi.inference, added, None, raising=False)
    example = doctest.DocTestParser().get_doctest(NAMES[name].__doc__, {}, name, None, None)
    failed, attempted = doctest.DocTestRunner(verbose=False).run(example)
    assert attempted and not failed
