import sys
from contextlib import contextmanager
from dataclasses import replace

import joblib
import numpy as np
import pytest
import torch
from distributed import Client, LocalCluster, get_task_stream
from helpers import OU, fit, log_ratio, simulate
from test_kernels import KERNELS, walks

from benchmarks.helpers.grid import run_grid
from sbi_signature import K2RE, SignatuRE
from sbi_signature.kernels import SignatureKernel
from sbi_signature.kernels.backends import PysiglibSolver
from sbi_signature.tasks import get_task


@pytest.mark.parametrize("backend", ["pysiglib", "sigkernel"])
@pytest.mark.parametrize("kernel", KERNELS[:3])
def test_other_solvers_agree_with_ours(backend, kernel):
    pytest.importorskip(backend)
    X = walks(5, 9, 2)
    Y = walks(3, 12, 2, seed=1)
    other = replace(kernel, backend=backend)
    np.testing.assert_allclose(other(X, Y), kernel(X, Y), atol=1e-8)
    np.testing.assert_allclose(other.diag(X), kernel.diag(X), atol=1e-8)


@pytest.mark.parametrize("backend", ["pysiglib", "sigkernel"])
def test_other_solvers_give_the_same_fit(backend):
    pytest.importorskip(backend)
    theta, x = simulate(OU, 40, seed=0)
    ours, theirs = (fit(OU.prior, theta, x, backend=name)[1] for name in ("numba", backend))
    torch.testing.assert_close(
        *(log_ratio(e, theta, OU.observation[0]) for e in (ours, theirs)),
        atol=0.02,
        rtol=0,
    )


def test_a_missing_backend_or_device_is_named_at_construction(monkeypatch):
    monkeypatch.setitem(sys.modules, "sigkernel", None)
    with pytest.raises(ImportError, match="crispitagorico/sigkernel"):
        SignatuRE(OU.prior, backend="sigkernel")
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    with pytest.raises(ValueError, match="no CUDA"):
        SignatuRE(OU.prior, device="cuda")
    with pytest.raises(ValueError, match="K2RE runs only"):
        K2RE(OU.prior, backend="pysiglib")


def test_a_dask_cluster_gives_the_local_results(tmp_path):
    def measure(seed):
        task = get_task("ou")
        theta, x = simulate(task, 30, seed)
        inference = SignatuRE(task.prior, seed=seed, show_progress_bars=False)
        return {"fit": float(inference.append_simulations(theta, x).train()(theta, x).mean())}

    def benchmark(name):
        run_grid(measure, [{"seed": 0}, {"seed": 1}], tmp_path / name, 2)
        return np.sort(np.loadtxt(tmp_path / name, delimiter=",", skiprows=1, usecols=1))

    X, kernel = walks(130, 10, 2), SignatureKernel()
    cluster = LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
    )
    with cluster, Client(cluster), joblib.parallel_config(backend="dask"):
        with get_task_stream() as stream:
            gram = kernel(X)
        gains = benchmark("cluster.csv")
    assert len({task["worker"] for task in stream.data}) == 2
    np.testing.assert_array_equal(gram, kernel(X))
    # In other processes too, since conftest.py lowers the effort of this one's fits.
    with joblib.parallel_config(backend="loky"):
        np.testing.assert_allclose(gains, benchmark("local.csv"), atol=0.01)


@pytest.mark.parametrize("backend", ["pysiglib", "sigkernel"])
def test_other_solvers_keep_their_precision_on_a_large_offset(backend):
    pytest.importorskip(backend)
    X = walks(3, 30, 2)  # torch.cdist turns to inner products above 25 rows.
    shifted = SignatureKernel(backend=backend)(X + 1e8)
    np.testing.assert_allclose(shifted, SignatureKernel()(X), rtol=1e-5)


@pytest.fixture
def two_gpus(monkeypatch):
    pysiglib = pytest.importorskip("pysiglib")
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 2)
    monkeypatch.setattr(pysiglib, "BUILT_WITH_CUDA", True)
    return pysiglib


def test_a_gpu_that_cannot_solve_is_refused_before_any_run(two_gpus, monkeypatch):
    with pytest.raises(ValueError, match="finds 2 GPU"):
        SignatuRE(OU.prior, device="cuda:2")
    monkeypatch.setattr(two_gpus, "BUILT_WITH_CUDA", False)
    with pytest.raises(ValueError, match=r"pysiglib\[cuda\]"):
        SignatuRE(OU.prior, device="cuda")


def test_the_solver_launches_on_the_gpu_that_was_named(two_gpus, monkeypatch):
    events = []

    @contextmanager
    def select(device):
        events.append(device)
        yield
        events.append("restored")

    monkeypatch.setattr(torch.cuda, "device", select)
    monkeypatch.setattr(two_gpus, "sig_kernel", lambda *_, **__: events.append("launched"))
    PysiglibSolver(0, "cuda:1").solve(torch.zeros(1, 2, 2))
    assert events == ["cuda:1", "launched", "restored"]
