"""The likelihood of a `Custom` for given trials, with its parameters u integrated out.

Outputs from an emulator have an error √h U a, where a is standard normal and the axes U are
chosen so that the Fisher information along them is diagonal, Λ. Laplace's method removes it:

    log p(x | μ) = log p(x | μ + √h U a) - ‖a‖² / 2 - Σ log(1 + h Λ) / 2

at the likeliest a = √h U' g / (1 + h Λ), where g is the score of μ.
"""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor
from torch.quasirandom import SobolEngine

from sbi_signature.noise.custom.density import TERMS_PER_CALL, Density
from sbi_signature.noise.custom.integration import (
    LogDensity,
    Peak,
    draw,
    find_peaks,
    log_integrals,
)
from sbi_signature.noise.laws import Blur

NUM_STARTS, FIRST_SD = 16, 0.1  # From the prior, if no mode is known yet.
# The log density of a value that an output cannot give. It is finite, so that a sampler can
# find a narrow support by the number of values that lie outside.
IMPOSSIBLE = -1e4
NUM_REPLICATES = 400  # They place a value among those that the noise gives.


@dataclass(frozen=True)
class CustomLikelihood:
    """x is `(n, 1, V)`, or `(n, R, V)` with trials of its own for each row of outputs.

    `start` is a peak of one row, near which the others are sought.
    """

    density: Density
    x: Tensor
    start: Peak | None = None

    def __call__(self, outputs: Tensor, height: Tensor, blur: Blur | None = None) -> Tensor:
        """`(R,)`, for outputs `(R, V)`."""
        peak, penalty = self.peaks(outputs), torch.zeros_like(height)
        if blur is not None:
            outputs, peak, penalty = self._without_error(outputs, height[:, None], blur, peak)
        return log_integrals(self._log_joint(outputs), peak) - penalty

    @torch.no_grad()
    def peaks(self, outputs: Tensor) -> Peak:
        """Of the parameters' posterior, given each row of outputs."""
        f, count, size = self._log_joint(outputs), len(outputs), len(self.density.names)
        root = FIRST_SD * torch.eye(size, dtype=torch.float64)
        if self.start is not None or not size:
            mode, root = self.start or (root.new_zeros(0), root)
        else:
            levels = SobolEngine(size, True, 0).draw(NUM_STARTS * size, dtype=torch.float64)
            starts = self.density.prior_draws(levels)
            mode = starts[f(torch.arange(count), starts.expand(count, -1, -1)).argmax(1)]
        return find_peaks(f, Peak(mode.expand(count, size), root.expand(count, size, size)))

    def draw(self, outputs: Tensor, rng: np.random.Generator) -> Tensor:
        """u `(R, K)` from those posteriors."""
        return draw(self._log_joint(outputs), self.peaks(outputs), rng)

    def log_terms(self, outputs: Tensor, u: Tensor, mend: bool = True) -> Tensor:
        """As `Density.log_terms`, for outputs `(..., V)` and u `(..., K)` that broadcast."""
        shape = torch.broadcast_shapes(outputs.shape[:-1], u.shape[:-1])
        outputs, u = (
            one.expand(*shape, -1).reshape(shape.numel(), one.shape[-1]) for one in (outputs, u)
        )
        return self.density.log_terms(self.x, outputs, u, mend).reshape(*shape, -1)

    def score(self, outputs: Tensor, u: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The log density `(R,)`, and its gradients in the outputs and in u."""
        with torch.enable_grad():
            inputs = outputs.detach().requires_grad_(), u.detach().requires_grad_()
            values = self.density.log_terms(self.x, *inputs).sum(1)
            slopes = torch.autograd.grad(values.sum(), inputs, materialize_grads=True)
        in_outputs, in_u = (one.detach().nan_to_num(0, 0, 0) for one in slopes)
        return values.detach(), in_outputs, in_u

    def replicates(self, outputs: Tensor) -> Tensor:
        """`(S, V)` measurements of outputs `(V,)`, with the parameters at their mode."""
        u = self.peaks(outputs[None]).mode
        return self.density.sample(
            outputs.expand(NUM_REPLICATES, -1), u.expand(NUM_REPLICATES, -1), seed=0
        )

    def quantile_scores(self, outputs: Tensor) -> Tensor:
        """`(V,)` randomised quantile residuals of outputs `(V,)`, from simulated values."""
        draws, x = self.replicates(outputs), self.x[:, 0]
        above, equal = (draws > x[:, None]).sum(1), (draws == x[:, None]).sum(1)
        spread = torch.from_numpy(np.random.default_rng(0).uniform(0.01, 0.99, x.shape))
        scores = torch.special.ndtri((above + spread * (equal + 1)) / (NUM_REPLICATES + 1))
        return (scores * ~x.isnan()).sum(0) / (~x.isnan()).sum(0).clamp(1).sqrt()

    def _log_joint(self, outputs: Tensor) -> LogDensity:
        def f(rows: Tensor, u: Tensor) -> Tensor:
            size = max(TERMS_PER_CALL // (u.shape[1] * outputs.shape[1]), 1)
            pairs = zip(rows.split(size), u.split(size), strict=True)
            return torch.cat([of_some(*pair) for pair in pairs]) + self.density.log_prior(u)

        def of_some(rows: Tensor, u: Tensor) -> Tensor:
            rows = rows.repeat_interleave(u.shape[1])
            x = self.x if self.x.shape[1] == 1 else self.x[:, rows]
            terms = self.density.log_terms(x, outputs[rows], u.flatten(0, 1))
            return terms.nan_to_num(neginf=IMPOSSIBLE).sum(1).view(u.shape[:2])

        return f

    def _without_error(
        self, outputs: Tensor, height: Tensor, blur: Blur, peak: Peak
    ) -> tuple[Tensor, Peak, Tensor]:
        """The likeliest true outputs, the peak there, and what it costs to assume them."""
        spectrum, sd = 1 + height * blur.variances, height.sqrt()
        with torch.no_grad():
            before, slopes, _ = self.score(outputs, peak.mode)
            a = sd * (slopes @ blur.axes) / spectrum
            f = self._log_joint(outputs + sd * a @ blur.axes.T)
            moved = find_peaks(f, peak)
            after = f(torch.arange(len(a)), moved.mode[:, None])[:, 0] - a.square().sum(1) / 2
            # Far from the data the information is another, and the step may overshoot.
            is_better = (after > before + self.density.log_prior(peak.mode))[:, None]
            a, mode = a.where(is_better, 0), moved.mode.where(is_better, peak.mode)
            peak = Peak(mode, moved.root.where(is_better[..., None], peak.root))
        return outputs + sd * a @ blur.axes.T, peak, (a.square() + spectrum.log()).sum(1) / 2
