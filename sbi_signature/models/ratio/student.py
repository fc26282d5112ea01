"""The base of the ratio: a Student-t posterior at each location, over the design's density.

    base(z, x) = log t_ν(z; c(x), a² Σ(x)) - log q(z)

The locator gives the centre c(x) and the covariance Σ(x), and `marginal.py` gives q. The
degrees of freedom ν and the scale a maximise the likelihood of the held-out runs' own z.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
import scipy.optimize
import torch
from torch import Tensor

from sbi_signature.models.contrasts import Contrasts
from sbi_signature.models.ratio.locator import Location
from sbi_signature.models.ratio.marginal import Marginal
from sbi_signature.runtime.saving import saved

# From very heavy tails to nearly normal ones. Held-out likelihood chooses.
DEGREES = (2.0, 3.0, 4.0, 6.0, 10.0, 20.0, 40.0)
# Each stage of the locator was fitted to the held-out errors of the last, so its own look
# too small. With N runs the scale is raised by about OPTIMISM / N, and by more under 100.
OPTIMISM, MAX_MARGIN = 6.0, 0.5


@saved("StudentRatio")
@dataclass(frozen=True)
class StudentRatio:
    """log t(z; location) - log marginal(z).

    Attributes:
        degrees: Degrees of freedom.
        scale: Multiplies every spread.
        widening: A box cuts off a broad posterior's tails; this makes up for it.
    """

    degrees: float
    scale: float
    widening: float
    marginal: Marginal

    def whitening(self, location: Location) -> Tensor:
        whitening = torch.from_numpy(location.whitening)
        sd = 1 / whitening.diagonal(dim1=1, dim2=2)
        widths = self.scale * (self.widening * sd.clamp(max=1) * self.marginal.is_box).exp()
        return whitening / widths[..., None] / self.degrees**0.5

    def log_peak(self, whitening: Tensor) -> Tensor:
        size = whitening.shape[-1]
        constant = math.lgamma((self.degrees + size) / 2) - math.lgamma(self.degrees / 2)
        log_determinant = whitening.diagonal(dim1=1, dim2=2).log().sum(1)
        return log_determinant + constant - size / 2 * math.log(math.pi)

    def __call__(self, z: Tensor, centre: Tensor, whitening: Tensor) -> Tensor:
        """For z `(n or 1, m, P)`, without the constant `log_peak`."""
        whitened = whitening @ (z.mT - centre[..., None])
        log_kernel = whitened.square().sum(1).log1p() * (-(self.degrees + z.shape[-1]) / 2)
        return log_kernel - self.marginal.log_prob(z)

    def logits(self, location: Location, contrasts: Contrasts) -> tuple[Tensor, Tensor]:
        """At each simulation's own z `(n,)`, and at every contrast `(n, M)`."""
        centre, whitening = torch.from_numpy(location.centre), self.whitening(location)
        own = self(contrasts.own[:, None], centre, whitening)[:, 0]
        rows = zip(centre.split(32), whitening.split(32), strict=True)
        others = torch.cat([self(contrasts.others[None], *row).float() for row in rows])
        return own.float(), contrasts.without_own(others)


def fit_student(
    location: Location, z: np.ndarray, marginal: Marginal, contrasts: Contrasts
) -> StudentRatio:
    """Set the shape from held-out locations: first by likelihood, then by contrast."""
    whitened = (location.whitening @ (z - location.centre)[..., None])[..., 0]
    distances, size = np.square(whitened).sum(1), z.shape[1]

    def log_likelihood(shape: tuple[float, float]) -> float:
        degrees, scale = shape
        constant = math.lgamma((degrees + size) / 2) - math.lgamma(degrees / 2)
        kernel = np.log1p(distances / (degrees * scale**2)).mean()
        return (
            constant - size / 2 * math.log(degrees * scale**2) - (degrees + size) / 2 * kernel
        )

    shapes = [(d, float(s)) for d in DEGREES for s in np.geomspace(0.4, 3, 100)]
    ratio = StudentRatio(*max(shapes, key=log_likelihood), 0.0, marginal)
    if marginal.is_box.any():
        ratio = _fit_to_box(ratio, location, contrasts)
    count = int(contrasts.groups.max()) + 1
    margin = min(OPTIMISM / count * max(100 / count, 1), MAX_MARGIN)
    return replace(ratio, scale=ratio.scale * (1 + margin))


def _fit_to_box(ratio: StudentRatio, location: Location, contrasts: Contrasts) -> StudentRatio:
    contrasts = contrasts.head(300, 600)
    location = Location(*(part[:300] for part in location))

    def adjusted(point: np.ndarray) -> StudentRatio:
        marginal = ratio.marginal.flattened(float(point[1]))
        return replace(ratio, widening=float(point[0]), marginal=marginal)

    def loss(point: np.ndarray) -> float:
        penalty = np.square(point - [0.3, 0.6]).sum() * 4 / len(location.centre)
        return contrasts.loss(*adjusted(point).logits(location, contrasts)) + penalty

    search = scipy.optimize.minimize(
        loss,
        [0.3, 0.6],
        method="COBYQA",
        bounds=[(0, 1.5), (0, 1)],
        options={"maxfev": 12, "initial_tr_radius": 0.25},
    )
    return adjusted(search.x)
