"""Did a run fail? This is the one place that says so, with or without an observation."""

from enum import Enum
from typing import NamedTuple

import numpy as np

from sbi_signature.data.arrays import LARGEST, name_rows
from sbi_signature.data.observation import Taken

UNREADABLE = ValueError, TypeError
FAILED_RUNS = "If these runs failed, pass exclude_invalid_x=True to append_simulations."


class Fault(Enum):
    """Why a run failed, with what to tell a user who did not expect it to."""

    EMPTY = "holds no series in row(s) {}."
    NAN = (
        "holds NaN in row(s) {}. If it marks gaps or padding, build the trainer with "
        "allow_missing=True."
    )
    INF = "holds Inf, or values beyond float32, in row(s) {}. Expected finite values."
    SHORT = "has fewer than 2 observed steps in row(s) {}. A series needs at least 2."

    @property
    def reason(self) -> str:
        return "It " + self.value.replace(" in row(s) {}", "")


class Unusable(NamedTuple):
    """A run that returned something other than the runs that a fit is made from."""

    reason: str


Verdict = Taken | Fault | Unusable | None
"""What a run gives a fit, or why it failed. None while that cannot be told."""


def is_failure(verdict: Verdict) -> bool:
    return isinstance(verdict, Fault | Unusable)


def fault_of(taken: Taken, num_steps: int, min_steps: int, allow_missing: bool) -> Fault | None:
    """`num_steps` are those in which it has a value."""
    if (np.abs(taken.values) > LARGEST).any():
        return Fault.INF
    if taken.is_invalid.any() and not allow_missing:
        return Fault.NAN
    return Fault.SHORT if num_steps < min_steps else None


def refuse_faults(verdicts: list[Verdict]) -> None:
    for fault in Fault:
        if (rows := np.array([one is fault for one in verdicts])).any():
            raise ValueError(f"x {fault.value.format(name_rows(rows))} {FAILED_RUNS}")
