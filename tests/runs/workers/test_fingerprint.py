"""Which edits of a simulator are noticed, and which are no edits."""

import os
import subprocess
import sys

import numpy as np
import pytest

from sbi_signature.runs.workers.fingerprint import fingerprint

SOURCE = """
import datetime, functools
import numpy as np
from numpy.random import default_rng
from scipy import stats
TIME, OUT = np.linspace(0, 4, 30), "/data/out"
RNG, ERRORS = default_rng(), stats.norm(0, 0.1)
START, LONG = datetime.date(2024, 3, 1), [0] * 20_000 + [1]

@functools.lru_cache
def gain(method):
    return 2 if method in {"RK45", "BDF", "Radau"} else 1

class Model:
    def __init__(self):
        self.options = {"method": "RK45"}

    def decay(self, rate):
        return np.exp(-rate * TIME)

    def __call__(self, theta, offset=0.5):
        'One run.'
        RNG.random(), OUT.upper(), START, LONG, default_rng(0).normal(scale=7)
        offset = offset if theta[0] < 3 and theta is not None else 0
        return gain(self.options["method"]) * self.decay(theta[0]) + offset + ERRORS.rvs(30)

simulator = Model()
"""


def of_source(text):
    names = {"__name__": "model"}
    exec(text, names)
    return fingerprint(names["simulator"])


@pytest.mark.parametrize(
    "old, new",
    [
        ("-rate", "rate"),
        ("np.exp", "np.cos"),
        ("+ offset", "- offset"),
        ("offset=0.5", "offset=0.6"),
        ("0, 4, 30", "0, 4.000000001, 30"),
        ("return 2", "return 3"),
        (': "RK45"', ': "BDF"'),
        ("norm(0, 0.1)", "norm(0, 0.2)"),
        ("scale=7", "loc=7"),
        ("< 3", "<= 3"),
        ("3 and", "3 or"),
        ("is not None", "is None"),
        ("/data/out", "/data/other"),
        ("2024, 3, 1", "2024, 3, 2"),
        ("+ [1]", "+ [2]"),
    ],
)
def test_an_edit_is_noticed(old, new):
    assert of_source(SOURCE) != of_source(SOURCE.replace(old, new))


def test_comments_and_a_generators_state_are_no_edits():
    assert of_source(SOURCE) == of_source(SOURCE.replace("run.'", "run.'  # A comment.\n\n"))


def test_an_edit_of_a_module_that_is_imported_during_the_run_is_noticed(tmp_path, monkeypatch):
    def simulator(theta):
        import imported_late

        return imported_late.RATE

    monkeypatch.syspath_prepend(tmp_path)
    (tmp_path / "imported_late.py").write_text("RATE = 1")
    before = fingerprint(simulator)
    (tmp_path / "imported_late.py").write_text("RATE = 2")
    assert fingerprint(simulator) != before and "imported_late" not in sys.modules


def test_objects_that_resist_being_read_hide_no_edit_beside_them():
    class Proxy:
        def __getattribute__(self, name):
            raise RuntimeError("There is no connection.")

    nested = []
    for _ in range(5000):
        nested = [nested]
    held = [Proxy(), nested, 10**5000, np.array([None, "a"]), {Proxy(): sys.stdout}, 1]
    held.append(held)
    before = fingerprint(lambda theta: held)
    assert fingerprint(lambda theta: held) == before
    held[-2] = 2
    assert fingerprint(lambda theta: held) != before


def test_another_process_finds_the_same_fingerprint(tmp_path):
    (tmp_path / "model.py").write_text("\n\n" + SOURCE)
    script = "import model, sbi_signature.runs.workers.fingerprint as f\n"
    script += "print(f.fingerprint(model.simulator))"
    environment = os.environ | {"PYTHONHASHSEED": "7"}
    output = subprocess.check_output(
        [sys.executable, "-c", script], cwd=tmp_path, env=environment
    )
    assert output.decode().strip() == of_source(SOURCE)
