"""What a recipe takes, and what it gives back."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Protocol

import numpy as np
from torch import Tensor

from sbi_signature.data.batch import SeriesBatch
from sbi_signature.kernels import K2Kernel, SignatureKernel
from sbi_signature.models.decisions import Part
from sbi_signature.models.likelihood import NoiseModel
from sbi_signature.models.pool.refits import Refits
from sbi_signature.noise.model import Noise
from sbi_signature.parameters.maps import NormalScores
from sbi_signature.runtime.progress import Progress


@dataclass(frozen=True)
class TrainingSet:
    """Valid simulations.

    Attributes:
        theta: `(N, P)`, float64.
        series: One series per row of theta.
        prior_draws: `(M, P)` fresh draws from the prior.
        follows_prior: Whether theta was drawn from the prior. Only then may a recipe
            contrast simulations against `prior_draws`.
        scores: The map from theta to z.
        clean: The series before any noise was added, and at the times of every trial.
        noise: What was added to them.
        is_continuous: Whether a new series will have a theta that no run had. Only then
            must replicates be held out together.
        far: The runs that a focus left out. A likelihood may still learn from them.
        is_planning: Whether the fit only chooses the next runs.
    """

    theta: np.ndarray
    series: SeriesBatch
    prior_draws: np.ndarray
    follows_prior: bool
    scores: NormalScores
    clean: SeriesBatch
    noise: Noise | None = None
    is_continuous: bool = True
    far: "TrainingSet | None" = None
    is_planning: bool = False

    @cached_property
    def groups(self) -> np.ndarray:
        """Labels from 0 up, in order of appearance. Replicates share one."""
        if not self.is_continuous:
            return np.arange(len(self.theta))
        _, first, labels = np.unique(self.theta, True, True, axis=0)
        return np.argsort(np.argsort(first))[labels.ravel()]

    def __getitem__(self, rows: Any) -> "TrainingSet":
        series = self.series[rows]
        clean = series if self.clean is self.series else self.clean[rows]
        return replace(self, theta=self.theta[rows], series=series, clean=clean)


class RatioModel(Protocol):
    """A fitted log ratio, split so that the work on a series is done only once."""

    def encode(self, series: SeriesBatch) -> Tensor:
        """All that the ratio needs to know of each series, `(n, C)`."""

    def log_ratio(self, theta: Tensor, codes: Tensor) -> Tensor:
        """`(n, m)`, for theta `(n, m, P)`, or `(1, m, P)` shared by all n codes."""

    def log_ratio_of_trials(self, theta: Tensor, codes: Tensor) -> Tensor:
        """`(m,)`, for theta `(m, P)` and the codes of independent trials of one theta."""


@dataclass(frozen=True)
class FitResult:
    """A model, with the held-out loss that chose it and the choices made.

    Attributes:
        training_loss: The same loss on the runs that were fitted, if the recipe measured it.
        selected: Hyperparameters, for sbi's `summary`.
        parts: What the recipe pooled, and what it passed over.
        scores: The map from theta to the z of the `noise_model`.
        verdict: Of the runs on a deterministic fit.
        shared_error: The share of one trial's error that all trials have in common.
    """

    model: RatioModel
    validation_loss: float
    training_loss: float | None = None
    selected: dict[str, Any] = field(default_factory=dict)
    noise_model: NoiseModel | None = None
    parts: tuple[Part, ...] = ()
    scores: NormalScores | None = None
    verdict: Any = None
    refits: Refits | None = None
    shared_error: float = 0.0


class Recipe(Protocol):
    """A way to fit a model."""

    @property
    def kernel(self) -> SignatureKernel | K2Kernel:
        """The kind of kernel, and the solver behind it."""

    @property
    def allows_emulator(self) -> bool:
        """Whether an emulator may stand in for it, if the simulator is deterministic."""

    def prepared(self, series: SeriesBatch, read: Callable[[Any], SeriesBatch]) -> "Recipe":
        """Refuse work beyond this recipe's limits, and `read` any observation it holds."""

    def fit(self, data: TrainingSet, rng: np.random.Generator, progress: Progress) -> FitResult:
        """Fit, drawing randomness from `rng` alone."""


def shuffled_rows(data: TrainingSet, rng: np.random.Generator) -> np.ndarray:
    """A random order that does not depend on the order in which runs were appended."""
    keys = np.c_[data.theta, np.nansum(data.clean.values, (1, 2), dtype=np.float64)]
    return rng.permutation(np.lexsort(keys.T[::-1]))
