"""The map of theta to the unconstrained space in which samplers move."""

import warnings
from contextlib import suppress
from typing import Any

import torch
from sbi.utils import mcmc_transform
from torch import Tensor
from torch.distributions import Distribution, Transform, biject_to, constraints

from sbi_signature.parameters.support import is_simplex, parts_of

NUM_CHECKS = 30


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
