"""Any noise as a least-squares problem, for outputs μ near a curve that fits the data:

    -2 log p(x | μ) ≈ ‖r(μ)‖² + a constant.

The residuals r are those of all trials together, one for each measured value. An unknown form
or size is held at its mode. A parameter that only moves the measurements, such as an offset,
is fitted anew to each μ.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from sbi_signature.noise.blocks import Approximation, Block


@dataclass(frozen=True)
class LocalNoise:
    """From `Noise.around`. Outputs have D values, and residuals V, as in `Noise.cells`."""

    curve: Tensor
    blocks: tuple[Block, ...]
    parts: tuple[Approximation, ...]

    @cached_property
    def centre(self) -> Tensor:
        """`(D,)` the data in the outputs' units: what would fit best. At a gap, the curve."""
        return self._laid_out(self.curve, [part.centre for part in self.parts])

    @cached_property
    def sd(self) -> Tensor:
        """`(D,)` the noise at the centre, in the outputs' units. It is infinite at a gap."""
        gaps = torch.full_like(self.curve, torch.inf)
        return self._laid_out(gaps, [part.sd for part in self.parts])

    @cached_property
    def is_logarithmic(self) -> Tensor:
        """`(D,)` whether the errors add to the logarithm of the output."""
        gaps = torch.zeros_like(self.curve, dtype=torch.bool)
        return self._laid_out(gaps, [torch.tensor(part.is_logarithmic) for part in self.parts])

    @cached_property
    def is_stated(self) -> Tensor:
        """`(V,)` whether the user gave the form, so that the data can contradict it."""
        return torch.cat([torch.full(b.cells.shape, not b.is_inferred) for b in self.blocks])

    @property
    def follows_curve(self) -> bool:
        """Whether another curve would give another approximation."""
        return any(part.follows_curve for part in self.parts)

    def residuals(self, outputs: Tensor) -> Tensor:
        """r `(..., V)` of outputs `(..., D)`. They follow the noise's form far from x too."""
        return torch.cat([part.residuals(own) for part, own in self._split(outputs)], -1)

    def whiten(self, errors: Tensor) -> Tensor:
        """r to first order, from errors `(..., D)` that are about (outputs - centre) / sd.

        The caller may first shrink large errors, by taking them on a scale of its own.
        """
        return torch.cat([part.whiten(own) for part, own in self._split(errors)], -1)

    def normal_scores(self, outputs: Tensor) -> Tensor:
        """`(V,)` for checks: about independent and standard normal at the true outputs."""
        return torch.cat([part.normal_scores(own) for part, own in self._split(outputs)])

    def _split(self, values: Tensor) -> Iterator[tuple[Approximation, Tensor]]:
        for block, part in zip(self.blocks, self.parts, strict=True):
            yield part, values[..., block.cells]

    def _laid_out(self, gaps: Tensor, parts: list[Tensor]) -> Tensor:
        values = gaps.clone()
        for block, part in zip(self.blocks, parts, strict=True):
            values[block.cells] = part
        return values
