"""One run: its theta, why that was chosen, and what came back."""

import re
from dataclasses import dataclass, replace

import numpy as np

from sbi_signature.data.table import FAILED, Table
from sbi_signature.runtime.saving import saved

TRACEBACK_OUTLINE = r'^  (File ".*", line \d+, in .*)$|^([\w.]+(?:Error|Exit|Expired))\b'


@saved("Record")
@dataclass(frozen=True)
class Record:
    """A proposed run, or with `series` a finished one.

    Attributes:
        key: Unique, and the file's name. A result's begins with its proposal's.
        proposal: The key of the proposal that a result answers, if any.
        target: The digest of the observation that theta was chosen for, if any.
        seed: For the simulator.
        belief: `(3, P)` the 5%, 50% and 95% quantiles of the posterior that chose theta.
        num_known: The runs that had finished when theta was chosen, or was appended.
        batch: Shared by the theta that were proposed together.
        error: Where a failed run failed, or what else is known of it. It holds no secret.
        box: `(2, P)` the bounds of the prior that theta was to fill, if it was.
        cause: Why the run failed, in a few words.
        is_valid: Whether the call that stored it could use it. None if unknown.
        options: Those for reading series, of the call that stored it.
        simulator: What stood for its simulator in earlier releases.
        fingerprint: Of the simulator that made it, if known.
    """

    key: str
    theta: np.ndarray
    round: int = 0
    proposal: str = ""
    target: str = ""
    seed: int = 0
    belief: np.ndarray | None = None
    num_known: int = 0
    batch: str = ""
    series: Table | None = None
    error: str = ""
    box: np.ndarray | None = None
    cause: str = ""
    is_valid: bool | None = None
    options: str = ""
    simulator: str = ""
    fingerprint: str = ""

    def __post_init__(self) -> None:
        """Earlier releases stored whole tracebacks, whose messages may hold a secret."""
        if "Traceback (most recent call last)" in self.error:
            kept = re.findall(TRACEBACK_OUTLINE, self.error, re.MULTILINE)
            object.__setattr__(self, "error", "\n".join(map("".join, kept)))

    @property
    def table(self) -> Table:
        return FAILED if self.series is None else self.series

    def answered(self, table: Table) -> "Record":
        """The result of this proposal."""
        return replace(
            self, key=f"{self.key}-{table.digest[:8]}", proposal=self.key, series=table
        )
