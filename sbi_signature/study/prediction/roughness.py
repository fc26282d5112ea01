"""Give the measured channels of a rough model the errors that its backtests show."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sbi_signature.study.prediction.canvas import Canvas
from sbi_signature.study.prediction.discrepancy import (
    BACKTEST_SHARES,
    MIN_VALUES,
    Backtest,
    Discrepancy,
    has_memory,
)


@dataclass(frozen=True)
class Roughness:
    """How a deterministic fit stands to its observation. Series are `(T_o, d_o)`.

    Attributes:
        x: The data in the outputs' units, with NaN at their gaps. `observed` are their trials.
        curve: The outputs that fit best. `curve_until` fits only a first share of the times.
        missed: The channels that it misses under their stated noise.
        inferred: Those whose noise was inferred, and so may hide a wrong model.
    """

    observed: np.ndarray
    x: np.ndarray
    curve: np.ndarray
    curve_until: Callable[[float], np.ndarray]
    missed: set[int]
    inferred: set[int]

    @cached_property
    def rough(self) -> set[int]:
        """The channels whose noise does not describe their errors."""
        residuals = {c: (self.x - self.curve)[self._rows(c), c] for c in self.inferred}
        return self.missed | {
            c for c, own in residuals.items() if len(own) >= MIN_VALUES and has_memory(own)
        }

    def with_lasting_errors(
        self, outputs: np.ndarray, canvas: Canvas, rng: np.random.Generator
    ) -> np.ndarray:
        """Outputs `(n, T, d)` with the part of the errors that is no noise of measurement."""
        samples = outputs.copy()
        for c, place, errors in self._discrepancies(canvas):
            share = errors.lasting**0.5 * (c in self.rough)
            values = errors.added_to(outputs[..., place], canvas.clock, share, rng)
            samples[..., place] = values if (outputs[..., place] < 0).any() else values.clip(0)
        return samples

    def in_place_of_noise(
        self, outputs: np.ndarray, noisy: np.ndarray, canvas: Canvas, rng: np.random.Generator
    ) -> np.ndarray:
        """In a rough channel the errors include the noise, whose stated form they refute.

        That does not hold for a mean of trials, or where the noise also changes the units.
        """
        samples = noisy.copy()
        for c, place, errors in self._discrepancies(canvas):
            is_plain = np.allclose(self.observed[..., c], self.x[:, c], 1e-5, 0, equal_nan=True)
            if c in self.rough and is_plain:
                values = errors.added_to(outputs[..., place], canvas.clock, 1.0, rng)
                if np.nanmin(self.x[:, c]) >= 0 and errors.scale.power < 1:
                    values = values.clip(0)
                elif np.nanmin(self.x[:, c]) >= 0 and not (outputs[..., place] < 0).any():
                    # Only the noise may take a positive output below 0.
                    values = values.clip(noisy[..., place].clip(max=0))
                samples[..., place] = self._like_the_data(values, c)
        return samples

    def _rows(self, channel: int) -> np.ndarray:
        return np.flatnonzero(~np.isnan(self.x[:, channel]))

    @cached_property
    def _early_curves(self) -> list[np.ndarray]:
        return [self.curve_until(share) for share in BACKTEST_SHARES]

    def _discrepancies(self, canvas: Canvas) -> Iterator[tuple[int, int, Discrepancy]]:
        """If any channel is rough: each measured one, its place on the canvas, its errors."""
        times = canvas.observed
        ends = np.quantile(times[~np.isnan(self.x).all(1)], BACKTEST_SHARES, method="lower")
        for c, place in enumerate(canvas.sources.tolist() if self.rough else ()):
            if place >= 0 and len(rows := self._rows(c)) >= MIN_VALUES:
                backtests = list(
                    map(Backtest, ends, (one[rows, c] for one in self._early_curves))
                )
                x, curve = self.x[rows, c], self.curve[rows, c]
                yield c, place, Discrepancy.of(times[rows], x, curve, backtests)

    def _like_the_data(self, values: np.ndarray, channel: int) -> np.ndarray:
        """Counts stay whole and at 0 or above, and their running totals rise."""
        data = self.observed[0, self._rows(channel), channel]
        is_count = (data == data.round()).all()
        if is_count and data.min() >= 0:
            values = values.clip(0)
        is_rising = (np.diff(self.curve[self._rows(channel), channel]) >= 0).all()
        if is_count and is_rising and (np.diff(data) >= 0).all():
            is_present = ~np.isnan(values).all(0)
            values[:, is_present] = np.sort(values[:, is_present], 1)  # It adds no bias.
        return values.round() if is_count else values
