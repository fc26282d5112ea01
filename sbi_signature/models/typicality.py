"""Does an observation look like the simulations at all? A check that a fit carries.

A series is scored in a few ways for each channel: how far its level, spread and
roughness lie from those of the nearest runs, and how much of it no mix of runs explains.
Its oddness is the highest score, and held-out runs say how odd is too odd.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import scipy.ndimage
from scipy.spatial.distance import cdist

from sbi_signature.data.batch import SeriesBatch
from sbi_signature.data.grid import choose_grid, on_grid, pool
from sbi_signature.data.scaling import spread_of
from sbi_signature.runtime import linalg
from sbi_signature.runtime.saving import saved

MAX_RUNS, MAX_STEPS, MAX_AXES = 500, 100, 20  # They bound the time and the file's size.
NUM_NEIGHBOURS = 2  # One chance neighbour must not hide an outlier.
NUM_FOLDS = 5
FALSE_ALARM_RATE = 0.01
LOWEST_P = 0.015  # With enough runs, any series whose p-value is under it is too odd.
MARGIN = 0.2  # On the threshold, which few runs set only roughly.
REACH = 3.0  # In spreads. Beyond it, values count by their logarithm.
SIMILAR, LONE_JUMP = 1.0, 12.0  # In the runs' sd of a trait, and in mean changes.
LEAST_SIZE = 1e-3  # In spreads.
TRAITS = (
    "level",
    "spread",
    "roughness",
    "roughness",
    "largest jump",
    "roughness",
    "lowest value",
    "highest value",
)


@saved("Typicality")
@dataclass(frozen=True)
class Typicality:
    """What the check remembers of the runs.

    Attributes:
        traits: `(N, d, 8)` of the runs, divided by `trait_units`.
        mean: `(d, S)` the runs' mean curve, and `axes` `(d, K, S)` their principal axes.
        quantiles: `(2, scores)` the median and the 90% quantile of held-out log scores.
        oddness: `(N,)` of the held-out runs, sorted.
        least_size: Added to each size. A few values may well be equal by chance, or be typed
            so.
    """

    grid: np.ndarray
    centre: np.ndarray
    spread: np.ndarray
    traits: np.ndarray
    trait_units: np.ndarray
    mean: np.ndarray
    axes: np.ndarray
    floors: np.ndarray
    quantiles: np.ndarray
    oddness: np.ndarray
    least_size: float = LEAST_SIZE

    @classmethod
    def of(cls, series: SeriesBatch, groups: np.ndarray) -> "Typicality":
        """From runs in random order. `groups` labels replicates alike."""
        count = min(MAX_RUNS, max(2_000_000 // series.values[0].size, 100))
        series, groups, none = series[:count], groups[:count], np.zeros(0)
        centre = np.ma.median(
            np.ma.masked_invalid(series.values.reshape(-1, series.values.shape[2])), 0
        )
        check = cls(
            choose_grid(series),
            np.ma.filled(centre, 0).astype(float),
            spread_of(series.values),
            *(none,) * 7,
        )
        check = replace(check, least_size=max(LEAST_SIZE, len(check.grid) ** -2))
        values = check._values(series)
        traits, curves = check._traits(values), _curves(values)
        units = traits.std(0) + 0.05
        check = replace(check, traits=(traits / units).astype(np.float32), trait_units=units)
        residuals = np.empty_like(curves)
        for fold in np.unique(groups % NUM_FOLDS):
            held = groups % NUM_FOLDS == fold
            residuals[held] = _unexplained(curves[held], *_principal_axes(curves[~held]))
        scores = check._scores(traits, residuals, groups[:, None] == groups)
        floors = 0.3 * scores.mean(0) + 1e-3
        mean, axes = _principal_axes(curves)
        quantiles = np.quantile(np.log(scores + floors), [0.5, 0.9], 0)
        check = replace(check, mean=mean, axes=axes, floors=floors, quantiles=quantiles)
        return replace(check, oddness=np.sort(check._standardised(scores).max(1)))

    def p_value(self, series: SeriesBatch) -> float:
        """The share of runs as odd as the series. Several trials give their mean."""
        as_odd = (self.oddness >= self._measure(series)[0].max(1, keepdims=True)).sum(1)
        return float(np.mean((as_odd + 1) / (len(self.oddness) + 1)))

    def isolation(self, series: SeriesBatch) -> np.ndarray:
        """How far each series' traits lie from a tenth of the runs, `(n,)`."""
        traits = (self._traits(self._values(series)) / self.trait_units).reshape(
            len(series), -1
        )
        return np.quantile(cdist(traits, self.traits.reshape(len(self.traits), -1)), 0.1, 1)

    def complaint(self, series: SeriesBatch, label: Callable[[int], str]) -> str | None:
        """What stands out in the oddest of these trials, if it is too odd."""
        scores, values, residuals = self._measure(series)
        # Past the runs' own range, their scores' tail is taken to be exponential.
        count, rate = len(self.oddness), FALSE_ALARM_RATE / len(series)
        rank = max(int(rate * count), 1)
        tail = np.diff(np.quantile(self.oddness, [0.6, 0.9]))[0] / np.log(4)
        threshold = self.oddness[-rank] + tail * max(np.log(rank / (rate * count)), 0) + MARGIN
        if (rank := int(LOWEST_P * (count + 1) / len(series))) > 0:
            threshold = min(threshold, self.oddness[-rank])
        trial = int(scores.max(1).argmax())
        if scores[trial].max() <= threshold:
            return None
        by_channel = scores[trial, :-1].reshape(-1, 3).max(1)
        channels = np.flatnonzero(by_channel >= min(threshold, by_channel.max()))
        channels = channels[np.argsort(-by_channel[channels])][:3]
        said = [
            f"in {label(c)}, {self._describe(values[trial], residuals[trial], c)}"
            for c in channels.tolist()
        ]
        return f"trial {trial}: " * (len(series) > 1) + "; ".join(said)

    def texture(self, series: SeriesBatch, label: Callable[[int], str]) -> str | None:
        """Rougher or smoother, if nothing else parts the oddest trial from some run."""
        scores, values, _ = self._measure(series)
        trial = int(scores.max(1).argmax())
        channel = int(scores[trial, :-1].argmax()) // 3
        traits = self._traits(values[[trial]])[0, channel]
        gaps = traits / self.trait_units[channel] - self.traits[:, channel]
        is_rough = np.array(TRAITS) == "roughness"
        # Wrong units would move the level or the spread too, and a typo only the largest jump.
        alike = gaps[np.abs(gaps[:, :2]).max(1) < SIMILAR]
        if not len(alike) or traits[TRAITS.index("largest jump")] > traits[2] + np.log(
            LONE_JUMP
        ):
            return None
        excess = np.median(alike[:, is_rough], 0)
        if np.abs(excess).max() < SIMILAR:
            return None
        way = "rougher" if excess.sum() > 0 else "smoother"
        return f"{way} than they are, in {label(channel)}"

    def _describe(self, values: np.ndarray, residuals: np.ndarray, channel: int) -> str:
        gaps = (
            self._traits(values[None])[0, channel] / self.trait_units[channel]
            - self.traits[:, channel]
        )
        nearest = gaps[np.abs(gaps).sum(1).argmin()]
        trait = int(np.abs(nearest).argmax())
        # A lone wrong value shows against its neighbours, and a wrong stretch in the residuals.
        column = values[channel]
        jumps = np.abs(column - scipy.ndimage.median_filter(column, 5, mode="mirror"))
        steps = np.flatnonzero(jumps > max(8 * np.quantile(jumps, 0.8), 0.5 * jumps.max(), 0.3))
        verb = "stand out"
        if not len(steps):
            worst = np.sort(np.argsort(-np.abs(residuals[channel]))[:3])
            steps, verb = worst * len(column) // residuals.shape[1], "differ most"
        listed = ", ".join(f"{self.grid[step]:.12g}" for step in steps[:8])
        way = "high" if nearest[trait] > 0 else "low"
        return f"the {TRAITS[trait]} is too {way}, and step(s) {listed} {verb}"

    def _values(self, series: SeriesBatch) -> np.ndarray:
        """`(n, d, T)`."""
        scaled = REACH * np.arcsinh((series.values - self.centre) / (REACH * self.spread))
        return on_grid(scaled, series.times, self.grid).values.swapaxes(1, 2)

    def _measure(self, series: SeriesBatch) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        values = self._values(series)
        residuals = _unexplained(_curves(values), self.mean, self.axes)
        return (
            self._standardised(self._scores(self._traits(values), residuals, False)),
            values,
            residuals,
        )

    def _scores(
        self, traits: np.ndarray, residuals: np.ndarray, same: np.ndarray | bool
    ) -> np.ndarray:
        """Three for each channel, and one for the channels' levels and spreads together."""

        def isolation(ours: np.ndarray, theirs: np.ndarray) -> np.ndarray:
            distances = np.where(
                same,
                np.inf,
                cdist(ours.reshape(len(ours), -1), theirs.reshape(len(theirs), -1)),
            )
            return np.partition(distances, NUM_NEIGHBOURS, 1)[:, :NUM_NEIGHBOURS].mean(1)

        traits = traits / self.trait_units
        alone = np.stack(
            [isolation(traits[:, c], self.traits[:, c]) for c in range(traits.shape[1])], 1
        )
        scores = np.dstack([alone, residuals.std(2), np.abs(residuals).max(2)]).reshape(
            len(traits), -1
        )
        return np.c_[scores, isolation(traits[..., :2], self.traits[..., :2])]

    def _standardised(self, scores: np.ndarray) -> np.ndarray:
        middle, high = self.quantiles
        return (np.log(scores + self.floors) - middle) / (high - middle + 0.05)

    def _traits(self, values: np.ndarray) -> np.ndarray:
        """In the order of `TRAITS`."""
        changes = np.abs(np.diff(values))
        bends = np.abs(np.diff(values, 2)) if values.shape[2] > 2 else changes
        sizes = [
            values.std(2),
            changes.mean(2),
            bends.mean(2),
            bends.max(2),
            np.median(bends, 2),
        ]
        return np.dstack(
            [
                values.mean(2),
                *np.log(np.array(sizes) + self.least_size),
                values.min(2),
                values.max(2),
            ]
        )


def _curves(values: np.ndarray) -> np.ndarray:
    return pool(values.swapaxes(1, 2), MAX_STEPS).swapaxes(1, 2)


def _principal_axes(curves: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    mean = curves.mean(0)
    centred = (curves - mean).swapaxes(0, 1)
    count = min(MAX_AXES, len(curves) // 3, curves.shape[2] // 3)
    values, vectors = (
        part[..., ::-1][..., :count] for part in linalg.eigh(centred.swapaxes(1, 2) @ centred)
    )
    return mean, (vectors * (values > 1e-9 * values[:, :1])[:, None]).swapaxes(1, 2).copy()


def _unexplained(curves: np.ndarray, mean: np.ndarray, axes: np.ndarray) -> np.ndarray:
    centred = (curves - mean).swapaxes(0, 1)
    return (centred - centred @ axes.swapaxes(1, 2) @ axes).swapaxes(0, 1)
