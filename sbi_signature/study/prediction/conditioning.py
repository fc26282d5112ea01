"""Move runs to where the data are: an ensemble Kalman smoother, by Matheron's rule.

On each channel's steady scale, a draw at z takes the errors e_j of one run j:

    y = μ(z) + B s(z, x_o - μ(z)) + c e_j.

μ is the mean curve, if there is one. s holds z, the measured values nearest in time, and fading
averages of those before and after. B is learnt across the runs, for each time and channel, and
c is the errors' size at the draw over that at the run. So a wandering series goes on from where
the data end, and a channel that was not measured follows those that were.
"""

from collections import defaultdict
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import signal, special

from sbi_signature.study.prediction.known import Known, exact_values
from sbi_signature.study.prediction.regressing import NEAREST, OTHER, THETA, regress
from sbi_signature.study.prediction.scales import Power

NUM_LAGS = 3
RATES = (0.7, 0.9, 1.0)  # At which values fade, for each measured value passed.
SIZE_RATE = 0.85  # The same for their sizes, which tell of a variance that changes.
GROUPS = [NEAREST] + [OTHER] * (NUM_LAGS + len(RATES))
MAX_TELLING = 3  # Measured channels that inform one channel.
MAX_RESIZING = 3.0
MIN_ALIKE = 8  # Runs enough to learn from.
NUM_STILL = 5  # Equal values that show a standstill.
LINEAR_HANDICAP = 2.0  # On its squared errors, which a linear fit keeps low by design.
SHARPNESS = 8  # The power of a smoother's mean squared error by which its weight falls.
DRAWS_PER_CALL = 100


class Ensemble(NamedTuple):
    """Runs or draws: their z `(n, P)`, and any mean curves `(n, T, d)`.

    Draws with `values` `(n, T, d)` are moved to those in the known channels, not to the data.
    """

    z: np.ndarray
    means: np.ndarray | None = None
    values: np.ndarray | None = None

    def only(self, rows: np.ndarray | slice) -> "Ensemble":
        return Ensemble(self.z[rows], *(None if one is None else one[rows] for one in self[1:]))

    def data(self, known: Known) -> np.ndarray:
        """`(n or 1, V)` to which these draws are moved."""
        return known.values[None] if self.values is None else known.measure(self.values)


def runs_like_the_data(known: list[Known], count: int) -> np.ndarray:
    """The rows of those that, as the data end, are moving or at a standstill as the data are.

    An outbreak that has died out says nothing of how one goes on.
    """
    ours, theirs = True, np.ones(count, bool)
    for one in known:
        ours &= not np.ptp(one.values[-NUM_STILL:])
        theirs &= np.ptp(one.runs[:, -NUM_STILL:], axis=1) == 0
    rows = np.flatnonzero(theirs == ours)
    return rows if len(rows) >= MIN_ALIKE else np.arange(count)


def conditioned(
    values: np.ndarray,
    runs: Ensemble,
    known: list[Known],
    draws: Ensemble,
    donors: np.ndarray,
    resizes: bool,
) -> np.ndarray:
    """Draws `(n, T, d)` given the data, from runs `(N, T, d)` without gaps.

    Args:
        donors: `(n, N)` the share that each draw takes of each run's errors.
        resizes: Whether to learn c. If not, no step of a draw depends on the runs' later ones.
    """
    end = 1 + max((int(one.steps[-1]) for one in known), default=-1)
    # Two scenarios that agree up to the data's end must get the same draws up to there.
    early = values[:, :end] if end > NUM_STILL else values
    scales = [Power.of_series(channel) for channel in early.transpose(2, 0, 1)]
    smoother = _Smoother(values, runs, known, draws, donors, scales, resizes)
    # Where the data tell more than theta does, a mean curve may only add its own error. And a
    # sum or a difference of measured values is exact only on their own scale.
    uncurved = replace(smoother, runs=Ensemble(runs.z), draws=draws._replace(means=None))
    linear = replace(uncurved, scales=[Power()] * len(scales))
    rivals = [(smoother, 1.0)] * (runs.means is not None) + [(uncurved, 1.0)]
    rivals += [(linear, LINEAR_HANDICAP)] * any(scale.power < 1 for scale in scales)
    samples = np.empty((len(draws.z), *values.shape[1:]))
    samples[:] = exact = exact_values(known, values.shape[1:])
    for telling, channels in smoother.channels_by_telling(end).items():
        unknown = [c for c in channels if np.isnan(exact[:end, c]).any()]
        for span, wanted in ((slice(0, end), unknown), (slice(end, len(exact)), channels)):
            if wanted and span.start < span.stop:
                samples[:, span, wanted] = _averaged(rivals, telling, wanted, span)
    return samples


def _averaged(
    rivals: list[tuple["_Smoother", float]],
    telling: tuple[int, ...],
    channels: list[int],
    span: slice,
) -> np.ndarray:
    """Their draws, which lean at each step to the one whose left-out errors are least."""
    draws, losses = [], []
    for smoother, handicap in rivals:
        own, log_squares = smoother.draw(telling, channels, span)
        draws.append(own)
        losses.append(log_squares + np.log(handicap))
    shares = special.softmax(-SHARPNESS * np.array(losses), 0)
    return np.einsum("ktc,kntc->ntc", shares, draws)


@dataclass(frozen=True)
class _Smoother:
    values: np.ndarray
    runs: Ensemble
    known: list[Known]
    draws: Ensemble
    donors: np.ndarray
    scales: list[Power]
    resizes: bool

    def channels_by_telling(self, end: int) -> dict[tuple[int, ...], list[int]]:
        """For each channel, the known ones that it is most correlated with, its own first."""
        found, channels = defaultdict(list), range(self.values.shape[2])
        if len(self.known) <= MAX_TELLING:
            return {tuple(range(len(self.known))): list(channels)}
        gaps = [_unit(self._gaps(one, one.runs, self.runs)) for one in self.known]
        for c in channels:
            own = _unit(self._targets([c], slice(end))[..., 0])
            strengths = [
                np.square((own[:, one.steps] * gap).sum(0)).mean() + (one.channel == c)
                for one, gap in zip(self.known, gaps, strict=True)
            ]
            found[tuple(sorted(np.argsort(strengths)[-MAX_TELLING:].tolist()))].append(c)
        return found

    def draw(
        self, telling: tuple[int, ...], channels: list[int], span: slice
    ) -> tuple[np.ndarray, np.ndarray]:
        """These channels up to the data's end or beyond it, and their log mean squared errors.

        All later steps have the same features, so they are the targets of one regression.
        """
        known = [self.known[k] for k in telling]
        is_later = span.start > 0 or not known
        steps = None if is_later else np.arange(span.stop)
        features = self._features(known, [one.runs for one in known], self.runs, steps)
        groups = np.array([THETA] * self.runs.z.shape[1] + GROUPS * len(known) * (2 - is_later))
        targets = self._targets(channels, span)
        laid_out = targets.reshape(1, len(targets), -1) if is_later else targets.swapaxes(0, 1)
        regression = regress(features, groups, laid_out)
        errors = regression.errors.swapaxes(0, 1).reshape(targets.shape)
        # The size of later errors may depend on the data, and that of all on theta.
        width = len(groups) if is_later else self.runs.z.shape[1]
        sizes = _log_sizes(errors)[None] * self.resizes
        log_size = regress(features[:1, :, :width], groups[:width], sizes)
        own_sizes = log_size(features[:1, :, :width])[0]

        parts = []
        for start in range(0, len(self.donors), DRAWS_PER_CALL):
            rows = slice(start, start + DRAWS_PER_CALL)
            draws, donors = self.draws.only(rows), self.donors[rows]
            at = self._features(known, list(map(draws.data, known)), draws, steps)
            mapped = regression(at).swapaxes(0, 1).reshape(len(donors), *targets.shape[1:])
            ratios = np.exp(log_size(at[:1, :, :width])[0] - np.square(donors) @ own_sizes)
            ratios = ratios.clip(1 / MAX_RESIZING, MAX_RESIZING)[:, None]
            mapped += ratios * np.tensordot(donors, errors, 1)
            parts.append(
                self._unmapped(mapped + self._offsets(draws, channels, span), channels)
            )
        predicted = self._unmapped(
            targets - errors + self._offsets(self.runs, channels, span), channels
        )
        squares = np.square(predicted - self.values[:, span, channels]).mean(0)
        return np.concatenate(parts), np.log(squares + 1e-300)

    def _mapped(self, values: np.ndarray, channels: list[int]) -> np.ndarray:
        return np.stack([self.scales[c](values[..., c]) for c in channels], -1)

    def _unmapped(self, mapped: np.ndarray, channels: list[int]) -> np.ndarray:
        pairs = enumerate(channels)
        return np.stack([self.scales[c].inverse(mapped[..., place]) for place, c in pairs], -1)

    def _offsets(self, of: Ensemble, channels: list[int], span: slice) -> np.ndarray | float:
        return 0.0 if of.means is None else self._mapped(of.means[:, span], channels)

    def _targets(self, channels: list[int], span: slice) -> np.ndarray:
        return self._mapped(self.values[:, span], channels) - self._offsets(
            self.runs, channels, span
        )

    def _gaps(self, one: Known, measured: np.ndarray, of: Ensemble) -> np.ndarray:
        """`(n, V)` from the mean curves to measured values."""
        scale = self.scales[one.channel]
        means = np.zeros((len(of.z), 1)) if of.means is None else scale(one.measure(of.means))
        return scale(measured) - means

    def _features(
        self,
        known: list[Known],
        measured: list[np.ndarray],
        of: Ensemble,
        steps: np.ndarray | None,
    ) -> np.ndarray:
        """`(steps, n, F)` from both sides of each step. With no steps, from before the end."""
        parts = [np.broadcast_to(of.z, (1 if steps is None else len(steps), *of.z.shape))]
        for one, values in zip(known, measured, strict=True):
            usual = self._gaps(one, one.runs, self.runs)
            gaps = self._gaps(one, values, of) - usual.mean(0)
            floor = 0.1 * usual.std(0).mean() + 1e-100
            if steps is None:
                parts.append(_summaries(gaps, floor)[-1:])
                continue
            passed = np.searchsorted(one.steps, steps, "right")
            parts.append(_summaries(gaps, floor)[passed])
            parts.append(_summaries(gaps[:, ::-1], floor)[len(one.steps) - passed])
        return np.concatenate(parts, 2)


def _summaries(gaps: np.ndarray, floor: float) -> np.ndarray:
    """`(V + 1, n, features)` of `(n, V)`: after none of its values, after one, and so on."""

    def faded(values: np.ndarray, rate: float) -> np.ndarray:
        weights = signal.lfilter([1], [1, -rate], np.ones(values.shape[1]))
        return signal.lfilter([1], [1, -rate], values) / weights

    parts = [np.pad(gaps, ((0, 0), (lag, 0)))[:, : gaps.shape[1]] for lag in range(NUM_LAGS)]
    parts += [faded(gaps, rate) for rate in RATES]
    parts.append(np.log1p(faded(np.abs(gaps), SIZE_RATE) / floor))
    return np.pad(np.stack(parts, 2).swapaxes(0, 1), ((1, 0), (0, 0), (0, 0)))


def _log_sizes(errors: np.ndarray) -> np.ndarray:
    """`(N, d)` of each run's errors. Their changes show it better than a level that wanders."""
    squares = np.square(np.diff(errors, axis=1) if errors.shape[1] > NUM_STILL else errors)
    return np.log((squares / (squares.mean(0) + 1e-300)).mean(1) + 0.01) / 2


def _unit(values: np.ndarray) -> np.ndarray:
    """Centred across runs, with columns of length one."""
    centred = values - values.mean(0)
    return centred / (np.linalg.norm(centred, axis=0) + 1e-300)
