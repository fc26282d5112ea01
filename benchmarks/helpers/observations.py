"""Read an observation from a text file."""

import codecs
from pathlib import Path

import numpy as np


def read_observation(path: Path, shape: tuple[int, ...]) -> np.ndarray:
    """Read a row per step and a column per channel, in the task's order, under any header."""
    raw = path.read_bytes()
    is_utf16 = raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    # Only a header can hold letters, so its encoding does not matter.
    text = raw.decode("utf-16" if is_utf16 else "utf-8-sig", errors="replace")
    rows: list[list[float]] = []
    for number, line in enumerate(text.splitlines(), 1):
        separator = next((mark for mark in ";\t" if mark in line), ",")
        cells = [cell.strip().strip('"') for cell in line.split(separator)]
        while cells and not cells[-1]:
            cells.pop()
        values = [_number(cell) for cell in cells]
        if not rows and np.isnan(values).all() and (number == 1 or len(values) > 1):
            continue  # A title or a header.
        if values and (len(values) != shape[1] or not np.isfinite(values).all()):
            raise ValueError(
                f"{path}, line {number}: expected {shape[1]} finite number(s) with "
                f"decimal points, got {line!r}."
            )
        rows += [values] if values else []
    if len(rows) != shape[0]:
        raise ValueError(f"{path}: expected {shape[0]} rows of numbers, got {len(rows)}.")
    return np.array(rows, np.float32)[None]


def _number(cell: str) -> float:
    try:
        return float(cell)
    except ValueError:
        return np.nan
