"""What planning, checks and forecasts ask of a fit. None of them asks which kind it is."""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import ClassVar, NamedTuple

import numpy as np
import torch
from torch import Tensor

from sbi_signature.data.batch import SeriesBatch
from sbi_signature.models.channel_noise import by_channel
from sbi_signature.models.curve.likelihood import KIND as CURVE
from sbi_signature.models.curve.measured import MeasuredCurve
from sbi_signature.models.interface import FitResult
from sbi_signature.models.likelihood import ChannelNoise, NoiseModel
from sbi_signature.models.model import Model
from sbi_signature.models.problem import Problem
from sbi_signature.noise.blocks import Choice
from sbi_signature.noise.building import build_noise
from sbi_signature.noise.model import Noise
from sbi_signature.noise.stating import Measured
from sbi_signature.parameters.priors import finite_log_prob, finite_or_impossible, snap
from sbi_signature.runtime.progress import Progress
from sbi_signature.runtime.seeding import seeded
from sbi_signature.runtime.threads import single_threaded
from sbi_signature.samplers.bridge import Estimate
from sbi_signature.samplers.weights import resample
from sbi_signature.study.checks.own_error import OwnError
from sbi_signature.study.design.targeting import rough_pool
from sbi_signature.study.fits.setting import Setting
from sbi_signature.study.fits.unknowns import given_runs
from sbi_signature.study.prediction.canvas import Canvas
from sbi_signature.study.prediction.known import Known
from sbi_signature.study.prediction.near_runs import NearRuns
from sbi_signature.study.prediction.roughness import Roughness

NUM_NEAREST, NUM_ROUGH = 30, 1000

Misses = dict[int, np.ndarray]
"""By channel, the times at which a fit misses the observation, as its arrays count them."""
DrawnNoise = tuple[Noise, list[Choice]]


class Nearest(NamedTuple):
    """The valid runs' theta in the order of the rounds, and the series of the likeliest."""

    theta: np.ndarray
    series: SeriesBatch
    series_theta: np.ndarray


class Fit(ABC):
    """A model with its runs. `train` makes the model, unless it was given one from before.

    Attributes:
        num_rounds: Into how many a budget is best divided.
        has_exact_likelihood: If so, the runs' looks say nothing against its own observation.
        is_random: Whether a run depends on chance, so that the data tell more than its theta.
        result: What the recipe reported. Only a fit that was trained here has it, and so only
            such a fit can judge itself.
    """

    num_rounds: ClassVar[int]
    has_exact_likelihood: ClassVar[bool]
    is_random: ClassVar[bool]
    model: Model
    result: FitResult

    def __init__(self, setting: Setting, model: Model | None = None) -> None:
        self.setting = setting
        if model is not None:
            self.model = model

    @abstractmethod
    def problem(self) -> Problem:
        """The runs that its recipe is fitted to, with their noise."""

    @property
    @abstractmethod
    def can_plan(self) -> bool:
        """Whether it has runs enough to choose the next."""

    @abstractmethod
    def next_runs(self, count: int, rng: np.random.Generator) -> tuple[Tensor, np.ndarray]:
        """Theta `(count, P)`, and rough quantiles of the posterior that chose them."""

    @abstractmethod
    def unfinished(self) -> str:
        """Why more runs could change the posterior. Empty if nothing suggests that."""

    @abstractmethod
    def own_error(self) -> OwnError:
        """How far the posterior would move under other runs."""

    @abstractmethod
    def misses(self, samples: Tensor) -> Misses:
        """Where no theta that was found explains the observation."""

    @abstractmethod
    def near_runs(self, canvas: Canvas, theta: Tensor) -> NearRuns:
        """The runs from which it predicts the simulator's output at these theta."""

    @abstractmethod
    def outputs(
        self,
        canvas: Canvas,
        near_runs: NearRuns,
        theta: Tensor,
        known: list[Known],
        rng: np.random.Generator,
    ) -> tuple[np.ndarray, np.ndarray]:
        """The simulator's whole output `(n, T, d)` at each theta, given what is known of it.

        Also the channels `(d,)` that the runs cannot support.
        """

    def wider_problem(self, problem: Problem) -> Problem | None:
        """One with more runs, if training showed that those of `problem` lie too close."""
        return None

    def odd_residuals(self) -> dict[int, str]:
        """By channel, how the observation's one-step errors differ from the runs'."""
        return {}

    def log_evidence(self, samples: Tensor) -> Estimate | str:
        """log ∫ p(x_o | θ) p(θ) dθ, with the help of the posterior's samples. Or why not."""
        return "this fit gives no normalised density of the data"

    def is_settled(self) -> bool:
        """Whether a loop may stop. A fit may ask for more than that it is not `unfinished`."""
        return not self.unfinished()

    @property
    def roughness(self) -> Roughness | None:
        """How far the outputs stay from the data, if they follow from theta alone."""
        return None

    @property
    def best_run(self) -> Tensor | None:
        """The theta of the run that fits best. None if chance has a part in how a run fits."""
        return None

    def train(
        self, problem: Problem, progress: Progress, rows: object = slice(None)
    ) -> FitResult:
        self.result = result = problem.fit(progress, rows)
        self.model = Model.of(problem, result)
        if self.setting.x_o is not None:
            self._observed = self.setting.x_o
        return result

    @cached_property
    def x_o(self) -> SeriesBatch:
        return self.model.admit(self._observed)

    @cached_property
    def _observed(self) -> np.ndarray:
        """As a model from before lays it out, which need not be how it is read today."""
        return self.model.read(self.setting.store.selector.x_o)  # type: ignore[union-attr]

    @cached_property
    def _codes(self) -> Tensor:
        return self.model.encode(self._observed)

    def log_posterior(self, theta: Tensor) -> Tensor:
        """Of the observation, up to a constant."""
        prior = self.setting.required_prior
        log_ratio = self.model.log_ratio(snap(prior, theta), self._codes)
        return finite_or_impossible(log_ratio + finite_log_prob(prior, theta))

    @cached_property
    @torch.no_grad()
    def samples(self) -> Tensor:
        """Rough draws from the posterior. Whoever has better ones sets them."""
        prior, hints = self.setting.required_prior, self._hints
        with seeded(self.setting.problem.seed):
            pool = rough_pool(self.log_posterior, prior, hints, NUM_ROUGH)
            return pool.theta[resample(pool.log_weights, NUM_ROUGH)]

    @property
    def _hints(self) -> Tensor:
        """Theta around the posterior: those of the latest runs."""
        theta = torch.from_numpy(self.nearest.theta)
        return theta[-len(theta) // 3 :]

    @single_threaded()
    def complaint(self) -> str:
        """A warning, if the observation is unlike the runs."""
        return self.model.complaint(self._observed) or ""

    @cached_property
    @single_threaded()
    def nearest(self) -> Nearest:
        found = self.setting.selection
        theta, x = found.theta[~found.failed], found.x[~found.failed]
        rows = self.log_posterior(torch.from_numpy(theta)).argsort(descending=True)[
            :NUM_NEAREST
        ]
        return Nearest(theta, found.format.to_batch(x[rows.numpy()]), theta[rows.numpy()])

    @single_threaded()
    def noise_of(self, theta: Tensor) -> dict[int, ChannelNoise]:
        """Of the measurement at each theta, by channel. Empty if there is none."""
        model, scores = self._noise_model, self.model.caveats.scores
        rng = np.random.default_rng(0)
        if model is not None and scores is not None:
            return model.noise_of(self.x_o, scores(theta), rng)
        if (noise := self._stated_noise) is None:
            return {}
        return by_channel(noise, *self._given_runs(noise, theta, rng), self.x_o.times[0], rng)

    def draw_noise(self, theta: Tensor, rng: np.random.Generator) -> DrawnNoise | None:
        """With each draw's form and size, from their posterior."""
        model, scores = self._noise_model, self.model.caveats.scores
        if isinstance(model, MeasuredCurve) and scores is not None:
            return model.noise, model.draw_noise(self.x_o, scores(theta), rng)
        if (noise := self._stated_noise) is None:
            return None
        return noise, self._given_runs(noise, theta, rng)[1]

    @property
    def _noise_model(self) -> NoiseModel | None:
        """The mean curve's, if that part leads. On other series it understates the noise."""
        caveats = self.model.caveats
        parts = caveats.decisions.parts if caveats.decisions else ()
        leads = not parts or max(parts, key=lambda part: part.weight).name == CURVE.name
        return caveats.noise_model if leads or self._stated_noise is None else None

    @property
    def has_unknown_noise(self) -> bool:
        return self._stated_noise is not None and not self._stated_noise.is_known

    @cached_property
    def _stated_noise(self) -> Noise | None:
        """What was drawn into the runs."""
        caveats, stated = self.model.caveats, self.setting.noise
        decisions = caveats.decisions
        has_noise = decisions.noise != "none" if decisions else caveats.noise_model is not None
        if stated is None or (isinstance(stated, str) and not has_noise):
            return None
        measured = Measured.of_match(self.setting.match)
        return build_noise("infer" if isinstance(stated, str) else stated, measured)

    def _given_runs(
        self, noise: Noise, theta: Tensor, rng: np.random.Generator
    ) -> tuple[Tensor, list[Choice]]:
        near = self.nearest
        return given_runs(noise, self.x_o, near.series_theta, near.series, theta, rng)
