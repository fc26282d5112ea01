"""Each run has its own random numbers, and the same wherever it runs."""

import itertools
import random
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from multiprocessing import get_context
from types import SimpleNamespace

import held_model
import numpy as np
import pytest
import torch
from scipy import stats
from simulators import outcomes

from sbi_signature.runs.workers.streams import held_generators


def holding_everything():
    """Each channel comes from a generator of another kind, or in another place."""
    plain, legacy, python = np.random.default_rng(0), np.random.RandomState(0), random.Random(0)
    frozen, own, parent = stats.norm(), stats.norm(), np.random.default_rng(1)
    own.random_state = 3
    deep = SimpleNamespace(parts=[{"draw": np.random.default_rng(2).normal}])
    scratch = np.zeros(2_000_000)

    class Slotted:
        __slots__ = ("rng",)

    slotted = Slotted()
    slotted.rng = np.random.default_rng(4)

    def simulator(theta, default=np.random.default_rng(5)):  # noqa: B008
        scratch[:12] = plain.normal(size=12)
        return np.c_[
            scratch[:12],
            legacy.normal(size=12),
            [python.random() for _ in range(12)],
            frozen.rvs(12),
            np.random.normal(size=12),
            own.rvs(12),
            deep.parts[0]["draw"](size=12),
            parent.spawn(1)[0].normal(size=12),
            slotted.rng.normal(size=12),
            default.normal(size=12),
            held_model.errors(),
        ]

    return simulator


def series(simulator, **options):
    return np.stack([one.series.packed() for one in outcomes(simulator, 6, **options)])


def test_held_generators_give_each_run_its_own_noise_and_the_same_on_every_path():
    simulator, before = holding_everything(), held_model.RNG.bit_generator.state
    here = series(simulator)
    assert len(np.unique(here)) == here.size
    assert held_model.RNG.bit_generator.state == before
    np.testing.assert_array_equal(series(simulator, num_workers=2), here)
    with ThreadPoolExecutor(1) as threads:
        np.testing.assert_array_equal(series(simulator, executor=threads), here)


def test_torchs_generators_are_seeded_on_a_process_pool_too():
    generator = torch.Generator()

    def simulator(theta):
        return torch.stack([torch.randn(12, generator=generator), torch.randn(12)], 1)

    here = series(simulator)
    assert len(np.unique(here)) == here.size
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        np.testing.assert_array_equal(series(simulator, executor=pool), here)


def test_a_generator_that_cannot_be_seeded_is_refused_within_three_runs():
    seeds, forcing, calls = itertools.count(), np.random.default_rng(0).normal(size=30), []

    def counted(theta):
        return theta[0] + np.random.default_rng(next(seeds)).normal(size=30)

    assert held_generators(counted) == []
    with pytest.raises(ValueError, match="same random numbers.*`seed`"):
        series(counted, num_workers=2)
    # Neither a fixed, rough input nor a record of the calls is that fault by itself.
    assert len(series(lambda theta: theta[0] + forcing, num_workers=2)) == 6
    assert len(series(lambda t: calls.append(t) or np.random.rand(30), num_workers=2)) == 6
