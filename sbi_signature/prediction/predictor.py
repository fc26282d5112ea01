"""Carry a posterior to all that the runs hold, or lay a scenario beside the data."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from sbi_signature.estimators.ratio import KernelRatioEstimator
from sbi_signature.fitting.deterministic.comparison import Comparison
from sbi_signature.fitting.deterministic.neighbourhood import Neighbourhood
from sbi_signature.fitting.deterministic.recipe import around_best_curve
from sbi_signature.likelihoods.basis import decorrelation
from sbi_signature.likelihoods.forwards import run_forwards
from sbi_signature.likelihoods.interface import Runs
from sbi_signature.likelihoods.kinds import STEPWISE
from sbi_signature.likelihoods.measured import MeasuredCurve
from sbi_signature.noise.building import build_noise
from sbi_signature.noise.model import Choice, Noise
from sbi_signature.noise.stating import Measured
from sbi_signature.observations.matching import Match
from sbi_signature.parameters.scores import NormalScores
from sbi_signature.prediction.canvas import Canvas, as_times
from sbi_signature.prediction.continuing import Known, WholeOutput
from sbi_signature.prediction.forecast import Data, Forecast
from sbi_signature.prediction.measuring import add_discrepancy, add_noise
from sbi_signature.runtime.warning import warn_user
from sbi_signature.series.batch import SeriesBatch
from sbi_signature.series.reading import RawSeries
from sbi_signature.series.scaling import grains
from sbi_signature.simulations.selecting import SelectingStore
from sbi_signature.study.study import Study

MAX_VALUES = 20_000_000  # Of all draws together, and of the runs that are emulated.
MIN_DRAWS, MIN_RUNS, MAX_RUNS = 200, 40, 400
MARGIN = 2.5  # In the posterior's radius. Runs within it show the noise that a draw will have.
MIN_STEPWISE_WEIGHT = 0.1  # From there up, a model of each step is known to suit the series.
MAX_ERROR_SHARE = 0.5  # Of a channel's variance, beyond which its band is mostly ignorance.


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
        runs = self.store.valid_runs()
        canvas = Canvas.of([run.series for run in runs], self.match, self.store.format)
        size = len(canvas.clock) * len(canvas.names)
        theta = self.theta[: max(MAX_VALUES // size, MIN_DRAWS)].double()
        every = torch.from_numpy(np.array([run.theta for run in runs])).double()
        scores = (
            NormalScores.of(every.numpy())
            .near(np.vstack([theta, every]))
            .varying_in(every.numpy())
        )
        z, distances = scores(theta), _distances(scores(every), scores(theta))
        decisions = self.estimator.caveats.decisions
        is_smooth = bool(decisions and decisions.is_deterministic)
        num_near = max(int((distances < MARGIN).sum()), MIN_RUNS)
        rows = distances.argsort()[
            : min(
                MAX_RUNS, max(MAX_VALUES // size, MIN_RUNS), MAX_RUNS if is_smooth else num_near
            )
        ]
        values, is_present = _bridged(np.stack([canvas.take(runs[row].series) for row in rows]))
        far = (
            1
            + is_smooth
            * (distances[rows] / distances[rows].quantile(0.2).clamp(1)).square()
            / 2
        )
        output = WholeOutput.of(scores(every[rows]), values, far)
        donors = self.rng.integers(min(num_near, len(rows)), size=len(z))
        noise = self._noise(theta)
        if is_smooth:
            samples, shares = output.smooth_draws(z, donors, self.rng)
            _warn_of_weak(canvas, (shares > MAX_ERROR_SHARE).numpy() & ~_is_precise(samples))
            if is_misfit or self._has_trend:
                samples = add_discrepancy(samples, canvas, self._near, self.rng)
        else:
            known = self._known(canvas, values, noise)
            stepped = self._by_steps(canvas, output.z, values, z) if noise is None else None
            samples = _like(
                output.noisy_draws(z, donors, known) if stepped is None else stepped, values
            )
            for one in known if noise is None and len(self.x_o) == 1 else ():
                samples[:, one.steps, one.channel] = one.values
        has_values = canvas.whole.is_measured.any(0)
        _warn_of_weak(canvas, (has_values & ~is_present).sum(0) > has_values.sum(0) / 2)
        samples[:, ~is_present] = torch.nan
        if with_noise and noise is not None:
            first = torch.from_numpy(self.match.observation.values[0])
            samples = add_noise(samples, canvas, *noise, first, self.rng)
        return self._forecast(samples, canvas, 0)

    def from_scenario(self, runs: list[RawSeries], with_noise: bool) -> Forecast:
        """`runs` are at `theta`.

        One has failed if it has no data, or NaN in what was measured.
        """
        canvas = Canvas.of([run for run in runs if run.has_data], self.match, self.store.format)
        blank = np.full((len(canvas.clock), len(canvas.names)), np.nan)
        values = np.stack([canvas.take(run) if run.has_data else blank for run in runs])
        is_valid = ~np.isnan(values).all((1, 2))
        if not self.store.format.allow_missing:
            is_valid &= [
                run.has_data
                and not canvas.whole.take(run)
                .is_invalid[:, canvas.sources[canvas.sources >= 0]]
                .any()
                for run in runs
            ]
        samples = torch.from_numpy(values)
        if with_noise and (noise := self._noise(self.theta.double())) is not None:
            samples = add_noise(samples, canvas, *noise, None, self.rng)
        return self._forecast(samples[is_valid], canvas, int((~is_valid).sum()))

    def _forecast(self, samples: Tensor, canvas: Canvas, num_failed: int) -> Forecast:
        data, values = (
            dict[int, list[tuple[np.ndarray, np.ndarray]]](),
            self.match.observation.values,
        )
        for c, place in enumerate(canvas.sources.tolist()):
            trials, steps = np.nonzero(~np.isnan(values[..., c]))
            data.setdefault(place, []).append(
                (canvas.observed[steps], values[trials, steps, c])
            )
        joined = {
            place: np.concatenate(parts, 1) for place, parts in data.items() if place >= 0
        }
        points = {c: Data(as_times(one[0], canvas.unit), one[1]) for c, one in joined.items()}
        return Forecast(samples, canvas.times, list(canvas.names), num_failed, points)

    def _noise(self, theta: Tensor) -> tuple[Noise, list[Choice]] | None:
        """With each draw's form and size, from their posterior where the fit holds that."""
        caveats = self.estimator.caveats
        if (
            isinstance(model := caveats.noise_model, MeasuredCurve)
            and caveats.scores is not None
        ):
            return model.noise, model.draw_noise(self.x_o, caveats.scores(theta), self.rng)
        stated = self.study.noise
        if isinstance(stated, str):
            was_inferred = (
                caveats.decisions.noise != "none" if caveats.decisions else model is not None
            )
            stated = "infer" if was_inferred else None
        if stated is None:
            return None
        noise = build_noise(stated, Measured.of_match(self.match))
        mean = self._comparison.curve.expand(len(theta), -1) if not noise.is_known else None
        if mean is None:
            return noise, noise.choose(
                [torch.zeros(len(theta), 1)] * len(noise.blocks), self.rng
            )
        tables = noise.log_posteriors(noise.encode(self.x_o), mean, 0 * mean[:, 0])
        return noise, noise.choose(tables, self.rng)

    @cached_property
    def _comparison(self) -> Comparison:
        return self.study.comparison()

    @cached_property
    def _near(self) -> Neighbourhood:
        return around_best_curve(self._comparison)

    @property
    def _has_trend(self) -> bool:
        """Whether "infer" found errors with a memory, which a wrong model would leave too."""
        model = self.estimator.caveats.noise_model
        return isinstance(model, MeasuredCurve) and any(
            block.is_inferred and all(law.clock is not None for law in block.laws)
            for block in model.noise.blocks
        )

    def _known(
        self, canvas: Canvas, values: np.ndarray, noise: tuple[Noise, list[Choice]] | None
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

    def _by_steps(
        self, canvas: Canvas, run_z: Tensor, values: np.ndarray, z: Tensor
    ) -> Tensor | None:
        """Step by step, if the fit trusted such models and the data are the whole start."""
        decisions, observed = self.estimator.caveats.decisions, self.match.observation.values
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
        runs = Runs(run_z.numpy(), series, series, np.arange(len(values)))
        return run_forwards(runs, observed[0][:, np.argsort(canvas.sources)], z, self.rng)


def _distances(runs: Tensor, draws: Tensor) -> Tensor:
    """From the posterior's centre, where 1 is the radius that holds most of its draws."""
    floor = 1e-2 * runs.std(0) * (draws.std(0) < 1e-9)  # A whole number may have settled.
    points = draws + floor * (-1.0) ** torch.arange(len(draws))[:, None]
    whitening = torch.from_numpy(decorrelation(points.numpy()))
    own, theirs = (((one - draws.mean(0)) @ whitening).norm(dim=1) for one in (points, runs))
    return theirs / own.quantile(0.9)


def _bridged(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """With no gaps, and which cells `(T, d)` most of the nearest runs had."""
    is_present = (~np.isnan(values[:MIN_RUNS])).mean(0) > 0.5
    times = np.broadcast_to(np.arange(values.shape[1], dtype=float), values.shape[:2])
    values = SeriesBatch(values, times).interpolated()
    fallback = np.ma.filled(np.ma.median(np.ma.masked_invalid(values), 0), 0)
    return np.where(np.isnan(values), fallback, values), is_present


def _like(samples: Tensor, runs: np.ndarray) -> Tensor:
    """On the lattice of a channel that has one, and not negative where the runs never are."""
    values = samples.numpy().copy()
    for c, grain in enumerate(grains(runs)):
        if grain:
            levels = np.unique(runs[..., c])
            counts = ((values[..., c] - levels[0]) / grain).round()
            nearest = levels[
                np.searchsorted((levels[1:] + levels[:-1]) / 2, levels[0] + counts * grain)
            ]
            # The runs' own values are free of the rounding of that product.
            is_seen = np.abs(nearest - levels[0] - counts * grain) < grain / 2
            values[..., c] = np.where(is_seen, nearest, levels[0] + counts * grain)
    return torch.from_numpy(np.where((runs >= 0).all((0, 1)), values.clip(0), values))


def _is_precise(samples: Tensor) -> np.ndarray:
    """Whether a channel's band is a small part of its values, whatever it is made of."""
    low, median, high = np.quantile(samples, [0.05, 0.5, 0.95], 0)
    return (high - low).mean(0) <= 0.02 * np.abs(median).mean(0)


def _warn_of_weak(canvas: Canvas, is_weak: np.ndarray) -> None:
    if names := [repr(name) for name, weak in zip(canvas.names, is_weak, strict=True) if weak]:
        warn_user(
            f"The runs cannot support a prediction of {', '.join(names[:8])}: near the "
            "posterior "
            "they are too few, too erratic or incomplete. Use predict(simulator, n), which "
            "makes n new runs."
        )
