"""What is said of failed runs holds no secret, and can be printed anywhere."""

import io
import os
import pickle
import subprocess
import sys
import traceback
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from simulators import DESIGN, STEPS, X_O, outcomes, run

from sbi_signature.calibration.summary import Interval, Summary
from sbi_signature.runs.record import Record
from sbi_signature.runtime.files import write_atomically

pytestmark = pytest.mark.filterwarnings("ignore:Only", "ignore:unfinished")


def table(theta):
    return pd.DataFrame({"time": STEPS, "y": DESIGN @ theta, "z": 1.0})


def licensed(theta):
    if theta[0] > 1.2:
        subprocess.check_call(["false", "--token", "made-up-token"])
    return table(theta)


def calibrated(simulator, **options):
    x_o = pd.DataFrame({"time": STEPS, "y": X_O})
    return run(simulator, 15, x_o, [stats.uniform(-2, 4)] * 2, noise=0.1, **options)


@pytest.fixture(scope="module")
def result():
    return calibrated(licensed)


def test_a_token_is_only_in_files_that_its_owner_alone_can_read(result, tmp_path):
    stored = calibrated(licensed, runs=tmp_path)
    for one in (result, stored):
        assert "raised CalledProcessError (false, exit code 1)" in str(one)
        assert "made-up" not in str(one) + one._repr_html_() + str(pickle.dumps(one))
    holders = []
    for path in filter(Path.is_file, tmp_path.rglob("*")):
        text = str(dict(np.load(path))) if path.suffix == ".npz" else path.read_text()
        holders += [path.stat().st_mode & 0o777] * ("made-up" in text)
    assert holders == [0o600] * stored.summary().num_failed


def test_errors_and_warnings_hold_no_token(result):
    for call in (calibrated, result.predict):
        with pytest.raises(RuntimeError, match="(?s)in licensed.*false, exit code 1") as caught:
            call(lambda theta: licensed(theta + 9))
        assert "made-up" not in "".join(traceback.format_exception(caught.value))
        report = Path(str(caught.value).rpartition(" only in ")[2])
        assert "made-up" in report.read_text() and not report.stat().st_mode & 0o077
        report.unlink()
    with pytest.raises(RuntimeError, match="exit code 1") as caught:
        result.predict(lambda theta, seed: licensed(theta + 9 * (seed % 2)), 20)
    assert "made-up" not in "".join(traceback.format_exception(caught.value))


@pytest.mark.parametrize(
    "command, program",
    [("KEY=made-up false", "a shell command"), ("/usr/bin/env false made-up", "env")],
)
def test_of_a_shells_command_only_the_program_is_named(command, program):
    (one,) = outcomes(lambda theta: subprocess.check_call(command, shell=True), 1)
    assert one.cause == f"raised CalledProcessError ({program}, exit code 1)"


def test_a_traceback_that_an_earlier_release_stored_loses_its_message():
    with pytest.raises(subprocess.CalledProcessError) as caught:
        licensed([9])
    error = Record(
        "", np.zeros(1), error="".join(traceback.format_exception(caught.value))
    ).error
    assert "in licensed" in error and "CalledProcessError" in error and "made-up" not in error


def test_reports_can_be_printed_in_cp1252(result, monkeypatch):
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(io.BytesIO(), "cp1252"))
    greek = Summary({"\N{GREEK SMALL LETTER BETA}": Interval(1, 0, 2)}, 1, 0, {}, ())
    print(result, greek, flush=True)
    assert b"theta[0]" in sys.stdout.buffer.getvalue()
    assert rb"\u03b2" in sys.stdout.buffer.getvalue()


def test_arviz_gets_the_draws_as_one_chain(result):
    draws = result.to_arviz().posterior[result.inference.parameter_names[1]]
    np.testing.assert_array_equal(draws, result.samples[None, :, 1])


@pytest.mark.parametrize(
    "odd",
    [
        lambda frame: -1,
        lambda frame: "diverged",
        lambda frame: frame[3:],
        lambda frame: frame.drop(columns="z"),
        lambda frame: frame.assign(extra=0.0),
        lambda frame: np.ones((40, 7)),
    ],
)
def test_one_odd_run_costs_a_scenario_that_run_alone(result, odd):
    theta = result.samples[:20].double().numpy()
    calls = iter(range(20))
    with pytest.warns(match="1 of the 20 runs failed"):
        forecast = result.predict(
            lambda theta: odd(table(theta)) if next(calls) == 0 else table(theta),
            20,
            noise=False,
        )
    place = forecast.channels.index("y")
    np.testing.assert_allclose(forecast.samples[..., place], theta[1:] @ DESIGN.T, atol=1e-6)


def test_a_file_that_a_reader_has_open_is_replaced_once_it_is_closed(tmp_path):
    busy = [PermissionError(13, "It is in use"), mock.DEFAULT]
    with mock.patch("os.replace", side_effect=busy, wraps=os.replace):
        write_atomically(tmp_path / "file", b"new")
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [b"new"]


def test_a_rounded_interval_prints_without_an_exponent():
    assert Interval(275.0, 72.4, 477.0).cells(fewest=2)[1] == "72 to 480"
