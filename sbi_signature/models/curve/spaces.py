"""The scale on which a channel's errors add: linear, or logarithmic."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from sbi_signature.runtime.saving import saved

LINEAR_REACH = 30  # In spreads. Beyond it a linear space bends, to tame exploding runs.
MIN_LOG_ADVANTAGE = 0.02  # Nats per value. In a tie, the linear scale ignores offsets.


@saved("Space")
@dataclass(frozen=True)
class Space:
    """asinh((x - anchor) / width) * gain, for each channel of `(..., d)`."""

    anchor: Tensor
    width: Tensor
    gain: Tensor

    @classmethod
    def linear(cls, values: np.ndarray, reach: float = LINEAR_REACH) -> "Space":
        """In units of each channel's spread."""
        anchor = np.nanmedian(values, (0, 1))
        offsets = np.abs(values - anchor)
        spread = np.nanquantile(offsets, 0.8, (0, 1))
        spread = np.where(spread > 0, spread, np.nanmean(offsets, (0, 1)))
        width = reach * np.where(spread > 0, spread, 1)
        return cls(*map(torch.tensor, (anchor, width, np.full(len(width), float(reach)))))

    @classmethod
    def logarithmic(cls, values: np.ndarray, spread: Any = np.inf) -> "Space":
        """Logarithmic but near zero: below the lowest value, and well within `spread`."""
        lowest, size = np.nanmin(values, (0, 1)), np.nanquantile(np.abs(values), 0.8, (0, 1))
        width = np.where(lowest > 0, np.maximum(0.1 * lowest, 1e-12 * size), 0.05 * size)
        width = np.minimum(np.where(width > 0, width, 1.0), 0.05 * spread)
        return cls(*map(torch.tensor, (0 * width, width, 0 * width + 1)))

    def __call__(self, values: Tensor) -> Tensor:
        return ((values - self.anchor) / self.width).asinh() * self.gain

    def inverse(self, mapped: Tensor) -> Tensor:
        return (mapped / self.gain).clamp(-200, 200).sinh() * self.width + self.anchor

    def log_slope(self, values: Tensor) -> Tensor:
        return (self.gain / torch.hypot(values - self.anchor, self.width)).log()

    def where(self, keep: Tensor, other: "Space") -> "Space":
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return Space(*(torch.where(keep, *pair) for pair in pairs))
