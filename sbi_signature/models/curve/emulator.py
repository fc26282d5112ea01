"""A Gaussian process of many outputs, through their principal components.

Between runs i and j, component k has the covariance

    σ_k² [k(z_i, z_j) + δ_ij (a + λ_k / trust_i)],
    k(z, z') = (1 + ‖u - u'‖² / 2α)^-α + c u·u' + 1,    u = (z - centre) M.

All components share the matrix M and the numbers α, a and c, which climb the marginal
likelihood. One eigendecomposition then serves every λ_k, which is the simulator's own noise.
A simulator with none is fitted by `kriging.py`, and saved as the same `Emulator`.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.optimize
import torch
from torch import Tensor

from sbi_signature.runtime import linalg
from sbi_signature.runtime.saving import saved
from sbi_signature.runtime.threads import stop_if_abandoned

NUGGETS = 10 ** torch.arange(-11, 3.1, 0.5, dtype=torch.float64)  # From no noise to no signal.
MAX_COMPONENTS, MAX_SEARCHED = 60, 12  # The latter set the kernel.
MIN_SEARCH_ROWS, ROWS_PER_PARAMETER = 300, 8  # A step of the search costs their cube.
MIN_EVIDENCE = 3.0  # Nats over pure noise, below which a component is left out.
# The prior's mean and sd for the logs of the overall rate, α, c and a.
SHARED = ((-1.0, 1.0), (0.5, 1.0), (-1.0, 2.0), (-7.0, 3.0))
RATE_SD, TILT_SD = 0.7, 0.4  # Of each parameter's log rate, and of each row of M off its axis.


@saved("Covariance")
@dataclass(frozen=True)
class Covariance:
    """`metric` is M, `shape` is α, `linear` is c and `nugget` is a. Old fits hold a `power`."""

    centre: Tensor
    metric: Tensor
    shape: Tensor
    linear: Tensor
    nugget: Tensor
    power: Tensor | None = None

    def place(self, z: Tensor) -> Tensor:
        return (z - self.centre) @ self.metric

    def __call__(self, u: Tensor, others: Tensor) -> Tensor:
        inner = u @ others.T
        squares = (u.square().sum(-1, keepdim=True) + others.square().sum(-1)).sub(
            inner, alpha=2
        )
        curved = (-self.shape * (squares / (2 * self.shape)).log1p()).exp()
        return curved + self.linear * inner + 1

    def between_runs(self, z: Tensor, trust: Tensor) -> Tensor:
        """Scaled so that each λ_k adds to the diagonal evenly."""
        u = self.place(z)
        return (self(u, u) + self.nugget * torch.eye(len(u))) * trust.sqrt().outer(trust.sqrt())


@saved("GaussianProcess")
@dataclass(frozen=True)
class Emulator:
    """The outputs `(..., D)` at any z, and how uncertain they are.

    Attributes:
        points: `(N, P)` the runs' u, from whose kernel values `weights` give the components.
        axes: `(K, D)` of the components.
        explained: Maps the kernel values to roots of the variance that the runs explain.
        errors: `(K,)` each component's mean squared error, for an uncertainty of 1.
    """

    covariance: Covariance
    points: Tensor
    weights: Tensor
    axes: Tensor
    offset: Tensor
    explained: Tensor
    unit: float
    errors: Tensor

    def __call__(self, z: Tensor) -> tuple[Tensor, Tensor]:
        """The uncertainty is the leading component's variance, about 1 amid the runs."""
        u = self.covariance.place(z)
        similarity = self.covariance(u, self.points)
        prior = 2 + self.covariance.linear * u.square().sum(-1)
        variance = (prior - (similarity @ self.explained).square().sum(-1)).clamp(0)
        outputs = similarity @ self.weights @ self.axes + self.offset
        return outputs, (variance + self.covariance.nugget) / self.unit


class Fitted(NamedTuple):
    """An emulator, with its outputs `(N, D)` and uncertainty `(N,)` at each run without it."""

    emulator: Emulator
    means: Tensor
    uncertainty: Tensor


class _Choice(NamedTuple):
    """For each component: the log marginal likelihood, λ and σ²."""

    evidence: Tensor
    nugget: Tensor
    size: Tensor


def _choose(values: Tensor, along: Tensor, nuggets: Tensor = NUGGETS) -> _Choice:
    """From the covariance's eigenvalues, and the components `along` its eigenvectors."""
    spectra = values + nuggets[:, None]
    sizes = spectra.reciprocal() @ along.square() / len(values) + 1e-200
    evidence = -(len(values) * sizes.log() + spectra.log().sum(1, keepdim=True)) / 2
    best, index = evidence.max(0)
    return _Choice(best, nuggets[index], sizes.gather(0, index[None])[0])


def _components(y: Tensor, weights: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The weighted mean, the principal axes `(K, D)` and the spread along each."""
    shares = weights / weights.sum()
    offset = shares @ y
    scaled, is_wide = (y - offset) * shares.sqrt()[:, None], y.shape[1] > len(y)
    values, vectors = linalg.eigh(scaled @ scaled.T if is_wide else scaled.T @ scaled)
    kept = (values >= 1e-14 * values[-1]).nonzero()[:, 0].flip(0)[:MAX_COMPONENTS]
    axes = vectors[:, kept].T
    axes = torch.nn.functional.normalize(axes @ scaled, eps=1e-300) if is_wide else axes
    return offset, axes, values[kept].clamp(0).sqrt()


def search_kernel(z: Tensor, y: Tensor, trust: Tensor, num_steps: int) -> Covariance:
    """Climb the evidence of the first runs."""
    size = z.shape[1]
    count = max(MIN_SEARCH_ROWS, ROWS_PER_PARAMETER * size)
    z, y, trust = (part[:count] for part in (z, y, trust))
    offset, axes, spreads = _components(y, trust)
    axes = axes[: int(np.clip(int((spreads > 0).sum()), 1, MAX_SEARCHED))]
    scores, centre = (y - offset) @ axes.T * trust.sqrt()[:, None], z.mean(0)
    # Outputs bend on scales of their own, which follow the design's only in part.
    log_sd = (z.std(0, correction=0) + 1e-9).log()
    log_rates = -(log_sd + log_sd.mean() + np.log(size)) / 2
    means, sds = torch.tensor(SHARED, dtype=torch.float64).T

    def covariance_at(point: Tensor) -> Covariance:
        shared, rates, tilts = point.split([len(SHARED), size, size**2])
        overall, shape, linear, nugget = means + sds * shared
        tilted = torch.eye(size) + TILT_SD / size**0.5 * tilts.view(size, size)
        metric = (log_rates + overall + RATE_SD * rates).exp()[:, None] * tilted
        return Covariance(centre, metric, shape.exp(), linear.exp(), nugget.exp())

    @torch.enable_grad()
    def loss(flat: np.ndarray) -> tuple[float, np.ndarray]:
        stop_if_abandoned()
        point = torch.tensor(flat, requires_grad=True)
        gram = covariance_at(point).between_runs(z, trust)
        values, vectors = linalg.eigh(gram.detach())
        values, along = values.clamp(0), vectors.T @ scores
        choice = _choose(values, along)
        inverse = 1 / (values[:, None] + choice.nugget)
        alpha = vectors @ (along * inverse) / choice.size.sqrt()
        slope = (alpha @ alpha.T - (vectors * inverse.sum(1)) @ vectors.T) / 2
        # The components are no independent witnesses, so the prior counts for more.
        penalty = point.square().sum() / 2 * len(axes) ** 0.5
        (gradient,) = torch.autograd.grad(penalty - (gram * slope).sum(), point)
        unit = scores.numel() / 10
        return (penalty.item() - choice.evidence.sum().item()) / unit, gradient.numpy() / unit

    best = np.zeros(len(SHARED) + size + size**2)
    if num_steps:
        options = {"maxfun": num_steps, "maxiter": num_steps, "ftol": 1e-4}
        bounds = scipy.optimize.Bounds(-5, 5)
        best = scipy.optimize.minimize(loss, best, jac=True, bounds=bounds, options=options).x
    return covariance_at(torch.from_numpy(best))


def fit_emulator(covariance: Covariance, z: Tensor, y: Tensor, trust: Tensor) -> Fitted:
    """Fit to outputs `(N, D)`."""
    stop_if_abandoned()
    offset, axes, _ = _components(y, trust)
    values, vectors = linalg.eigh(covariance.between_runs(z, trust))
    scores, roots, values = (y - offset) @ axes.T, trust.sqrt()[:, None], values.clamp(0)
    along = vectors.T @ (scores * roots)
    choice, noise = _choose(values, along), _choose(0 * values, along, NUGGETS[-1:])
    kept = choice.evidence > noise.evidence + MIN_EVIDENCE
    kept[0] = True
    inverse, vectors = 1 / (values[:, None] + choice.nugget[kept]), vectors * roots
    weights, precisions = vectors @ (along[:, kept] * inverse), vectors.square() @ inverse
    means = (scores[:, kept] - weights / precisions) @ axes[kept] + offset
    variances = (1 / precisions - choice.nugget[kept] / trust[:, None]).clamp(1e-14)
    usual = variances.median(0).values
    is_needed = values > 1e-3 * choice.nugget[0]
    emulator = Emulator(
        covariance,
        covariance.place(z),
        weights,
        axes[kept],
        offset,
        (vectors * inverse[:, 0].sqrt())[:, is_needed],
        float(usual[0]),
        usual * choice.size[kept],
    )
    return Fitted(emulator, means, variances[:, 0] / usual[0])
