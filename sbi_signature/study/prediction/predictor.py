"""Carry a posterior to all that the runs hold, or lay a scenario beside the data."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from sbi_signature.data.refusals import RUN
from sbi_signature.data.table import Table
from sbi_signature.noise.blocks import Choice
from sbi_signature.runs.selection import usable_runs
from sbi_signature.runtime.threads import single_threaded
from sbi_signature.runtime.warning import warn_user
from sbi_signature.study.fits.fit import DrawnNoise, Fit
from sbi_signature.study.prediction.canvas import Canvas
from sbi_signature.study.prediction.conditioning import (
    Ensemble,
    conditioned,
    runs_like_the_data,
)
from sbi_signature.study.prediction.forecast import Forecast
from sbi_signature.study.prediction.known import Known, known_before, known_values
from sbi_signature.study.prediction.measuring import add_noise
from sbi_signature.study.prediction.near_runs import NearRuns, bridged
from sbi_signature.study.prediction.periods import aggregated, require_periods
from sbi_signature.study.prediction.rules import like_the_runs, rules_of

NUM_DRAWS = 1000
MAX_VALUES = 20_000_000  # Of all draws together, unless they would be too few.
MIN_DRAWS = 200  # They also outline the posterior, however few are asked for.
MIN_CONDITIONED = 4  # Fewer runs of a scenario cannot show how it depends on the data.


@dataclass(frozen=True)
class Predictor:
    """A fit, with draws `(m, P)` from its posterior and the options of `predict`."""

    fit: Fit
    samples: Tensor
    with_noise: bool = True
    aggregate: bool = False

    def __post_init__(self) -> None:
        if not isinstance(self.aggregate, bool):
            raise TypeError(f"aggregate must be True or False here, got {self.aggregate!r}.")
        if self.aggregate:
            require_periods(self.fit.setting.match)

    @cached_property
    def canvas(self) -> Canvas:
        """That of the stored runs."""
        setting = self.fit.setting
        return Canvas.of([run.table for run in usable_runs(setting.store)], setting.match)

    @cached_property
    def near_runs(self) -> NearRuns:
        return self.fit.near_runs(self.canvas, self.samples.double())

    def theta(self, count: int) -> Tensor:
        return self.samples[np.arange(count) % len(self.samples)]

    @single_threaded()
    @torch.no_grad()
    def from_runs(self, count: int) -> Forecast:
        """With no new runs."""
        canvas, near_runs, rng = self.canvas, self.near_runs, self._rng()
        theta = self.theta(max(min(count, MAX_VALUES // canvas.size), MIN_DRAWS))
        noise = self.fit.draw_noise(theta.double(), rng)
        known = self._known(canvas, near_runs.values, noise, rng) if self.fit.is_random else []
        outputs, is_weak = self.fit.outputs(canvas, near_runs, theta.double(), known, rng)
        has_values = canvas.whole.is_measured.any(0)
        is_lacking = (has_values & ~near_runs.is_present).sum(0) > has_values.sum(0) / 2
        canvas.warn_of_weak(is_weak | is_lacking)
        if not self.with_noise and (roughness := self.fit.roughness):
            outputs = roughness.with_lasting_errors(outputs, canvas, rng)
        outputs = like_the_runs(outputs, near_runs.rules, known)
        outputs[:, ~near_runs.is_present] = np.nan
        last_errors = torch.from_numpy(self.fit.setting.match.observation.values[0])
        forecast = self._as_measured(outputs, canvas, noise, last_errors, rng)
        return replace(forecast, samples=forecast.samples[:count], theta=theta[:count])

    @single_threaded()
    @torch.no_grad()
    def from_scenario(self, runs: list[Table], since: float) -> Forecast:
        """From runs at `theta`, given the data before the time `since`. Some must have data."""
        canvas = Canvas.of([run for run in runs if run.has_data], self.fit.setting.match)
        theta, rng = self.theta(len(runs)), self._rng()
        outputs = self._laid_on(canvas, runs)
        rows = np.flatnonzero(~np.isnan(outputs).all((1, 2)))
        noise = self.fit.draw_noise(theta.double(), rng)
        if len(rows) and self.fit.is_random and since > canvas.clock[0]:
            outputs[rows] = self._going_on(canvas, outputs, rows, noise, since)
        # Failed runs take their noise too, so that two scenarios give each run the same.
        forecast = self._as_measured(outputs, canvas, noise, None, rng)
        return replace(
            forecast,
            samples=forecast.samples[rows],
            num_failed=len(runs) - len(rows),
            theta=theta[rows],
            _rows=rows,
        )

    @single_threaded()
    @torch.no_grad()
    def replicates(self) -> np.ndarray:
        """`(n, trials, T_o, d_o)`: what the measurement might give again at each draw."""
        observed, rng = self.fit.setting.match.observation.values, self._rng()
        canvas = Canvas.as_measured(self.fit.setting.match.observation)
        theta = self.samples[: max(MAX_VALUES // observed.size, MIN_DRAWS)].double()
        near_runs, theta = (
            self.fit.near_runs(canvas, theta),
            theta.repeat_interleave(len(observed), 0),
        )
        outputs = self.fit.outputs(canvas, near_runs, theta, [], rng)[0]
        outputs = like_the_runs(outputs, near_runs.rules, [])
        if (noise := self.fit.draw_noise(theta, rng)) is not None:
            outputs = add_noise(torch.from_numpy(outputs), canvas, *noise, None, rng).numpy()
        return outputs.reshape(-1, *observed.shape)

    def _rng(self, purpose: int = 3) -> np.random.Generator:
        return np.random.default_rng([self.fit.setting.seed, purpose])

    def _laid_on(self, canvas: Canvas, runs: list[Table]) -> np.ndarray:
        """NaN for a failed run. As in `calibrate`, NaN in a measured channel fails one."""
        values = np.full((len(runs), len(canvas.counts), len(canvas.names)), np.nan)
        allow_missing = self.fit.setting.store.selector.options.allow_missing
        vital = canvas.places[(canvas.places >= 0) & (not allow_missing)]
        for row, run in enumerate(runs):
            if run.has_data and not canvas.whole.take(run, RUN).is_invalid[vital].any():
                values[row] = canvas.take(run)
        return values

    def _known(
        self,
        canvas: Canvas,
        runs: np.ndarray,
        noise: DrawnNoise | None,
        rng: np.random.Generator,
    ) -> list[Known]:
        observation, measured = self.fit.setting.match.observation, canvas.measure(runs)
        if noise is not None:
            rows = rng.integers(len(noise[1][0].laws), size=len(runs))
            choices = [Choice(one.laws[rows], one.sizes[rows]) for one in noise[1]]
            own = Canvas.as_measured(observation, canvas.places >= 0)
            measured = add_noise(
                torch.from_numpy(measured), own, noise[0], choices, None, rng
            ).numpy()
        return known_values(canvas, observation.values, measured, is_exact=noise is None)

    def _going_on(
        self,
        canvas: Canvas,
        outputs: np.ndarray,
        rows: np.ndarray,
        noise: DrawnNoise | None,
        since: float,
    ) -> np.ndarray:
        """The runs in these rows, moved to the data. Each keeps its theta and its errors."""
        values, rng = bridged(outputs[rows]), self._rng(4)
        known = known_before(self._known(canvas, values, noise, rng), canvas, since)
        if known and len(rows) < MIN_CONDITIONED:
            warn_user(
                f"A scenario needs at least {MIN_CONDITIONED} runs to go on from the data, so "
                "these are plain runs from the start. Raise n."
            )
        if not known or len(rows) < MIN_CONDITIONED:
            return outputs[rows]
        z = self.near_runs.scores(self.theta(len(outputs))[rows]).numpy()
        alike = runs_like_the_data(known, len(rows))
        donors = np.arange(len(rows)) % len(alike)  # The others borrow errors.
        donors[alike] = np.arange(len(alike))
        own = [replace(one, runs=one.runs[alike]) for one in known]
        shares = np.eye(len(alike))[donors]
        moved = conditioned(
            values[alike], Ensemble(z[alike]), own, Ensemble(z), shares, resizes=False
        )
        moved = canvas.with_numbers_in_place(moved)
        moved = like_the_runs(moved, rules_of(values), known, is_causal=True)
        return np.where(np.isnan(outputs[rows]), np.nan, moved)

    def _as_measured(
        self,
        outputs: np.ndarray,
        canvas: Canvas,
        noise: DrawnNoise | None,
        x_o: Tensor | None,
        rng: np.random.Generator,
    ) -> Forecast:
        """Over any periods, with any noise, and beside the data."""
        match, selector = self.fit.setting.match, self.fit.setting.store.selector
        if self.aggregate:
            table = selector.x_o[0]  # type: ignore[union-attr]
            outputs, canvas = aggregated(outputs, canvas, match, table, selector.options)
        if self.with_noise and noise is not None:
            rough = self.fit.roughness
            true = rough.with_lasting_errors(outputs, canvas, rng) if rough else outputs
            noisy = add_noise(torch.from_numpy(true), canvas, *noise, x_o, rng).numpy()
            outputs = rough.in_place_of_noise(outputs, noisy, canvas, rng) if rough else noisy
        data = {}
        for place in set(canvas.sources.tolist()) - {-1}:
            own = match.observation.values[..., canvas.sources == place]
            is_seen = ~np.isnan(own)
            times = canvas.time.as_given(canvas.observed[is_seen.nonzero()[1]])
            data[place] = times.to_numpy(), own[is_seen]
        return Forecast(torch.from_numpy(outputs), canvas.times, list(canvas.names), 0, data)
