"""The fit's emulator, fitted again to all times and channels.

A deterministic simulator is kriged, and a stochastic one gets the Gaussian process of its mean
curve. Each channel is on the scale, linear or logarithmic, under which left-out runs have the
higher normal density.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from sbi_signature.models.curve.emulator import Fitted, fit_emulator, search_kernel
from sbi_signature.models.curve.kriging import Kriging
from sbi_signature.models.curve.spaces import MIN_LOG_ADVANTAGE, Space

NUM_SEARCH_STEPS = 15
NUM_SEARCHED_RUNS = 200  # The nearest, which choose a kernel for kriging.
MIN_NEAR = 10  # Runs that choose a scale, and among which a draw finds its errors.
MAX_GROWTH = 5.0  # Of a run's errors, for a draw that is further from the runs than any run is.
TYPICAL = 0.7  # The quantile of the draws at which errors are held against the spread.


@dataclass(frozen=True)
class WholeOutput:
    """An emulator of runs `(N, T, d)`, which are `mapped` by `space`."""

    mapped: Tensor
    space: Space
    fitted: Fitted

    @classmethod
    def of_deterministic(
        cls, z: Tensor, values: np.ndarray, distances: np.ndarray
    ) -> "WholeOutput":
        """The nearest runs come first, and near ones have squared `distances` under 1."""
        num_near = max(int((distances < 1).sum()), MIN_NEAR)

        def emulate(y: Tensor) -> Fitted:
            return Kriging.fit(z.numpy(), y.numpy(), distances, NUM_SEARCHED_RUNS).fitted(
                num_near
            )

        space = _best_space(values, num_near, emulate)
        mapped = space(torch.from_numpy(values))
        return cls(mapped, space, emulate(mapped.flatten(1)))

    @classmethod
    def of_stochastic(cls, z: Tensor, values: np.ndarray) -> "WholeOutput":
        """From near runs alone, which all count alike."""
        even = torch.ones(len(z), dtype=z.dtype)

        def emulate(y: Tensor, num_steps: int = 0) -> Fitted:
            return fit_emulator(search_kernel(z, y, even, num_steps), z, y, even)

        space = _best_space(values, len(values), emulate)
        mapped = space(torch.from_numpy(values))
        return cls(mapped, space, emulate(mapped.flatten(1), NUM_SEARCH_STEPS))

    @property
    def errors(self) -> Tensor:
        """Of each run, when it is left out."""
        return self.mapped - self.fitted.means.view(self.mapped.shape)

    def mean(self, z: Tensor) -> tuple[Tensor, Tensor]:
        mean, uncertainty = self.fitted.emulator(z)
        return mean.view(len(z), *self.mapped.shape[1:]), uncertainty

    def curves(self, z: Tensor) -> tuple[np.ndarray, np.ndarray]:
        """In the runs' units: the mean curve of each run without it, and that at each z."""
        left_out = self.fitted.means.view(self.mapped.shape)
        return self.space.inverse(left_out).numpy(), self.space.inverse(self.mean(z)[0]).numpy()

    def smooth_draws(self, z: Tensor, rng: np.random.Generator) -> tuple[Tensor, Tensor]:
        """A deterministic simulator's outputs, and the errors' share of a channel's variance.

        A draw takes the errors of a left-out run that was about as uncertain as it is. They
        never shrink, since an erratic channel is no better known close to the runs.
        """
        mean, uncertainty = self.mean(z)
        theirs, order = self.fitted.uncertainty.sort()
        width = min(MIN_NEAR, len(order))
        first = (torch.searchsorted(theirs, uncertainty) - width).clamp(0)
        places = first + torch.from_numpy(rng.integers(width, size=len(z)))
        sizes = (uncertainty / theirs[places]).sqrt().clamp(1, MAX_GROWTH)
        sizes *= torch.from_numpy(rng.choice([-1, 1], len(z)))
        errors = self.errors[order[places]] * sizes[:, None, None]
        error, spread = (
            part.square().sum(1).quantile(TYPICAL, 0) for part in (errors, mean - mean.mean(0))
        )
        return self.space.inverse(mean + errors), error / (error + spread + 1e-30)


def _best_space(
    values: np.ndarray, num_near: int, emulate: Callable[[Tensor], Fitted]
) -> Space:
    """For the first `num_near` runs. Each channel counts by how much it varies between them."""
    near, outputs = values[:num_near], torch.from_numpy(values)
    varies = torch.from_numpy(np.ptp(near, axis=0) > 0)

    def balanced(space: Space) -> Space:
        spread = space(outputs[:num_near]).var(0).mean(0).sqrt()
        return replace(space, gain=space.gain / torch.where(spread > 0, spread, 1))

    def log_density(space: Space) -> Tensor:
        mapped = space(outputs)
        errors = mapped - emulate(mapped.flatten(1)).means.view(mapped.shape)
        variances = errors[:num_near].square().mean(0) + 1e-20
        each = space.log_slope(outputs[:num_near]).mean(0) - variances.log() / 2
        return (each * varies).sum(0) / varies.sum(0).clamp(1)

    linear, is_signed = balanced(Space.linear(near)), torch.from_numpy(near.min((0, 1)) < 0)
    if is_signed.all():
        return linear
    logarithmic = linear.where(is_signed, balanced(Space.logarithmic(near)))
    is_better = log_density(logarithmic) > log_density(linear) + MIN_LOG_ADVANTAGE
    return logarithmic.where(is_better, linear)
