"""Which edits of a simulator are noticed, and which are no edits."""

import os
import subprocess
import sys

import pytest

from sbi_signature.workers.fingerprint import differences, fingerprint

SOURCE = """
import functools
import numpy as np
from scipy import stats
TIME, OUT = np.linspace(0, 4, 30), "/data/out"
RNG, ERRORS = np.random.default_rng(), stats.norm(0, 0.1)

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
        RNG.random(), OUT.upper()
        return gain(self.options["method"]) * self.decay(theta[0]) + offset + ERRORS.rvs(30)

simulator = Model()
"""


def of_source(text):
    names = {"__name__": "model"}
    exec(text, names)
    return fingerprint(names["simulator"])


@pytest.mark.parametrize(
    "old, new, where",
    [
        ("-rate", "rate", "decay"),
        ("np.exp", "np.cos", "decay"),
        ("+ offset", "- offset", "__call__"),
        ("offset=0.5", "offset=0.6", "defaults"),
        ("0, 4, 30", "0, 5, 30", "TIME"),
        ("return 2", "return 3", "gain"),
        (': "RK45"', ': "BDF"', "method"),
        ("norm(0, 0.1)", "norm(0, 0.2)", "ERRORS"),
    ],
)
def test_an_edit_is_noticed_where_it_was_made(old, new, where):
    paths = differences(of_source(SOURCE), of_source(SOURCE.replace(old, new)))
    assert any(where in path for path in paths)


@pytest.mark.parametrize(
    "old, new", [("'One run.'", "# A comment.\n\n"), ("/data/out", "/scratch/out"), ("", "")]
)
def test_comments_paths_and_a_generators_state_are_no_edits(old, new):
    assert not differences(of_source(SOURCE), of_source(SOURCE.replace(old, new)))


def test_another_process_finds_the_same_fingerprint(tmp_path):
    (tmp_path / "model.py").write_text("\n\n" + SOURCE)
    script = "import model, sbi_signature.workers.fingerprint as f\n"
    script += "print(f.fingerprint(model.simulator))"
    environment = os.environ | {"PYTHONHASHSEED": "7"}
    output = subprocess.check_output(
        [sys.executable, "-c", script], cwd=tmp_path, env=environment
    )
    assert eval(output) == of_source(SOURCE)
