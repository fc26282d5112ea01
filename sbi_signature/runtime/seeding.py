"""Seeded randomness that leaves the caller's generators as they were."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import torch


def draw_seed() -> int:
    """Take a seed from torch's global generator, so `torch.manual_seed` rules."""
    return int(torch.randint(2**31 - 1, ()))


@contextmanager
def seeded(seed: int | None) -> Iterator[None]:
    """Seed the global CPU generators of torch and NumPy, and restore them after.

    With None, they are used as they are.
    """
    if seed is None:
        yield
        return
    numpy_state = np.random.get_state()
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(int(seed))
        np.random.seed(int(seed) % 2**32)
        try:
            yield
        finally:
            np.random.set_state(numpy_state)
