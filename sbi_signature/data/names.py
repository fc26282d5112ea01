"""Match the names of columns, series and parameters, whatever their case and stray spaces."""

import unicodedata
from collections import Counter
from collections.abc import Collection, Iterable, Sequence


def folded(name: object) -> str:
    """Without case and stray spaces, or the mark that a spreadsheet puts before a file."""
    text = unicodedata.normalize("NFC", str(name))  # macOS stores accents apart from letters.
    return " ".join(text.replace("\ufeff", "").split()).casefold()


def find(name: str | None, among: Collection[str | None]) -> str | None:
    """That very name, or else the only one that differs from it just in case and spaces."""
    if name is None or name in among:
        return name
    for simplified in (str.split, folded):
        alike = [
            one for one in among if one is not None and simplified(one) == simplified(name)
        ]
        if len(alike) == 1:
            return alike[0]
    return None


def spelled_like(given: Sequence[str], known: Collection[str]) -> list[str]:
    """Each name in its known spelling, unless another of the given names has that already."""
    found = [find(name, known) for name in given]
    return [
        name if one is None or one in given else one
        for name, one in zip(given, found, strict=True)
    ]


def match_names(
    given: Sequence[str], wanted: Sequence[str] | None, where: str, kind: str
) -> list[int]:
    """The place in `given` of each wanted name. Any other difference is refused by name."""
    wanted = given if wanted is None else wanted
    given = spelled_like(given, wanted)
    faults = {
        "has more than one": sorted(name for name, n in Counter(given).items() if n > 1),
        "lacks the": [name for name in wanted if name not in given],
        "has the unknown": [name for name in given if name not in wanted],
    }
    if said := [f"{fault} {kind} {listed(names)}" for fault, names in faults.items() if names]:
        raise ValueError(
            f"{where} {', and '.join(said)}. Expected each of {listed(dict.fromkeys(wanted))} "
            "once: rename or drop columns to match."
        )
    return [given.index(name) for name in wanted]


def listed(names: Iterable[object], most: int = 8) -> str:
    """The first few, for a message."""
    names = list(names)
    more = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(map(repr, names[:most])) + more
