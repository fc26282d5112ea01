"""Without an observation, place the rows of whole runs at steps since their common start."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from sbi_signature.data.clock import DAY, Clock, is_whole, regular_step
from sbi_signature.data.dates import Times
from sbi_signature.runtime.limits import MAX_STEPS
from sbi_signature.runtime.saving import saved


@saved("Calendar")
@dataclass(frozen=True)
class Calendar:
    """Step k lies at `origin` + k `step`, on a clock of this `unit` that starts at `zero`."""

    unit: str
    origin: float
    step: float
    is_regular: bool
    zero: int = 0

    @classmethod
    def of(cls, series: list[Times]) -> "Calendar":
        """In the first unit that makes the times of all these runs regular."""
        series = [one[~pd.isna(one.local)] for one in series]
        is_numbers = series[0].is_numbers
        zero = 0 if is_numbers else Clock.of(series[0]).origin
        for unit in ["numbers"] if is_numbers else ["months", "local seconds", "seconds"]:
            counts = [np.sort(Clock(unit, zero).count(one)) for one in series]
            origin, step = float(min(one[0] for one in counts)), regular_step(counts)
            if step and not (unit == "local seconds" and step % DAY):
                return cls(unit, origin, step, True, zero)
        spacings = np.concatenate([np.diff(one) for one in counts])
        step = float(np.median(spacings)) if spacings.any() else 1.0
        return cls(unit, origin, step, False, zero)

    @property
    def clock(self) -> Clock:
        return Clock(self.unit, self.zero)

    def place(self, values: np.ndarray, times: np.ndarray, where: str) -> np.ndarray:
        """Values `(T, d)` with NaN at absent steps, or else with stamps as channel 0."""
        steps = (times - self.origin) / self.step
        if not self.is_regular:
            return np.c_[steps, values]
        if not is_whole(steps) or (np.diff(steps) < 0.5).any():
            raise ValueError(
                f"The times of {where} fall between the simulations' steps of {self.step:g} "
                f"{self.unit.split()[-1]}. Resample it to their times, and check its time zone."
            )
        if steps[0] < -0.5 or steps[-1] > MAX_STEPS:
            raise ValueError(
                f"{where} covers steps {steps[0]:.0f} to {steps[-1]:.0f}, counted from the "
                "simulations' start. Crop it or give it their dates, or pass its values as a "
                "plain array."
            )
        placed = np.full((round(steps[-1]) + 1, values.shape[1]), np.nan)
        placed[steps.round().astype(int)] = values
        return placed
