"""Time the signature kernel beside pysiglib: float64, 2 threads each, best of 3."""

import timeit
from functools import partial

import numpy as np
import pandas as pd
import pysiglib
import torch
from scipy.stats import gmean

from benchmarks.helpers.grid import RESULTS
from sbi_signature.kernels import SignatureKernel

# Steps, channels, dyadic order, and series on each side. The first four are the target.
CASES = [
    *[(51, 2, 0, 192), (51, 2, 1, 192), (101, 3, 0, 128), (101, 3, 1, 128)],
    *[(500, 2, 1, 64), (101, 20, 1, 128)],
]


def measure(steps: int, channels: int, order: int, count: int) -> dict:
    noise = np.random.default_rng(0).normal(size=(2, count, steps, channels))
    X, Y = noise.cumsum(2) / np.sqrt(steps * channels)
    ours = SignatureKernel(1.0, order)
    theirs = partial(
        pysiglib.sig_kernel_gram,
        dyadic_order=order,
        static_kernel=pysiglib.RBFKernel(1.0),
        n_jobs=2,
    )
    # pysiglib's cost per pair does not depend on the count, so it is given fewer.
    side = 32 if steps < 500 else 8
    x, y = X[:side].copy(), Y[:side].copy()
    error = np.abs(ours(x, y) - theirs(x, y, max_batch=4)).max()

    def per_pair(call, pairs: int) -> float:
        return 1e6 * min(timeit.repeat(call, number=1, repeat=3)) / pairs

    peer = {
        size: per_pair(partial(theirs, x, y, max_batch=size), side**2)
        for size in (2, 3, 4, 6, 8, 12, 16, 24, 32)
        if size <= side
    }
    own, best = per_pair(partial(ours, X, Y), count**2), min(peer, key=peer.get)
    return {
        "steps": steps,
        "channels": channels,
        "dyadic_order": order,
        "ours_us": own,
        "pysiglib_us": peer[best],
        "max_batch": best,
        "speedup": peer[best] / own,
        "max_error": error,
    }


if __name__ == "__main__":
    torch.set_num_threads(2)
    table = pd.DataFrame([measure(*case) for case in CASES])
    table.to_csv(RESULTS / "kernel_speed.csv", index=False, float_format="%.3g")
    print(table.to_string(index=False))
    print(f"Geometric mean speed-up, first four cases: {gmean(table.speedup[:4]):.1f}")
