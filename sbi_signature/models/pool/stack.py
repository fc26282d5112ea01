"""The ratio pooled with likelihoods of the series.

    log r(θ, x) = w_0 log r_0(z, x) + β(x) Σ_k w_k log p_k(x | z) - log Z(x)

z is θ standardised, r_0 is the ratio of `model.py`, p_k is likelihood k, and `weighing.py`
chooses the weights w. β is 1 unless few runs are like x. Z(x) is the mean of the rest over the
design's z, which makes r a ratio.
"""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from sbi_signature.data.batch import SeriesBatch
from sbi_signature.models.failures import FlatModel
from sbi_signature.models.likelihood import Likelihood
from sbi_signature.models.pool.sparsity import Sparsity
from sbi_signature.models.ratio.marginal import Marginal
from sbi_signature.models.ratio.model import DefaultModel
from sbi_signature.models.ratio.trials import pool_trials
from sbi_signature.parameters.maps import NormalScores
from sbi_signature.runtime.saving import saved
from sbi_signature.runtime.threads import run_tasks
from sbi_signature.samplers.batched import weighted_draws

MIN_EFFECTIVE_SIZE = 10  # Of the pool, below which a posterior is too sharp for it.
SERIES_PER_CHUNK = 32  # Bounds the memory of normalising.


@saved("StackedModel")
@dataclass(frozen=True)
class StackedModel:
    """A series' code holds the normalising constant, each part's code, and any β of `sparsity`.

    Attributes:
        weights: The ratio's, and then each likelihood's.
        code_sizes: In the same order.
        shared_errors: The share of each likelihood's error that trials have in common.
        pool: `(M, P)` z from the design, whose density is about `marginal`.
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

    def encode(self, series: SeriesBatch) -> Tensor:
        parts = [part.encode(series) for part in (self.ratio, *self.likelihoods)]
        parts += [] if self.sparsity is None else [self.sparsity(series)[:, None]]
        codes = torch.cat([torch.zeros(len(series), 1), *parts], 1)
        codes[:, 0] = -torch.cat(run_tasks(self._log_mean, codes.split(SERIES_PER_CHUNK)))
        return codes

    def log_ratio(self, theta: Tensor, codes: Tensor) -> Tensor:
        return self._log_ratio(self.scores(theta), codes)

    def log_ratio_of_trials(self, theta: Tensor, codes: Tensor) -> Tensor:
        z, (trust, _, own, *others) = self.scores(theta)[None], self._split(codes)
        total = self.weights[0] * self.ratio.log_ratio_of_trials(theta, own)
        for part, weight, shared, code in zip(
            self.likelihoods, self.weights[1:], self.shared_errors, others, strict=True
        ):
            each = getattr(part, "log_likelihood_of_trials", part.log_likelihood)(z, code)
            total = total + weight * pool_trials(trust * each, shared)
        return total

    def _split(self, codes: Tensor) -> tuple[Tensor, ...]:
        """β, the constant, and each part's code."""
        parts = codes[:, : 1 + sum(self.code_sizes)].split([1, *self.code_sizes], 1)
        return torch.ones_like(parts[0]) if self.sparsity is None else codes[:, -1:], *parts

    def _log_ratio(self, z: Tensor, codes: Tensor) -> Tensor:
        trust, total, own, *others = self._split(codes)
        if self.weights[0]:
            total = total + self.weights[0] * self.ratio.log_ratio_of_scores(z, own)
        for part, weight, code in zip(self.likelihoods, self.weights[1:], others, strict=True):
            total = total + weight * trust * part.log_likelihood(z, code)
        return total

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
