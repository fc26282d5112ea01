"""Time and memory of training and sampling. Run it with nothing else running.

Each case gets a new process, in which a small fit first compiles the solver.
"""

import argparse
import multiprocessing
import os
import resource
import signal
import threading
import time
from concurrent.futures import ProcessPoolExecutor

import psutil
import torch
from sbi.diagnostics import run_sbc
from sbi.utils import BoxUniform
from scipy import stats

from benchmarks.helpers.common import simulate
from benchmarks.helpers.grid import RESULTS, run_grid
from benchmarks.helpers.measures import cost, gain_and_coverage
from sbi_signature import SignatuRE, bespoke_resnet, get_method
from sbi_signature.tasks import get_task

QUIET = {"seed": 0, "show_progress_bars": False}
OU, PRIOR = get_task("ou"), BoxUniform(torch.zeros(2), torch.tensor([0.9, 1.0]))


def train_task(method: str, name: str, count: str) -> dict:
    task = get_task(name)
    inference = get_method(method)(task.prior, **QUIET)
    data = simulate(task, int(count), seed=100)
    with cost() as spent:
        inference.append_simulations(*data).train()
    return spent


def autoregressions(theta: torch.Tensor, steps: int, channels: int) -> torch.Tensor:
    x = torch.randn(len(theta), steps, channels)
    for step in range(1, steps):
        x[:, step] += theta[:, :1] * x[:, step - 1]
    return x + theta[:, None, 1:]


def train_size(method: str, count: str, steps: str, channels: str) -> dict:
    theta = PRIOR.sample((int(count) + 200,))
    x = autoregressions(theta, int(steps), int(channels))
    inference = get_method(method)(PRIOR, **QUIET)
    with cost() as spent:
        estimator = inference.append_simulations(theta[200:], x[200:]).train()
    return spent | {"gain": gain_and_coverage(estimator, PRIOR, theta[:200], x[:200])[0]}


def sample(how: str) -> dict:
    inference = SignatuRE(OU.prior, **QUIET)
    if how == "mcmc_on_summaries":
        inference = bespoke_resnet(OU.prior, lambda x: x, **QUIET)
    theta, x = simulate(OU, 500, seed=100)
    x_o = OU.observation
    if how == "mcmc_on_summaries":
        x, x_o = OU.summaries(x), OU.summaries(x_o)
    inference.append_simulations(theta, x).train()
    sampler = "mcmc" if "mcmc" in how else "importance"
    posterior = inference.build_posterior(sample_with=sampler)
    costs = []
    for repeat in range(5):
        pairs = simulate(OU, 200, seed=101 + repeat)
        with cost() as spent:
            if "sbc" in how:
                run_sbc(*pairs, posterior, num_posterior_samples=500, show_progress_bar=False)
            else:  # Shifted, so that no repeat finds its observation in the cache.
                posterior.sample((1000,), x=x_o + 1e-4 * repeat, show_progress_bars=False)
        costs.append(spent)
    return sorted(costs, key=lambda spent: spent["seconds"])[2]


def sample_at_scale(sd: str) -> dict:
    """By the default sampler, under a dict prior with a normal of this sd."""
    prior, scale = {"level": stats.norm(0, float(sd)), "slope": stats.uniform()}, float(sd)
    theta = torch.stack([scale * torch.randn(200), torch.rand(200)], 1)
    x = (
        theta[:, :1] / scale
        + theta[:, 1:] * torch.linspace(0, 1, 30)
        + 0.3 * torch.randn(200, 30)
    )
    inference = SignatuRE(prior, **QUIET).append_simulations(theta, x)
    posterior = inference.build_posterior(inference.train())
    with cost() as spent:
        for x_o in x[:10]:
            posterior.sample((300,), x=x_o, show_progress_bars=False)
    return spent


def interrupt() -> dict:
    """The longest delay from Ctrl-C to the end of `train`, over three moments."""
    inference = SignatuRE(OU.prior, **QUIET).append_simulations(*simulate(OU, 5000, 100))
    delays = []
    for moment in (0.3, 1.5, 4.0):
        threading.Timer(moment, os.kill, (os.getpid(), signal.SIGINT)).start()
        started = time.perf_counter()
        try:
            inference.train()
        except KeyboardInterrupt:
            delays.append(time.perf_counter() - started - moment)
    return {"seconds": max(delays)}


def refuse() -> dict:
    """Every limit in turn, with 1 GB of spare address space and 10 s of CPU time."""
    process = psutil.Process()
    memory, seconds = process.memory_info().vms + 10**9, int(time.process_time()) + 10
    resource.setrlimit(resource.RLIMIT_AS, (memory, memory))
    resource.setrlimit(resource.RLIMIT_CPU, (seconds, seconds))
    cases = [
        (SignatuRE, (10**7, 100, 1), 2),
        (SignatuRE, (100, 10**8, 1), 2),
        (SignatuRE, (100, 100, 10**5), 2),
        (SignatuRE, (100, 100, 1), 1000),
        (SignatuRE, (10**4, 10**4, 100), 2),
        (SignatuRE.paper, (100, 50_000, 1), 2),
    ]
    started = time.perf_counter()
    for trainer, shape, size in cases:
        prior = BoxUniform(torch.zeros(size), torch.ones(size))
        theta = prior.sample((min(shape[0], 100),)).repeat(max(shape[0] // 100, 1), 1)
        try:
            trainer(prior).append_simulations(theta, torch.zeros(()).expand(shape)).train()
        except ValueError as error:
            if "the limit is" not in str(error):
                raise
            print(error)
        else:
            raise RuntimeError(f"{shape} was not refused.")
    return {"seconds": time.perf_counter() - started}


SIZES = ["100 100 2", "1000 100 2", "10000 100 2", "500 50 1", "5000 50 1", "500 500 1"]
SIZES += ["500 5000 1", "300 12001 1", "500 50 5", "500 50 50"]
CASES = [
    *(f"train_task {name} ou 500" for name in ("signature", "k2", "gru_resnet")),
    "train_task signature gse 1000",
    "train_task signature forced_var 1000",
    *(f"train_size signature {size}" for size in SIZES),
    *(f"train_size k2 {size}" for size in ("500 5000 1", "500 50 50", "10000 50 1")),
    *(
        f"sample {how}"
        for how in ("mcmc", "mcmc_on_summaries", "importance", "sbc", "mcmc_sbc")
    ),
    *(f"sample_at_scale {sd}" for sd in (2, 2000)),
    "interrupt",
    "refuse",
]


def _run(case: str) -> dict:
    for name in ("signature", "k2"):
        train_task(name, "ou", "50")
    torch.manual_seed(0)
    function, *arguments = case.split()
    blank = dict.fromkeys(["seconds", "cpu_seconds", "peak_memory_mb", "gain"])
    return blank | globals()[function](*arguments)


def measure(case: str) -> dict:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_run, case).result()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", default="", help="run the cases that contain this")
    jobs = [{"case": case} for case in CASES if parser.parse_args().only in case]
    run_grid(measure, jobs, RESULTS / "scaling.csv", 1)
