"""Dates, durations, periods and intervals as plain arrays. pandas parses them."""

import re
import warnings
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd

from sbi_signature.runtime.saving import saved

MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
# pandas would also take "May" or "10" for a date, so text must first have one of these forms.
DAY = re.compile(
    rf"(?<![\w.])(\d{{1,4}}[-/. ]+(\d\d?|{MONTH})[-/., ]+\d{{1,4}}"
    rf"|{MONTH}[- ]\d\d?(st|nd|rd|th)?[-, ]+\d{{2,4}})(?![\d.,])",
    re.IGNORECASE,
)
PERIOD = re.compile(
    rf"\d{{4}}[-/ ](0?\d|1[0-2])|(\d\d?/|{MONTH}[- ]+)\d{{4}}|\d{{4}}-?(q\d|w\d\d)"
    r"|[-\d]{10}/[-\d]{10}",
    re.IGNORECASE,
)
DURATION = re.compile(r"-?\d+ days?( .*)?")
TIME_OF_DAY = re.compile(r"\d\d?:\d\d(:\d\d(\.\d+)?)?( ?[ap]m)?", re.IGNORECASE)
OFFSET = re.compile(r"(?<=:\d\d)(\.\d+)? ?(?:Z|[-+]\d\d:?\d\d)$")


@saved("Times")
@dataclass(frozen=True, eq=False)
class Times:
    """A column of times.

    Attributes:
        local: datetime64 on the local clock, or timedelta64. Of a period or an interval, its
            start, which for an interval of numbers is float64.
        utc: The same instants in UTC, if they have a time zone.
        ends: Of periods and intervals.
        form: The name of the zone, the frequency of periods, or the side on which
            intervals are closed.
    """

    local: np.ndarray
    utc: np.ndarray | None = None
    ends: np.ndarray | None = None
    form: str = ""

    @classmethod
    def of(cls, index: pd.Index) -> "Times | None":
        """None if it holds no times."""
        if isinstance(index, pd.IntervalIndex):
            sides = [
                cls.of(one) or cls(one.to_numpy(float)) for one in (index.left, index.right)
            ]
            return cls(sides[0].local, ends=sides[1].local, form=index.closed)
        if isinstance(index, pd.PeriodIndex):
            starts, ends = (one.start_time.to_numpy() for one in (index, index + 1))
            return cls(starts, ends=ends, form=index.freqstr)
        if isinstance(index, pd.DatetimeIndex) and index.tz is not None:
            local, utc = index.tz_localize(None), index.tz_convert(None)
            return cls(local.to_numpy(), utc.to_numpy(), form=str(index.tz))
        if isinstance(index, pd.DatetimeIndex | pd.TimedeltaIndex):
            return cls(index.to_numpy(copy=True))
        if index.inferred_type in ("date", "datetime", "datetime64"):
            # Such objects may each have their own offset from UTC, which their text keeps.
            return parse_times(np.where(index.isna(), "", index.astype(str)), "A column")
        return None

    @property
    def shape(self) -> tuple[int, ...]:
        return self.local.shape

    @property
    def is_numbers(self) -> bool:
        return self.local.dtype.kind == "f"

    @property
    def are_days(self) -> bool:
        """Whether they are dates with no time of day."""
        known = self.local[~pd.isna(self.local)]
        return known.dtype.kind == "M" and bool((known == known.astype("datetime64[D]")).all())

    def __getitem__(self, rows: Any) -> "Times":
        utc, ends = (None if one is None else one[rows] for one in (self.utc, self.ends))
        return Times(self.local[rows], utc, ends, self.form)

    def at(self, clock_times: np.ndarray) -> "Times":
        """These days at the times of day that another column gives as text."""
        stamps = pd.to_datetime(clock_times, format="mixed", errors="coerce")
        shifts = (stamps - stamps.normalize()).to_numpy()
        utc = None if self.utc is None else self.utc + shifts
        return replace(self, local=self.local + shifts, utc=utc)


def looks_like_times(words: list[str]) -> bool:
    """Whether most of them do. Any others are refused when they are parsed."""
    words = [word.strip() for word in words[:20]]
    found = (DAY.search(w) or PERIOD.fullmatch(w) or DURATION.fullmatch(w) for w in words)
    return 2 * sum(map(bool, found)) > len(words)


def are_times_of_day(words: np.ndarray) -> bool:
    given = [word.strip() for word in words[:20].tolist() if word.strip()]
    return bool(given) and all(TIME_OF_DAY.fullmatch(word) for word in given)


def parse_times(words: np.ndarray, where: str) -> Times:
    """Text that is no time is refused by its row, and "" is a missing time."""
    try:
        return _parsed(tuple(word.strip() for word in words.tolist()))
    except ValueError as error:
        raise ValueError(
            f"{where} {error}. Write dates as 2024-01-31, or parse them yourself, as with "
            "pandas.to_datetime and its format. Drop any title, second header or row of totals."
        ) from None


@lru_cache(maxsize=8)  # Every run of a simulator has the same text.
def _parsed(words: tuple[str, ...]) -> Times:
    text = pd.Index(words, dtype=object)
    first = next((word for word in words if word), "")
    if DURATION.fullmatch(first):
        index = pd.to_timedelta(text, errors="coerce")
    elif PERIOD.fullmatch(first):
        index = pd.PeriodIndex([_period(word) for word in words])
    else:
        index = _dates(text.str.replace(OFFSET, r"\1", regex=True), utc=False)
    if len(wrong := np.flatnonzero(index.isna() & (text != ""))):
        raise ValueError(f"holds {words[wrong[0]]!r} in row {wrong[0]}, which is no time")
    times = Times.of(index)
    assert times is not None
    if OFFSET.search(first):
        return replace(times, utc=_dates(text, utc=True).tz_convert(None).to_numpy())
    return times


def _period(word: str) -> Any:
    if not PERIOD.fullmatch(word):
        return pd.NaT
    if re.search(r"\d-?w\d", word, re.IGNORECASE):
        return pd.Timestamp.fromisoformat(word.upper()).to_period("W")
    return pd.Period(word)


def _dates(text: pd.Index, utc: bool) -> pd.DatetimeIndex:
    """The days and the months must be in one order, which the text itself must show."""
    dates = pd.to_datetime(text, format="ISO8601", errors="coerce", utc=utc)
    if not (dates.isna() & (text != "")).any():
        return dates
    text = text.where([bool(DAY.search(word)) for word in text], "")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # It warns wherever it has to swap them.
        month_first, day_first = (
            pd.to_datetime(text, format="mixed", dayfirst=flag, errors="coerce", utc=utc)
            for flag in (False, True)
        )
    fields = text.str.extract(r"^(\d\d)-\d\d-([0-2]\d|3[01])\b")[text != ""]
    if fields.notna().all(axis=None) and fields[1].nunique() > fields[0].nunique():
        raise ValueError(
            f"holds dates such as {text[0]!r}, whose day and year could be swapped"
        )
    leading = text.str.extract(r"(\d+)", expand=False).astype(float)
    could_swap = (month_first != day_first) & month_first.notna() & (leading <= 12)
    if not could_swap.any():
        return month_first
    orders = set((leading == month_first.day)[month_first.day > 12].tolist())
    if len(orders) != 1:
        raise ValueError(
            f"holds dates such as {text[could_swap][-1]!r}, whose day and month could be "
            "swapped"
        )
    return day_first if orders.pop() else month_first
