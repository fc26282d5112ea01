"""A calibration in a few lines."""

from dataclasses import dataclass
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from sbi_signature.samplers.bridge import Estimate
from sbi_signature.study.diagnostics.tables import ShowsAsTable

MIN_CONTRACTION = 0.3  # Below it the posterior is over five sixths as wide as the prior.
MAX_MOVED = 0.25  # Of the prior's mass: the total variation distance, over its deciles.


class Interval(NamedTuple):
    """A median, and a central interval around it."""

    median: float
    low: float
    high: float

    @classmethod
    def of(cls, draws: np.ndarray, level: float) -> "Interval":
        return cls(*np.quantile(draws, [0.5, (1 - level) / 2, (1 + level) / 2]).tolist())

    def cells(self, fewest: int = 3) -> tuple[str, str]:
        """With as many digits as the interval's width makes meaningful."""
        size = max(abs(self.low), abs(self.high)) / ((self.high - self.low) or np.inf)
        digits = int(np.clip(np.log10(size + 1) + 2.5, fewest, 9))
        # Rounding comes first, so that two digits of 477 print as 480 and not as 4.8e+02.
        median, low, high = (f"{float(f'{one:.{digits}g}'):.9g}" for one in self)
        return median, f"{low} to {high}"


def require_level(level: float) -> None:
    if not (isinstance(level, Real) and 0 < level < 1):
        raise ValueError(
            f"level must be a number between 0 and 1, such as 0.95; got {level!r}."
        )


def contraction_of(draws: np.ndarray, prior: np.ndarray) -> float:
    """1 - Var F(θ) under the posterior / Var F(θ) under the prior, for the prior's CDF F.

    On that scale it depends on no units, and holds for a prior with heavy tails.
    """
    prior = np.sort(prior)

    def ranks(values: np.ndarray) -> np.ndarray:
        """Ties, as whole numbers have, share their mean rank."""
        return np.searchsorted(prior, values) + np.searchsorted(prior, values, "right")

    return float(1 - ranks(draws).var() / ranks(prior).var()) if np.ptp(prior) else 0.0


def is_like_prior(draws: np.ndarray, prior: np.ndarray) -> bool:
    """A wide posterior may still have moved, or have split into narrow modes."""
    deciles = np.quantile(prior, np.linspace(0.1, 0.9, 9))
    ours, theirs = (
        np.bincount(np.searchsorted(deciles, one), minlength=10) / len(one)
        for one in (draws, prior)
    )
    has_moved = np.abs(ours - theirs).sum() / 2 > MAX_MOVED
    return contraction_of(draws, prior) < MIN_CONTRACTION and not has_moved


@dataclass(frozen=True, repr=False)
class Summary(ShowsAsTable):
    """What `Calibration.summary` returns. `summary[name]` is `summary.parameters[name]`.

    Attributes:
        parameters: By name, the central interval as a named tuple `(median, low, high)`.
        num_simulations: The runs used, failed ones included.
        num_failed: The runs that failed.
        noise: Each channel's unknown size of noise, in the terms of its form. Under "infer" it
            is a standard deviation, in the data's units.
        best: By name, the theta of the run that fits best. None for a stochastic simulator.
        log_evidence: The log of the density of x_o under the model and its prior, as
            `(value, error)` with its standard error. If it is None, the summary says why.
    """

    parameters: dict[str, Interval]
    num_simulations: int
    num_failed: int
    noise: dict[str, Interval]
    _remarks: tuple[str, ...]
    _size_names: tuple[str, ...] = ()
    _concerns: tuple[tuple[str, str], ...] = ()
    _level: float = 0.9
    _priors: tuple[Interval, ...] = ()
    _contractions: tuple[float, ...] = ()
    _uninformed: tuple[str, ...] = ()
    best: dict[str, Any] | None = None
    log_evidence: Estimate | None = None

    @property
    def contraction(self) -> dict[str, float]:
        """By name, the share of the prior's variance that the data have removed.

        It is taken on the scale of the prior's quantiles. Near 0, the data say little.
        """
        return dict(zip(self.parameters, self._contractions, strict=False))

    @property
    def concerns(self) -> dict[str, str]:
        """A sentence under "unfinished", "misfit" or "prior_edge". Empty if all is well."""
        return dict(self._concerns)

    def __getitem__(self, name: str) -> Interval:
        return self.parameters[name]

    def to_pandas(self) -> pd.DataFrame:
        """By parameter: the median, the interval, that of the prior, and the contraction."""
        table = pd.DataFrame(list(self.parameters.values()), pd.Index(list(self.parameters)))
        if self._priors:  # A summary that an earlier release pickled has none.
            table["prior_low"] = [one.low for one in self._priors]
            table["prior_high"] = [one.high for one in self._priors]
            table["contraction"] = self._contractions
        return table.rename_axis("parameter")

    def _rows(self) -> list[tuple[str, ...]]:
        mass = f"{100 * self._level:.6g}%"
        # A prior's interval comes from draws, which leave its third digit in doubt.
        priors = [one.cells(fewest=2)[1] for one in self._priors] or [""] * len(self.parameters)
        rows: list[tuple[str, ...]] = [
            ("", "median", f"{mass} interval", f"prior's {mass}" * bool(self._priors))
        ]
        rows += [
            (name + " *" * (name in self._uninformed), *interval.cells(), prior)
            for (name, interval), prior in zip(self.parameters.items(), priors, strict=True)
        ]
        sizes = zip(
            self._size_names or ["sd"] * len(self.noise), self.noise.items(), strict=True
        )
        rows += [
            (f"noise {size}" + _after(label, size), *interval.cells(), "")
            for size, (label, interval) in sizes
        ]
        if self._uninformed:
            rows.append(("* The data hardly inform this parameter: it is much as its prior.",))
        remarks = (
            *(f"CONCERN, {key}: {sentence}" for key, sentence in self._concerns),
            f"{self.num_simulations} runs, {self.num_failed} failed.",
            *self._remarks,
        )
        return rows + [(remark,) for remark in remarks]


def _after(label: str, size: str) -> str:
    """The channel that a label of the noise names, if it names one."""
    return "" if label == size else ", " + label.removesuffix(f", {size}")
