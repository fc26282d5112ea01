"""Map each channel to a unit-free, bounded scale."""

from dataclasses import dataclass

import numpy as np

from sbi_signature.runtime.saving import saved

MAX_SAMPLE = 20_000  # Ample for a few quantiles.
BOUND = 8.0  # In standard deviations: spares ordinary values, and tames exploding runs.


@saved("ChannelScaling")
@dataclass(frozen=True)
class ChannelScaling:
    """asinh((x - anchor) / width), standardised and softly bounded, per channel.

    A wide asinh is linear but for outliers, and a narrow one is a logarithm.
    """

    anchor: np.ndarray
    width: np.ndarray
    centre: np.ndarray
    spread: np.ndarray

    @classmethod
    def fit(cls, values: np.ndarray, compress: bool) -> "ChannelScaling":
        """Fit to `(N, T, d)`. With `compress`, make each channel as normal as can be."""
        rows = []
        for channel in np.moveaxis(values, 2, 0):
            sample = np.sort(channel[~np.isnan(channel)])
            sample = sample[:: len(sample) // MAX_SAMPLE + 1].astype(np.float64)
            if len(sample) == 0 or sample[0] == sample[-1]:
                rows.append((0.0, np.inf, 0.0, 1.0))
                continue
            anchor, width = np.median(sample), 2 * _bulk_range(sample)
            if compress:
                anchor, width = _most_normal(sample, width)
            mapped = np.arcsinh((sample - anchor) / width)
            reach = 2 * _bulk_range(mapped)
            bulk = mapped.clip(np.median(mapped) - reach, np.median(mapped) + reach)
            rows.append((anchor, width, bulk.mean(), bulk.std()))
        return cls(*np.array(rows).T.copy())

    def __call__(self, values: np.ndarray) -> np.ndarray:
        mapped = np.arcsinh((values - self.anchor) / self.width)
        return BOUND * np.tanh((mapped - self.centre) / (BOUND * self.spread))


def _bulk_range(ordered: np.ndarray) -> float:
    """The central 90% range, or for a mostly constant channel its typical excursion."""
    low, middle, high = np.quantile(ordered, [0.05, 0.5, 0.95])
    return float(high - low or np.median(np.abs(ordered - middle)[ordered != middle]))


def _most_normal(ordered: np.ndarray, max_width: float) -> tuple[float, float]:
    """Choose the anchor and width by the profile likelihood of a normal distribution."""
    sample = ordered[np.linspace(0, len(ordered) - 1, 2000).round().astype(int)]
    candidates = []
    for anchor in (sample[0], np.median(sample), sample[-1]):
        offsets = sample - anchor
        # Ties at the anchor would drive the width to 0, so stop at the data's grain.
        grain = np.quantile(np.abs(offsets[offsets != 0]), 0.02)
        for width in np.geomspace(min(grain, max_width), 2 * max_width, 12):
            spread = np.arcsinh(offsets / width).std() + 1e-300
            loss = np.log(spread) + np.log(np.hypot(width, offsets)).mean()
            candidates.append((loss, anchor, width))
    _, anchor, width = min(candidates)
    return float(anchor), float(width)


def spread_of(values: np.ndarray) -> np.ndarray:
    """How much each channel of `(N, T, d)` varies, robustly: `(d,)`."""
    spreads = []
    for channel in np.moveaxis(values[:500].astype(np.float64), 2, 0):
        seen = channel[~np.isnan(channel)]
        offsets = np.abs(seen - np.median(seen)) if len(seen) else np.zeros(1)
        spreads.append(np.quantile(offsets, 0.7) or offsets.mean() or 1.0)
    return np.array(spreads)


def grains(values: np.ndarray) -> np.ndarray:
    """The step between the values of each channel of `(N, T, d)`, or 0 if it has none."""
    found = []
    for channel in np.moveaxis(values, 2, 0):
        levels = np.unique(channel[~np.isnan(channel)]).astype(np.float64)
        grain = np.diff(levels).min(initial=np.inf)
        counts = (levels[:1000] - levels[:1].sum()) / grain
        is_lattice = (
            1 < len(levels) < channel.size / 2 and np.abs(counts - counts.round()).max() < 0.02
        )
        found.append(grain if is_lattice else 0.0)
    return np.array(found)
