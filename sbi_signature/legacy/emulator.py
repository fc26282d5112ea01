"""The emulator of the mean curve in format 2: Nyström features of an RBF kernel."""

from dataclasses import dataclass

import torch
from torch import Tensor

from sbi_signature.models.ratio.nystrom import bumps
from sbi_signature.runtime.saving import saved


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
class NystromEmulator:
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
