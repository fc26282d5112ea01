"""The recipe of Dyer, Cannon and Schmon (2022).

A logistic regression tells simulated pairs (x, θ) from pairs with an unrelated θ, on
Nyström features of a product kernel. Its logit is the log ratio:

    log r(θ, x) = b + Σ_j w_j k(x, x_j) exp(-‖(θ - θ_j) / l‖²)

k is the signature or the K2 kernel, (x_j, θ_j) are the landmark pairs, and l holds a length
scale for each parameter. Cross-validation chooses l and the penalty ω on w.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
import torch
from sklearn.model_selection import GroupKFold
from torch import Tensor

from sbi_signature.data.batch import SeriesBatch
from sbi_signature.kernels.k2 import K2Kernel, from_squared_mmd, median_distance
from sbi_signature.kernels.signature import SignatureKernel
from sbi_signature.models.interface import FitResult, TrainingSet
from sbi_signature.models.paper.logistic import regress, regress_folds
from sbi_signature.models.ratio.nystrom import nystrom_projection, rbf
from sbi_signature.runtime.limits import check_paper_cost
from sbi_signature.runtime.progress import Progress
from sbi_signature.runtime.saving import saved

NUM_FOLDS, DEFAULT_LANDMARK_SIMULATIONS = 5, 100  # As published.


@saved("RangeScaling")
@dataclass(frozen=True)
class RangeScaling:
    """Divide by the range of the training set, and add time as a channel in [0, 1]."""

    low: np.ndarray
    width: np.ndarray
    start: float
    duration: float
    add_time: bool

    @classmethod
    def of(cls, series: SeriesBatch, add_time: bool) -> "RangeScaling":
        low = np.nan_to_num(np.fmin.reduce(series.values, (0, 1))).astype(np.float64)
        width = np.fmax.reduce(series.values, (0, 1)) - low
        start, end = float(np.nanmin(series.times)), float(np.nanmax(series.times))
        return cls(low, np.where(width > 0, width, 1.0), start, end - start, add_time)

    def __call__(self, series: SeriesBatch) -> np.ndarray:
        points = np.nan_to_num((series.interpolated() - self.low) / self.width)
        if self.add_time:
            points = np.dstack([points, (series.times - self.start) / self.duration])
        points[np.isnan(series.times) | np.isnan(series.values).all(2)] = np.nan
        return points


@saved("PaperModel")
@dataclass(frozen=True)
class PaperModel:
    """Σ_j weights[j] k(x, landmarks[owners[j]]) l(θ, centres[j]) + intercept."""

    scaling: RangeScaling
    kernel: SignatureKernel | K2Kernel
    landmarks: np.ndarray
    owners: np.ndarray
    weights: np.ndarray
    centres: Tensor
    length_scales: Tensor
    intercept: float

    def encode(self, series: SeriesBatch) -> Tensor:
        row = self.kernel(self.scaling(series), self.landmarks)
        return torch.from_numpy(row[:, self.owners] * self.weights)

    def log_ratio(self, theta: Tensor, codes: Tensor) -> Tensor:
        origin = self.centres[0]
        points = (theta.double() - origin) / self.length_scales
        centres = (self.centres - origin) / self.length_scales
        squares = points.square().sum(-1, keepdim=True) + centres.square().sum(-1)
        similarity = (2 * points @ centres.T - squares).clamp(-40, 0).exp()
        if len(theta) == 1:
            return codes @ similarity[0].T + self.intercept
        return (similarity @ codes[..., None])[..., 0] + self.intercept

    def log_ratio_of_trials(self, theta: Tensor, codes: Tensor) -> Tensor:
        return self.log_ratio(theta[None], codes).sum(0)


@dataclass(frozen=True)
class PaperRecipe:
    """The published fit. The kernel's bandwidth is set from `x_o` or the simulations.

    `x_o` is kept as given until the simulations show how to read it.
    """

    kernel: SignatureKernel | K2Kernel
    x_o: Any = None
    num_negatives: int = 1
    num_components: int | None = None
    num_trials: int = 150

    def __post_init__(self) -> None:
        for name in ("num_negatives", "num_components", "num_trials"):
            value = getattr(self, name)
            if value is not None and not (isinstance(value, int | np.integer) and value > 0):
                raise ValueError(f"{name} must be a positive integer, got {value!r}.")

    allows_emulator: ClassVar[bool] = False

    def prepared(
        self, series: SeriesBatch, read: Callable[[Any], SeriesBatch]
    ) -> "PaperRecipe":
        self.check_cost(series.values.shape)
        return self if self.x_o is None else replace(self, x_o=read(self.x_o))

    def check_cost(self, shape: tuple[int, ...]) -> None:
        """Refuse simulations of shape `(N, T, d)` if they would take hours."""
        num_rows = shape[0] * (self.num_negatives + 1)
        check_paper_cost(shape, num_rows, min(self._num_components, num_rows))

    @property
    def _num_components(self) -> int:
        default = DEFAULT_LANDMARK_SIMULATIONS * (self.num_negatives + 1)
        return self.num_components or default

    def fit(self, data: TrainingSet, rng: np.random.Generator, progress: Progress) -> FitResult:
        is_k2 = isinstance(self.kernel, K2Kernel)
        scaling = RangeScaling.of(data.series, add_time=not is_k2)
        points = scaling(data.series)
        reference = points[:100] if self.x_o is None else scaling(self.x_o)
        distance = np.median([median_distance(p[~np.isnan(p[:, 0])]) for p in reference])
        # For the signature kernel the authors' code leaves the median unsquared.
        kernel = replace(self.kernel, bandwidth=float(distance**2 if is_k2 else distance))

        theta = self._with_negatives(data, rng)
        owners = np.arange(len(theta)) // (self.num_negatives + 1)
        num_components = min(self._num_components, len(theta))
        landmarks = points[: owners[num_components - 1] + 1]
        # The series' part is the same in every trial, and only landmark columns count.
        compare = kernel.squared_mmd if isinstance(kernel, K2Kernel) else kernel
        pairs = _Pairs(compare(points, landmarks), is_k2, theta, owners, num_components)

        best, loss = _tune(pairs, self.num_trials, rng, progress)
        features, projection = pairs.features(best)
        coefficients, intercept = regress(features, pairs.labels, best["omega"])
        if isinstance(kernel, K2Kernel):
            kernel = replace(kernel, epsilon=best["epsilon"])
        model = PaperModel(
            scaling,
            kernel,
            landmarks,
            owners[:num_components],
            projection @ coefficients,
            torch.tensor(theta[:num_components]),
            torch.tensor(pairs.length_scales(best)),
            intercept,
        )
        return FitResult(model, loss, pairs.loss(features @ coefficients + intercept), best)

    def _with_negatives(self, data: TrainingSet, rng: np.random.Generator) -> np.ndarray:
        """Each simulation's theta, followed by its K negatives."""
        count, shape = len(data.theta), (len(data.theta), self.num_negatives)
        if data.follows_prior:
            draws = rng.permutation(data.prior_draws)
            negatives = np.resize(draws, (*shape, draws.shape[1]))
        else:
            others = np.arange(count)[:, None] + rng.integers(1, count, shape)
            negatives = data.theta[others % count]
        return np.concatenate([data.theta[:, None], negatives], 1).reshape(
            -1, data.theta.shape[1]
        )


@dataclass(frozen=True)
class _Pairs:
    """The rows of the classification problem; the first few are the landmarks."""

    series_part: np.ndarray
    is_k2: bool
    theta: np.ndarray
    owners: np.ndarray
    num_components: int

    @property
    def labels(self) -> np.ndarray:
        return np.diff(self.owners, prepend=-1)

    def length_scales(self, trial: dict[str, float]) -> np.ndarray:
        return np.array([trial[f"length_scale_{i}"] for i in range(self.theta.shape[1])])

    def features(self, trial: dict[str, float]) -> tuple[np.ndarray, np.ndarray]:
        series_kernel = self.series_part
        if self.is_k2:
            series_kernel = from_squared_mmd(series_kernel, trial["epsilon"]) + 1e-30
        scaled = (self.theta - self.theta[0]) / self.length_scales(trial)
        product = rbf(scaled, scaled[: self.num_components])
        product *= series_kernel[:, self.owners[: self.num_components]][self.owners]
        projection = nystrom_projection(product[: self.num_components])
        return product @ projection, projection

    def loss(self, logits: np.ndarray) -> float:
        positive = self.labels == 1
        errors = np.logaddexp(0, np.where(positive, -logits, logits))
        loss = (errors[positive].mean() + errors[~positive].mean()) / 2
        return float(np.nan_to_num(loss, nan=1e300, posinf=1e300))


def _tune(
    pairs: _Pairs, num_trials: int, rng: np.random.Generator, progress: Progress
) -> tuple[dict[str, float], float]:
    """Minimise the cross-validated, class-balanced log loss with hyperopt's TPE."""
    import hyperopt  # Slow to import, and only this recipe needs it.

    bounds = {f"length_scale_{i}": (1e-3, 1e3) for i in range(pairs.theta.shape[1])}
    bounds |= {"omega": (1e-5, 1e4)} | ({"epsilon": (1e-3, 1e3)} if pairs.is_k2 else {})
    space = {name: hyperopt.hp.loguniform(name, *np.log(b)) for name, b in bounds.items()}
    held_out = np.zeros((len(pairs.theta), NUM_FOLDS), bool)
    folds = GroupKFold(NUM_FOLDS).split(pairs.theta, groups=pairs.owners)
    for fold, (_, rows) in enumerate(folds):
        held_out[rows, fold] = True
    losses: list[float] = []

    def objective(trial: dict[str, float]) -> float:
        features, _ = pairs.features(trial)
        fitted = regress_folds(features, pairs.labels, ~held_out, trial["omega"])
        logits = (features @ fitted[:-1] + fitted[-1])[held_out]
        losses.append(pairs.loss(logits))
        progress(len(losses) / num_trials)
        return losses[-1]

    best = hyperopt.fmin(
        objective, space, hyperopt.tpe.suggest, num_trials, rstate=rng, verbose=False
    )
    return {name: float(value) for name, value in best.items()}, min(losses)
