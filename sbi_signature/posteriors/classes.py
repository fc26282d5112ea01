"""sbi's posteriors, adapted to sharp ratios. They override private methods of sbi."""

import warnings
from collections.abc import Callable
from typing import Any

import torch
from sbi.inference import (
    ImportanceSamplingPosterior,
    MCMCPosterior,
    RejectionPosterior,
    VIPosterior,
)
from torch import Tensor
from tqdm.auto import tqdm

from sbi_signature.runtime.threads import single_threaded
from sbi_signature.samplers import importance_resample

MIN_CANDIDATES = 5000  # Fewer would often miss a sharp posterior's second mode.
NUM_STARTS = 250  # Posterior draws, among which chains pick their start.


class SeriesMCMCPosterior(MCMCPosterior):
    """sbi's MCMC, with chains that start at draws from the posterior."""

    @single_threaded()
    def sample(self, *args: Any, **options: Any) -> Tensor:
        return super().sample(*args, **options)

    @single_threaded()
    def sample_batched(self, *args: Any, **options: Any) -> Tensor:
        return super().sample_batched(*args, **options)

    def _build_mcmc_init_fn(
        self,
        proposal: Any,
        potential_fn: Any,
        transform: Any,
        init_strategy: Any,
        **options: Any,
    ) -> Callable[[], Tensor]:
        """sbi's "resample" counts the prior twice, and its "sir" misses sharp peaks."""
        if init_strategy not in ("resample", "sir"):
            return super()._build_mcmc_init_fn(
                proposal, potential_fn, transform, init_strategy, **options
            )
        count = options.get("num_candidate_samples", MIN_CANDIDATES)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*effective sample size")  # Chains move on.
            draws = importance_resample(
                potential_fn, proposal, NUM_STARTS, num_candidates=count
            )
        starts = transform(draws.samples)
        return lambda: starts[torch.randint(NUM_STARTS, (1,))]


class SeriesRejectionPosterior(RejectionPosterior):
    """sbi's rejection sampler."""

    @single_threaded()
    def sample(self, *args: Any, **options: Any) -> Tensor:
        return super().sample(*args, **options)


class SeriesVIPosterior(VIPosterior):
    """sbi's variational posterior."""

    @single_threaded()
    def train(self, *args: Any, **options: Any) -> Any:
        return super().train(*args, **options)


class PooledImportancePosterior(ImportanceSamplingPosterior):
    """sbi picks each sample from 32 prior draws, which widens a sharp posterior.

    Attributes:
        effective_sample_size: Of the pool behind the latest `sample` call.
    """

    effective_sample_size: float | None = None

    def sample(
        self,
        sample_shape: Any = (),
        x: Tensor | None = None,
        method: str | None = None,
        oversampling_factor: int | None = None,
        max_sampling_batch_size: int | None = None,
        show_progress_bars: bool = False,
    ) -> Any:
        """Draw samples. `oversampling_factor` sets the candidates per sample."""
        if (method or self.method) != "sir":
            return super().sample(sample_shape, x, method)
        self.potential_fn = self._bind_iid(self._x_else_default_x(x))
        count = torch.Size(sample_shape).numel()
        pool = max(count * (oversampling_factor or self.oversampling_factor), MIN_CANDIDATES)
        prior: Any = self.proposal
        samples, self.effective_sample_size = importance_resample(
            self.potential_fn, prior, count, num_candidates=pool
        )
        return samples.reshape(*sample_shape, -1)

    def sample_batched(
        self,
        sample_shape: Any,
        x: Tensor,
        max_sampling_batch_size: int = 10_000,
        show_progress_bars: bool = True,
    ) -> Tensor:
        """A posterior for each observation: `(*sample_shape, n, P)`."""
        observations = self.potential_fn.bind(x).x_o
        samples = [
            self.sample(sample_shape, one[None], "sir")
            for one in tqdm(observations, "Sampling", disable=not show_progress_bars)
        ]
        return torch.stack(samples, -2)
