"""Turn dates, and the steps of a long table, into steps since a common start."""

from dataclasses import dataclass

import numpy as np

from sbi_signature.runtime.limits import MAX_STEPS
from sbi_signature.runtime.saving import saved

DAY = 86_400
MIN_FILLED = 0.2  # Of a regular grid. Sparser times are read as uneven stamps.
UNITS = ("months", "local seconds", "seconds", "numbers")


@saved("Calendar")
@dataclass(frozen=True)
class Calendar:
    """Step k lies at `origin` + k `step`, in one of `UNITS`.

    Months, and days across a clock change, differ in length but count as equal steps.
    """

    unit: str
    origin: float
    step: float
    is_regular: bool

    @classmethod
    def of(cls, times: list[np.ndarray]) -> "Calendar":
        """From each series' sorted times: `(2, T)` dates, or `(1, T)` numbers."""
        units = UNITS[:3] if len(times[0]) == 2 else UNITS[3:]
        for unit in units:
            counts = [count_in(one, unit) for one in times]
            spacings = np.concatenate([np.diff(one) for one in counts])
            origin = min(one[0] for one in counts)
            if not len(spacings) or not (spacings > 0).all():
                continue
            step, span = spacings.min(), max(one[-1] for one in counts) - origin
            if unit == "local seconds" and step % DAY:
                continue
            calendar = cls(unit, float(origin), float(span / round(span / step)), True)
            filled = np.median([len(one) / (1 + (one[-1] - one[0]) / step) for one in counts])
            if filled >= MIN_FILLED and all(_is_whole(calendar.steps(one)) for one in times):
                return calendar
        return cls(
            unit, float(origin), float(np.median(spacings)) if len(spacings) else 1.0, False
        )

    def steps(self, times: np.ndarray) -> np.ndarray:
        return (count_in(times, self.unit) - self.origin) / self.step

    def times_of(self, steps: np.ndarray) -> np.ndarray:
        """Dates `(2, T)` or numbers `(1, T)` that lie at these steps."""
        counts = self.origin + self.step * steps
        if self.unit == "months":
            months = counts.round().astype(np.int64).astype("datetime64[M]")
            counts = months.astype("datetime64[s]").astype(np.float64)
        return counts[None] if self.unit == "numbers" else np.stack([counts, counts])

    def place(self, values: np.ndarray, times: np.ndarray, where: str) -> np.ndarray:
        """Values `(T, d)` with NaN at absent steps, or else with stamps as channel 0."""
        if (len(times) == 1) != (self.unit == "numbers"):
            raise ValueError(
                f"{where} and the simulations keep time differently, one by dates and "
                "the other by numbers. Use the same for both, or pass plain arrays."
            )
        steps = self.steps(times)
        if not self.is_regular:
            return np.c_[steps, values]
        if not _is_whole(steps) or (np.diff(steps) < 0.5).any():
            raise ValueError(
                f"The times of {where} fall between the simulations' steps of "
                f"{self.step:g} {self.unit.split()[-1]}. Resample it to their "
                "times, and check its time zone."
            )
        if steps[0] < -0.5 or steps[-1] > MAX_STEPS:
            raise ValueError(
                f"{where} covers steps {steps[0]:.0f} to {steps[-1]:.0f}, counted from "
                "the simulations' start. Crop it or give it their dates, or pass "
                "its values as a plain array."
            )
        placed = np.full((round(steps[-1]) + 1, values.shape[1]), np.nan)
        placed[steps.round().astype(int)] = values
        return placed


def count_in(times: np.ndarray, unit: str) -> np.ndarray:
    """Dates `(2, T)` or numbers `(1, T)` in one of `UNITS`. NaN if they are no months."""
    if unit != "months":
        return times[-1 if unit == "local seconds" else 0]
    if (is_blank := np.isnan(times[1])).any():
        months = np.full(len(is_blank), np.nan)
        months[~is_blank] = count_in(times[:, ~is_blank], unit)
        return months
    days = (times[1] // DAY).astype(np.int64).astype("datetime64[D]")
    months = days.astype("datetime64[M]")
    # Dates count as months if all share one day of the month, or each is the last.
    is_last = (days + 1).astype("datetime64[M]") != months
    day = (days - months).astype(int)
    if ((day == day.max(initial=0)) | is_last).all():
        return months.astype(np.float64)
    return np.full(len(days), np.nan)


def _is_whole(steps: np.ndarray) -> bool:
    return bool((np.abs(steps - steps.round()) < 1e-3).all())
