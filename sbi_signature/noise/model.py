"""The noise of a whole series: blocks of its values, each under one law or a choice of them.

    p(x | μ) = Π_blocks Σ_laws Σ_sizes p(law, size) p(x_block | μ_block, law, size)

A block is a channel, or all the channels whose noise is known and of one form.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from sbi_signature.data.batch import SeriesBatch
from sbi_signature.data.grid import on_grid
from sbi_signature.noise.laws import Blur, Law
from sbi_signature.runtime.saving import saved

TERMS_PER_CALL = 400_000  # Keeps the tables of one call in the cache.
MAX_AXES = 40
MIN_LAW_MASS, MIN_SIZE_MASS = 0.02, 1e-9  # Less changes no posterior, and costs time.


class Choice(NamedTuple):
    """For each of m draws, the place of a block's law, and of the size among that law's."""

    laws: np.ndarray
    sizes: np.ndarray


@saved("noise.Block")
@dataclass(frozen=True)
class Block:
    """`cells` `(V,)` are places in a flattened `(T, d)` series. `blurs` has one for each law.

    Attributes:
        is_inferred: Whether the laws are our choices, and not the user's form.
        unknown: The names of that form's unknown sizes.
    """

    cells: Tensor
    laws: tuple[Law, ...]
    is_inferred: bool = False
    unknown: tuple[str, ...] = ()
    blurs: tuple[Blur, ...] | None = None

    def log_terms(self, codes: Tensor, mean: Tensor, height: Tensor) -> Tensor:
        """`(n, m, all laws' sizes)`."""
        x, trials = codes[:, None, 1 + self.cells], codes[:, 0].long()
        width = sum(
            len(law.factors) + len(self.cells)
            if law.is_gaussian
            else len(law.factors) * len(self.cells)
            for law in self.laws
        )
        size, parts = max(TERMS_PER_CALL // (len(x) * width), 1), []
        pairs = list(zip(self.laws, self.blurs or [None] * len(self.laws), strict=True))
        for part, h in zip(
            mean[..., self.cells].split(size, 1), height.split(size, 1), strict=True
        ):
            terms = [law.log_terms(x, trials, part, blur, h) for law, blur in pairs]
            parts.append(torch.cat(terms, 2))
        return torch.cat(parts, 1)

    def choice(self, places: np.ndarray) -> Choice:
        """From places along the last axis of `log_terms`."""
        starts = np.cumsum([0, *(len(law.factors) for law in self.laws)])
        laws = np.searchsorted(starts, places, "right") - 1
        return Choice(laws, places - starts[laws])

    def sample(self, mean: Tensor, choice: Choice, rng: np.random.Generator) -> Tensor:
        x = torch.empty_like(mean)
        for index in np.unique(choice.laws):
            rows = choice.laws == index
            x[rows] = self.laws[index].sample(mean[rows], choice.sizes[rows], rng)
        return x


@saved("noise.Noise")
@dataclass(frozen=True)
class Noise:
    """A series' code is the trial whose error bars it has, and then its flattened values.

    Attributes:
        grid: `(T,)` the steps or stamps of a series.
        observed: `(trials, T d)` the series that any error bars belong to.
    """

    grid: np.ndarray
    num_channels: int
    blocks: tuple[Block, ...]
    observed: Tensor | None = None

    @property
    def is_known(self) -> bool:
        return all(len(b.laws) == len(b.laws[0].factors) == 1 for b in self.blocks)

    def usual_sd(self) -> np.ndarray | None:
        """Of each channel, near the observed values. None unless all of them are known."""
        if not self.is_known or self.observed is None:
            return None
        x, sd = self.observed.nanmean(0), torch.full_like(self.observed[0], torch.nan)
        for block in self.blocks:
            law, own = block.laws[0], x[block.cells]
            sd[block.cells] = law.spread(own, law.factors[0]) * (
                own if law.form == "lognormal" else 1
            )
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
        """`(n, m)`, for outputs `(n or 1, m, T d)` whose errors have the heights h."""
        height = torch.zeros_like(mean[..., 0]) if height is None else height
        terms = [block.log_terms(codes, mean, height).logsumexp(2) for block in self.blocks]
        return torch.stack(terms).sum(0)

    def log_joints(self, codes: Tensor, mean: Tensor, height: Tensor) -> list[Tensor]:
        """Of all trials and each of a block's laws and sizes, at each of m outputs."""
        joints = []
        for block in self.blocks:
            prior = torch.cat([law.log_masses for law in block.laws])
            joints.append(
                (block.log_terms(codes, mean[None], height[None]) - prior).sum(0) + prior
            )
        return joints

    def log_posteriors(self, codes: Tensor, mean: Tensor, height: Tensor) -> list[Tensor]:
        """Over each block's laws and sizes, at each of m outputs, given all trials."""
        return [one.log_softmax(1) for one in self.log_joints(codes, mean, height)]

    def blurred(self, outputs: Tensor, means: Tensor, heights: Tensor) -> "Noise":
        """Allowing for an emulator, which foretold `means` of runs that it had not seen."""
        blocks = []
        for block in self.blocks:
            pair = outputs[:, block.cells], means[:, block.cells]
            blurs = tuple(law.blur_of(*pair, heights, MAX_AXES) for law in block.laws)
            blocks.append(replace(block, blurs=blurs))
        return replace(self, blocks=tuple(blocks))

    def narrowed(self, log_posteriors: list[Tensor]) -> "Noise":
        """Without the laws and the sizes that an observation has ruled out."""
        blocks = []
        for block, table in zip(self.blocks, log_posteriors, strict=True):
            masses = table.exp().mean(0).split([len(law.factors) for law in block.laws])
            kept = [
                law.among(mass > MIN_SIZE_MASS)
                for law, mass in zip(block.laws, masses, strict=True)
                if mass.sum() > MIN_LAW_MASS
            ]
            blocks.append(replace(block, laws=tuple(kept)))
        return replace(self, blocks=tuple(blocks))

    def until(self, share: float) -> "Noise":
        """For this first share of the times that were measured."""
        steps = [block.cells // self.num_channels for block in self.blocks]
        last = torch.cat(steps).unique().double().quantile(share)
        blocks = (
            replace(
                b, cells=b.cells[own <= last], laws=tuple(law.at(own <= last) for law in b.laws)
            )
            for b, own in zip(self.blocks, steps, strict=True)
        )
        return replace(self, blocks=tuple(block for block in blocks if len(block.cells)))

    def coarse(self, num_sizes: int, stride: int) -> "Noise":
        """At every `stride`-th value, and with fewer sizes where each costs a full pass."""

        def thinned(law: Law) -> Law:
            step = 1 if law.is_gaussian else -(-len(law.factors) // num_sizes)
            fewer = law.among(slice(step // 2, None, step)).at(slice(None, None, stride))
            lost = law.log_masses.logsumexp(0) - fewer.log_masses.logsumexp(0)
            return replace(fewer, log_masses=fewer.log_masses + lost)

        blocks = (
            replace(b, cells=b.cells[::stride], laws=tuple(map(thinned, b.laws)))
            for b in self.blocks
        )
        return replace(self, blocks=tuple(blocks))

    def choose(self, log_masses: list[Tensor], rng: np.random.Generator) -> list[Choice]:
        """A law and a size for each block, from tables `(m, all laws' sizes)`."""
        return [
            block.choice((table.numpy() + rng.gumbel(size=table.shape)).argmax(1))
            for block, table in zip(self.blocks, log_masses, strict=True)
        ]

    def sample(self, mean: Tensor, choices: list[Choice], rng: np.random.Generator) -> Tensor:
        """Measurements of outputs `(m, T d)`."""
        x = mean.clone()
        for block, choice in zip(self.blocks, choices, strict=True):
            x[:, block.cells] = block.sample(mean[:, block.cells], choice, rng)
        return x

    def add_to(self, series: SeriesBatch, rng: np.random.Generator) -> SeriesBatch:
        """Each series gets its own draw from the prior of any unknown size."""
        places = np.searchsorted(self.grid, series.times).clip(max=len(self.grid) - 1)
        rows = np.arange(len(series))[:, None]
        mean = on_grid(series.values.astype(np.float64), series.times, self.grid).values
        priors = [
            torch.cat([law.log_masses for law in block.laws]).expand(len(series), -1)
            for block in self.blocks
        ]
        x = self.sample(
            torch.from_numpy(mean).flatten(1), self.choose(priors, rng), rng
        ).numpy()
        # Where stamps differ between runs, each value takes the error of the next shared one.
        errors = (x.reshape(mean.shape) - mean)[rows, places]
        return SeriesBatch(series.values + errors, series.times)
