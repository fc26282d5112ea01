"""sbi's posteriors, adapted to sharp ratios. They override private methods of sbi."""

import math
from collections.abc import Callable
from typing import Any

import torch
from sbi.inference import (
    ImportanceSamplingPosterior,
    MCMCPosterior,
    RejectionPosterior,
    VIPosterior,
)
from sbi.samplers.vi.vi_utils import LearnableGaussian
from torch import Tensor
from torch.quasirandom import SobolEngine
from tqdm.auto import tqdm

from sbi_signature.parameters.maps import unconstraining
from sbi_signature.parameters.priors import finite_log_prob, snap, whole_columns
from sbi_signature.parameters.support import is_simplex, parts_of
from sbi_signature.plugin.posteriors.amortised import AmortisesSeries
from sbi_signature.plugin.posteriors.mixins import MIN_CANDIDATES, Normalised, ReadsSeries
from sbi_signature.runtime.seeding import seeded
from sbi_signature.runtime.threads import single_threaded
from sbi_signature.samplers import importance_resample
from sbi_signature.samplers.jumps import FittedProposal

NUM_DEFAULT_JUMPS = 8  # They start at the posterior, and only have to part the repeats.
NUM_START_STEPS, START_RATE = 400, 2e-2  # Enough for a flow to part two modes.
NUM_PROBES = 10_000  # Draws from a flow, to measure its mass within the prior's support.
NUM_CELL_POINTS = 64  # They average a flow's density over the cell of a whole number.
MAX_REDRAWS = 1000


class SeriesMCMCPosterior(Normalised, MCMCPosterior):
    """sbi's MCMC. Chains start at draws from the posterior, and samples jump between modes.

    Until a setting of the chains is chosen, each sample is a short chain of such jumps alone.

    Attributes:
        default_settings: Those that it was built with, if the user chose none.
    """

    _fitted: list[tuple[Any, FittedProposal]]
    default_settings: tuple[Any, ...] | None = None

    @property
    def settings(self) -> tuple[Any, ...]:
        return (
            self.method,
            self.thin,
            self.warmup_steps,
            self.num_chains,
            self.init_strategy,
            dict(self.init_strategy_parameters or {}),
        )

    @property
    def posterior_sampler(self) -> Any:
        """sbi's slice sampler. If only jumps have run, it runs now."""
        if self._posterior_sampler is None and self._mcmc_init_params is not None:
            self.sample(
                (10 * self.num_chains,),
                self.potential_fn.x_o,
                self.method,
                show_progress_bars=False,
            )
        return self._posterior_sampler

    def _is_unset(self, args: tuple[Any, ...], options: dict[str, Any]) -> bool:
        chosen = [*args, *(options[name] for name in options.keys() - {"show_progress_bars"})]
        return self.default_settings == self.settings and all(one is None for one in chosen)

    def _sample(self, sample_shape: Any, x: Tensor, *args: Any, **options: Any) -> Tensor:
        if self._is_unset(args, options):
            return self._by_jumps(sample_shape, x)
        self._fitted = []
        samples = super()._sample(sample_shape, x, *args, **options)
        return self._jumped(samples[..., None, :])[..., 0, :]

    @single_threaded()
    def sample_batched(self, sample_shape: Any, x: Any, *args: Any, **options: Any) -> Tensor:
        x, self._fitted = self._checked(x, True), []
        if self._is_unset(args, options):
            self.potential_fn.bind(x)  # It encodes them all at once.
            samples = torch.stack([self._by_jumps(sample_shape, one) for one in x.split(1)], -2)
        else:
            samples = self._jumped(super().sample_batched(sample_shape, x, *args, **options))
        return self._snapped(samples)

    def _by_jumps(self, sample_shape: Any, x: Tensor) -> Tensor:
        self.potential_fn, count = self._bind_iid(x), torch.Size(sample_shape).numel()
        size = max(MIN_CANDIDATES, 2 * count)
        fitted = FittedProposal(self.potential_fn, self.potential_fn.prior, size, count)
        samples = fitted.jump(self.potential_fn, fitted.draws[:count], NUM_DEFAULT_JUMPS)
        self._mcmc_init_params = self.theta_transform(fitted.draws[: self.num_chains])
        return samples.reshape(*sample_shape, -1)

    def _jumped(self, samples: Tensor) -> Tensor:
        """Samples `(..., n, P)` of n observations. A chain by itself stays in one mode."""
        fitted, self._fitted = self._fitted, []
        for index, (potential, proposal) in enumerate(fitted):
            own = samples[..., index, :]
            own.copy_(proposal.jump(potential, own.reshape(-1, own.shape[-1])).view(own.shape))
        return samples

    def _slice_np_mcmc(self, *args: Any, **options: Any) -> Tensor:
        """Start the brackets as wide as the posterior. sbi's step out by 0.01 at a time."""
        if self._fitted:
            spreads = [self.theta_transform(one.draws).std(0) for _, one in self._fitted]
            widths = 2 * torch.stack(spreads).median(0).values
            options.setdefault(
                "init_width", widths.nan_to_num(1, 1).clamp(1e-6).double().numpy()
            )
        return super()._slice_np_mcmc(*args, **options)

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
        fitted = FittedProposal(
            potential_fn, proposal, options.get("num_candidate_samples", MIN_CANDIDATES)
        )
        self._fitted.append((potential_fn, fitted))
        starts = transform(fitted.draws)
        return lambda: starts[torch.randint(len(starts), (1,))]


class SeriesRejectionPosterior(Normalised, RejectionPosterior):
    """sbi's rejection sampler. From the prior, a sharp posterior would take it for ever."""

    proposal: Any

    def _sample(self, sample_shape: Any, x: Tensor, *args: Any, **options: Any) -> Tensor:
        prior = self.proposal
        if options.get("reject_outside_prior", True):
            self.proposal = FittedProposal(self._bind_iid(x), prior, MIN_CANDIDATES)
        try:
            return super()._sample(sample_shape, x, *args, **options)
        finally:
            self.proposal = prior


class SeriesVIPosterior(ReadsSeries, AmortisesSeries, VIPosterior):
    """sbi's variational posterior. It starts on all modes, since it finds only one itself.

    A flow may reach beyond a support that is no box. It is cut off there.
    """

    @single_threaded()
    def train(self, x: Any = None, *args: Any, **options: Any) -> Any:
        x = self._checked(x)
        has_shares = any(map(is_simplex, parts_of(self.potential_fn.prior)))
        if has_shares and isinstance(self.q, LearnableGaussian):
            raise ValueError(
                "sbi's Gaussian family cannot hold shares that sum to one. Use a flow, such "
                'as q="maf".'
            )
        if not args and "warm_up_rounds" not in options and not self._is_trained_on(x):
            self._start_at(self._bind_iid(x, check_num_observations=False))
            options["warm_up_rounds"] = 0
        if self.vi_method != "fKL":
            with seeded(0):
                draws = self.q.sample((NUM_PROBES,))
            if self._has_steps(draws):
                self.set_vi_method("fKL")
        return super().train(x, *args, **options)

    def train_amortized(self, *args: Any, **options: Any) -> Any:
        prior = self.potential_fn.prior
        with seeded(0):  # Each observation has its own flow, and so the whole prior counts.
            transform = unconstraining(prior)
            points = transform(prior.sample((NUM_PROBES,)))
        # Each draw moves away from another, and so some cross any bound that is not declared.
        if self._has_steps(transform.inv(2 * points - points.flip(0))):
            raise ValueError(
                "Amortised VI follows the potential's gradient, so it cannot fit a prior with "
                "whole numbers or with bounds that it does not declare. Use train(x=x_o) for "
                "each observation, or the default sampler, whose sample_batched takes them all."
            )
        return super().train_amortized(*args, **options)

    @single_threaded()
    def log_prob(self, theta: Tensor, x: Any = None, track_gradients: bool = False) -> Tensor:
        """The normalised log density, which for whole numbers is their log probability."""
        x, prior, theta = self._checked(x), self.potential_fn.prior, self._theta_batched(theta)
        is_whole = whole_columns(prior)
        if is_whole.any():
            offsets = SobolEngine(len(is_whole), True, 0).draw(NUM_CELL_POINTS) - 0.5
            cells = snap(prior, theta)[..., None, :] + is_whole * offsets
            log_prob = super().log_prob(cells.flatten(0, -2), x, track_gradients)
            log_prob = log_prob.view(cells.shape[:-1]).logsumexp(-1) - math.log(len(offsets))
        else:
            log_prob = super().log_prob(theta, x, track_gradients)
        with seeded(0):
            mass = self._is_possible(super()._sample((NUM_PROBES,), x)).float().mean()
        return (log_prob - mass.log()).where(self._is_possible(theta), -torch.inf)

    def _sample(self, sample_shape: Any, x: Tensor, *args: Any, **options: Any) -> Tensor:
        samples = super()._sample(sample_shape, x, *args, **options)
        for _ in range(MAX_REDRAWS):
            if not (outside := ~self._is_possible(samples)).any():
                return samples
            samples[outside] = super()._sample((int(outside.sum()),), x)
        raise RuntimeError(
            "Nearly all of the variational posterior lies outside the prior's support. Train "
            'it again, or use sample_with="mcmc".'
        )

    def _is_possible(self, theta: Tensor) -> Tensor:
        rows = theta.detach().reshape(-1, theta.shape[-1])
        return finite_log_prob(self.potential_fn.prior, rows).isfinite().view(theta.shape[:-1])

    def _has_steps(self, draws: Tensor) -> bool:
        """Whether a flow with these draws meets steps, which only the forward KL can fit.

        The other divergences follow the potential's gradient, which does not show a step.
        """
        leaks = not self._is_possible(draws).all()
        return leaks or bool(whole_columns(self.potential_fn.prior).any())

    def _start_at(self, potential: Any) -> None:
        draws = importance_resample(
            potential, potential.prior, 2000, num_candidates=MIN_CANDIDATES
        ).samples
        flow: Any = self.q
        optimiser = torch.optim.Adam(flow.parameters(), START_RATE)
        schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, NUM_START_STEPS)
        with torch.enable_grad():
            for _ in range(NUM_START_STEPS):
                optimiser.zero_grad()
                log_probs = flow.log_prob(draws[torch.randint(len(draws), (256,))])
                (-log_probs.mean()).backward()
                if torch.nn.utils.clip_grad_norm_(flow.parameters(), 10).isfinite():
                    optimiser.step()
                    schedule.step()


class PooledImportancePosterior(Normalised, ImportanceSamplingPosterior):
    """sbi picks each sample from 32 prior draws, which widens a sharp posterior.

    Attributes:
        effective_sample_size: Of the pool behind the latest `sample` call.
    """

    effective_sample_size: float | None = None

    @single_threaded()
    def estimate_normalization_constant(
        self, x: Any, num_samples: int = MIN_CANDIDATES, force_update: bool = False
    ) -> Tensor:
        """The integral of exp(potential)."""
        return torch.tensor(self._log_constant(x, num_samples, force_update)).exp()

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
            samples, log_weights = self._sample(sample_shape, self._checked(x), method)
            return self._snapped(samples), log_weights
        self.potential_fn = self._bind_iid(self._checked(x))
        count = torch.Size(sample_shape).numel()
        pool = max(count * (oversampling_factor or self.oversampling_factor), MIN_CANDIDATES)
        prior: Any = self.proposal
        samples, self.effective_sample_size = importance_resample(
            self.potential_fn, prior, count, num_candidates=pool
        )
        return self._snapped(samples).reshape(*sample_shape, -1)

    def sample_batched(
        self,
        sample_shape: Any,
        x: Tensor,
        max_sampling_batch_size: int = 10_000,
        show_progress_bars: bool = True,
    ) -> Tensor:
        """A posterior for each observation: `(*sample_shape, n, P)`."""
        observations = self.potential_fn.bind(self._checked(x, batched=True)).x_o
        samples = [
            self.sample(sample_shape, one[None], "sir")
            for one in tqdm(observations, "Sampling", disable=not show_progress_bars)
        ]
        return torch.stack(samples, -2)
