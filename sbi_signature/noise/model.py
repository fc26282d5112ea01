"""The noise of a whole series. Fits, checks and forecasts use any form through this class.

    p(x | μ) = Π_blocks ∫ p(x_block | μ_block, φ) p(φ) dφ,

where φ is whatever a block leaves unknown: a size, a form, or the parameters of a `Custom`.

    log_likelihood, log_likelihood_of_trials    exact, with φ integrated out
    around                                      a normal approximation, for searches and checks
    blurred, narrowed                           with an emulator's error, or with less of φ
    draw_posterior, sample, measure, add_to     draws of φ, and of measurements

Outputs and series are flattened, by time and then by channel, to D = T d values.
"""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from sbi_signature.data.batch import SeriesBatch
from sbi_signature.data.grid import on_grid
from sbi_signature.noise.blocks import Block, Choice, Measurements, Timeline
from sbi_signature.noise.local import LocalNoise
from sbi_signature.runtime.saving import saved


@saved("noise.Noise")
@dataclass(frozen=True)
class Noise:
    """A series' code is the trial whose error bars it has, and then its flattened values.

    Attributes:
        grid: `(T,)` the steps or stamps of a series.
        observed: `(trials, D)` the series that any error bars belong to.
    """

    grid: np.ndarray
    num_channels: int
    blocks: tuple[Block, ...]
    observed: Tensor | None = None

    @property
    def cells(self) -> Tensor:
        """`(V,)` the places of the measured values, in the order of their residuals."""
        return torch.cat([block.cells for block in self.blocks])

    @property
    def is_known(self) -> bool:
        """Whether it has no unknown parameter."""
        return all(block.is_known for block in self.blocks)

    @property
    def is_inferred(self) -> bool:
        """Whether the form of any part is our choice, and not the user's."""
        return any(block.is_inferred for block in self.blocks)

    @property
    def has_inferred_memory(self) -> bool:
        """Whether only forms with a memory are left in some part, as under a wrong model."""
        return any(block.has_inferred_memory for block in self.blocks)

    @property
    def is_tabulated(self) -> bool:
        """Whether its unknowns lie on a grid, so that it can score many series at once."""
        return all(block.is_tabulated for block in self.blocks)

    def usual_sd(self) -> np.ndarray | None:
        """Of each channel, near the observed values. None unless all of them are known."""
        if not self.is_known or self.observed is None:
            return None
        x = self.observed.nanmean(0)
        sd = torch.full_like(x, torch.nan)
        for block in self.blocks:
            if (own := block.usual_sd(x[block.cells])) is None:
                return None
            sd[block.cells] = own
        return sd.view(-1, self.num_channels).nanmedian(0).values.numpy()

    def encode(self, series: SeriesBatch) -> Tensor:
        gridded = on_grid(series.values.astype(np.float64), series.times, self.grid)
        values = torch.from_numpy(np.where(gridded.weights == 1, gridded.values, np.nan))
        values, trials = values.flatten(1), torch.zeros(len(series), dtype=torch.float64)
        if self.observed is not None and len(self.observed) > 1:
            trials = torch.cdist(values.nan_to_num(), self.observed.nan_to_num()).argmin(1)
        return torch.cat([trials[:, None], values], 1)

    def log_likelihood(
        self, codes: Tensor, mean: Tensor, height: Tensor | None = None
    ) -> Tensor:
        """`(n, m)`, for outputs `(n or 1, m, D)`. Each series has unknowns of its own.

        `height` is that of the outputs' error, if the noise is `blurred`.
        """
        height = _or_zeros(height, mean)
        terms = [
            block.log_likelihood(_part(codes, block), mean[..., block.cells], height)
            for block in self.blocks
        ]
        return torch.stack(terms).sum(0)

    def log_likelihood_of_trials(
        self, codes: Tensor, mean: Tensor, height: Tensor | None = None
    ) -> Tensor:
        """`(m,)` of all the series together, which share the unknowns, for outputs `(m, D)`."""
        height = _or_zeros(height, mean)
        terms = [
            block.log_likelihood_of_trials(_part(codes, block), mean[:, block.cells], height)
            for block in self.blocks
        ]
        return torch.stack(terms).sum(0)

    def around(self, codes: Tensor, curve: Tensor) -> LocalNoise:
        """For these trials, with the unknowns at their mode given outputs `curve` `(D,)`."""
        parts = [block.around(_part(codes, block), curve[block.cells]) for block in self.blocks]
        return LocalNoise(curve, self.blocks, tuple(parts))

    def blurred(self, outputs: Tensor, means: Tensor, heights: Tensor) -> "Noise":
        """Allowing for an emulator, which predicted `means` `(N, D)` of runs it had not seen.

        Its error at a height h has h times the covariance of (outputs - means) / √heights.
        """
        blocks = (
            block.blurred(outputs[:, block.cells], means[:, block.cells], heights)
            for block in self.blocks
        )
        return replace(self, blocks=tuple(blocks))

    def narrowed(self, codes: Tensor, mean: Tensor, height: Tensor | None = None) -> "Noise":
        """Quicker, without the unknowns that the trials rule out at all outputs `(m, D)`.

        The result is not `blurred`.
        """
        height = _or_zeros(height, mean)
        blocks = (
            block.narrowed(_part(codes, block), mean[:, block.cells], height)
            for block in self.blocks
        )
        return replace(self, blocks=tuple(blocks))

    def until(self, share: float) -> "Noise":
        """For this first share of the times that were measured."""
        last = (self.cells // self.num_channels).unique().double().quantile(share)
        masks = [(block, block.cells // self.num_channels <= last) for block in self.blocks]
        return replace(self, blocks=tuple(b.among(mask) for b, mask in masks if mask.any()))

    def coarse(self, num_sizes: int, stride: int) -> "Noise":
        """At every `stride`-th value, and with fewer sizes where each costs a full pass."""
        return replace(self, blocks=tuple(b.coarse(num_sizes, stride) for b in self.blocks))

    def draw_prior(self, count: int, rng: np.random.Generator) -> list[Choice]:
        """Each block's unknowns, `count` times."""
        return [block.draw_prior(count, rng) for block in self.blocks]

    def draw_posterior(
        self, codes: Tensor, mean: Tensor, height: Tensor | None, rng: np.random.Generator
    ) -> list[Choice]:
        """Each block's unknowns given the trials, once for each of the outputs `(m, D)`."""
        height = _or_zeros(height, mean)
        return [
            block.draw_posterior(_part(codes, block), mean[:, block.cells], height, rng)
            for block in self.blocks
        ]

    def draw_given_runs(
        self,
        codes: Tensor,
        mean: Tensor,
        runs: Tensor,
        run_means: Tensor,
        rng: np.random.Generator,
    ) -> list[Choice]:
        """The same if the true outputs scatter about `mean` as `runs` do about `run_means`."""
        return [
            b.draw_given_runs(
                _part(codes, b), mean[:, b.cells], runs[:, b.cells], run_means[:, b.cells], rng
            )
            for b in self.blocks
        ]

    def sample(self, mean: Tensor, choices: list[Choice], rng: np.random.Generator) -> Tensor:
        """Measurements of outputs `(m, D)`."""
        x = mean.clone()
        for block, choice in zip(self.blocks, choices, strict=True):
            x[:, block.cells] = block.sample(mean[:, block.cells], choice, rng)
        return x

    def measure(
        self,
        outputs: Tensor,
        timeline: Timeline,
        choices: list[Choice],
        x_o: Tensor | None,
        rng: np.random.Generator,
    ) -> Tensor:
        """The same for outputs `(m, T, d)` at any times, each like the nearest measured one.

        Errors with a memory go on from the last one of `x_o` `(T_o, d_o)`.
        """
        channels: dict[int, Tensor] = {}
        for block, choice in zip(self.blocks, choices, strict=True):
            channels = block.measure(outputs, timeline, choice, x_o, rng) | channels
        x = outputs.clone()
        for place, values in channels.items():
            x[..., place] = values
        return x

    def add_to(self, series: SeriesBatch, rng: np.random.Generator) -> SeriesBatch:
        """Measurements of runs. Each gets its own draw from the prior of the unknowns."""
        places = np.searchsorted(self.grid, series.times).clip(max=len(self.grid) - 1)
        rows = np.arange(len(series))[:, None]
        mean = on_grid(series.values.astype(np.float64), series.times, self.grid).values
        choices = self.draw_prior(len(series), rng)
        x = self.sample(torch.from_numpy(mean).flatten(1), choices, rng).numpy()
        # Where stamps differ between runs, each value takes the error of the next shared one.
        x, mean = x.reshape(mean.shape)[rows, places], mean[rows, places]
        x = np.where(np.isnan(x), mean, x)  # An output that a `Custom` cannot take.
        return SeriesBatch(x + (series.values - mean), series.times)


def _part(codes: Tensor, block: Block) -> Measurements:
    return Measurements(codes[:, 1 + block.cells], codes[:, 0].long())


def _or_zeros(height: Tensor | None, mean: Tensor) -> Tensor:
    return torch.zeros_like(mean[..., 0]) if height is None else height
