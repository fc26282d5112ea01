"""Carry a posterior to all that the runs hold, or lay a scenario beside the data."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from sbi_signature.data.batch import SeriesBatch
from sbi_signature.data.matching import Match
from sbi_signature.data.reading import RawSeries
from sbi_signature.models.autoregressive.forwards import run_forwards
from sbi_signature.models.curve.comparison import Comparison
from sbi_signature.models.curve.measured import MeasuredCurve
from sbi_signature.models.curve.recipe import around_best_curve
from sbi_signature.models.kinds import STEPWISE
from sbi_signature.models.likelihood import Runs
from sbi_signature.noise.building import build_noise
from sbi_signature.noise.model import Choice, Noise
from sbi_signature.noise.stating import Measured
from sbi_signature.plugin.estimators.ratio import KernelRatioEstimator
from sbi_signature.runs.selecting import SelectingStore
from sbi_signature.runtime.warning import warn_user
from sbi_signature.study.prediction.canvas import Canvas, as_times
from sbi_signature.study.prediction.continuing import Known, WholeOutput
from sbi_signature.study.prediction.evidence import Evidence
from sbi_signature.study.prediction.forecast import Data, Forecast
from sbi_signature.study.prediction.measuring import add_discrepancy, add_noise
from sbi_signature.study.study import Study

MAX_VALUES, MIN_DRAWS = 20_000_000, 200  # Of all draws together, unless they would be fewer.
MIN_STEPWISE_WEIGHT = 0.1  # From there up, a model of each step is known to suit the series.
MAX_ERROR_SHARE = 0.5  # Of a channel's variance, beyond which its band is mostly ignorance.

DrawnNoise = tuple[Noise, list[Choice]]


@dataclass(frozen=True)
class Predictor:
    """`theta` `(n, P)` are draws from the posterior that `estimator` gives."""

    study: Study
    estimator: KernelRatioEstimator
    theta: Tensor
    rng: np.random.Generator

    @cached_property
    def store(self) -> SelectingStore:
        assert isinstance(self.study.store, SelectingStore)
        return self.study.store

    @property
    def match(self) -> Match:
        return self.store.match

    @cached_property
    def x_o(self) -> SeriesBatch:
        return self.estimator.embedding_net_x.admit(self.study.observation)

    def from_runs(self, with_noise: bool, is_misfit: bool) -> Forecast:
        runs, decisions = self.store.valid_runs(), self.estimator.caveats.decisions
        canvas = Canvas.of([run.series for run in runs], self.match, self.store.format)
        theta = self.theta[: max(MAX_VALUES // canvas.size, MIN_DRAWS)].double()
        is_smooth = bool(decisions and decisions.is_deterministic)
        evidence, noise = Evidence.of(runs, canvas, theta, is_smooth), self._noise(theta)
        if is_smooth:
            samples = self._smooth(canvas, evidence, evidence.scores(theta), is_misfit)
        else:
            samples = self._noisy(canvas, evidence, evidence.scores(theta), noise)
        has_values = canvas.whole.is_measured.any(0)
        _warn_of_weak(
            canvas, (has_values & ~evidence.is_present).sum(0) > has_values.sum(0) / 2
        )
        samples[:, ~evidence.is_present] = torch.nan
        if with_noise and noise is not None:
            first = torch.from_numpy(self.match.observation.values[0])
            samples = add_noise(samples, canvas, *noise, first, self.rng)
        return self._forecast(samples, canvas, 0)

    def from_scenario(self, runs: list[RawSeries], with_noise: bool) -> Forecast:
        """`runs` are at `theta`. As in `calibrate`, NaN in a measured channel fails a run."""
        canvas = Canvas.of([run for run in runs if run.has_data], self.match, self.store.format)
        values = np.full((len(runs), len(canvas.clock), len(canvas.names)), np.nan)
        vital = canvas.sources[(canvas.sources >= 0) & (not self.store.format.allow_missing)]
        for row, run in enumerate(runs):
            if run.has_data and not canvas.whole.take(run).is_invalid[:, vital].any():
                values[row] = canvas.take(run)
        samples, is_valid = torch.from_numpy(values), ~np.isnan(values).all((1, 2))
        if not is_valid.any():
            raise RuntimeError(
                f"All {len(runs)} runs of the scenario returned None, NaN or Inf."
            )
        if with_noise and (noise := self._noise(self.theta.double())) is not None:
            samples = add_noise(samples, canvas, *noise, None, self.rng)
        return self._forecast(samples[is_valid], canvas, int((~is_valid).sum()))

    def _smooth(self, canvas: Canvas, evidence: Evidence, z: Tensor, is_misfit: bool) -> Tensor:
        output = WholeOutput.of(evidence.z, evidence.values, evidence.far)
        donors = self.rng.integers(evidence.num_near, size=len(z))
        samples, shares = output.smooth_draws(z, donors, self.rng)
        _warn_of_weak(canvas, (shares > MAX_ERROR_SHARE).numpy() & ~_is_precise(samples))
        if is_misfit or self._has_trend:
            return add_discrepancy(
                samples, canvas, around_best_curve(self._comparison), self.rng
            )
        return samples

    def _noisy(
        self, canvas: Canvas, evidence: Evidence, z: Tensor, noise: DrawnNoise | None
    ) -> Tensor:
        known = self._known(canvas, evidence.values, noise)
        samples = self._by_steps(canvas, evidence, z) if noise is None else None
        if samples is None:
            output = WholeOutput.of(evidence.z, evidence.values, evidence.far)
            donors = self.rng.integers(evidence.num_near, size=len(z))
            samples = output.noisy_draws(z, donors, known)
        samples = evidence.like_the_runs(samples)
        for one in known if noise is None else ():
            samples[:, one.steps, one.channel] = one.values
        return samples

    def _forecast(self, samples: Tensor, canvas: Canvas, num_failed: int) -> Forecast:
        values, data = self.match.observation.values, {}
        for place in set(canvas.sources.tolist()) - {-1}:
            own = values[..., canvas.sources == place]
            is_seen = ~np.isnan(own)
            times = as_times(canvas.observed[is_seen.nonzero()[1]], canvas.unit)
            data[place] = Data(times, own[is_seen])
        return Forecast(samples, canvas.times, list(canvas.names), num_failed, data)

    def _noise(self, theta: Tensor) -> DrawnNoise | None:
        """With each draw's form and size, from their posterior."""
        caveats, stated = self.estimator.caveats, self.study.noise
        model, scores = caveats.noise_model, caveats.scores
        if isinstance(model, MeasuredCurve) and scores is not None:
            return model.noise, model.draw_noise(self.x_o, scores(theta), self.rng)
        has_noise = (
            caveats.decisions.noise != "none" if caveats.decisions else model is not None
        )
        if stated is None or (isinstance(stated, str) and not has_noise):
            return None
        noise = build_noise(
            "infer" if isinstance(stated, str) else stated, Measured.of_match(self.match)
        )
        tables = [torch.zeros(len(theta), 1)] * len(noise.blocks)
        if not noise.is_known:  # The best run must stand in for a mean curve.
            mean = self._comparison.curve.expand(len(theta), -1)
            tables = noise.log_posteriors(noise.encode(self.x_o), mean, 0 * mean[:, 0])
        return noise, noise.choose(tables, self.rng)

    @cached_property
    def _comparison(self) -> Comparison:
        return self.study.comparison()

    @property
    def _has_trend(self) -> bool:
        """Whether "infer" found errors with a memory, which a wrong model would leave too."""
        model = self.estimator.caveats.noise_model
        return isinstance(model, MeasuredCurve) and any(
            block.is_inferred and all(law.clock is not None for law in block.laws)
            for block in model.noise.blocks
        )

    def _known(
        self, canvas: Canvas, values: np.ndarray, noise: DrawnNoise | None
    ) -> list[Known]:
        """Several trials are other runs than the one to come, so they tell nothing."""
        runs, observed = torch.from_numpy(values), self.match.observation.values
        if noise is not None:
            rows = self.rng.integers(len(noise[1][0].laws), size=len(runs))
            choices = [Choice(one.laws[rows], one.sizes[rows]) for one in noise[1]]
            runs = add_noise(runs, canvas, noise[0], choices, None, self.rng)
        known = {}
        for c, place in enumerate(canvas.sources.tolist() if len(observed) == 1 else ()):
            seen = np.flatnonzero(~np.isnan(observed[0, :, c]))
            steps, first = np.unique(canvas.steps[seen], return_index=True)
            if place >= 0 and place not in known:
                known[place] = Known(
                    place,
                    steps,
                    torch.from_numpy(observed[0, seen[first], c]),
                    runs[:, steps, place],
                )
        return list(known.values())

    def _by_steps(self, canvas: Canvas, evidence: Evidence, z: Tensor) -> Tensor | None:
        """Step by step, if the fit trusted such models and the data are the whole start."""
        decisions, observed = self.estimator.caveats.decisions, self.match.observation.values
        values = evidence.values
        is_start = np.array_equal(canvas.steps, np.arange(len(canvas.steps)))
        is_whole = (
            sorted(canvas.sources) == list(range(values.shape[2]))
            and not np.isnan(observed).any()
        )
        weights = decisions.weights if decisions else {}
        is_trusted = sum(weights.get(kind.name, 0) for kind in STEPWISE) >= MIN_STEPWISE_WEIGHT
        if not (is_trusted and is_start and is_whole and len(observed) == 1):
            return None
        series = SeriesBatch(values, np.tile(canvas.clock, (len(values), 1)))
        runs = Runs(evidence.z.numpy(), series, series, np.arange(len(values)))
        return run_forwards(runs, observed[0][:, np.argsort(canvas.sources)], z, self.rng)


def _is_precise(samples: Tensor) -> np.ndarray:
    """Whether a channel's band is a small part of its values, whatever it is made of."""
    low, median, high = np.quantile(samples, [0.05, 0.5, 0.95], 0)
    return (high - low).mean(0) <= 0.02 * np.abs(median).mean(0)


def _warn_of_weak(canvas: Canvas, is_weak: np.ndarray) -> None:
    if names := [repr(name) for name, weak in zip(canvas.names, is_weak, strict=True) if weak]:
        warn_user(
            f"The runs cannot support a prediction of {', '.join(names[:8])}: near the "
            "posterior they are too few, too erratic or incomplete. Use predict(simulator, "
            "n), which makes n new runs."
        )
