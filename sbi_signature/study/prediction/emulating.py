"""The fit's emulator of the mean curve, fitted again to all times and channels."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from sbi_signature.models.curve.emulator import Fitted, fit_emulator, search_kernel
from sbi_signature.models.curve.spaces import MIN_LOG_ADVANTAGE, Space

NUM_SEARCH_STEPS = 15


@dataclass(frozen=True)
class WholeOutput:
    """An emulator of runs `(N, T, d)`, the nearest first, on the scale of `space`."""

    mapped: Tensor
    space: Space
    fitted: Fitted

    @classmethod
    def of(cls, z: Tensor, values: np.ndarray, far: Tensor) -> "WholeOutput":
        near, even = values[: max(int((far < 3).sum()), 10)], torch.ones_like(far)
        outputs, scores = torch.from_numpy(values), []
        spaces = Space.linear(near), Space.logarithmic(near)
        rough = search_kernel(z, spaces[0](outputs).flatten(1), far, even, 0)
        for space in spaces:
            mapped = space(outputs)
            means = fit_emulator(rough, z, mapped.flatten(1), far, even).means.view(
                mapped.shape
            )
            variances = (mapped - means)[: len(near)].square().mean(0) + 1e-20
            varies = torch.from_numpy(np.ptp(near, axis=0) > 0)
            each = space.log_slope(outputs[: len(near)]).mean(0) - variances.log() / 2
            scores.append((each * varies).sum(0) / varies.sum(0).clamp(1))
        is_signed = torch.from_numpy(near.min((0, 1)) < 0)
        space = spaces[0].where(
            is_signed | (scores[1] < scores[0] + MIN_LOG_ADVANTAGE), spaces[1]
        )
        # Each channel counts by how much it varies between the near runs.
        spread = space(outputs[: len(near)]).std(0).square().mean(0).sqrt()
        space = Space(
            space.anchor, space.width, space.gain / torch.where(spread > 0, spread, 1)
        )
        mapped = space(outputs)
        runs = z, mapped.flatten(1), far, even
        return cls(mapped, space, fit_emulator(search_kernel(*runs, NUM_SEARCH_STEPS), *runs))

    @property
    def errors(self) -> Tensor:
        return self.mapped - self.fitted.means.view(self.mapped.shape)

    def mean(self, z: Tensor) -> tuple[Tensor, Tensor]:
        mean, uncertainty = self.fitted.emulator(z)
        return mean.view(len(z), *self.mapped.shape[1:]), uncertainty

    def curves(self, z: Tensor) -> tuple[np.ndarray, np.ndarray]:
        """In the runs' units: the mean curve of each run without it, and that at each z."""
        left_out = self.fitted.means.view(self.mapped.shape)
        return self.space.inverse(left_out).numpy(), self.space.inverse(self.mean(z)[0]).numpy()

    def smooth_draws(
        self, z: Tensor, donors: np.ndarray, rng: np.random.Generator
    ) -> tuple[Tensor, Tensor]:
        """For a deterministic simulator.

        Also each channel's share of variance that is error.
        """
        mean, uncertainty = self.mean(z)
        sizes = (uncertainty / self.fitted.uncertainty[donors]).clamp(max=25).sqrt()
        errors = (
            self.errors[donors]
            * (sizes * torch.from_numpy(rng.choice([-1, 1], len(z))))[:, None, None]
        )
        typical = [
            part.square().sum(1).quantile(0.7, 0) for part in (errors, mean - mean.mean(0))
        ]
        return self.space.inverse(mean + errors), typical[0] / (typical[0] + typical[1] + 1e-30)
