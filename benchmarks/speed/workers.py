"""What the workers cost: a timeout, the idle time of many, and a result in a large folder."""

import tempfile
import time
import warnings

import numpy as np
from scipy import stats

from benchmarks.helpers.grid import RESULTS, run_grid
from sbi_signature import SignatuRE, calibrate

PRIOR = {"start": stats.uniform(-2, 4), "end": stats.uniform(-2, 4)}
X_O = np.linspace(0.5, -1, 20) + np.random.default_rng(0).normal(0, 0.1, 20)


def timed_runs(seconds: float, count: int, **options) -> np.ndarray:
    """When each run started and ended, `(count, 2)`, in the order of their starts."""
    with tempfile.NamedTemporaryFile() as log:
        path = log.name

        def simulator(theta, seed):
            started = time.time()
            time.sleep(seconds)
            with open(path, "a") as file:
                print(started, time.time(), file=file)
            return np.random.default_rng(seed).normal(np.linspace(*theta.values(), 20), 0.1)

        calibrate(simulator, PRIOR, X_O, count, seed=0, show_progress_bars=False, **options)
        return np.array(sorted(np.loadtxt(path).tolist()))


def seconds_to_append(size: int) -> float:
    with tempfile.TemporaryDirectory() as folder:
        inference = SignatuRE(PRIOR, runs=folder, seed=0)
        theta = inference.propose(size + 50)
        inference.append_simulations(theta[:size], np.random.rand(size, 20))
        times = []
        for row in theta[size:]:
            started = time.perf_counter()
            inference.append_simulations(row[None], [X_O])
            times.append(time.perf_counter() - started)
    return float(np.median(times))


def milliseconds_of_a_timeout() -> float:
    plain, limited = (
        np.median(np.diff(timed_runs(0, 100, batch_size=100, timeout=limit)[:, 0]))
        for limit in (None, 60)
    )
    return 1000 * (limited - plain)


def busy_share() -> float:
    """Of 32 workers on runs of 30 s, in the worst of four rounds."""
    rounds = timed_runs(30, 128, num_workers=32).reshape(4, 32, 2)
    # Each round lasts until the next starts, so the choice of the next runs counts as idle.
    ends = [*rounds[1:, 0, 0], rounds[-1].max()]
    return (np.diff(rounds).mean((1, 2)) / (ends - rounds[:, 0, 0])).min()


CASES = {
    "ms for a timeout": milliseconds_of_a_timeout,
    "ms to add a result to 100": lambda: 1000 * seconds_to_append(100),
    "ms to add a result to 5000": lambda: 1000 * seconds_to_append(5000),
    "busy share": busy_share,
}

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    jobs = [{"case": case} for case in CASES]
    run_grid(lambda case: {"value": CASES[case]()}, jobs, RESULTS / "workers.csv", 1)
