"""Deviance residuals, for a `Custom` under which each value depends on its own output alone:

    r_i = ± √(2 (ℓ_i* - ℓ_i(μ_i))),

where ℓ_i is the value's log likelihood, and ℓ_i* its maximum over μ_i. Parameters u that leave
ℓ* alone only move the values, and Gauss-Newton steps with the slopes B = ∂r/∂u fit them to each
μ. Under their standard normal prior, the residuals are then (I + B B')^-½ (r - B u).
"""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from sbi_signature.noise.custom.likelihood import CustomLikelihood
from sbi_signature.runtime import linalg

DECADES = 10 ** torch.arange(-12, 4, 0.25, dtype=torch.float64)  # Of the outputs' size.
NUM_ZOOMS, ZOOM = 8, torch.linspace(0, 1, 13, dtype=torch.float64)[:, None]
NUDGE = 1e-3  # In the sd of an output or a parameter, for finite differences.
MAX_RESCALING = 0.1  # Of a parameter's information, if it is to count as only a shift.
NUM_STEPS = 3
FAR_TAIL = 2.5  # A normal score beyond which too few simulated values lie.


@dataclass(frozen=True)
class DevianceResiduals:
    """An `Approximation` around `curve` `(V,)`."""

    likelihood: CustomLikelihood
    curve: Tensor
    is_logarithmic = False
    follows_curve = True

    @property
    def centre(self) -> Tensor:
        return self._saturated[0]

    @cached_property
    def sd(self) -> Tensor:
        """An outlier under heavy tails counts as a value with a wide error."""
        residuals = self._deviance(self.curve, self._mode).abs()
        chords = (self.curve - self.centre).abs() / residuals.clamp(1)
        return self._half_width[0].maximum(chords)

    def residuals(self, outputs: Tensor) -> Tensor:
        moving, slopes = self._moving
        u = self._mode
        linear = self._deviance(outputs, u) - slopes @ u[moving]
        for _ in range(NUM_STEPS if moving.any() else 0):
            u = self._mode.expand(*outputs.shape[:-1], -1).clone()
            u[..., moving] = -linear @ self._gain
            linear = self._deviance(outputs, u) - u[..., moving] @ slopes.T
        return self._shrunk(linear)

    def whiten(self, errors: Tensor) -> Tensor:
        moving, slopes = self._moving
        return self._shrunk(errors - slopes @ self._mode[moving])

    def normal_scores(self, outputs: Tensor) -> Tensor:
        """From simulated values, and in the far tails from Barndorff-Nielsen's r*."""
        scores, r = self.likelihood.quantile_scores(outputs), self.residuals(outputs)
        nudged = torch.stack([outputs, outputs + NUDGE * self._half_width[0]])
        slopes = self._deviance(nudged, self._mode).diff(dim=0)[0].abs() / NUDGE
        far = r.abs() + slopes.log().nan_to_num(0, 0, 0).clamp(max=0) / r.abs()
        return (r.sign() * far).where((scores.abs() > FAR_TAIL) & (far > scores.abs()), scores)

    @cached_property
    def _peak(self) -> tuple[Tensor, Tensor]:
        """The parameters' mode at the curve, and their sd there."""
        mode, root = self.likelihood.peaks(self.curve[None])
        return mode[0], root[0].norm(dim=1)

    @property
    def _mode(self) -> Tensor:
        return self._peak[0]

    @cached_property
    def _offsets(self) -> Tensor:
        """`(S, 1)` rising distances, from far below the noise to far above any output."""
        size = max(
            float(self.curve.abs().max()), float(self.likelihood.x.nan_to_num().abs().max())
        )
        return (size or 1.0) * DECADES[:, None]

    @cached_property
    def _saturated(self) -> tuple[Tensor, Tensor]:
        return self._maximise(self._mode)

    def _maximise(self, u: Tensor) -> tuple[Tensor, Tensor]:
        """Each value's likeliest output and ℓ*, on ever finer grids. Ties go to the data."""
        curve, offsets = self.curve, self._offsets
        x = self.likelihood.x[:, 0].nanmean(0).nan_to_num()
        points = [curve - offsets, curve + offsets, curve * DECADES[:, None], x[None]]
        grid = torch.cat(points).sort(0).values
        for _ in range(NUM_ZOOMS):
            values = self.likelihood.log_terms(grid, u, mend=False)
            is_best = values >= values.amax(0) - 1e-10
            place = (grid - x).abs().where(is_best, torch.inf).argmin(0, keepdim=True)
            best, highest = grid.gather(0, place), values.gather(0, place)
            low = grid.where(grid < best, grid[:1]).amax(0)
            high = grid.where(grid > best, grid[-1:]).amin(0)
            grid = torch.cat([low.lerp(high, ZOOM), best]).sort(0).values
        return best[0], highest[0]

    @cached_property
    def _half_width(self) -> tuple[Tensor, Tensor]:
        """From the centre to where ℓ has fallen by a half, and whether it ends before that."""
        (centre, highest), offsets = self._saturated, self._offsets
        grid = torch.stack([centre - offsets, centre + offsets])
        deviance = 2 * (highest - self.likelihood.log_terms(grid, self._mode, mend=False))
        is_first = (deviance >= 1).cumsum(1) == 1
        is_smooth = is_first & deviance.isfinite()
        widths = (offsets / deviance.sqrt()).where(is_smooth, torch.inf).amin((0, 1))
        ends = offsets.expand_as(grid).where(is_first, 0).amax((0, 1))
        is_box = widths.isinf() & (ends > 0)
        return ends.where(is_box, widths), is_box

    def _deviance(self, outputs: Tensor, u: Tensor) -> Tensor:
        """The distance to the centre stands in where ℓ is -inf or has no slope to follow."""
        (centre, highest), (width, is_box) = self._saturated, self._half_width
        nudged = torch.stack([outputs, outputs + NUDGE * width.nan_to_num(posinf=0)])
        here, ahead = self.likelihood.log_terms(nudged, u)
        distances = (outputs - centre) / width
        falls = here - ahead
        signs = falls.where(falls.isfinite() & (falls != 0), distances).sign()
        residuals = signs * (2 * (highest - here)).clamp(1e-300).sqrt()
        # A function that rounds the output, as for a binomial's size, gets its slope back.
        is_step = (falls == 0) & (here < highest) & (width > 0.5)
        residuals = residuals + is_step * (outputs - outputs.round()) / width.clamp(0.5)
        return residuals.where(residuals.isfinite() & ~is_box, distances)

    @cached_property
    def _moving(self) -> tuple[Tensor, Tensor]:
        """Which parameters only move the values `(K,)`, and their slopes B."""
        (mode, sd), highest = self._peak, self._saturated[1]
        slopes = self.curve.new_zeros(len(self.curve), len(mode))
        moving = torch.zeros(len(mode), dtype=torch.bool)
        for k, step in enumerate(torch.diag(sd / 4)):
            behind, ahead = (self._deviance(self.curve, mode + sign * step) for sign in (-1, 1))
            slopes[:, k] = (ahead - behind) / (2 * step[k])
            rescaling = (self._maximise(mode + step)[1] - highest).nan_to_num(0, 0, 0) / step[k]
            moving[k] = (
                2 * rescaling.square().sum() < MAX_RESCALING * slopes[:, k].square().sum()
            )
        return moving, slopes[:, moving]

    @cached_property
    def _gain(self) -> Tensor:
        """B (B' B + I)⁻¹."""
        slopes = self._moving[1]
        return linalg.solve(slopes.T @ slopes + torch.eye(slopes.shape[1]), slopes.T).T

    @cached_property
    def _shrinkage(self) -> tuple[Tensor, Tensor]:
        axes, sizes, _ = linalg.svd(self._moving[1])
        return axes, 1 - (1 + sizes.square()).rsqrt()

    def _shrunk(self, residuals: Tensor) -> Tensor:
        """Times (I + B B')^-½."""
        if not self._moving[0].any():
            return residuals
        axes, shares = self._shrinkage
        return residuals - (residuals @ axes * shares) @ axes.T
