"""The time at which a scenario departs from the calibrated simulator."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
import torch

from sbi_signature.data.selecting import UNREADABLE
from sbi_signature.data.table import Table
from sbi_signature.runs.record import Record
from sbi_signature.runtime.threads import single_threaded
from sbi_signature.study.prediction.canvas import Canvas
from sbi_signature.study.prediction.emulating import WholeOutput
from sbi_signature.study.prediction.memory import has_memory
from sbi_signature.study.prediction.predictor import Predictor

FROM_THE_START, NEVER = -np.inf, np.inf
TOLERANCE = 1e-6  # Relative. Processors and libraries round differently.
NUM_NEAR, NUM_REPLAYS = 10, 3
ASKING = (
    "At a stored run's theta and seed, this scenario differs from that run from the first "
    "step. It may be another world, or may only draw other random numbers. Pass since=, the "
    "first time at which it differs from the calibrated simulator, and it goes on from the "
    'data before then. They end at {}. since="start" gives plain runs, which know of the data '
    "only through theta."
)


def read_since(since: Any, canvas: Canvas) -> float:
    """The user's time, on the canvas's clock."""
    if isinstance(since, str) and since == "start":
        return FROM_THE_START
    times = canvas.time.as_given(canvas.clock)
    try:
        if canvas.time.has_dates:
            return float(np.r_[canvas.clock, NEVER][_first_step_from(since, times)])
        if isinstance(since, Real) and not isinstance(since, bool) and not pd.isna(since):
            return float(since)
    except (ValueError, TypeError):
        pass
    raise ValueError(
        f'since must be "start" or a time like those of the runs, which go from '
        f"{canvas.time.in_words(canvas.clock[0])} to {canvas.time.in_words(canvas.clock[-1])}; "
        f"got {since!r}."
    )


def _first_step_from(since: Any, times: pd.Index) -> int:
    """Of dates, periods or durations. A period counts if that time falls into it."""
    if isinstance(since, Real) or pd.isna(since):
        raise TypeError("A number is no date.")
    if isinstance(times, pd.TimedeltaIndex):
        return int((times < pd.Timedelta(since)).sum())
    time = since.start_time if isinstance(since, pd.Period) else pd.Timestamp(since)
    if isinstance(times, pd.PeriodIndex):
        return int((times.end_time < time).sum())
    return int((times < (time if time.tz else time.tz_localize(times.tz))).sum())


@dataclass(frozen=True)
class Departure:
    """Finds that time, by replaying stored runs under the scenario."""

    predictor: Predictor

    @cached_property
    def could_matter(self) -> bool:
        """Whether the data tell more of a run's later steps than its theta does."""
        fit = self.predictor.fit
        is_one_run = len(fit.setting.match.observation.values) == 1
        return (
            fit.is_random
            and is_one_run
            and has_memory(self._errors[..., self.predictor.canvas.is_series])
        )

    def lacks_the_data(self, run: Table) -> bool:
        """Whether a run of the scenario has none of the measured channels."""
        try:
            return (
                run.has_data
                and Canvas.of([run], self.predictor.fit.setting.match).places.max() < 0
            )
        except (*UNREADABLE, IndexError):
            return False

    def found(self, replay: Callable[[Record], Table]) -> float | None:
        """None if no replay ran. A ValueError asks, if they differ from the first step."""
        canvas, near_runs = self.predictor.canvas, self.predictor.near_runs
        near = near_runs.values[:NUM_NEAR]
        # The first step may be set by theta, and the second may agree by chance.
        first_random = int(np.ptp(near, axis=0)[:, canvas.is_series].any(1).argmax()) + 1
        # A run that soon died out would agree with any scenario.
        rows = np.argsort([-len(np.unique(one)) for one in near], kind="stable")
        steps = []
        for stored in (near_runs.runs[row] for row in rows[:NUM_REPLAYS]):
            if not (run := replay(stored)).has_data:
                continue
            if self.lacks_the_data(run):
                return FROM_THE_START
            steps.append(_first_difference(stored.table, run, canvas))
            if steps[-1] <= first_random and steps[-1] < len(canvas.clock):
                if has_memory(
                    self._errors[..., canvas.places[canvas.is_series[canvas.places]]]
                ):
                    raise ValueError(ASKING.format(canvas.time.in_words(canvas.observed[-1])))
                return FROM_THE_START
        return float(np.r_[canvas.clock, NEVER][min(steps)]) if steps else None

    @cached_property
    @single_threaded()
    @torch.no_grad()
    def _errors(self) -> np.ndarray:
        """Of the near runs around their mean curves."""
        near_runs = self.predictor.near_runs
        return WholeOutput.of_stochastic(near_runs.z, near_runs.values).errors.numpy()


def _first_difference(stored: Table, replayed: Table, canvas: Canvas) -> int:
    """The first step at which two runs differ where both have values, or the number of steps.

    Runs that have no value in common differ from the first.
    """
    try:
        before, after = (canvas.take(run)[:, canvas.is_series] for run in (stored, replayed))
    except UNREADABLE:
        return 0
    both = ~np.isnan(before) & ~np.isnan(after)
    floors = TOLERANCE * np.where(both, np.abs(before), 0).mean(0)
    differs = (both & ~np.isclose(before, after, TOLERANCE, floors)).any(1)
    return int(np.r_[differs, True].argmax()) if both.any() else 0
