"""What a recipe takes, and what it gives back."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np
from torch import Tensor

from sbi_signature.kernels import K2Kernel, SignatureKernel
from sbi_signature.runtime.progress import Progress
from sbi_signature.series.batch import SeriesBatch


@dataclass(frozen=True)
class TrainingSet:
    """Valid simulations.

    Attributes:
        theta: `(N, P)`, float64.
        series: One series per row of theta.
        prior_draws: `(M, P)` fresh draws from the prior.
        follows_prior: Whether theta was drawn from the prior. Only then may a recipe
            contrast simulations against `prior_draws`.
    """

    theta: np.ndarray
    series: SeriesBatch
    prior_draws: np.ndarray
    follows_prior: bool

    def __getitem__(self, rows: Any) -> "TrainingSet":
        return TrainingSet(
            self.theta[rows], self.series[rows], self.prior_draws, self.follows_prior
        )


class RatioModel(Protocol):
    """A fitted log ratio, split so that the work on a series is done only once."""

    def encode(self, series: SeriesBatch) -> Tensor:
        """All that the ratio needs to know of each series, `(n, C)`."""

    def log_ratio(self, theta: Tensor, codes: Tensor) -> Tensor:
        """`(n, m)`, for theta `(n, m, P)`, or `(1, m, P)` shared by all n codes."""


@dataclass(frozen=True)
class Fit:
    """A model, with the held-out loss that chose it and the choices made."""

    model: RatioModel
    validation_loss: float
    training_loss: float
    selected: dict[str, Any] = field(default_factory=dict)


class Recipe(Protocol):
    """A way to fit a model."""

    @property
    def kernel(self) -> SignatureKernel | K2Kernel:
        """The kind of kernel, and the solver behind it."""

    def prepared(self, series: SeriesBatch, read: Callable[[Any], SeriesBatch]) -> "Recipe":
        """Refuse work beyond this recipe's limits, and `read` any observation it holds."""

    def fit(self, data: TrainingSet, rng: np.random.Generator, progress: Progress) -> Fit:
        """Fit, drawing randomness from `rng` alone."""
