"""A block: measured values whose noise is independent of that of all other values.

Each kind of noise implements `Block`, and only `Noise` calls it. With m outputs μ of its
V values, n series x, and the heights h of an emulator's error, the shapes are

    x (n, V) with NaN for a gap,    μ (m, V),    h (m,).
"""

from typing import NamedTuple, Protocol, Self

import numpy as np
from torch import Tensor
from torch.distributions import Distribution


class Measurements(NamedTuple):
    """Series `x` `(n, V)`, and for each the trial `(n,)` whose error bars it has."""

    x: Tensor
    trials: Tensor


class Choice(NamedTuple):
    """m draws of what is unknown in a block's noise: its form, and that form's parameters."""

    laws: np.ndarray
    sizes: np.ndarray


class Description(NamedTuple):
    """What a block's unknowns turned out to be.

    Attributes:
        sizes: Draws `(m,)` of each parameter, by name.
        form: In words, if it was inferred.
        pushed: The name, side and value of each bound of a prior that the data push against.
        priors: Of the parameters that the user named, whose draws show such bounds themselves.
    """

    sizes: dict[str, np.ndarray]
    form: str = ""
    pushed: tuple[tuple[str, str, float], ...] = ()
    priors: dict[str, Distribution] = {}


class Timeline(NamedTuple):
    """Where the measured values lie in outputs `(n, T, d)` that have other times and channels.

    Attributes:
        times: `(T,)` of the outputs, and `measured_times` `(T_o,)` in the same unit.
        steps: `(T_o,)` the nearest of `times` to each measured one.
        sources: `(d_o,)` each measured channel's place among the outputs', or -1.
    """

    times: np.ndarray
    measured_times: np.ndarray
    steps: np.ndarray
    sources: np.ndarray


class Approximation(Protocol):
    """A block's part of a `LocalNoise`, which says what each member means."""

    @property
    def centre(self) -> Tensor: ...

    @property
    def sd(self) -> Tensor: ...

    @property
    def is_logarithmic(self) -> bool: ...

    @property
    def follows_curve(self) -> bool: ...

    def residuals(self, outputs: Tensor) -> Tensor: ...

    def whiten(self, errors: Tensor) -> Tensor: ...

    def normal_scores(self, outputs: Tensor) -> Tensor: ...


class Block(Protocol):
    """The members that `Noise` shares are described there."""

    @property
    def cells(self) -> Tensor:
        """`(V,)` places in a flattened `(T, d)` series."""

    @property
    def is_inferred(self) -> bool: ...

    @property
    def is_known(self) -> bool: ...

    @property
    def has_inferred_memory(self) -> bool: ...

    @property
    def is_tabulated(self) -> bool: ...

    def usual_sd(self, x: Tensor) -> Tensor | None:
        """`(V,)` near the values x `(V,)`, if the noise is known."""

    def log_likelihood(self, data: Measurements, mean: Tensor, height: Tensor) -> Tensor:
        """`(n, m)`, for μ `(n or 1, m, V)` and h `(n or 1, m)`."""

    def log_likelihood_of_trials(
        self, data: Measurements, mean: Tensor, height: Tensor
    ) -> Tensor: ...

    def around(self, data: Measurements, curve: Tensor) -> Approximation: ...

    def blurred(self, outputs: Tensor, means: Tensor, heights: Tensor) -> Self: ...

    def narrowed(self, data: Measurements, mean: Tensor, height: Tensor) -> Self: ...

    def among(self, is_kept: Tensor) -> Self:
        """For only the values that a mask `(V,)` keeps."""

    def coarse(self, num_sizes: int, stride: int) -> Self: ...

    def draw_prior(self, count: int, rng: np.random.Generator) -> Choice: ...

    def draw_posterior(
        self, data: Measurements, mean: Tensor, height: Tensor, rng: np.random.Generator
    ) -> Choice: ...

    def draw_given_runs(
        self,
        data: Measurements,
        mean: Tensor,
        runs: Tensor,
        run_means: Tensor,
        rng: np.random.Generator,
    ) -> Choice: ...

    def sample(self, mean: Tensor, choice: Choice, rng: np.random.Generator) -> Tensor: ...

    def measure(
        self,
        outputs: Tensor,
        timeline: Timeline,
        choice: Choice,
        x_o: Tensor | None,
        rng: np.random.Generator,
    ) -> dict[int, Tensor]:
        """Measurements `(m, T)` of outputs `(m, T, d)`, by their place among the d channels."""

    def describe(
        self, choice: Choice, mean: Tensor, rng: np.random.Generator
    ) -> Description: ...
