"""A calibration in a few lines."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sbi_signature.study.diagnostics.tables import ShowsAsTable


class Interval(NamedTuple):
    """A median, and the 90% interval around it."""

    median: float
    low: float
    high: float

    @classmethod
    def of(cls, draws: np.ndarray) -> "Interval":
        return cls(*np.quantile(draws, [0.5, 0.05, 0.95]).tolist())

    def cells(self) -> tuple[str, str]:
        """With as many digits as the interval's width makes meaningful."""
        size = max(abs(self.low), abs(self.high)) / ((self.high - self.low) or np.inf)
        digits = int(np.clip(np.log10(size + 1) + 2.5, 3, 9))
        return f"{self.median:.{digits}g}", f"{self.low:.{digits}g} to {self.high:.{digits}g}"


@dataclass(frozen=True, repr=False)
class Summary(ShowsAsTable):
    """What `Calibration.summary` returns. `summary[name]` is `summary.parameters[name]`.

    Attributes:
        parameters: By name.
        num_simulations: The runs used, failed ones included.
        num_failed: The runs that failed.
        still_moving: Whether the last two rounds moved or narrowed the posterior. None if
            there were too few rounds to tell.
        noise: Each channel's unknown size of noise, in the terms of its form. Under "infer" it
            is a standard deviation, in the data's units.
    """

    parameters: dict[str, Interval]
    num_simulations: int
    num_failed: int
    still_moving: bool | None
    noise: dict[str, Interval]
    _remarks: tuple[str, ...]
    _size_names: tuple[str, ...] = ()
    _concerns: tuple[tuple[str, str], ...] = ()

    @property
    def concerns(self) -> dict[str, str]:
        """A sentence under "unfinished", "misfit" or "prior_edge". Empty if all is well."""
        return dict(self._concerns)

    def __getitem__(self, name: str) -> Interval:
        return self.parameters[name]

    def _rows(self) -> list[tuple[str, ...]]:
        rows: list[tuple[str, ...]] = [("", "median", "90% interval")]
        rows += [(name, *interval.cells()) for name, interval in self.parameters.items()]
        sizes = zip(
            self._size_names or ["sd"] * len(self.noise), self.noise.items(), strict=True
        )
        rows += [
            (f"noise {size}, {label.removesuffix(f', {size}')}", *interval.cells())
            for size, (label, interval) in sizes
        ]
        trend = {
            True: "The last rounds still moved the posterior: more runs would help.",
            False: "The last rounds barely moved the posterior.",
            None: "There were too few rounds to tell whether the posterior has settled.",
        }[self.still_moving]
        remarks = (
            *(f"CONCERN, {key}: {sentence}" for key, sentence in self._concerns),
            f"{self.num_simulations} runs, {self.num_failed} failed. {trend}",
            *self._remarks,
        )
        return rows + [(remark,) for remark in remarks]
