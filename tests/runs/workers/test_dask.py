"""Dask's executor remembers calls, cancels running ones, and has its own error once closed."""

import os
import signal
import threading
import time

import numpy as np
import pytest
from distributed import Client
from simulators import line, outcomes, run

from sbi_signature.runs.record import Record
from sbi_signature.runs.workers.pool import Simulator, Workers

LOOPBACK = {"protocol": "tcp://", "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}


@pytest.fixture
def client():
    with Client(processes=False, n_workers=1, threads_per_worker=2, **LOOPBACK) as client:
        yield client


def test_a_killed_run_is_repeated(client, tmp_path):
    def simulator(theta):
        if not (tmp_path / "killed").exists():
            (tmp_path / "killed").touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return np.ones(5)

    assert outcomes(simulator, 1, executor=client.get_executor())[0].cause == ""


def test_a_run_in_flight_is_kept_after_an_error(client, tmp_path):
    def simulator(theta):
        while theta[0] == 1 and not (tmp_path / "refused").exists():
            time.sleep(0.05)
        return np.ones(5) if theta[0] else "no series"

    class Noting(Simulator):
        def outcomes(self, proposals, ending):
            (tmp_path / "refused").touch()
            return super().outcomes(proposals, ending)

    proposals, kept = [Record(str(i), np.float32([i])) for i in range(2)], []
    function = Noting(simulator, False, None, np.zeros(1, bool))
    with (
        Workers(function, 2, None, client.get_executor()) as workers,
        pytest.raises(TypeError, match="Cannot read"),
    ):
        for outcome in workers.run(proposals, set(), print):
            kept.append(outcome.proposal.key)
    assert kept == ["1"]


@pytest.mark.filterwarnings("ignore:Only", "ignore:unfinished")
def test_a_scenario_outlives_the_client(client, tmp_path):
    client = Client(client.scheduler.address)  # The first would wait for its cluster's runs.

    def curve(theta):
        return np.linspace(theta["start"], theta["end"], 10)

    result = run(curve, 10, noise=0.1, executor=client.get_executor())

    def held(theta, started=tmp_path / "started", closed=tmp_path / "closed"):
        started.touch()
        while not closed.exists():
            time.sleep(0.05)
        return np.ones(10)

    def close():
        while not (tmp_path / "started").exists():
            time.sleep(0.05)
        client.close()
        (tmp_path / "closed").touch()

    threading.Thread(target=close).start()
    for simulator in (held, line):  # It closes during the first scenario.
        with pytest.warns(match="has been shut down"):
            assert len(result.predict(simulator, 5).samples) == 5
