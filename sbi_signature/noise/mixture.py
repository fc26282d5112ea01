"""A block under the built-in forms: a finite mixture of laws, each on a grid of sizes.

    p(x | μ) = Σ_laws Σ_sizes p(law, size) p(x | μ, law, size)

It is a channel, or all the channels whose noise is known and of one form.
"""

from dataclasses import dataclass, field, replace

import numpy as np
import torch
from torch import Tensor

from sbi_signature.noise.blocks import (
    Approximation,
    Choice,
    Description,
    Measurements,
    Timeline,
)
from sbi_signature.noise.cumulative import CumulativeLaw, CumulativeResiduals
from sbi_signature.noise.describing import form_in_words, pushed_bounds, unknown_sizes
from sbi_signature.noise.extending import measure_at
from sbi_signature.noise.laws import Blur, Law
from sbi_signature.noise.residuals import LawResiduals
from sbi_signature.runtime.saving import saved

TERMS_PER_CALL = 400_000  # Keeps the tables of one call in the cache.
MAX_KEPT_SIZES = 24  # A posterior that spans more sizes is resolved by fewer.
MIN_LAW_MASS, MIN_SIZE_MASS = 0.02, 1e-9  # Less changes no posterior, and costs time.


@saved("noise.Block")
@dataclass(frozen=True)
class Mixture:
    """A `Block`. Its choices are the place of a law, and of the size among that law's.

    Attributes:
        is_inferred: Whether the laws are our choices, and not the user's form.
        unknown: The names of that form's unknown sizes.
        blurs: One for each law.
        bounds: Of the user's own priors of sizes, by name.
    """

    cells: Tensor
    laws: tuple[Law, ...]
    is_inferred: bool = False
    unknown: tuple[str, ...] = ()
    blurs: tuple[Blur, ...] | None = None
    bounds: dict[str, tuple[float, float]] = field(default_factory=dict)
    is_tabulated = True

    @property
    def is_known(self) -> bool:
        return len(self.laws) == len(self.laws[0].factors) == 1

    @property
    def has_inferred_memory(self) -> bool:
        remembers = (
            law.clock is not None or isinstance(law, CumulativeLaw) for law in self.laws
        )
        are_counts = any(law.form == "counts" for law in self.laws)
        return self.is_inferred and all(remembers) and not are_counts

    def usual_sd(self, x: Tensor) -> Tensor:
        law = self.laws[0]
        return law.spread(x, law.factors[0]) * (x if law.form == "lognormal" else 1)

    def log_likelihood(self, data: Measurements, mean: Tensor, height: Tensor) -> Tensor:
        return self._log_terms(data, mean, height).logsumexp(2)

    def log_likelihood_of_trials(
        self, data: Measurements, mean: Tensor, height: Tensor
    ) -> Tensor:
        return self._log_joint(data, mean, height).logsumexp(1)

    def around(self, data: Measurements, curve: Tensor) -> Approximation:
        table = self._log_joint(data, curve[None], curve.new_zeros(1))
        laws, sizes = self._choice(table.nan_to_num(-torch.inf).argmax(1).numpy())
        law = self.laws[laws[0]].among(torch.from_numpy(sizes))
        if isinstance(law, CumulativeLaw):
            return CumulativeResiduals(law, data, curve)
        return LawResiduals(law, data, curve, self.is_known)

    def blurred(self, outputs: Tensor, means: Tensor, heights: Tensor) -> "Mixture":
        blurs = tuple(law.blur_of(outputs, means, heights) for law in self.laws)
        return replace(self, blurs=blurs)

    def narrowed(self, data: Measurements, mean: Tensor, height: Tensor) -> "Mixture":
        table = self._log_joint(data, mean, height).softmax(1)
        masses = table.mean(0).split([len(law.factors) for law in self.laws])
        kept = [
            law.among(mass > MIN_SIZE_MASS).merged(MAX_KEPT_SIZES)
            for law, mass in zip(self.laws, masses, strict=True)
            if mass.sum() > MIN_LAW_MASS
        ]
        return replace(self, laws=tuple(kept), blurs=None)

    def among(self, is_kept: Tensor) -> "Mixture":
        laws = tuple(law.at(is_kept) for law in self.laws)
        return replace(self, cells=self.cells[is_kept], laws=laws)

    def coarse(self, num_sizes: int, stride: int) -> "Mixture":
        def thinned(law: Law) -> Law:
            step = 1 if law.is_gaussian else -(-len(law.factors) // num_sizes)
            fewer = law.among(slice(step // 2, None, step)).at(slice(None, None, stride))
            lost = law.log_masses.logsumexp(0) - fewer.log_masses.logsumexp(0)
            return replace(fewer, log_masses=fewer.log_masses + lost)

        return replace(self, cells=self.cells[::stride], laws=tuple(map(thinned, self.laws)))

    def draw_prior(self, count: int, rng: np.random.Generator) -> Choice:
        return self._draw(self._log_prior.expand(count, -1), rng)

    def draw_posterior(
        self, data: Measurements, mean: Tensor, height: Tensor, rng: np.random.Generator
    ) -> Choice:
        return self._draw(self._log_joint(data, mean, height).log_softmax(1), rng)

    def draw_given_runs(
        self,
        data: Measurements,
        mean: Tensor,
        runs: Tensor,
        run_means: Tensor,
        rng: np.random.Generator,
    ) -> Choice:
        if self.is_known:
            return self.draw_prior(len(mean), rng)
        blurred = self.blurred(runs, run_means, runs.new_ones(len(runs)))
        return blurred.draw_posterior(data, mean, mean.new_ones(len(mean)), rng)

    def sample(self, mean: Tensor, choice: Choice, rng: np.random.Generator) -> Tensor:
        x = torch.empty_like(mean)
        for index in np.unique(choice.laws):
            rows = choice.laws == index
            x[rows] = self.laws[index].sample(mean[rows], choice.sizes[rows], rng)
        return x

    def measure(
        self,
        outputs: Tensor,
        timeline: Timeline,
        choice: Choice,
        x_o: Tensor | None,
        rng: np.random.Generator,
    ) -> dict[int, Tensor]:
        steps, channels = np.divmod(self.cells.numpy(), len(timeline.sources))
        measured: dict[int, Tensor] = {}
        for c in np.unique(channels):
            if (place := int(timeline.sources[c])) < 0 or place in measured:
                continue
            own, x = channels == c, torch.empty_like(outputs[..., place])
            known = None if x_o is None else x_o[steps[own], c]
            for index in np.unique(choice.laws):
                law, rows = self.laws[index].at(torch.from_numpy(own)), choice.laws == index
                mean, sizes = outputs[rows][..., place], choice.sizes[rows]
                x[rows] = measure_at(law, mean, sizes, timeline, steps[own], known, rng)
            measured[place] = x
        return measured

    def describe(self, choice: Choice, mean: Tensor, rng: np.random.Generator) -> Description:
        names = None if self.is_inferred else self.unknown
        sizes = unknown_sizes(self.laws, names, choice, mean, rng)
        if self.is_inferred:
            return Description(sizes, form_in_words(self.laws, choice))
        return Description(sizes, pushed=pushed_bounds(self.laws[0], self.bounds, choice))

    @property
    def _log_prior(self) -> Tensor:
        return torch.cat([law.log_masses for law in self.laws])

    def _log_terms(self, data: Measurements, mean: Tensor, height: Tensor) -> Tensor:
        """log p(x, law, size | μ), `(n, m, all laws' sizes)`."""
        x, count = data.x[:, None], len(self.cells)
        width = sum(
            len(law.factors) + count if law.is_gaussian else len(law.factors) * count
            for law in self.laws
        )
        size, parts = max(TERMS_PER_CALL // (len(x) * width), 1), []
        pairs = list(zip(self.laws, self.blurs or [None] * len(self.laws), strict=True))
        for part, h in zip(mean.split(size, 1), height.split(size, 1), strict=True):
            terms = [law.log_terms(x, data.trials, part, blur, h) for law, blur in pairs]
            parts.append(torch.cat(terms, 2))
        return torch.cat(parts, 1)

    def _log_joint(self, data: Measurements, mean: Tensor, height: Tensor) -> Tensor:
        """The same of all trials together, `(m, all laws' sizes)`."""
        terms = self._log_terms(data, mean[None], height[None])
        return (terms - self._log_prior).sum(0) + self._log_prior

    def _draw(self, log_masses: Tensor, rng: np.random.Generator) -> Choice:
        return self._choice((log_masses.numpy() + rng.gumbel(size=log_masses.shape)).argmax(1))

    def _choice(self, places: np.ndarray) -> Choice:
        """From places among all laws' sizes."""
        starts = np.cumsum([0, *(len(law.factors) for law in self.laws)])
        laws = np.searchsorted(starts, places, "right") - 1
        return Choice(laws, places - starts[laws])
