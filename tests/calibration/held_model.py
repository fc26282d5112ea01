"""A model in a module of its own, with a generator that every worker's import starts anew."""

import numpy as np

RNG = np.random.default_rng(0)


def errors():
    return RNG.normal(size=12)
