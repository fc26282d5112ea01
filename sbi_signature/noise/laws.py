"""The density of V measured values x, given the outputs μ, for each of K sizes of the noise.

Outputs that come from an emulator have an error of their own, with the covariance h C. Under
normal errors of one size s it is added in full. Along an axis of C with the eigenvalue λ,

    whitened residual ~ N(0, s² + h λ).

Every other form widens each value's own density by the diagonal of h C.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
import scipy.special
import torch
from torch import Tensor

from sbi_signature.runtime import linalg
from sbi_signature.runtime.saving import saved

TINY = 1e-30  # Keeps the logarithm of an output finite.
IMPOSSIBLE = -1e30
MAX_AXES = 40  # Of an emulator's errors.


@saved("noise.Blur")
class Blur(NamedTuple):
    """The covariance C of an emulator's errors, in the terms of one law.

    Attributes:
        axes: `(V, J)` of the whitened errors, with the `variances` `(J,)` along them.
        rest: The variance along any other axis.
        diagonal: `(V,)` the variances before whitening.
    """

    axes: Tensor
    variances: Tensor
    rest: float
    diagonal: Tensor


@saved("noise.Law")
@dataclass(frozen=True)
class Law:
    """One form of noise. x is `(n, 1, V)` with NaN for a gap, and μ is `(n or 1, m, V)`.

    Attributes:
        form: "normal", "lognormal", "student" or "counts".
        sizes: `(2, trials, V)` the absolute and the relative one. For counts, the second is
            the inverse root of the dispersion, so that the variance is μ + (relative μ)².
        factors: `(K, 2)` by which those are multiplied, with the prior `log_masses` `(K,)`.
        clock: `(V,)` rising times, in units of the memory, if there is one.
        limits: `(2, V)`, if there are any.
        max_shape: Of the negative binomial that stands for a Poisson.
    """

    form: str
    sizes: Tensor
    factors: Tensor
    log_masses: Tensor
    clock: Tensor | None = None
    limits: Tensor | None = None
    df: float = 0.0
    max_shape: float = 1e9

    @cached_property
    def is_gaussian(self) -> bool:
        """Whether the errors are normal, and an unknown size only scales them."""
        is_plain = self.limits is None and not self.df and not self.sizes[1].any()
        return is_plain and self.form in ("normal", "lognormal")

    def scaled(self, values: Tensor) -> Tensor:
        """On the scale on which errors add."""
        return values.clamp(TINY).log() if self.form == "lognormal" else values

    def spread(self, mean: Tensor, factors: Tensor, trials: Tensor | int = 0) -> Tensor:
        """Of each error on that scale, for `factors` `(..., 2)` and outputs `(..., V)`."""
        absolute, relative = (size[trials] for size in self.sizes)
        variance = (factors[..., :1] * absolute).square()
        variance = variance + (factors[..., 1:] * relative * mean).square()
        return (variance + mean.clamp(TINY) if self.form == "counts" else variance).sqrt()

    def sides(self, x: Tensor) -> Tensor:
        """-1 where a value means "no more than", 1 for "no less than", and otherwise 0."""
        if self.limits is None:
            return torch.zeros_like(x)
        return (x >= self.limits[1]).double() - (x <= self.limits[0]).double()

    def innovations(self, errors: Tensor, is_exact: Tensor) -> tuple[Tensor, Tensor]:
        """Less what the last exact value predicts, and the share of the spread left."""
        if self.clock is None:
            return errors, torch.ones_like(is_exact, dtype=errors.dtype)
        latest = torch.where(is_exact, torch.arange(len(self.clock)), -1).cummax(-1).values
        before = torch.nn.functional.pad(latest, (1, -1), value=-1)
        correlation = (self.clock[before] - self.clock).clamp(max=-1e-9).exp() * (before >= 0)
        last = errors.gather(-1, before.clamp(0).expand_as(errors))
        left = (1 - correlation.square()).sqrt()
        return (errors - correlation * last) / left, left

    def log_terms(
        self, x: Tensor, trials: Tensor, mean: Tensor, blur: Blur | None, height: Tensor
    ) -> Tensor:
        """log p(x, size | μ), `(n, m, K)`, for each x's trial `(n,)` and h `(n or 1, m)`."""
        is_seen = ~x.isnan()
        x = x.nan_to_num(1.0)
        sides = self.sides(x) * is_seen
        x = x if self.limits is None else x.clamp(*self.limits)
        is_exact = is_seen & (sides == 0)
        if self.is_gaussian:
            terms = self._gaussian(x, is_seen, trials, mean, blur, height)
        else:
            extra = height[..., None, None] * (0 if blur is None else blur.diagonal)
            x_, mean, sides = x[:, :, None], mean[:, :, None], sides[:, :, None]
            spread = self.spread(mean, self.factors, trials[:, None, None])
            if self.form == "counts":
                each = _log_counts(x_, mean, spread.square() + extra, self.max_shape)
            else:
                spread = (spread.square() + extra + TINY).sqrt()
                each = self._log_each(x_, mean, spread, sides, is_exact[:, :, None])
            terms = torch.where(is_seen[:, :, None], each, 0).sum(-1)
        if self.form == "lognormal":
            slopes = torch.where(x > 0, -self.scaled(x), IMPOSSIBLE)
            terms = terms + (slopes * is_exact).sum(-1, keepdim=True)
        return terms + self.log_masses

    def _gaussian(
        self,
        x: Tensor,
        is_seen: Tensor,
        trials: Tensor,
        mean: Tensor,
        blur: Blur | None,
        height: Tensor,
    ) -> Tensor:
        sd, variances = self.sizes[0, trials][:, None], self.factors[:, 0].square()
        white, left = self.innovations((self.scaled(x) - self.scaled(mean)) / sd, is_seen)
        white = white * is_seen
        count, squares = is_seen.sum(-1, keepdim=True), white.square().sum(-1, keepdim=True)
        total = ((2 * math.pi * (sd * left).square()).log() * is_seen).sum(-1, keepdim=True)
        if blur is not None:
            along = (white @ blur.axes).square()
            spectra = height[..., None, None] * blur.variances[:, None] + variances
            if len(spectra) == 1:  # As one product for each z, which all series share.
                total = total + (along.transpose(0, 1) @ spectra[0].reciprocal()).transpose(
                    0, 1
                )
            else:
                total = total + (along[..., None] / spectra).sum(-2)
            total = total + spectra.log().sum(-2)
            squares = (squares - along.sum(-1, keepdim=True)).clamp(0)
            count = count - len(blur.variances)
            variances = variances + height[..., None] * blur.rest
        return (total + squares / variances + count * variances.log()) / -2

    def _log_each(
        self, x: Tensor, mean: Tensor, spread: Tensor, sides: Tensor, is_exact: Tensor
    ) -> Tensor:
        errors, left = self.innovations((self.scaled(x) - self.scaled(mean)) / spread, is_exact)
        density = _log_standard(errors, self.df) - (spread * left).log()
        if self.limits is None:
            return density
        return torch.where(sides == 0, density, _log_below(-sides * errors, self.df))

    def blur_of(self, outputs: Tensor, means: Tensor, heights: Tensor) -> Blur:
        """From runs `(N, V)`, what an emulator predicted without them, and their h `(N,)`."""
        errors = (self.scaled(outputs) - self.scaled(means)) / heights.sqrt()[:, None]
        diagonal = errors.square().mean(0)
        if not self.is_gaussian:
            return Blur(errors.new_zeros(0), errors.new_zeros(0), 0.0, diagonal)
        white = self.innovations(errors / self.sizes[0, 0], ~errors[0].isnan())[0]
        count = min(MAX_AXES, len(white) // 3, white.shape[1])
        # Axes from some runs and variances from the others, or the smallest would be too small.
        axes = linalg.svd(white)[2][:count].T
        variances, rest = torch.zeros(count, dtype=torch.float64), 0.0
        for fold in torch.arange(len(white)) % 3 == torch.arange(3)[:, None]:
            others = linalg.svd(white[~fold])[2][:count].T
            along = (white[fold] @ others).square().sum(0)
            variances += along / len(white)
            rest += max(float(white[fold].square().sum() - along.sum()), 0) / len(white)
        return Blur(axes, variances, rest / max(white.shape[1] - count, 1), diagonal)

    def sample(self, mean: Tensor, choices: np.ndarray, rng: np.random.Generator) -> Tensor:
        """Measurements of outputs `(m, V)`, each with its choice `(m,)` among the sizes."""
        spread, outputs = self.spread(mean, self.factors[choices]).numpy(), mean.numpy()
        if self.form == "counts":
            outputs = np.nan_to_num(outputs).clip(TINY, 1e15)
            excess = np.nan_to_num(spread**2 - outputs).clip(TINY)
            shape = (outputs**2 / excess).clip(1e-3, self.max_shape)
            counts = rng.poisson(rng.gamma(shape, outputs / shape).clip(max=1e18))
            return torch.from_numpy(counts) + 0 * mean
        errors = (
            rng.standard_t(self.df, spread.shape) if self.df else rng.normal(size=spread.shape)
        )
        if self.clock is not None:
            for step, kept in enumerate(np.exp(-np.diff(self.clock.numpy())), 1):
                errors[:, step] = (
                    kept * errors[:, step - 1] + (1 - kept**2) ** 0.5 * errors[:, step]
                )
        errors *= spread
        x = (
            outputs * np.exp(errors.clip(-30, 30))
            if self.form == "lognormal"
            else outputs + errors
        )
        return torch.from_numpy(x if self.limits is None else x.clip(*self.limits.numpy()))

    def among(self, kept: Tensor | slice) -> Self:
        """With only some of its sizes."""
        return replace(self, factors=self.factors[kept], log_masses=self.log_masses[kept])

    def merged(self, count: int) -> Self:
        """With at most `count` values of its one size, if each costs a full pass."""
        is_one_size = any(len(one.unique()) == len(one) for one in self.factors.T)
        if self.is_gaussian or not is_one_size or len(self.factors) <= count:
            return self
        groups = torch.arange(len(self.factors)).split(-(-len(self.factors) // count))
        factors = torch.stack([self.factors[group].log().mean(0).exp() for group in groups])
        log_masses = torch.stack([self.log_masses[group].logsumexp(0) for group in groups])
        return replace(self, factors=factors, log_masses=log_masses)

    def at(self, values: Tensor | slice) -> Self:
        """For only some of its values."""
        clock, limits = (a if a is None else a[..., values] for a in (self.clock, self.limits))
        return replace(self, sizes=self.sizes[..., values], clock=clock, limits=limits)


def _log_standard(errors: Tensor, df: float) -> Tensor:
    """The log density of a Student-t, or with no degrees of a standard normal."""
    if not df:
        return (errors.square() + math.log(2 * math.pi)) / -2
    constant = math.lgamma((df + 1) / 2) - math.lgamma(df / 2) - math.log(df * math.pi) / 2
    return constant - (df + 1) / 2 * (errors.square() / df).log1p()


def _log_below(errors: Tensor, df: float) -> Tensor:
    if not df:
        return torch.special.log_ndtr(errors)
    fixed = errors.detach()  # torch lacks this function, so its slope is attached by hand.
    value = torch.from_numpy(scipy.special.stdtr(df, fixed.numpy())).clamp(1e-300).log()
    return value + (errors - fixed) * (_log_standard(fixed, df) - value).exp()


def _log_counts(x: Tensor, mean: Tensor, variance: Tensor, max_shape: float) -> Tensor:
    mean = mean.clamp(TINY)
    shape = (mean.square() / (variance - mean).clamp(TINY**2)).clamp(1e-3, max_shape)
    # Near a Poisson, the difference of two vast log gammas would be lost to rounding.
    stirling = (shape + x - 0.5) * (x / shape).log1p() - x
    rising = torch.where(
        shape > 1e5, stirling, (shape + x).lgamma() - shape.lgamma() - x * shape.log()
    )
    return rising + x * mean.log() - (shape + x) * (mean / shape).log1p() - (x + 1).lgamma()
