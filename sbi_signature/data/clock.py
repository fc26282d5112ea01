"""Count times as numbers, find their regular steps, and give them back as they came."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from sbi_signature.data.dates import Times
from sbi_signature.runtime.saving import saved

DAY = 86_400
DAYS_PER_UNIT = {"months": 30.44, "local seconds": 1 / DAY, "seconds": 1 / DAY}
MIN_FILLED = 0.2  # Of a regular grid. Sparser times are read as uneven stamps.
FINEST = 1e-3  # Seconds. Finer steps would be blurred if they were counted from 1970.


@saved("Clock")
@dataclass(frozen=True)
class Clock:
    """Months, and days across a clock change, differ in length but count as equal steps.

    Attributes:
        unit: "months", "local seconds", "seconds", "numbers", or "rows" if there is no time.
        origin: In nanoseconds since 1970, the instant that counts as 0 seconds.
        like: Some of the times as they were given, whose form all others get back.
    """

    unit: str
    origin: int = 0
    like: Times | None = None

    @classmethod
    def of(cls, *columns: Times) -> "Clock":
        """Months if all are monthly. Otherwise the clock on which more of the dates agree."""
        ours, theirs = _distinct(columns[0]), _distinct(columns[-1])
        like = theirs[:12] if len(theirs.local) else None
        if _are_monthly(ours) and _are_monthly(theirs):
            return cls("months", like=like)
        origin = 0
        if (np.diff(_instants(theirs)) / np.timedelta64(1, "s") < FINEST).any():
            origin = pd.Index(theirs.local[:1]).as_unit("ns").asi8.item()
        local, utc = cls("local seconds", origin, like), cls("seconds", origin, like)
        if _in_other_zones(ours, theirs) and not (ours.are_days and theirs.are_days):
            return utc
        spacings = np.diff(local.count(ours))
        is_daily = not (spacings % DAY).any() and (spacings > 0).all()
        lead = local.num_agreeing(ours, theirs) - utc.num_agreeing(ours, theirs)
        return local if lead > 0 or (lead == 0 and is_daily) else utc

    def num_agreeing(self, ours: Times, theirs: Times) -> int:
        return int(np.isin(self.count(ours), self.count(theirs)).sum())

    @property
    def has_dates(self) -> bool:
        return self.unit in DAYS_PER_UNIT

    def count(self, times: Times) -> np.ndarray:
        """NaN where a time is missing, and everywhere if months are asked of other dates.

        A period or an interval counts as the end of it that it holds.
        """
        if times.form == "right" and times.ends is not None:
            times = Times(times.ends)
        if times.is_numbers:
            return times.local
        if self.unit == "months":
            return _months(times)
        values = _instants(times) if self.unit == "seconds" else times.local
        zero = values.dtype.type(self.origin, "ns" if self.origin else "s")
        return (values - zero) / np.timedelta64(1, "s")

    def in_days(self, counts: np.ndarray) -> np.ndarray:
        """Dates in days, and any other time as it is."""
        return finite(counts) * DAYS_PER_UNIT.get(self.unit, 1)

    def as_given(self, counts: np.ndarray) -> pd.Index:
        if not self.has_dates:
            return pd.Index(counts)
        like = self.like or Times(np.zeros(1, "datetime64[s]"))
        if self.unit == "months":
            known, months = pd.DatetimeIndex(like.local), counts.round().astype(int).tolist()
            day = 31 if known.is_month_end.all() else int(known.day.max())
            dates = pd.Index([known[0] + _to_month(month, day) for month in months])
        else:
            ticks, tick = (1e9, "ns") if self.origin else (1e6, "us")
            whole = (ticks * counts).round().astype(np.int64) + self.origin
            dates = pd.Index(whole.astype(f"{like.local.dtype.str[:3]}[{tick}]"))
            # pandas 2 will not compare series whose times differ in their resolution.
            if np.datetime_data(like.local.dtype)[0] == "ns":
                dates = dates.as_unit("ns")
        if like.ends is not None:
            is_interval = like.form in ("left", "right", "both", "neither")
            return dates if is_interval else dates.to_period(like.form)
        if like.utc is None:
            return dates
        offset = pd.Timedelta((like.local - like.utc)[0])
        try:
            if self.unit == "seconds":
                return dates.tz_localize("UTC").tz_convert(like.form or None)
            return dates.tz_localize(like.form or None, "infer", "shift_forward")
        except (KeyError, ValueError):  # The zone has no name that pandas knows.
            return dates + offset if self.unit == "seconds" else dates

    def times_at(self, counts: np.ndarray) -> Times:
        return Times.of(self.as_given(counts)) or Times(counts)

    def in_words(self, count: float) -> str:
        if not self.has_dates:
            return f"step {count:g}" if self.unit == "rows" else f"{count:g}"
        return str(self.as_given(np.array([count]))[0]).removesuffix(" 00:00:00")


def finite(times: np.ndarray) -> np.ndarray:
    """Sorted times, with the steady state at `inf` taken as one more step."""
    if not len(times) or np.isfinite(times[-1]):
        return times
    step = np.diff(times[:-1]).min() if len(times) > 2 else 1.0
    return np.r_[times[:-1], times[-2] + step if len(times) > 1 else 0.0]


def regular_step(series: list[np.ndarray], min_filled: float = MIN_FILLED) -> float | None:
    """The step of the even grid on which these sorted times all lie, if there is one."""
    spacings = np.concatenate([np.diff(one) for one in series])
    if not len(spacings) or not (spacings > 0).all():
        return None
    origin, least = min(one[0] for one in series), spacings.min()
    span = max(one[-1] for one in series) - origin
    step = float(span / round(span / least))
    filled = np.median([len(one) / (1 + (one[-1] - one[0]) / least) for one in series])
    is_regular = filled >= min_filled and all(is_whole((one - origin) / step) for one in series)
    return step if is_regular else None


def is_whole(steps: np.ndarray) -> bool:
    return bool((np.abs(steps - steps.round()) < 1e-3).all())


def _instants(times: Times) -> np.ndarray:
    return times.local if times.utc is None else times.utc


def _distinct(times: Times) -> Times:
    """In order, and without the missing ones."""
    times = times[~pd.isna(times.local)]
    return times[np.unique(_instants(times), return_index=True)[1]]


def _in_other_zones(ours: Times, theirs: Times) -> bool:
    """Whether both have a zone, and their clocks mostly show other times at one instant."""
    if ours.utc is None or theirs.utc is None or not (len(ours.utc) and len(theirs.utc)):
        return False
    nearest = np.searchsorted(theirs.utc, ours.utc)
    offsets = (theirs.local - theirs.utc).take(nearest, mode="clip")
    return bool((offsets != ours.local - ours.utc).mean() > 0.5)


def _are_monthly(times: Times) -> bool:
    return len(times.local) > 1 and bool((np.diff(_months(times)) > 0).all())


def _months(times: Times) -> np.ndarray:
    """Dates count as months if all share one day of the month, or are its last."""
    if times.local.dtype.kind == "M":
        days, months = (times.local.astype(f"datetime64[{unit}]") for unit in "DM")
        day = (days - months) / np.timedelta64(1, "D")
        is_last = (days + 1).astype(months.dtype) != months
        if ((day == np.nanmax(day, initial=0)) | is_last).all():
            return (months - np.datetime64(0, "M")) / np.timedelta64(1, "M")
    return np.full(times.shape, np.nan)


def _to_month(month: int, day: int) -> pd.DateOffset:
    """`month` counts from January 1970. A day that the month lacks becomes its last."""
    return pd.DateOffset(year=1970 + month // 12, month=1 + month % 12, day=day)
