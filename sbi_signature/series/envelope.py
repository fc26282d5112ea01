"""The lengths and gaps that the simulations had, and so that the fit can vouch for."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from sbi_signature.runtime.saving import saved
from sbi_signature.series.batch import SeriesBatch


class CoversLessError(ValueError):
    """The observation has less than the simulations, so cropping them would mend it."""

    def __init__(self, cause: str, advice: str = "") -> None:
        super().__init__(cause, advice)
        self.cause, self.advice = cause, advice

    def __str__(self) -> str:
        fix = "Call train(observed_like=x_o), which crops and masks the simulations to match."
        return f"{self.cause}. {self.advice}{fix}"


@saved("Envelope")
@dataclass(frozen=True)
class Envelope:
    """Ranges over the simulations.

    Attributes:
        lengths: The fewest and the most steps.
        starts: The earliest and the latest first time, widened a little.
        ends: The same for the last time.
        missing_share: The largest share of missing values in each channel.
        longest_gap: The longest run of missing values in each channel.
        shared_gaps: `(T, d)`, if every simulation has the very same gaps.
    """

    lengths: np.ndarray
    starts: np.ndarray
    ends: np.ndarray
    missing_share: np.ndarray
    longest_gap: np.ndarray
    shared_gaps: np.ndarray | None

    @classmethod
    def of(cls, batch: SeriesBatch) -> "Envelope":
        starts, ends, gaps = batch.times[:, 0], np.nanmax(batch.times, 1), batch.gaps
        spacing = np.median((ends - starts) / (batch.lengths - 1))

        def widened(times: np.ndarray) -> np.ndarray:
            # Random stamps put a new series outside the range seen, but not far.
            margin = np.ptp(times) + spacing / 2
            return np.array([times.min() - margin, times.max() + margin])

        return cls(
            np.array([batch.lengths.min(), batch.lengths.max()]),
            widened(starts),
            widened(ends),
            _missing_share(batch).max(0),
            _longest_gap(gaps).max(0),
            gaps[0] if gaps.any() and (gaps == gaps[0]).all() else None,
        )

    def admit(self, batch: SeriesBatch, label: Callable[[int], str]) -> SeriesBatch:
        """Refuse observations outside the envelope; mask what no simulation shows."""
        shortest, longest = self.lengths
        if batch.lengths.min() < shortest:
            raise CoversLessError(
                f"x_o has {batch.lengths.min()} steps, but every simulation has at "
                f"least {shortest}"
            )
        if batch.lengths.max() > longest + (longest - shortest) // 4:
            raise ValueError(
                f"x_o has {batch.lengths.max()} steps, but no simulation has more than "
                f"{longest}. Crop x_o, or simulate longer series."
            )
        for verb, times, (low, high) in [
            ("starts", batch.times[:, 0], self.starts),
            ("ends", np.nanmax(batch.times, 1), self.ends),
        ]:
            if (outside := (times < low) | (times > high)).any():
                raise CoversLessError(
                    f"x_o {verb} at time {times[outside][0]:.6g}, but the simulations do "
                    f"so near {(low + high) / 2:.6g}",
                    "Use the same origin and unit of time. If x_o covers only a part of "
                    "their span: ",
                )
        gaps, values = batch.gaps, batch.values
        share = _missing_share(batch)
        unseen = (share > 0) & (self.missing_share == 0)
        unseen |= share > self.missing_share + 0.2
        unseen |= _longest_gap(gaps) > 2 * self.longest_gap + 3
        if self.shared_gaps is not None:
            steps = min(len(self.shared_gaps), gaps.shape[1])
            unseen |= (gaps[:, :steps] & ~self.shared_gaps[:steps]).any(1)
            values = values.copy()
            values[:, :steps][:, self.shared_gaps[:steps]] = np.nan
        if unseen.any():
            raise CoversLessError(
                f"x_o has gaps (NaN) in {label(np.argwhere(unseen)[0, 1])} of a "
                "kind that no simulation has"
            )
        return SeriesBatch(values, batch.times)


def _missing_share(batch: SeriesBatch) -> np.ndarray:
    return batch.gaps.sum(1) / batch.lengths[:, None]


def _longest_gap(gaps: np.ndarray) -> np.ndarray:
    if not gaps.any():
        return np.zeros(gaps[:, 0].shape, np.int32)
    steps = np.arange(gaps.shape[1], dtype=np.int32)[:, None]
    return (steps - np.maximum.accumulate(np.where(gaps, -1, steps), 1)).max(1)


def observe_like(batch: SeriesBatch, template: SeriesBatch, has_stamps: bool) -> SeriesBatch:
    """Crop and mask simulations to the steps of `template`, cycling through its trials."""
    template = template[np.arange(len(batch)) % len(template)]
    ends = np.nanmax(batch.times, 1)
    slack = (ends - batch.times[:, 0]) / (batch.lengths - 1) * (3 if has_stamps else 0)
    uncovered = np.nanmax(template.times, 1) > ends + slack
    uncovered |= template.times[:, 0] < batch.times[:, 0] - slack
    if uncovered.all():
        raise ValueError(
            f"observed_like spans the times {np.nanmin(template.times):.6g} to "
            f"{np.nanmax(template.times):.6g}, which no simulation covers. Crop it, or "
            "simulate longer series."
        )
    times = np.where(template.times <= (ends + slack)[:, None], template.times, np.nan)
    values = np.full_like(template.values, np.nan, np.float64)
    for row, channel in np.ndindex(len(batch), values.shape[2]):
        column = batch.values[row, :, channel]
        # With stamps, read between the simulation's own; without, its gaps remain.
        known = np.isfinite(column if has_stamps else batch.times[row])
        if known.any():
            values[row, :, channel] = np.interp(
                times[row], batch.times[row, known], column[known]
            )
    values[np.isnan(template.values) | np.isnan(times)[..., None]] = np.nan
    if (np.isfinite(values).any(2).sum(1) < 2).any():
        raise ValueError(
            "Some simulations share fewer than 2 observed steps with observed_like. "
            "Simulate series that cover the observation."
        )
    return SeriesBatch(values, times)


def check_covers(runs: SeriesBatch, observed: SeriesBatch) -> None:
    """Refuse an observation that spans much more time than the first runs do."""
    (start, end), (first, last) = (
        (np.nanmin(one.times), np.nanmax(one.times)) for one in (runs, observed)
    )
    # Later runs may be longer, or have other random stamps, so there is some slack.
    slack = 0.25 * (end - start)
    if first < start - slack or last > end + slack:
        raise ValueError(
            f"x_o spans the times {first:.6g} to {last:.6g} in "
            f"{observed.lengths.max()} steps, but the "
            f"simulator's series spans {start:.6g} to {end:.6g}. Crop x_o, or "
            "simulate its whole span."
        )
