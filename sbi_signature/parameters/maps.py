"""Every map of theta to other coordinates.

A map is called on theta `(..., P)`, and is differentiable. One that can be inverted is a torch
`Transform`, as sbi's samplers expect, so `.inv` leads back.

    unconstraining(prior)        removes the prior's bounds, for the samplers and the rounds.
    standardising(prior, draws)  also makes the prior about standard normal, for the search.
    NormalScores.of(draws)       gives the fits their inputs. A saved fit holds no prior, so
                                 this map needs none, and it also takes theta outside the prior.
"""

import warnings
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from sbi.utils import mcmc_transform
from scipy import stats
from torch import Tensor
from torch.distributions import Distribution, Transform, biject_to, constraints

from sbi_signature.parameters.support import is_simplex, parts_of
from sbi_signature.runtime import linalg
from sbi_signature.runtime.saving import saved
from sbi_signature.runtime.seeding import seeded

NUM_CHECKS = 30
QUANTILES = torch.tensor([0.16, 0.5, 0.84], dtype=torch.float64)  # Heavy tails have no sd.
FARTHEST = 25.0  # In standardised coordinates, for a run on a bound or beyond it.
TINY = 1e-38  # About the smallest normal float32.


def unconstraining(prior: Distribution, device: Any = "cpu") -> Any:
    """sbi's transform, except for shares that sum to one: those lose a dimension."""
    parts = parts_of(prior)
    if not any(map(is_simplex, parts)):
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "The passed discrete prior has no mean")
            # sbi checks it on two random draws, to a fixed tolerance. Under vague bounds a
            # draw near zero misses that by rounding alone.
            for _ in range(NUM_CHECKS - 1):
                with suppress(AssertionError):
                    return mcmc_transform(prior, device=device)
            return mcmc_transform(prior, device=device)
    return biject_to(constraints.simplex).inv if len(parts) == 1 else _Blocks(parts)


class _Blocks(Transform):
    """Each part's own transform, side by side. Torch's needs them to keep their sizes."""

    domain = codomain = constraints.real_vector
    bijective = True

    def __init__(self, parts: list[Distribution]) -> None:
        super().__init__()
        self.transforms = [unconstraining(part) for part in parts]
        self.sizes = [part.event_shape.numel() for part in parts]
        pairs = zip(self.transforms, self.sizes, strict=True)
        self.new_sizes = [transform.forward_shape((size,))[0] for transform, size in pairs]

    def _call(self, x: Tensor) -> Tensor:
        pairs = zip(self.transforms, x.split(self.sizes, -1), strict=True)
        return torch.cat([transform(block) for transform, block in pairs], -1)

    def _inverse(self, y: Tensor) -> Tensor:
        pairs = zip(self.transforms, y.split(self.new_sizes, -1), strict=True)
        return torch.cat([transform.inv(block) for transform, block in pairs], -1)

    def log_abs_det_jacobian(self, x: Tensor, y: Tensor) -> Tensor:
        blocks = zip(
            self.transforms, x.split(self.sizes, -1), y.split(self.new_sizes, -1), strict=True
        )
        return torch.stack([t.log_abs_det_jacobian(a, b) for t, a, b in blocks]).sum(0)


def standardising(prior: Distribution, draws: np.ndarray) -> Transform:
    """To float64 coordinates v with no bounds, in which the prior's `draws` are whitened."""
    with seeded(0):
        unconstrain = unconstraining(prior)
    points = unconstrain(torch.from_numpy(draws[:4000])).nan_to_num().clamp(-1e30, 1e30)
    low, centre, high = points.quantile(QUANTILES, 0)
    sd = torch.where(high > low, (high - low) / 2, 1.0)
    scores = stats.norm.ppf(stats.rankdata(points, axis=0) / (len(points) + 1))
    correlation = np.nan_to_num(np.atleast_2d(np.corrcoef(scores.T)))
    # What sampling error alone can give is no dependence.
    correlation = np.where(np.abs(correlation).clip(max=1) < 0.07, 0, correlation)
    values, vectors = linalg.eigh(correlation)
    root = torch.from_numpy((vectors * np.sqrt(values.clip(1e-4))) @ vectors.T)
    return _Whitened(unconstrain, centre, sd[:, None] * root)


class _Whitened(Transform):
    """θ = unconstrain⁻¹(centre + v root'). A θ outside the prior's bounds gets a finite v."""

    domain = codomain = constraints.real_vector
    bijective = True

    def __init__(self, unconstrain: Any, centre: Tensor, root: Tensor) -> None:
        super().__init__()
        self.unconstrain, self.centre, self.root = unconstrain, centre, root

    def _call(self, x: Tensor) -> Tensor:
        offsets = self.unconstrain(x.reshape(-1, x.shape[-1])).double() - self.centre
        v = linalg.solve(self.root, offsets.nan_to_num(0, 1e30, -1e30).T).T
        return v.clamp(-FARTHEST, FARTHEST).reshape(*x.shape[:-1], len(self.centre))

    def _inverse(self, y: Tensor) -> Tensor:
        points = (self.centre + y @ self.root.T).reshape(-1, y.shape[-1])
        return self.unconstrain.inv(points).double().reshape(*y.shape[:-1], -1)


@saved("NormalScores")
@dataclass(frozen=True)
class NormalScores:
    """Standardises theta or log theta if that is near enough to normal or uniform.

    Any other marginal is mapped to a normal one, linearly between `knots`.

    Attributes:
        logged: The columns whose logarithm is taken first.
        knots: For each warped column, as a string, its `(2, K)` values and scores.
        free: The columns kept, if the others follow from them, as a last share does.
    """

    logged: tuple[int, ...]
    mean: Tensor
    sd: Tensor
    knots: dict[str, Tensor]
    free: tuple[int, ...] | None = None

    @classmethod
    def of(cls, draws: np.ndarray) -> "NormalScores":
        logged, knots, free, draws = [], {}, _free_columns(draws), draws.copy()
        reach = stats.norm.isf(min(7 / len(draws), 0.1))
        levels = np.linspace(-reach, reach, int(np.clip(len(draws) // 30, 5, 25)))
        for index, column in enumerate(draws.T):
            if (
                np.ptp(column)
                and column.min() >= 0
                and np.mean(column == 0) < 0.01
                and stats.skew(column) > 0.4
            ):
                logarithm = np.log(column.clip(TINY))
                if not _is_plain(column) or abs(stats.skew(logarithm)) < 0.2:
                    logged.append(index)
                    column[:] = logarithm
            if np.ptp(column) and not _is_plain(column):
                values = np.quantile(column, stats.norm.cdf(levels))
                values, first = np.unique((values - column.mean()) / column.std(), True)
                if len(values) > 1:
                    knots[str(index)] = torch.tensor(np.stack([values, levels[first]]))
        return cls(
            tuple(logged),
            torch.tensor(draws.mean(0)),
            torch.tensor(np.where(np.ptp(draws, axis=0) > 0, draws.std(0), 1.0)),
            knots,
            free,
        )

    def near(self, theta: np.ndarray, every: np.ndarray) -> "NormalScores":
        """A smooth map for a small part of the prior, where these theta lie.

        It must also take `every` other theta, so a parameter with both signs has no logarithm.
        """
        logged, theta = [], theta.copy()
        for index, column in enumerate(theta.T):
            if column.min() > 0 and np.ptp(column) > 1e-4 * column.max():
                skew, logarithm = stats.skew(column), np.log(column)
                is_better = skew > 0.4 and abs(stats.skew(logarithm)) < skew
                if (is_better and every[:, index].min() > 0) or index in self.logged:
                    logged.append(index)
                    column[:] = logarithm
        mean, sd = torch.tensor(theta.mean(0)), torch.tensor(theta.std(0))
        return NormalScores(
            tuple(logged), mean, torch.where(sd > 0, sd, self.sd), {}, self.free
        )

    def smooth(self, draws: np.ndarray) -> "NormalScores":
        """A map with no knots for the whole prior. Rates and sizes act by their logarithms."""
        is_open = (draws.min(0) > 0) & (stats.skew(draws) > 0.12)
        is_near_zero = draws.min(0) < 0.3 * np.median(draws, 0)
        logged = {*self.logged, *np.flatnonzero(is_open & is_near_zero).tolist()}
        points = draws.copy()
        points[:, sorted(logged)] = np.log(draws[:, sorted(logged)].clip(TINY))
        low, centre, high = torch.from_numpy(np.quantile(points, [0.2, 0.5, 0.8], 0))
        sd = torch.where(high > low, (high - low) / 2, self.sd)
        return NormalScores(tuple(sorted(logged)), centre, sd, {}, self.free)

    def varying_in(self, theta: np.ndarray) -> "NormalScores":
        """Without the columns that these theta share, as whole numbers in a region may."""
        free = tuple(i for i in self.free or range(len(self.mean)) if np.ptp(theta[:, i]))
        return replace(self, free=free) if 0 < len(free) < len(self.mean) else self

    def __call__(self, theta: Tensor) -> Tensor:
        theta = theta.double()
        if self.logged:
            theta = theta.clone()
            theta[..., self.logged] = theta[..., self.logged].clamp(TINY).log()
        z = (theta - self.mean) / self.sd
        for index, (values, scores) in self.knots.items():
            column = z[..., int(index)].clone(memory_format=torch.contiguous_format)
            piece = torch.searchsorted(values[1:-1], column.detach())
            slopes = scores.diff() / values.diff()
            z[..., int(index)] = scores[piece] + slopes[piece] * (column - values[piece])
        return z if self.free is None else z[..., self.free]

    def of_array(self, theta: np.ndarray) -> np.ndarray:
        return self(torch.from_numpy(theta)).numpy()


def _standardised(draws: np.ndarray) -> np.ndarray:
    return (draws - draws.mean(0)) / np.where(np.ptp(draws, axis=0) > 0, draws.std(0), np.inf)


def _free_columns(draws: np.ndarray) -> tuple[int, ...] | None:
    """Those that are no linear function of the columns before them, if any is."""
    if len(draws) < 2 * draws.shape[1]:
        return None
    rest = np.abs(np.linalg.qr(_standardised(draws)).R.diagonal()) / np.sqrt(len(draws))
    return (
        None
        if rest.min() > 1e-4 or rest.max() == 0
        else tuple(np.flatnonzero(rest > 1e-4).tolist())
    )


def _is_plain(column: np.ndarray) -> bool:
    """Close to symmetric, light-tailed and without a hole, allowing for sampling error."""
    error, levels = 1 / np.sqrt(len(column)), np.linspace(0.1, 0.9, 17)
    gaps = np.quantile(stats.zscore(column), levels) - stats.norm.ppf(levels)
    return bool(
        abs(stats.skew(column)) < 0.7 + 2 * error
        and stats.kurtosis(column) < 0.5 + 8 * error
        and np.abs(gaps).max() < 0.35 + 2 * error
    )
