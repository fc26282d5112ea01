"""What all the runs obey, and so every draw must: bounds, whole numbers and monotony."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import optimize

from sbi_signature.data.scaling import grains
from sbi_signature.runtime import linalg
from sbi_signature.study.prediction.known import Known, exact_values

NUM_EXTREME = 5
MAX_CROWDING = 0.02  # Of a channel's range. So many runs' extremes within it show a bound.
NEARLY_ALL = 0.9  # Values from 0 to beyond it, and never beyond 1, are a share.
ROUNDING = 1e-9  # Of that range: a smaller step backwards is a solver's rounding.
MAX_LEAK = 1e-3  # Of a channel's sd. A sum that varies by less is conserved.
MAX_PARTS = 60  # Channels among which such sums are sought, at one linear program each.


@dataclass(frozen=True)
class Rules:
    """Those of one channel.

    Attributes:
        direction: 1 if it never falls, -1 if it never rises, and otherwise 0.
        grain: The step between its values, or 0 if it has none. `levels` are those seen.
    """

    low: float
    high: float
    direction: int
    grain: float
    levels: np.ndarray

    @classmethod
    def of(cls, runs: np.ndarray, num_near: int | None = None) -> "Rules":
        """From runs `(N, T)` without gaps, the nearest first.

        Far ones show how much room there is. But they may have gone wild, so they cannot
        refute a sign, a lattice or a direction.
        """
        near = runs[:num_near]
        levels, steps = np.unique(near), np.diff(near, axis=1)
        slack = ROUNDING * np.ptp(levels)
        rises, falls = (steps > slack).any(), (steps < -slack).any()
        is_whole = (levels == levels.round()).all()
        grain = float(grains(near[..., None])[0] or is_whole)
        low = max(-_upper_bound(-runs, grain), 0 if levels[0] >= 0 else -np.inf)
        high = min(_upper_bound(runs, grain), 0 if levels[-1] <= 0 else np.inf)
        return cls(low + 0.0, high, int(rises) - int(falls), grain, levels)

    def obeyed(
        self, draws: np.ndarray, exact: np.ndarray, spans: Sequence[slice] = ()
    ) -> np.ndarray:
        """Draws `(n, T)` that follow them, with those `exact` values `(T,)` that exist."""
        is_known = ~np.isnan(exact)
        low, high = self.low, self.high
        # Data that pass a bound refute it.
        low = -np.inf if (exact < low).any() else low
        high = np.inf if (exact > high).any() else high
        draws = np.where(is_known, exact, draws)
        if self.direction and (self.direction * np.diff(exact[is_known]) >= 0).all():
            sign = self.direction
            draws = sign * _rising(sign * draws, sign * exact, spans)
        return np.where(is_known, exact, self.rounded(draws).clip(low, high))

    def rounded(self, values: np.ndarray) -> np.ndarray:
        if not self.grain:
            return values
        levels = self.levels
        rounded = levels[0] + self.grain * ((values - levels[0]) / self.grain).round()
        # The runs' own values are free of the rounding errors in that product.
        nearest = levels[np.searchsorted((levels[1:] + levels[:-1]) / 2, rounded)]
        return np.where(np.abs(nearest - rounded) < self.grain / 2, nearest, rounded)


def rules_of(runs: np.ndarray, num_near: int | None = None) -> list[Rules]:
    """For each channel of runs `(N, T, d)`, as `Rules.of` takes them."""
    rules = [Rules.of(channel, num_near) for channel in runs.transpose(2, 0, 1)]
    totals = _conserved_totals(runs[:num_near].reshape(-1, len(rules)))
    return [
        replace(one, high=min(one.high, max(float(one.rounded(total)), one.levels[-1])))
        if np.isfinite(total)
        else one
        for one, total in zip(rules, totals, strict=True)
    ]


def _conserved_totals(states: np.ndarray) -> np.ndarray:
    """For each channel of `(n, d)`, a constant sum that it is part of, or else infinity.

    If S + I + R = N and none is negative, none can pass N, though no run may come near it.
    Among the weights w ≥ 0 with w·y = 1, a linear program finds the least bound 1 / w_c.
    """
    totals, mean, sd = np.full(states.shape[1], np.inf), states.mean(0), states.std(0)
    parts = np.flatnonzero((states.min(0) >= -MAX_LEAK * sd) & (np.ptp(states, axis=0) > 0))
    if not 1 < len(parts) <= min(MAX_PARTS, len(states) / 2):
        return totals
    standard = (states - mean)[:, parts] / sd[parts]
    variances, axes = linalg.eigh(standard.T @ standard / len(states))
    constant = axes[:, variances < MAX_LEAK**2]
    sums = (mean / sd)[None, parts] @ constant
    for c, own in zip(parts, constant if constant.size else (), strict=False):
        best = optimize.linprog(
            -own, -constant, np.full(len(parts), MAX_LEAK**2), sums, [1], (None, None)
        )
        if best.success and -best.fun > MAX_LEAK:
            totals[c] = -sd[c] / best.fun
    return totals


def like_the_runs(
    samples: np.ndarray,
    by_channel: list[Rules],
    known: list[Known],
    is_causal: bool = False,
) -> np.ndarray:
    """Draws `(n, T, d)` that obey each channel's rules, and agree with exact data.

    If `is_causal`, no step depends on a later one beyond the data. So two scenarios stay equal
    until they part.
    """
    end = 1 + max((one.steps[-1] for one in known), default=-1)
    spans = [slice(end)] if is_causal else [slice(end), slice(end, None)]
    exact, obeying = exact_values(known, samples.shape[1:]), np.empty_like(samples)
    totals = {one.channel: one for one in known if one.is_exact and one.is_total}
    for c, rules in enumerate(by_channel):
        obeying[..., c] = rules.obeyed(samples[..., c], exact[:, c], spans)
        if c in totals:
            _share_out(obeying[..., c], totals[c], rules)
    return obeying


def _rising(draws: np.ndarray, exact: np.ndarray, spans: Sequence[slice]) -> np.ndarray:
    """By isotonic regression in each span, between the `exact` values on either side.

    Elsewhere it is the running maximum, which leans upwards but owes nothing to later steps.
    """
    floor, ceiling = np.fmax.accumulate(exact), np.fmin.accumulate(exact[::-1])[::-1]
    draws = np.fmin(np.fmax(draws, floor), ceiling)
    for span in spans:
        for draw in draws[:, span] if draws[:, span].size else ():
            draw[:] = optimize.isotonic_regression(draw).x
    return np.maximum.accumulate(draws, 1)


def _upper_bound(runs: np.ndarray, grain: float) -> float:
    """One that the highest runs crowd against, as at a population's size, or 1 for a share.

    Where they only approach it, it is the roundest number just above them.
    """
    peaks = np.sort(runs.max(1))[-NUM_EXTREME:]
    top, gap = float(peaks[-1]), float(np.ptp(peaks))
    of_a_share = 1.0 if 0 <= runs.min() < NEARLY_ALL < top <= 1 else np.inf
    if len(runs) < 2 * NUM_EXTREME or gap > MAX_CROWDING * np.ptp(runs):
        return of_a_share
    if grain or not gap:
        return top
    units = 10.0 ** np.arange(np.floor(np.log10(gap)), np.log10(abs(top) + gap) + 1)
    multiples = np.ceil(top / units) * units
    return min(of_a_share, max(top, multiples[multiples <= top + 2 * gap].max(initial=top)))


def _share_out(draws: np.ndarray, known: Known, rules: Rules) -> None:
    """Make the steps of draws `(n, T)` add up to the totals or means that were measured."""
    weights = known.weights
    for start, stop, value in zip(
        weights.indptr, weights.indptr[1:], known.values, strict=False
    ):
        steps = weights.indices[start:stop]
        values, total = draws[:, steps], value / weights.data[start]
        shares = values + 1e-9 * abs(total) + 1e-300 if rules.low >= 0 else np.ones_like(values)
        gaps = total - values.sum(1, keepdims=True)
        values = values + gaps * shares / shares.sum(1, keepdims=True)
        if rules.grain:  # Rounding the running sum keeps the total.
            units = ((values - rules.levels[0]).cumsum(1) / rules.grain).round()
            values = rules.levels[0] + rules.grain * np.diff(units, prepend=0)
        draws[:, steps] = rules.rounded(values).clip(0 if rules.low >= 0 else -np.inf)
