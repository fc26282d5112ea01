"""A proposal that follows thin, bent ridges: a mixture of curved Student-t densities.

Each component straightens its points by principal polynomial analysis (Laparra et al., 2014).
Step k takes the leading principal component w_k of what is left, and subtracts from the other
components a polynomial in w_1 to w_k. That keeps volumes, and is easy to invert. What remains
is whitened, and all of w has a Student-t density. The Bayesian information criterion chooses
the number of terms and of components.
"""

import math
from dataclasses import dataclass
from functools import reduce
from typing import NamedTuple

import numpy as np
import torch
from scipy.cluster.hierarchy import fcluster, ward
from scipy.special import logsumexp

from sbi_signature.runtime import linalg

MAX_BENDS, MAX_DEGREE = 12, 6
NUM_TERMS = (1, 3, 5, 8, 13, 21, 34, 55, 89)
POINTS_PER_TERM = 4
DEGREES = 4  # Of freedom, beyond the dimension.


class _Bend(NamedTuple):
    """The first column of `rotation` gives w_k, in units of `sd`. `powers` are `(M, k)`."""

    rotation: np.ndarray
    sd: float
    powers: np.ndarray
    coefficients: np.ndarray

    def shift(self, leading: np.ndarray) -> np.ndarray:
        return _terms(leading, self.powers) @ self.coefficients


@dataclass(frozen=True)
class CurvedStudent:
    mean: np.ndarray
    bends: tuple[_Bend, ...]
    root: np.ndarray

    @classmethod
    def fit(cls, points: np.ndarray, size: float) -> "CurvedStudent":
        """`points` are in units of the prior's spread, and worth `size` independent ones."""
        mean, bends = points.mean(0), list[_Bend]()
        rest, leading, powers = points - mean, points[:, :0], np.zeros((1, 0), int)
        for _ in range(min(MAX_BENDS, points.shape[1] - 1)):
            rotation = linalg.svd(rest)[2].T
            rest = rest @ rotation
            sd = float(rest[:, 0].std()) + 1e-12
            leading = np.c_[leading, rest[:, 0] / sd]
            powers = _largest_terms(powers, [*(bend.sd for bend in bends), sd])
            coefficients = _regress(_terms(leading, powers), rest[:, 1:], size)
            bends.append(_Bend(rotation, sd, powers[: len(coefficients)], coefficients))
            rest = rest[:, 1:] - bends[-1].shift(leading)
        # The polynomials fit their own points better than new ones.
        spare = size - max((len(bend.powers) for bend in bends), default=1)
        covariance = rest.T @ rest / len(rest) * (size / spare) ** 2
        return cls(
            mean, tuple(bends), linalg.cholesky(covariance + 1e-24 * np.eye(len(rest.T)))
        )

    @property
    def num_parameters(self) -> float:
        return len(self.mean) ** 2 / 2 + sum(bend.coefficients.size for bend in self.bends)

    def sample(self, count: int) -> np.ndarray:
        degrees = DEGREES + len(self.mean)
        noise = torch.randn(count, len(self.mean) + degrees, dtype=torch.float64).numpy()
        w = noise[:, degrees:] / np.sqrt(np.square(noise[:, :degrees]).mean(1, keepdims=True))
        rest = w[:, len(self.bends) :] @ self.root.T
        for k, bend in reversed(list(enumerate(self.bends))):
            rest = np.c_[bend.sd * w[:, k], rest + bend.shift(w[:, : k + 1])] @ bend.rotation.T
        return rest + self.mean

    @np.errstate(all="ignore")
    def log_prob(self, points: np.ndarray) -> np.ndarray:
        rest, leading = points - self.mean, points[:, :0]
        for bend in self.bends:
            rest = rest @ bend.rotation
            leading = np.c_[leading, rest[:, 0] / bend.sd]
            rest = rest[:, 1:] - bend.shift(leading)
        squares = np.square(np.c_[leading, rest @ linalg.inverse(self.root).T]).sum(1)
        dim, degrees = len(self.mean), DEGREES + len(self.mean)
        constant = math.lgamma((degrees + dim) / 2) - math.lgamma(degrees / 2)
        constant -= dim / 2 * math.log(degrees * math.pi)
        constant -= np.log([*self.root.diagonal(), *(bend.sd for bend in self.bends)]).sum()
        squares = np.nan_to_num(squares, nan=np.inf)
        return constant - (degrees + dim) / 2 * np.log1p(squares / degrees)


@dataclass(frozen=True)
class CurvedMixture:
    """`merit` is its mean log density at the points that it was fitted to, less a penalty."""

    shares: np.ndarray
    components: tuple[CurvedStudent, ...]
    merit: float = -np.inf

    @classmethod
    def fit(cls, points: np.ndarray, size: float) -> "CurvedMixture":
        """Ward's clustering splits the points, for as long as that pays."""
        best, tree = cls._of_clusters([points], size), ward(points)
        for count in (2, 4, 8):
            labels = fcluster(tree, count, "maxclust")
            clusters = [points[labels == label] for label in np.unique(labels)]
            if (split := cls._of_clusters(clusters, size)).merit <= best.merit:
                break
            best = split
        return best

    @classmethod
    def _of_clusters(cls, clusters: list[np.ndarray], size: float) -> "CurvedMixture":
        points = np.vstack(clusters)
        shares = np.array([len(one) for one in clusters]) / len(points)
        distinct = [len(np.unique(one[:, 0])) for one in clusters]
        sizes = np.minimum(shares * size, distinct)
        if len(clusters) > 1 and sizes.min() < 2 * points.shape[1] + 2:
            return cls(shares, ())
        components = tuple(map(CurvedStudent.fit, clusters, sizes.clip(POINTS_PER_TERM)))
        penalty = sum(one.num_parameters for one in components) * math.log(size) / size / 2
        return cls(
            shares, components, cls(shares, components).log_prob(points).mean() - penalty
        )

    def sample(self, count: int) -> np.ndarray:
        chosen = torch.multinomial(torch.from_numpy(self.shares), count, replacement=True)
        counts = chosen.bincount(minlength=len(self.shares)).tolist()
        return np.vstack(list(map(CurvedStudent.sample, self.components, counts)))

    def log_prob(self, points: np.ndarray) -> np.ndarray:
        return logsumexp(
            [one.log_prob(points) for one in self.components], 0, self.shares[:, None]
        )


def _largest_terms(earlier: np.ndarray, sds: list[float]) -> np.ndarray:
    """The powers of the terms that would be largest in a Taylor series, with one more w."""
    powers = np.vstack(
        [np.c_[earlier, np.full(len(earlier), k)] for k in range(MAX_DEGREE + 1)]
    )
    powers = powers[powers.sum(1) <= MAX_DEGREE]
    sizes = powers @ np.log(np.minimum(sds, 0.3))
    return powers[np.argsort(-sizes, kind="stable")[: NUM_TERMS[-1]]]


def _terms(leading: np.ndarray, powers: np.ndarray) -> np.ndarray:
    tables = np.polynomial.hermite_e.hermevander(leading.T, powers.max())
    return reduce(np.multiply, (one[:, own] for one, own in zip(tables, powers.T, strict=True)))


def _regress(terms: np.ndarray, values: np.ndarray, size: float) -> np.ndarray:
    """The coefficients of as many of the first terms as pay."""
    limit = min(terms.shape[1], (size - values.shape[1]) / POINTS_PER_TERM)
    counts = [1, *(count for count in (*NUM_TERMS[1:], terms.shape[1]) if count <= limit)]
    width = max(counts)
    triangle = _triangle(np.c_[terms[:, :width], values])

    def criterion(count: int) -> float:
        spreads = abs(_triangle(triangle[count:, width:]).diagonal())
        return size * np.log(spreads + 1e-12).sum() + count * len(spreads) * math.log(size) / 2

    count = min(counts, key=criterion)
    return linalg.pseudo_inverse(triangle[:count, :count]) @ triangle[:count, width:]


def _triangle(matrix: np.ndarray) -> np.ndarray:
    """R of its QR decomposition."""
    return np.asarray(np.linalg.qr(matrix, "r"))
