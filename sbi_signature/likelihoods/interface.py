"""What a likelihood is fitted to, and what it offers."""

from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np
from torch import Tensor

from sbi_signature.series.batch import SeriesBatch

NUM_FOLDS = 5


@dataclass(frozen=True)
class Runs:
    """Simulations in random order.

    Attributes:
        z: `(N, P)` standardised parameters.
        series: As they would be measured, so with any noise that the user named.
        clean: As the simulator gave them.
        groups: `(N,)` labels from 0 up. Replicates share one, and so a fold.
        noise_spread: `(d,)` the yardstick of the noise, if its size is unknown.
    """

    z: np.ndarray
    series: SeriesBatch
    clean: SeriesBatch
    groups: np.ndarray
    noise_spread: np.ndarray | None = None

    @property
    def folds(self) -> list[np.ndarray]:
        """Masks of the rows that each fold holds out."""
        return [self.groups % NUM_FOLDS == fold for fold in np.unique(self.groups % NUM_FOLDS)]


class Likelihood(Protocol):
    """log p(x | z) up to a term in x, split so that a series is read only once."""

    def encode(self, series: SeriesBatch) -> Tensor:
        """All that the likelihood needs to know of each series, `(n, C)`."""

    def log_likelihood(self, z: Tensor, codes: Tensor) -> Tensor:
        """`(n, m)`, for z `(n, m, P)`, or `(1, m, P)` shared by all n codes."""


class CrossFit(NamedTuple):
    """A likelihood fitted to all runs, and one fitted without each of `Runs.folds`."""

    model: Likelihood
    without_fold: list[Likelihood]


def inner(codes: Tensor, table: Tensor) -> Tensor:
    """Each of `(n, C)` codes against its rows of a table `(n or 1, m, C)`."""
    return codes @ table[0].T if len(table) == 1 else (table @ codes[..., None])[..., 0]
