"""The lengths and gaps that the simulations had, and so that the fit can vouch for."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from sbi_signature.data.batch import SeriesBatch
from sbi_signature.data.format import SeriesFormat
from sbi_signature.runtime.saving import saved

FIX = "Call train(observed_like=x_o), which crops and masks the simulations to match."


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

    def read(self, x: Any, layout: SeriesFormat) -> np.ndarray:
        """Any form of observation, as `(n, T, d)` with the channels of the simulations."""
        num_channels = len(self.longest_gap) + (layout.time_channel is not None)
        return layout.read_observations(x, num_channels, self.lengths[0])

    def admit(self, batch: SeriesBatch, label: Callable[[int], str]) -> SeriesBatch:
        """Refuse observations outside the envelope; mask what no simulation shows."""
        shortest, longest = self.lengths
        last_gap = self._last_gap()
        if batch.lengths.min() < shortest - last_gap:
            raise ValueError(
                f"x_o has {batch.lengths.min()} steps, but every simulation has at least "
                f"{shortest}. If x_o covers only the start of their span: {FIX} If it was "
                "sampled at another rate, cropping would give a wrong posterior: resample "
                "the simulations to its times, or give both a time with time_channel."
            )
        if batch.lengths.max() > longest + (longest - shortest) // 4:
            raise ValueError(
                f"x_o has {batch.lengths.max()} steps, but no simulation has more than "
                f"{longest}. Crop x_o if it goes on after they end, or simulate longer "
                "series. If it was sampled at another rate, resample it to their steps."
            )
        spacing = (self.ends.mean() - self.starts.mean()) / max(self.lengths.mean() - 1, 1)
        for verb, times, (low, high) in [
            ("starts", batch.times[:, 0], self.starts),
            ("ends", np.nanmax(batch.times, 1), self.ends - [last_gap * spacing, 0]),
        ]:
            if (outside := (times < low) | (times > high)).any():
                raise ValueError(
                    f"x_o {verb} at time {times[outside][0]:.6g}, but the simulations do "
                    f"so near {(low + high) / 2:.6g}. Use the same origin and unit of time. "
                    f"If x_o covers only a part of their span: {FIX}"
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
            raise ValueError(
                f"x_o has gaps (NaN) in {label(np.argwhere(unseen)[0, 1])} of a "
                f"kind that no simulation has. {FIX}"
            )
        return SeriesBatch(values, batch.times)

    def _last_gap(self) -> int:
        """The steps that x_o may lack, since a random gap at its end reads as an early end."""
        shortest, longest = self.lengths
        return min(self.longest_gap.min(), shortest // 10) if shortest < longest else 0


def _missing_share(batch: SeriesBatch) -> np.ndarray:
    return batch.gaps.sum(1) / batch.lengths[:, None]


def _longest_gap(gaps: np.ndarray) -> np.ndarray:
    if not gaps.any():
        return np.zeros(gaps[:, 0].shape, np.int32)
    steps = np.arange(gaps.shape[1], dtype=np.int32)[:, None]
    return (steps - np.maximum.accumulate(np.where(gaps, -1, steps), 1)).max(1)
