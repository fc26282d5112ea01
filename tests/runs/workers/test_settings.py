"""A child runs the model that its caller has, or the call is refused by name."""

import importlib
import sys
import threading
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from types import ModuleType

import numpy as np
import pytest
from scipy import stats
from simulators import outcomes

SOURCE = """
import os, sys, threading
import dosing_options

POPULATION, TABLE, FILE, SOLVER = 1, {"rate": 1}, "/data/a", None
SCRATCH, LOCK, CONNECTION = f"/scratch/{os.getpid()}", threading.Lock(), None

class Model:
    speed = 1

    def __init__(self):
        self.options = dosing_options

MODEL = Model()

def gain():
    return 1

def offset(by=1):
    return by

def edited():
    return 1

def set_up(population):
    global POPULATION
    POPULATION = population

def simulator(theta):
    global CONNECTION
    CONNECTION = CONNECTION or threading.Lock()
    assert SCRATCH.endswith(str(os.getpid())) and LOCK
    values = [POPULATION, TABLE["rate"], MODEL.speed, MODEL.options.DOSE, gain(), offset()]
    return [*values, edited(), len(FILE) - 6, len(sys.argv), 1 + bool(SOLVER)]
"""


@pytest.fixture
def model(tmp_path, monkeypatch):
    (tmp_path / "dosing.py").write_text(SOURCE)
    (tmp_path / "dosing_options.py").write_text("DOSE = 1")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "argv", ["script.py"])
    yield importlib.import_module("dosing")
    del sys.modules["dosing"], sys.modules["dosing_options"]


def values(simulator, **options):
    return outcomes(simulator, 1, **options)[0].series.packed().tolist()


def test_every_kind_of_setting_reaches_a_child_here_and_on_an_executor(model, tmp_path):
    with ProcessPoolExecutor(1, get_context("fork")) as pool:
        pool.submit(int).result()  # Its worker has the defaults.
        model.POPULATION, model.TABLE["rate"], model.Model.speed = 2, 3, 4
        model.dosing_options.DOSE, model.gain = 5, lambda: 6
        model.offset.__defaults__, model.FILE = (7,), "/data/eighth"
        sys.argv.append("--fast")
        (tmp_path / "dosing.py").write_text(SOURCE.replace("return 1", "return 100"))
        expected = [2, 3, 4, 5, 6, 7, 1, 6, 2, 1]
        assert model.simulator(None) == expected
        assert values(model.simulator, timeout=60) == expected
        assert values(model.simulator, executor=pool) == expected


def test_a_module_that_is_imported_during_the_run_has_its_settings(model):
    def simulator(theta):
        from dosing_options import DOSE

        return [DOSE]

    model.dosing_options.DOSE = 5
    assert values(simulator, timeout=60) == [5]


def test_a_setting_that_cannot_be_sent_is_named(model):
    model.SOLVER = threading.Lock()
    with pytest.raises(ValueError, match="^dosing.SOLVER was changed"):
        values(model.simulator, timeout=60)


def test_an_initializer_counts_unless_the_caller_says_otherwise(model):
    with ProcessPoolExecutor(1, get_context("fork"), model.set_up, [50]) as pool:
        assert values(model.simulator, executor=pool)[0] == 50
        model.POPULATION = 60
        with pytest.raises(ValueError, match="^dosing.POPULATION has one value"):
            values(model.simulator, executor=pool)


def test_a_scripts_global_that_an_initializer_assigns_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "__main__", script := ModuleType("__main__"))
    source = "N = 1\ndef set_up():\n    global N\n    N = 2\nsimulator = lambda theta: [N]"
    exec(source, vars(script))
    with (
        ProcessPoolExecutor(1, get_context("fork"), script.set_up) as pool,
        pytest.raises(ValueError, match="^__main__.N has one value"),
    ):
        values(script.simulator, executor=pool)


def test_what_a_forked_worker_inherited_does_not_outlast_the_callers_setting(model):
    with ProcessPoolExecutor(1, get_context("fork"), int) as pool:
        for model.POPULATION in (50, 1):
            assert values(model.simulator, executor=pool)[0] == model.POPULATION


@pytest.mark.skipif(not hasattr(stats, "truncate"), reason="It needs scipy 1.15.")
def test_an_object_keeps_its_class_or_is_named():
    error = stats.truncate(stats.Normal(mu=0, sigma=0.1), 0, 10)
    count, old = stats.poisson_binom([0.1, 0.5, 0.9]), stats.gamma(3)
    found = values(lambda theta: [error.mean(), count.mean(), old.mean()], timeout=60)
    assert found == pytest.approx([0.1 * np.sqrt(2 / np.pi), 1.5, 3])

    class Forgetful:
        def __init__(self, rate=1):
            self.rate = rate

        def __reduce__(self):
            return type(self), ()

    held = Forgetful(2)
    with pytest.raises(ValueError, match="^Forgetful.rate changes when"):
        values(lambda theta: [held.rate], timeout=60)
