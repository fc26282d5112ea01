"""The whole output given theta, and for a noisy simulator also given the data.

An emulator gives each value's mean μ(z), and the runs that it was not shown give its errors e.
A draw borrows the errors of one run j, at the size that suits its own z:

    y = μ(z) + e_j + B (d_o - d_j).

d holds the errors at the measured values, of the observation and of run j. B regresses each
value's error on fading averages of those before and after it. That is Kalman's update, with its
gain learnt from the runs. So a wandering series goes on from where the data end.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from sbi_signature.models.basis import SmoothBasis
from sbi_signature.models.curve.emulator import Fitted, fit_emulator, search_kernel
from sbi_signature.models.curve.spaces import MIN_LOG_ADVANTAGE, Space
from sbi_signature.models.scale import fit_scale
from sbi_signature.runtime import linalg

NUM_SEARCH_STEPS = 15
RATES = (0.0, 0.5, 0.85, 1.0)  # At which errors fade, for each measured value passed.
MAX_TELLING = 4  # Measured channels that inform a channel's errors.
BLUR = 0.5
PENALTIES = (1e-3, 0.03, 0.3, 3.0, 1e3)  # Relative to the runs' number. Left-out runs choose.


class Known(NamedTuple):
    """The measured values of one channel.

    Attributes:
        steps: `(V,)` rising.
        values: `(V,)` the observation's, and `runs` `(N, V)` the runs' as they would be
            measured.
    """

    channel: int
    steps: np.ndarray
    values: Tensor
    runs: Tensor


@dataclass(frozen=True)
class WholeOutput:
    """An emulator of runs `(N, T, d)`, the nearest first, on the scale of `space`."""

    z: Tensor
    mapped: Tensor
    space: Space
    fitted: Fitted

    @classmethod
    def of(cls, z: Tensor, values: np.ndarray, far: Tensor) -> "WholeOutput":
        near, even = values[: max(int((far < 3).sum()), 10)], torch.ones_like(far)
        outputs, scores = torch.from_numpy(values), []
        spaces = Space.linear(near), Space.logarithmic(near)
        rough = search_kernel(z, spaces[0](outputs).flatten(1), far, even, 0)
        for space in spaces:
            mapped = space(outputs)
            means = fit_emulator(rough, z, mapped.flatten(1), far, even).means.view(
                mapped.shape
            )
            variances = (mapped - means)[: len(near)].square().mean(0) + 1e-20
            varies = torch.from_numpy(np.ptp(near, axis=0) > 0)
            each = space.log_slope(outputs[: len(near)]).mean(0) - variances.log() / 2
            scores.append((each * varies).sum(0) / varies.sum(0).clamp(1))
        is_signed = torch.from_numpy(near.min((0, 1)) < 0)
        space = spaces[0].where(
            is_signed | (scores[1] < scores[0] + MIN_LOG_ADVANTAGE), spaces[1]
        )
        # Each channel counts by how much it varies between the near runs.
        spread = space(outputs[: len(near)]).std(0).square().mean(0).sqrt()
        space = Space(
            space.anchor, space.width, space.gain / torch.where(spread > 0, spread, 1)
        )
        mapped = space(outputs)
        runs = z, mapped.flatten(1), far, even
        return cls(
            z, mapped, space, fit_emulator(search_kernel(*runs, NUM_SEARCH_STEPS), *runs)
        )

    @property
    def errors(self) -> Tensor:
        return self.mapped - self.fitted.means.view(self.mapped.shape)

    def mean(self, z: Tensor) -> tuple[Tensor, Tensor]:
        mean, uncertainty = self.fitted.emulator(z)
        return mean.view(len(z), *self.mapped.shape[1:]), uncertainty

    def smooth_draws(
        self, z: Tensor, donors: np.ndarray, rng: np.random.Generator
    ) -> tuple[Tensor, Tensor]:
        """For a deterministic simulator.

        Also each channel's share of variance that is error.
        """
        mean, uncertainty = self.mean(z)
        sizes = (uncertainty / self.fitted.uncertainty[donors]).clamp(max=25).sqrt()
        errors = (
            self.errors[donors]
            * (sizes * torch.from_numpy(rng.choice([-1, 1], len(z))))[:, None, None]
        )
        typical = [
            part.square().sum(1).quantile(0.7, 0) for part in (errors, mean - mean.mean(0))
        ]
        return self.space.inverse(mean + errors), typical[0] / (typical[0] + typical[1] + 1e-30)

    def noisy_draws(self, z: Tensor, donors: np.ndarray, known: list[Known]) -> Tensor:
        mean, errors = self.mean(z)[0], self.errors
        own, wanted = self._sizes(z)
        runs, observed = [], []
        for one in known:
            space = Space(*(part[one.channel] for part in vars(self.space).values()))
            cells = (slice(None), one.steps, one.channel)
            theirs = (space(one.runs) - (self.mapped - errors)[cells]) / own[:, :, one.channel]
            ours = (space(one.values) - mean[cells]) / wanted[:, :, one.channel]
            runs.append(_fading(theirs, one.steps, mean.shape[1]))
            observed.append(_fading(ours - _blend(theirs, donors), one.steps, mean.shape[1]))
        errors = errors / own
        drawn = _blend(errors, donors)
        for c in range(errors.shape[2] if known else 0):
            strengths = [float(_strength(one, errors[..., c])) for one in runs]
            telling = np.argsort(strengths)[::-1][:MAX_TELLING]
            features, gaps = (
                torch.cat([part[k] for k in telling], 2) for part in (runs, observed)
            )
            drawn[..., c] += (gaps @ _gains(features, errors[..., c].T))[..., 0].T
        return self.space.inverse(mean + drawn * wanted)

    def _sizes(self, z: Tensor) -> tuple[Tensor, Tensor]:
        """Of each channel's errors, `(n, 1, d)`: at the runs, and at these z."""
        basis, errors = SmoothBasis.of(self.z.numpy(), 12), self.errors
        squares = (errors.square() / (errors.square().mean(0) + 1e-30)).mean(1)
        # The changes show a run's size far better than its level does, which may wander.
        changes = errors.diff(dim=1).square()
        squares = (
            (changes / (changes.mean(0) + 1e-30)).mean(1) if len(errors[0]) > 5 else squares
        )
        scales = [
            fit_scale(basis(self.z), basis.groups, column + 1e-3)[0] for column in squares.T
        ]
        own, wanted = (
            torch.stack([one(basis(at)) for one in scales], 1).sqrt()[:, None]
            for at in (self.z, z)
        )
        return own, wanted


def _blend(errors: Tensor, donors: np.ndarray) -> Tensor:
    """Mostly one run's, with a part of another's, so that a few runs give a smooth band."""
    return (1 - BLUR**2) ** 0.5 * errors[donors] + BLUR * errors[np.roll(donors, 1)]


def _fading(errors: Tensor, steps: np.ndarray, length: int) -> Tensor:
    """`(T, n, 2 rates)` from `(n, V)`: averages of the errors up to each step, and after it."""
    places, parts = np.searchsorted(steps, np.arange(length), "right"), []
    rates = torch.tensor(RATES, dtype=torch.float64)
    for series, index in ((errors, places), (errors.flip(1), len(steps) - places)):
        sums, totals = [torch.zeros(len(errors), len(RATES), dtype=torch.float64)], [0 * rates]
        for column in series.T:
            sums.append(rates * sums[-1] + column[:, None])
            totals.append(rates * totals[-1] + 1)
        parts.append((torch.stack(sums) / torch.stack(totals).clamp(1)[:, None])[index])
    return torch.cat(parts, 2)


def _strength(features: Tensor, errors: Tensor) -> Tensor:
    """The mean squared correlation of the errors `(N, T)` with the latest measured ones."""
    latest = features[..., 0].T
    return (
        (latest * errors).sum(0).square()
        / (latest.square().sum(0) * errors.square().sum(0) + 1e-30)
    ).mean()


def _gains(features: Tensor, targets: Tensor) -> Tensor:
    """Ridge regressions `(T, F, 1)`, from `(T, N, F)` to `(T, N)`.

    The latest error goes first.
    """
    # What the latest error foretells is taken out of the rest, which alone are shrunk.
    latest, size = features[..., :1], features.shape[2]
    unit = latest.square().sum(1, keepdim=True) + 1e-30
    shared, direct = latest.mT @ features / unit, latest.mT @ targets[..., None] / unit
    rest, left = features - latest @ shared, targets[..., None] - latest @ direct
    scale = features.square().mean(1, keepdim=True).sqrt() + 1e-30
    vectors, values, back = linalg.svd(rest / scale)
    along, best, lowest = vectors.mT @ left, 0 * shared.mT, torch.full_like(unit, torch.inf)
    for penalty in PENALTIES:
        inverse = (values / (values.square() + penalty * features.shape[1]))[..., None]
        shrunk = inverse * values[..., None]
        misses = (left - vectors @ (shrunk * along)) / (1 - vectors.square() @ shrunk).clamp(
            0.05
        )
        loss = misses.square().sum(1, keepdim=True)
        best = torch.where(loss < lowest, back.mT @ (inverse * along) / scale.mT, best)
        lowest = lowest.minimum(loss)
    return best + torch.eye(size)[:, :1] * (direct - shared @ best)
