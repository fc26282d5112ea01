"""The ratio pooled with likelihoods of the series.

    log r(θ, x) = w_0 log r_0(z, x) + Σ_j v_j g_j(z, x) + β(x) Σ_k w_k log p_k(x | z) - log Z(x)

z is θ standardised, r_0 is the kernel ratio, g_j is that ratio along direction j, and p_k is
likelihood k. `weighing.py` chooses the weights. β is 1 unless few runs are like x. Z(x) is the
mean of the rest over the design's z, which makes r a ratio.

The final ratio is the mixture (1 - ε) r + ε r_0, whose tails are those of the cautious r_0. ε
is the share of outliers among N held-out runs, plus 1 / (N + 1) for those too rare to be seen.
"""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from sbi_signature.data.batch import SeriesBatch
from sbi_signature.models.failures import FlatModel
from sbi_signature.models.likelihood import Likelihood
from sbi_signature.models.pool.directions import Directions
from sbi_signature.models.pool.sparsity import Sparsity
from sbi_signature.models.ratio.marginal import Marginal
from sbi_signature.models.ratio.model import SHARED_ERROR, DefaultModel
from sbi_signature.models.ratio.trials import pool_trials, worth
from sbi_signature.parameters.maps import NormalScores
from sbi_signature.runtime.saving import saved
from sbi_signature.runtime.threads import run_tasks
from sbi_signature.samplers.batched import weighted_draws

MIN_EFFECTIVE_SIZE = 10  # Of the pool, below which a posterior is too sharp for it.
SERIES_PER_CHUNK = 32  # Bounds the memory of normalising.


@saved("StackedModel")
@dataclass(frozen=True)
class StackedModel:
    """A series' code holds log Z, each part's code, that of any `directions`, and any β.

    Attributes:
        weights: The ratio's, and then each likelihood's.
        code_sizes: In the same order.
        shared_errors: The share of each likelihood's error that trials have in common.
        pool: `(M, P)` z from the design, whose density is about `marginal`.
        ratios_share: ε.
        weights_alone: The likelihoods' weights without the ratio, which soon stops gaining from
            more trials and then leaves its share to them.
    """

    ratio: DefaultModel | FlatModel
    likelihoods: tuple[Likelihood, ...]
    weights: tuple[float, ...]
    code_sizes: tuple[int, ...]
    shared_errors: tuple[float, ...]
    scores: NormalScores
    pool: Tensor
    marginal: Marginal
    sparsity: Sparsity | None = None
    directions: Directions | None = None
    ratios_share: float = 0.0
    weights_alone: tuple[float, ...] = ()

    def encode(self, series: SeriesBatch) -> Tensor:
        parts = [part.encode(series) for part in (self.ratio, *self.likelihoods)]
        if self.directions is not None and isinstance(self.ratio, DefaultModel):
            parts.append(self.directions.encode(*self.ratio.location(parts[0])))
        parts += [] if self.sparsity is None else [self.sparsity(series)[:, None]]
        codes = torch.cat([torch.zeros(len(series), 1), *parts], 1)
        codes[:, 0] = -torch.cat(run_tasks(self._log_mean, codes.split(SERIES_PER_CHUNK)))
        return codes

    def log_ratio(self, theta: Tensor, codes: Tensor) -> Tensor:
        return self._log_ratio(self.scores(theta), codes, self.ratios_share)

    def log_ratio_of_trials(self, theta: Tensor, codes: Tensor) -> Tensor:
        z, (trust, _, own, *others) = self.scores(theta)[None], self._split(codes)
        total = self.weights[0] * self.ratio.log_ratio_of_trials(theta, own)
        if self.directions is not None:
            total = total + pool_trials(self._along_directions(z, codes), SHARED_ERROR)
        weights, ratios_worth = np.array(self.weights[1:]), worth(len(codes), SHARED_ERROR)
        if self.weights_alone:
            weights += (self.weights_alone - weights) * (1 - ratios_worth)
        for part, weight, shared, code in zip(
            self.likelihoods, weights.tolist(), self.shared_errors, others, strict=True
        ):
            each = getattr(part, "log_likelihood_of_trials", part.log_likelihood)(z, code)
            total = total + weight * pool_trials(trust * each, shared)
        return total

    def _split(self, codes: Tensor) -> tuple[Tensor, ...]:
        """β, the constant, and each part's code."""
        parts = codes[:, : 1 + sum(self.code_sizes)].split([1, *self.code_sizes], 1)
        return torch.ones_like(parts[0]) if self.sparsity is None else codes[:, -1:], *parts

    def _along_directions(self, z: Tensor, codes: Tensor) -> Tensor:
        assert self.directions is not None
        own = codes[:, 1 + sum(self.code_sizes) :][:, : 2 * len(self.directions.weights)]
        return self.directions(z, own).sum(2)

    def _log_ratio(self, z: Tensor, codes: Tensor, share: float = 0.0) -> Tensor:
        trust, total, own, *others = self._split(codes)
        total = total + 0 * z[..., 0]
        if self.directions is not None:
            total = total + self._along_directions(z, codes)
        if self.weights[0] or share:
            alone = self.ratio.log_ratio_of_scores(z, own)
            total = total + self.weights[0] * alone
        for part, weight, code in zip(self.likelihoods, self.weights[1:], others, strict=True):
            total = total + weight * trust * part.log_likelihood(z, code)
        return (total + np.log1p(-share)).logaddexp(alone + np.log(share)) if share else total

    def _log_mean(self, codes: Tensor) -> Tensor:
        pool = self.pool.double()
        logits = self._log_ratio(pool[None], codes)
        log_mean = logits.logsumexp(1) - np.log(len(pool))
        sharp = logits.softmax(1).square().sum(1) > 1 / MIN_EFFECTIVE_SIZE
        if sharp.any():
            low, high = (
                torch.where(self.marginal.is_box, edge, edge * torch.inf)
                for edge in (pool - pool.mean(0)).aminmax(dim=0)
            )

            def log_density(z: Tensor) -> Tensor:
                offsets = z - pool.mean(0)
                outside = ((offsets < low - 0.02) | (offsets > high + 0.02)).any(-1)
                return self.marginal.log_prob(z).masked_fill(outside, -torch.inf)

            draws = weighted_draws(
                lambda z: self._log_ratio(z, codes[sharp]),
                pool,
                log_density,
                3,
                40 + 10 * pool.shape[1],
            )
            log_mean[sharp] = draws[1].logsumexp(1)
        return log_mean
