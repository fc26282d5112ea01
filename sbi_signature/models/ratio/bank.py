"""The bank: a few ways to compare series, each as a linear and as an RBF kernel.

A member gives a squared distance d² between two series, from a signature kernel or from
plain features, in units of a typical one. It offers the regressions two tables: the linear
kernel -d², centred over the landmark runs, and the RBF kernel 2 exp(-d² / 2).
"""

from dataclasses import dataclass, replace

import numpy as np
import torch

from sbi_signature.data.batch import SeriesBatch
from sbi_signature.kernels.k2 import K2Kernel, median_distance
from sbi_signature.kernels.signature import SignatureKernel
from sbi_signature.models.ratio.describers import (
    BagDescriber,
    PathDescriber,
    describe_in_chunks,
)
from sbi_signature.models.ratio.summaries import Summaries
from sbi_signature.runtime import linalg
from sbi_signature.runtime.saving import saved
from sbi_signature.runtime.threads import run_tasks

# These families mix units, so each entry is standardised.
STANDARDISED = ("autoregression", "variation", "moments", "timing", "stretches", "summaries")
# Up to 1,000 runs are solved exactly. Beyond, a table is held to about 24 MB.
MAX_LANDMARKS, MIN_LANDMARKS, MAX_TABLE_VALUES = 1000, 250, 6_000_000
MAX_COLUMNS = 400  # Bounds the cost of many channels.
OWN = "summaries/own"
# Each entry of these also gets a weight of its own, if there are enough runs to choose them.
PLAIN_COLUMNS = tuple(
    f"{family}/{scale}"
    for family in ("moments", "autoregression", "variation")
    for scale in ("linear", "log")
)
COLUMN_GROUPS = (PLAIN_COLUMNS, ("stretches/all",))


@dataclass(frozen=True)
class Inputs:
    """What a regression sees of n series.

    Attributes:
        tables: Kernel values against the m landmarks, each float32 `(n, m)`.
        columns: `(n, F)` features, each with a linear kernel of its own.
        groups: Of training series: `(n,)` labels from 0 up, if some are replicates.
    """

    tables: list[np.ndarray]
    columns: np.ndarray
    groups: np.ndarray | None = None

    @property
    def labels(self) -> np.ndarray:
        return np.arange(len(self.columns)) if self.groups is None else self.groups

    def extended(self, tables: list[np.ndarray], *columns: np.ndarray) -> "Inputs":
        return Inputs(self.tables + tables, np.hstack([self.columns, *columns]), self.groups)


@saved("Member")
@dataclass(frozen=True)
class Member:
    """One distance between series, with the landmarks that it is taken to."""

    kernel: SignatureKernel | K2Kernel | None
    centre: np.ndarray
    spread: np.ndarray
    landmarks: np.ndarray
    mean_distances: np.ndarray
    unit: float

    def normalise(self, description: np.ndarray) -> np.ndarray:
        if isinstance(self.kernel, K2Kernel):
            return description
        scaled = (description - self.centre) / self.spread
        if self.kernel is not None:
            # Signatures grow exponentially with speed, so rare series are slowed.
            scaled /= np.sqrt(1 + np.square(scaled).sum(2, keepdims=True) / 9)
        elif self.spread.ndim:
            scaled = 4 * np.tanh(scaled / 4)
        return scaled.astype(np.float32)

    def squared_distances(self, normalised: np.ndarray | None) -> np.ndarray:
        """From each series to each landmark. None stands for the landmarks."""
        right = self.landmarks.astype(np.float64)
        left = right if normalised is None else normalised.astype(np.float64)
        other = None if normalised is None else right
        if isinstance(self.kernel, K2Kernel):
            return self.kernel.squared_mmd(left, other) / self.unit
        if self.kernel is None:
            inner, norms = left @ right.T, [np.square(v).sum(1) for v in (left, right)]
        else:
            inner = self.kernel(left, other)
            norms = [self.kernel.diag(v) for v in (left, right)]
        inner *= -2
        inner += norms[0][:, None] + norms[1]
        return inner / self.unit

    def tables(self, distances: np.ndarray) -> list[np.ndarray]:
        """The centred linear kernel and the RBF kernel, both of variance about 1."""
        offsets = self.mean_distances - self.mean_distances.mean()
        linear = distances.mean(1, keepdims=True) + offsets - distances
        curved = 2 * np.exp(distances.astype(np.float32).clip(-4, 30) * -0.5)
        return [linear.astype(np.float32), curved]


@saved("KernelBank")
@dataclass(frozen=True)
class KernelBank:
    """Turns series into the `Inputs` of a regression: two tables for each member."""

    describer: PathDescriber | BagDescriber
    members: dict[str, Member]
    column_members: tuple[str, ...] = PLAIN_COLUMNS
    summaries: Summaries | None = None

    @classmethod
    def fit(
        cls,
        series: SeriesBatch,
        describer: PathDescriber | BagDescriber,
        kernel: SignatureKernel | K2Kernel,
        max_columns: int = MAX_COLUMNS,
        summaries: Summaries | None = None,
    ) -> tuple["KernelBank", Inputs]:
        """The first series become the landmarks."""
        descriptions = cls(describer, {}, (), summaries)._describe(series)
        count = np.clip(MAX_TABLE_VALUES // len(series), MIN_LANDMARKS, MAX_LANDMARKS)
        fits = run_tasks(lambda item: _fit_member(*item, kernel, count), descriptions.items())
        kept = {name: fit for name, fit in zip(descriptions, fits, strict=True) if fit}
        chosen: tuple[str, ...] = ()
        for group in COLUMN_GROUPS:
            size = sum(kept[name][1].shape[1] for name in (*chosen, *group) if name in kept)
            chosen += group if min(size, MAX_COLUMNS) <= max_columns else ()
        members = {name: fit[0] for name, fit in kept.items()}
        bank = cls(describer, members, (OWN, *chosen), summaries)
        columns = bank._columns({name: fit[1] for name, fit in kept.items()}, len(series))
        return bank, Inputs([table for fit in kept.values() for table in fit[2]], columns)

    def __call__(self, series: SeriesBatch) -> Inputs:
        descriptions = self._describe(series)
        tables, columns = [], {}
        for name, member in self.members.items():
            columns[name] = member.normalise(descriptions[name])
            tables += member.tables(member.squared_distances(columns[name]))
        return Inputs(tables, self._columns(columns, len(series)))

    def _describe(self, series: SeriesBatch) -> dict[str, np.ndarray]:
        own = {} if self.summaries is None else {OWN: self.summaries(series)}
        return describe_in_chunks(self.describer, series) | own

    def _columns(self, normalised: dict[str, np.ndarray], count: int) -> np.ndarray:
        parts = [normalised[name] for name in self.column_members if name in self.members]
        return np.hstack([np.empty((count, 0)), *parts])[:, :MAX_COLUMNS]


def fit_describer(
    series: SeriesBatch, kernel: SignatureKernel | K2Kernel, rng: np.random.Generator
) -> PathDescriber | BagDescriber:
    """The kernel decides which features of a series the bank holds."""
    return (BagDescriber if isinstance(kernel, K2Kernel) else PathDescriber).fit(series, rng)


def _fit_member(
    name: str, description: np.ndarray, kernel: SignatureKernel | K2Kernel, count: int
) -> tuple[Member, np.ndarray, list[np.ndarray]] | None:
    """The member, the normalised descriptions and their tables. None if nothing varies."""
    if not (np.fmax.reduce(description) - np.fmin.reduce(description) > 1e-9).any():
        return None
    member = _unscaled_member(name, description, kernel)
    normalised = member.normalise(description)
    member = replace(member, landmarks=normalised[:count])
    distances = member.squared_distances(None)
    unit = float(distances.mean() - distances.diagonal().mean())
    if unit < 1e-9:
        return None
    member = replace(member, mean_distances=distances.mean(0) / unit, unit=unit)
    distances /= unit
    if len(description) > count:
        distances = np.vstack([distances, member.squared_distances(normalised[count:])])
    tables = member.tables(distances)
    if member.kernel is not None:
        for table in tables:
            lift_spectrum(table[:count])
    return member, normalised, tables


def lift_spectrum(gram: np.ndarray) -> None:
    """Raise the diagonal, in place, until no eigenvalue is negative.

    A discretised signature kernel and an unbiased MMD² are slightly indefinite. Under a
    large weight that would cancel a regression's noise, and it would predict wildly.
    """
    matrix = torch.from_numpy(gram)
    matrix.diagonal().sub_(linalg.eigvalsh(matrix)[0].clamp(max=0))


def _unscaled_member(
    name: str, description: np.ndarray, kernel: SignatureKernel | K2Kernel
) -> Member:
    """A member that can normalise descriptions, before it has landmarks."""
    nothing = np.zeros(0)
    if isinstance(kernel, K2Kernel):
        points = np.vstack(list(description[:200]))
        bandwidth = median_distance(points[~np.isnan(points[:, 0])]) ** 2
        return Member(K2Kernel(bandwidth), nothing, nothing, nothing, nothing, 1.0)
    if name.startswith("signature"):
        centre = description.mean((0, 1))
        speed = np.sqrt(np.square(description - centre).sum(2).mean())
        solver = replace(kernel, dyadic_order=0, static_kernel="linear", integrated=True)
        return Member(solver, centre, np.array(speed), nothing, nothing, 1.0)
    spread = description.std(0) + 1e-6
    spread = spread if name.startswith(STANDARDISED) else np.array(spread.mean())
    return Member(None, description.mean(0), spread, nothing, nothing, 1.0)
