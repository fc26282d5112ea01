"""Tell what a column of text holds: dates, numbers, or the names of series."""

import datetime
import re
from collections.abc import Callable
from functools import partial

import numpy as np

from sbi_signature.data.tables import Column, as_dates

# Each is tried with the separators turned into spaces, and with each of CLOCKS after it.
DAYS = ["%Y %m %d", "%Y %m", "%d %b %Y", "%d %B %Y", "%b %d %Y", "%B %d %Y", "%d %b %y"]
DAYS += ["%b %Y", "%B %Y", "%d %m %Y", "%m %d %Y", "%d %m %y", "%m %d %y"]
CLOCKS = ("", " %H:%M", " %H:%M:%S", " %I:%M %p", " %I:%M:%S %p")
LIKE_A_NUMBER = re.compile(
    r"\s*[<>≤≥~(]?\s*[-+−]?[$€£]?[\d.,' \xa0]*\d([eE][-+]?\d+)?\s*[%)]?\s*"
)


def dates_in(name: str, text: np.ndarray, where: str) -> np.ndarray | None:
    """Seconds `(2, T)` as `as_dates` gives them, if every entry is a date in one form."""
    words, places = np.unique(np.char.strip(text), return_inverse=True)
    if not re.search(r"\d.*[-/. ].*\d|[a-z][-. ]\d{4}", words[-1]) or _is_float(words[-1]):
        return None
    parsers: list[Callable[[str], datetime.datetime]] = [datetime.datetime.fromisoformat]
    parsers += [partial(_parse, day + clock) for day in DAYS for clock in CLOCKS]
    readings = []
    for parse in parsers:
        try:
            dates = [parse(word) if word else None for word in words.tolist()]
        except ValueError:
            continue
        readings += [] if dates in readings else [dates]
        if parse is parsers[0]:
            break
    if len(readings) > 1:
        raise ValueError(
            f"Column {name!r} of {where} holds dates such as {str(words[-1])!r}, whose day and "
            "month could be swapped. Write them as 2024-01-31, or parse them yourself, as with "
            "pandas.to_datetime and its format."
        )
    seconds = as_dates(Column(name, np.array(readings[0], object))) if readings else None
    return None if seconds is None else seconds[:, places]


def _parse(form: str, word: str) -> datetime.datetime:
    if form.startswith("%Y") and not word[:4].isdigit():
        raise ValueError("strptime would take a shorter year")
    return datetime.datetime.strptime(re.sub(r"[-/., ]+", " ", word), form)


def _is_float(word: str) -> bool:
    try:
        return float(word) is not None
    except ValueError:
        return False


def is_meant_as_numbers(text: np.ndarray) -> bool:
    """Whether most entries are numbers, however they are spelled."""
    words = [word for word in text[:200].tolist() if word.strip()]
    return 2 * sum(bool(LIKE_A_NUMBER.fullmatch(word)) for word in words) > len(words)
