import threading

import joblib
import pytest
import torch
from helpers import OU, draw, fit
from threadpoolctl import threadpool_info, threadpool_limits

from sbi_signature.runtime import threads
from sbi_signature.runtime.threads import run_tasks, stop_if_abandoned, thread_budget


def settings():
    return torch.get_num_threads(), [pool["num_threads"] for pool in threadpool_info()]


@pytest.fixture
def two_threads(monkeypatch):
    monkeypatch.setattr(threads, "_allowed_threads", lambda: 2)
    before = torch.get_num_threads()
    torch.set_num_threads(2)
    yield
    torch.set_num_threads(before)


def test_tasks_run_side_by_side_on_one_thread_each(two_threads):
    both = threading.Barrier(2, timeout=60)

    def task(item):
        both.wait()
        return item, torch.get_num_threads(), thread_budget()

    assert run_tasks(task, "ab") == [("a", 1, 1), ("b", 1, 1)]


def test_an_error_stops_the_other_tasks_and_restores_the_pools(two_threads):
    def task(fails):
        while not fails:
            stop_if_abandoned()
        raise KeyboardInterrupt

    before = settings()
    with pytest.raises(KeyboardInterrupt):
        run_tasks(task, [True, False])
    assert settings() == before


def test_outside_limits_are_respected(monkeypatch):
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    monkeypatch.setattr(torch, "get_num_threads", lambda: 2)
    monkeypatch.setattr(torch, "set_num_threads", lambda count: None)
    monkeypatch.setattr(threads, "_cores", lambda: 2)
    with threadpool_limits(1):
        assert thread_budget() == 1
    with threadpool_limits(2):
        assert thread_budget() == 2
        monkeypatch.setenv("SLURM_CPUS_PER_TASK", "1")
        assert set(run_tasks(lambda _: threading.get_ident(), range(4))) == {
            threading.get_ident()
        }


def test_the_fit_restores_settings_and_does_not_depend_on_them(
    ou_data, two_threads, monkeypatch
):
    theta, x = (part[:40] for part in ou_data)
    fit(OU.prior, theta, x)  # Loads every library that has a pool.
    before = settings()
    inference, estimator = fit(OU.prior, theta, x)
    draw(inference, x[0]), inference.diagnose()
    assert settings() == before
    monkeypatch.setattr(threads, "_allowed_threads", lambda: 1)
    with joblib.parallel_config(backend="multiprocessing", n_jobs=2):
        assert torch.equal(fit(OU.prior, theta, x)[1](theta, x), estimator(theta, x))
