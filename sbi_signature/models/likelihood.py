"""What a likelihood is fitted to, and what it offers."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Protocol, runtime_checkable

import numpy as np
from torch import Tensor
from torch.distributions import Distribution

from sbi_signature.data.batch import SeriesBatch
from sbi_signature.models.basis import decorrelation
from sbi_signature.noise.model import Noise

NUM_FOLDS = 5


@dataclass(frozen=True)
class Runs:
    """Simulations in random order.

    Attributes:
        z: `(N, P)` standardised parameters.
        series: As they would be measured, so with any noise that the user named.
        clean: As the simulator gave them.
        groups: `(N,)` labels from 0 up. Replicates share one, and so a fold.
        noise: What turned the one into the other.
        far: More runs, far from where the posterior is. No fold holds them out.
        is_planning: The fit only chooses the next runs, so it may favour unknown places.
    """

    z: np.ndarray
    series: SeriesBatch
    clean: SeriesBatch
    groups: np.ndarray
    noise: Noise | None = None
    far: "Runs | None" = None
    is_planning: bool = False

    @property
    def folds(self) -> list[np.ndarray]:
        return self.split(NUM_FOLDS)

    def squared_distances(self, z: np.ndarray) -> np.ndarray:
        """Mahalanobis's, from the centre of these runs."""
        return np.square((z - self.z.mean(0)) @ decorrelation(self.z)).sum(1)

    def split(self, num_folds: int) -> list[np.ndarray]:
        """Masks of the rows that each fold holds out."""
        return [self.groups % num_folds == fold for fold in np.unique(self.groups % num_folds)]


class Likelihood(Protocol):
    """log p(x | z) up to a term in x, split so that a series is read only once."""

    def encode(self, series: SeriesBatch) -> Tensor:
        """All that the likelihood needs to know of each series, `(n, C)`."""

    def log_likelihood(self, z: Tensor, codes: Tensor) -> Tensor:
        """`(n, m)`, for z `(n, m, P)`, or `(1, m, P)` shared by all n codes."""


class CrossFit(NamedTuple):
    """A likelihood of all runs, and one without each of `folds`, or of `Runs.folds`."""

    model: Likelihood
    without_fold: list[Likelihood]
    folds: list[np.ndarray] | None = None


class Unsuited(NamedTuple):
    """Why a likelihood cannot be fitted to some runs."""

    reason: str


class Kind(NamedTuple):
    """A likelihood as the default fit knows it. `model` completes "Explained by ..."."""

    name: str
    model: str
    fit: Callable[[Runs], CrossFit | Unsuited]


class ChannelNoise(NamedTuple):
    """Posterior draws of one channel's noise.

    Attributes:
        sizes: `(m,)` for each one that was unknown, by its name.
        errors: `(m, T)` series of it, on the observation's steps.
        form: In words, if it was inferred.
        pushed: With `priors`, as in a block's `Description`.
    """

    sizes: dict[str, np.ndarray]
    errors: np.ndarray
    form: str
    pushed: tuple[tuple[str, str, float], ...] = ()
    priors: dict[str, Distribution] = {}


@runtime_checkable
class NoiseModel(Protocol):
    """A likelihood that knows the noise of the measurement, or can tell what it was."""

    def noise_of(
        self, x_o: SeriesBatch, z: Tensor, rng: np.random.Generator
    ) -> dict[int, ChannelNoise]:
        """By channel, with a draw at each z `(m, P)` for the first series."""


def inner(codes: Tensor, table: Tensor) -> Tensor:
    """Each of `(n, C)` codes against its rows of a table `(n or 1, m, C)`."""
    return codes @ table[0].T if len(table) == 1 else (table @ codes[..., None])[..., 0]
