"""The values that one `Custom` describes."""

from dataclasses import dataclass, replace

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
from sbi_signature.noise.custom.density import Density
from sbi_signature.noise.custom.deviance import DevianceResiduals
from sbi_signature.noise.custom.integration import Peak
from sbi_signature.noise.custom.likelihood import CustomLikelihood
from sbi_signature.noise.custom.scoring import ScoringResiduals
from sbi_signature.noise.laws import MAX_AXES, TINY, Blur
from sbi_signature.runtime import linalg
from sbi_signature.runtime.saving import saved

NUM_SIMULATED, NUM_NEIGHBOURS = 1500, 100  # For the parameters under a stochastic simulator.


@saved("noise.CustomBlock")
@dataclass(frozen=True)
class CustomBlock:
    """A `Block`. The sizes of its choices are the parameters' u, `(m, K)`.

    Attributes:
        observed: `(trials, V)` the values that it was stated for.
        is_used: `(V,)` the values that count. The function always gets all outputs.
        start: Where the search for the parameters' mode begins, once it is `narrowed`.
    """

    cells: Tensor
    density: Density
    observed: Tensor
    is_used: Tensor | None = None
    start: Peak | None = None
    blur: Blur | None = None
    is_inferred = False
    has_inferred_memory = False
    is_tabulated = False

    @property
    def is_known(self) -> bool:
        return not self.density.names

    def usual_sd(self, x: Tensor) -> None:
        """The data alone do not tell, since the outputs may have other units."""

    def sd_at_the_data(self) -> Tensor:
        """`(V,)` in the data's units, at the outputs that suit the first trial best."""
        likelihood = self._likelihood(self.observed[:1])
        outputs = DevianceResiduals(likelihood, self.density.example[0]).centre
        return likelihood.replicates(outputs).std(0).clamp(TINY)

    def log_likelihood(self, data: Measurements, mean: Tensor, height: Tensor) -> Tensor:
        mean, height = mean.expand(len(data.x), -1, -1), height.expand(len(data.x), -1)
        rows = zip(data.x.split(1), mean, height, strict=True)
        return torch.stack([self._likelihood(x)(own, h, self.blur) for x, own, h in rows])

    def log_likelihood_of_trials(
        self, data: Measurements, mean: Tensor, height: Tensor
    ) -> Tensor:
        return self._likelihood(data.x)(mean, height, self.blur)

    def around(self, data: Measurements, curve: Tensor) -> Approximation:
        kind = DevianceResiduals if self.density.is_separable else ScoringResiduals
        return kind(self._likelihood(data.x), curve.detach())

    def blurred(self, outputs: Tensor, means: Tensor, heights: Tensor) -> "CustomBlock":
        data = Measurements(self.observed, torch.arange(len(self.observed)))
        best = self._likelihood(data.x)(outputs, 0 * heights).argmax()
        local, scale = (
            self.around(data, outputs[best]),
            (len(heights) * heights[:, None]).sqrt(),
        )
        white = (local.residuals(outputs) - local.residuals(means)) / scale
        mixes, sizes, _ = linalg.svd(white.nan_to_num(0, 0, 0))
        axes = ((outputs - means) / scale).T @ mixes[:, :MAX_AXES]
        return replace(self, blur=Blur(axes, sizes[:MAX_AXES].square(), 0.0, sizes[:0]))

    def narrowed(self, data: Measurements, mean: Tensor, height: Tensor) -> "CustomBlock":
        likelihood = self._likelihood(data.x)
        best = likelihood(mean, height).argmax()
        return replace(self, start=likelihood.peaks(mean[best, None]), blur=None)

    def among(self, is_kept: Tensor) -> "CustomBlock":
        """Joint values cannot be parted, so they all stay."""
        return self if self.density.is_joint else replace(self, is_used=is_kept)

    def coarse(self, num_sizes: int, stride: int) -> "CustomBlock":
        return self

    def draw_prior(self, count: int, rng: np.random.Generator) -> Choice:
        levels = torch.from_numpy(rng.random((count, len(self.density.names))))
        return _choice(self.density.prior_draws(levels))

    def draw_posterior(
        self, data: Measurements, mean: Tensor, height: Tensor, rng: np.random.Generator
    ) -> Choice:
        return _choice(self._likelihood(data.x).draw(mean, rng))

    def draw_given_runs(
        self,
        data: Measurements,
        mean: Tensor,
        runs: Tensor,
        run_means: Tensor,
        rng: np.random.Generator,
    ) -> Choice:
        """By approximate Bayesian computation with a regression adjustment.

        The statistic is the parameters' mode, were the expected outputs the true ones.
        """
        if self.is_known:
            return self.draw_prior(len(mean), rng)
        u = torch.from_numpy(self.draw_prior(NUM_SIMULATED, rng).sizes)
        rows = rng.integers(len(runs), size=(len(data.x), NUM_SIMULATED))
        # Each trial keeps its run's departure from the expected output, at the first's theta.
        trials = runs[rows] - run_means[rows] + run_means[rows[0]]
        x = torch.stack([self.sample(own, _choice(u), rng) for own in trials])
        x = x.where(~data.x[:, None].isnan(), torch.nan)
        simulated = CustomLikelihood(self.density, x).peaks(run_means[rows[0]]).mode
        observed = self._likelihood(data.x).peaks(mean).mode
        near = torch.cdist(observed, simulated).topk(NUM_NEIGHBOURS, largest=False).indices
        gaps = simulated[near] - observed[:, None]
        slopes = linalg.pseudo_inverse(gaps - gaps.mean(1, keepdim=True)) @ u[near]
        picks = rng.integers(NUM_NEIGHBOURS, size=len(mean))
        return _choice((u[near] - gaps @ slopes)[np.arange(len(mean)), picks])

    def sample(self, mean: Tensor, choice: Choice, rng: np.random.Generator) -> Tensor:
        u, seed = torch.from_numpy(choice.sizes), int(rng.integers(2**31))
        return self.density.sample(mean, u, seed)

    def measure(
        self,
        outputs: Tensor,
        timeline: Timeline,
        choice: Choice,
        x_o: Tensor | None,
        rng: np.random.Generator,
    ) -> dict[int, Tensor]:
        """For an unmeasured time, the series is shifted until a measured one lies on it."""
        steps, channels = np.divmod(self.cells.numpy(), len(timeline.sources))
        steps, places = timeline.steps[steps], timeline.sources[channels]
        every, slots = np.arange(outputs.shape[1]), {}
        for place in set(places.tolist()) - {-1}:
            own = np.flatnonzero(places == place)
            slots[place] = own[np.searchsorted((steps[own][1:] + steps[own][:-1]) / 2, every)]
        measured = {place: torch.empty_like(outputs[..., 0]) for place in slots}
        for shift in np.unique([every - steps[own] for own in slots.values()]):
            moved = outputs[:, (steps + shift).clip(0, every[-1]), places]
            x = self.sample(moved.where(torch.from_numpy(places >= 0), torch.nan), choice, rng)
            for place, own in slots.items():
                times = every[every - steps[own] == shift]
                measured[place][:, times] = x[:, own[times]]
        return measured

    def describe(self, choice: Choice, mean: Tensor, rng: np.random.Generator) -> Description:
        values = self.density.values(torch.from_numpy(choice.sizes))
        draws = {name: one[:, 0].numpy() for name, one in values.items()}
        priors = {name: one.prepared for name, one in self.density.parameters.items()}
        return Description(draws, priors=priors)

    def _likelihood(self, x: Tensor) -> CustomLikelihood:
        if self.density.is_joint and x.isnan().any():
            raise ValueError(
                f"{self.density.label} treats the values jointly, so it cannot score a series "
                "with other gaps than those that it was given for."
            )
        x = x if self.is_used is None else x.where(self.is_used, torch.nan)
        return CustomLikelihood(self.density, x[:, None], self.start)


def _choice(u: Tensor) -> Choice:
    return Choice(np.zeros(len(u), int), u.numpy())
