"""A Gaussian process of many outputs: each principal component is smooth in z.

The components share length scales, so one eigendecomposition gives the evidence for
every ratio of signal to noise, and each component takes the ratio that suits it.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import scipy.optimize
import torch
from torch import Tensor

from sbi_signature.features.nystrom import bumps, nystrom_projection
from sbi_signature.likelihoods.basis import decorrelation
from sbi_signature.runtime.saving import saved
from sbi_signature.runtime.threads import stop_if_abandoned

RATIOS = tuple(10 ** np.arange(-3, 10.1, 0.5))  # Of signal to noise: up to no noise at all.
SHARPNESSES = (1.0, 2.5)  # Minor components often need shorter length scales.
MAX_LANDMARKS, MAX_SEARCH_ROWS = 250, 200  # The costs are their cubes.
MAX_SEARCHED = 12  # Components that set the length scales.
MAX_TILTED = 4  # With more parameters, few runs cannot learn every direction's tilt.
MIN_EVIDENCE = 3.0  # Nats, below which a component is noise.


@saved("Kernel")
@dataclass(frozen=True)
class EmulatorKernel:
    """exp(-‖(u - u') rates‖²) (1 + mixed u·u') + linear u·u' + 1, for whitened z, u.

    The product lets a parameter scale a shape that others set, as amplitudes do.
    `projection` maps its raw features to Nyström features.
    """

    mean: Tensor
    whitening: Tensor
    rates: Tensor
    mixed: float
    linear: float
    centres: Tensor
    projection: Tensor

    def raw(self, z: Tensor) -> Tensor:
        u = (z - self.mean) @ self.whitening
        curved = bumps(u @ self.rates, self.centres @ self.rates)
        curved = curved * (1 + u @ (self.mixed * self.centres.T))
        return torch.cat([curved, self.linear**0.5 * u, torch.ones_like(z[..., :1])], -1)

    def diag(self, z: Tensor) -> Tensor:
        return 2 + (self.mixed + self.linear) * ((z - self.mean) @ self.whitening).square().sum(
            -1
        )


@saved("Emulator")
@dataclass(frozen=True)
class Emulator:
    """The mean `(..., D)` of the outputs, and how uncertain it is.

    Attributes:
        weights: For each kernel, from its raw features to the components.
        axes: `(K, D)` the components, scaled.
        explained: Maps the first kernel's raw features to the variance that runs explain.
        errors: `(K,)` each component's mean squared error, for an uncertainty of 1.
    """

    kernels: tuple[EmulatorKernel, ...]
    weights: tuple[Tensor, ...]
    axes: Tensor
    offset: Tensor
    explained: Tensor
    unit: float
    errors: Tensor

    def __call__(self, z: Tensor) -> tuple[Tensor, Tensor]:
        """The uncertainty is the leading component's variance, about 1 amid the runs."""
        raw = [kernel.raw(z) for kernel in self.kernels]
        components = torch.cat([r @ w for r, w in zip(raw, self.weights, strict=True)], -1)
        prior = self.kernels[0].diag(z)
        variance = (prior - (raw[0] @ self.explained).square().sum(-1)).clamp(0) + 1e-12
        return components @ self.axes + self.offset, variance / self.unit


class _Choice(NamedTuple):
    """For each output: its evidence over pure noise, its ratio and its noise variance."""

    evidence: Tensor
    ratio: Tensor
    noise: Tensor


def _choose(values: Tensor, along: Tensor, outputs: Tensor) -> _Choice:
    """From the kernel's eigenvalues, and the outputs `along` its eigenvectors."""
    ratios, count = torch.tensor(RATIOS, dtype=torch.float64), len(outputs)
    total = outputs.square().sum(0) + 1e-200
    rest = (total - along.square().sum(0)).clamp(0) + 1e-13 * total
    spectra = ratios[:, None] * values + 1
    squares = spectra.reciprocal() @ along.square() + rest
    evidence = -(count * (squares / total).log() + spectra.log().sum(1, keepdim=True)) / 2
    best, index = evidence.max(0)
    return _Choice(best, ratios[index], squares.gather(0, index[None])[0] / count)


def _components(y: Tensor, weights: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The weighted mean, principal axes `(K, D)` and weighted scores `(N, K)`."""
    offset = weights @ y / weights.sum()
    scaled = (y - offset) * weights.sqrt()[:, None]
    is_wide = y.shape[1] > len(y)
    values, vectors = torch.linalg.eigh(scaled @ scaled.T if is_wide else scaled.T @ scaled)
    vectors = vectors[:, values >= 1e-13 * values[-1]].flip(1)
    axes = torch.nn.functional.normalize(vectors.T @ scaled) if is_wide else vectors.T
    return offset, axes, scaled @ axes.T


def search_kernels(
    z: Tensor, y: Tensor, weights: Tensor, num_steps: int
) -> tuple[EmulatorKernel, ...]:
    """Climb the evidence over a length scale for each parameter, and their tilts."""
    mean, size = z.mean(0), z.shape[1]
    whitening = torch.from_numpy(decorrelation(z.numpy())) / size**0.5
    points = (z - mean) @ whitening
    few, roots = points[:MAX_SEARCH_ROWS], weights[:MAX_SEARCH_ROWS].sqrt()
    scores = _components(y[: len(few)], weights[: len(few)])[2][:, :MAX_SEARCHED]
    outer, products = roots.outer(roots), few @ few.T
    # The logs of the rates, of mixed and of linear, and then any tilts.
    tilted = ~np.eye(size, dtype=bool) & (size <= MAX_TILTED)
    centre = np.r_[np.full(size, -1.1), -1.0, -1.0, np.zeros(tilted.sum())]
    pulls = np.r_[np.full(size + 2, 0.25), np.full(tilted.sum(), 4.0)]  # A weak prior.

    def rates_of(point: np.ndarray) -> Tensor:
        tilts = np.eye(size)
        tilts[tilted] = point[size + 2 :]
        return torch.from_numpy(tilts * np.exp(point[:size]))

    def loss(point: np.ndarray) -> tuple[float, np.ndarray]:
        stop_if_abandoned()
        rates, (mixed, linear) = rates_of(point), np.exp(point[size : size + 2])
        scaled = few @ rates
        plain, straight = bumps(scaled, scaled) * outer, linear * products * outer
        curved = plain * (1 + mixed * products)
        values, vectors = torch.linalg.eigh(curved + straight + outer)
        values, along = values.clamp(0), vectors.T @ scores
        evidence, ratio, noise = _choose(values, along, scores)
        inverse = 1 / (ratio * values[:, None] + 1)
        alpha = vectors @ (along * inverse) * (ratio / noise).sqrt()
        slope = (alpha @ alpha.T - (vectors * (inverse @ ratio)) @ vectors.T) / 2
        pull = slope * curved
        by_rate = (-4 * few.T @ (pull.sum(1, keepdim=True) * scaled - pull @ scaled)).numpy()
        gradient = np.r_[
            (by_rate * rates.numpy()).sum(0),
            (slope * (curved - plain)).sum(),
            (slope * straight).sum(),
            (by_rate * np.exp(point[:size]))[tilted],
        ]
        penalty = pulls @ np.square(point - centre) / 2
        return (penalty - float(evidence.sum())) / len(few), (
            pulls * (point - centre) - gradient
        ) / len(few)

    best = centre
    if num_steps:
        starts = [centre + shift * (np.arange(len(centre)) < size) for shift in (0, 1.2)]
        start = min(starts, key=lambda s: loss(s)[0])
        options = {"maxfun": num_steps, "ftol": 2e-3}
        bounds = [(-6, 3.5)] * len(start)
        best = scipy.optimize.minimize(loss, start, jac=True, bounds=bounds, options=options).x
    kernels = []
    centres = points[:MAX_LANDMARKS]
    (mixed, linear) = np.exp(best[size : size + 2]).tolist()
    for sharpness in SHARPNESSES:
        rates = rates_of(best) * sharpness
        kernel = EmulatorKernel(mean, whitening, rates, mixed, linear, centres, torch.zeros(0))
        gram = kernel.raw(z[:MAX_LANDMARKS])[:, : len(centres)].numpy()
        projection = torch.tensor(nystrom_projection(gram, tolerance=1e-12))
        kernels.append(
            replace(kernel, projection=torch.block_diag(projection, torch.eye(size + 1)))
        )
    return tuple(kernels)


def fit_emulator(
    kernels: tuple[EmulatorKernel, ...], z: Tensor, y: Tensor, weights: Tensor
) -> Emulator:
    """Fit to outputs `(N, D)`, each run's noise being inverse to its weight."""
    stop_if_abandoned()
    offset, axes, scores = _components(y, weights)
    spectra, choices = [], []
    for kernel in kernels:
        features = kernel.raw(z) @ kernel.projection * weights.sqrt()[:, None]
        values, vectors = torch.linalg.eigh(features.T @ features)
        keep = values > 1e-14 * values[-1]
        values, vectors = values[keep], vectors[:, keep]
        along = (features @ vectors).T @ scores / values.sqrt()[:, None]
        spectra.append((values, kernel.projection @ vectors, along))
        choices.append(_choose(values, along, scores))
    evidence, best = torch.stack([choice.evidence for choice in choices]).max(0)
    parts = []
    for index, (values, directions, along) in enumerate(spectra):
        mine = (best == index) & (evidence > MIN_EVIDENCE)
        ratio, noise = choices[index].ratio[mine], choices[index].noise[mine]
        shrinkage = 1 - 1 / (ratio * values[:, None] + 1)
        used = shrinkage.sum(0) / len(z)
        coefficients = directions @ (along[:, mine] * shrinkage / values.sqrt()[:, None])
        parts.append((coefficients, axes[mine], noise * used / (1 - used).clamp(0.05)))
    coefficients, kept, errors = zip(*parts, strict=True)
    values, directions, _ = spectra[0]
    ratio = choices[0].ratio[choices[0].evidence.argmax()]
    shrinkage = 1 - 1 / (ratio * values + 1)
    used = float(shrinkage.sum() / len(z))
    unit = used / max(1 - used, 0.05) / float(ratio)
    explained = directions * shrinkage.sqrt()
    return Emulator(
        kernels, coefficients, torch.cat(kept), offset, explained, unit, torch.cat(errors)
    )
