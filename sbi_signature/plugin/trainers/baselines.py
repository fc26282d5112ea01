"""The paper's neural baselines: sbi's NRE_A and ResNet, taking raw series."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, Self

import torch
from sbi.inference import NRE_A
from sbi.neural_nets import ResNetClassifierConfig
from sbi.neural_nets.ratio_estimators import RatioEstimator
from torch import Tensor, nn

from sbi_signature.parameters.priors import prepare_prior
from sbi_signature.plugin.estimators.repeats import collapse_repeats
from sbi_signature.plugin.trainers.sbi_private import SbiHooks
from sbi_signature.runtime.saving import PicklesByName
from sbi_signature.runtime.seeding import seeded

Summaries = Callable[[Tensor], Any]


def gru_resnet(prior: Any, *, embedding_dim: int = 3, **options: Any) -> NRE_A:
    """The paper's GRU-ResNet: two GRU layers of 32 units learn summaries for a ResNet.

    Args:
        prior: The prior over the parameters.
        embedding_dim: The number of learnt summaries. The paper matches the number of hand-made
            ones: 3, or 9 for the epidemic.
        options: `seed`, and NRE_A's `device`, `tracker` and `show_progress_bars`.

    Returns:
        An `NRE_A` that takes raw series.

    Example:
        >>> from sbi_signature import gru_resnet
        >>> from sbi_signature.tasks import get_task
        >>> inference = gru_resnet(get_task("ou").prior, seed=0)
    """
    return PaperNRE(prior, _BuildGRU(embedding_dim), **options)


def bespoke_resnet(prior: Any, summaries: Summaries, **options: Any) -> NRE_A:
    """The paper's bespoke ResNet: a ResNet on hand-made summaries of the series.

    Args:
        prior: The prior over the parameters.
        summaries: Maps a batch of series, as appended, to statistics `(N, S)`.
        options: `seed`, and NRE_A's `device`, `tracker` and `show_progress_bars`.

    Returns:
        An `NRE_A` that takes raw series.

    Example:
        >>> from sbi_signature import bespoke_resnet
        >>> from sbi_signature.tasks import get_task
        >>> inference = bespoke_resnet(get_task("ou").prior, lambda x: x.mean(1))
    """
    if not callable(summaries):
        raise TypeError(
            f"summaries must be a function of a batch of series, got {summaries!r}."
        )
    return PaperNRE(prior, _BuildBespoke(summaries), **options)


class PaperNRE(PicklesByName, SbiHooks, NRE_A):
    """NRE_A with the paper's batch size of 50. Its other settings are sbi's own."""

    def __init__(
        self, prior: Any, classifier: Any, seed: int | None = None, **options: Any
    ) -> None:
        prior = prepare_prior(prior)
        with seeded(0):
            clamp = ClampTheta(prior.sample((100_000,)).cpu())
        with seeded(seed):
            super().__init__(prior, partial(_build_clamped, classifier, clamp), **options)
        self.seed = seed

    def append_simulations(self, theta: Any, x: Any, *args: Any, **kwargs: Any) -> Self:
        theta, x = torch.as_tensor(theta).float(), torch.as_tensor(x).float()
        with warnings.catch_warnings():
            # Fixed first values and outliers are routine in series.
            warnings.filterwarnings("ignore", "(?s)Data has constant|.*z.scor")
            return super().append_simulations(theta, x, *args, **kwargs)

    def train(self, training_batch_size: int = 50, *args: Any, **kwargs: Any) -> RatioEstimator:
        with seeded(self.seed):
            return super().train(training_batch_size, *args, **kwargs)


class ClampTheta(PicklesByName, nn.Module):
    """Flatten the network far beyond the prior's draws.

    A ResNet grows linearly there, which can outrun an exponential tail: the posterior
    is then improper, and MCMC runs away.
    """

    low: Tensor
    high: Tensor

    def __init__(self, draws: Tensor) -> None:
        super().__init__()
        low, high = draws.aminmax(dim=0)
        self.register_buffer("low", low - 0.1 * (high - low))
        self.register_buffer("high", high + 0.1 * (high - low))

    def forward(self, theta: Tensor) -> Tensor:
        return theta.clamp(self.low, self.high)


def _build_clamped(
    build: Callable[[Tensor, Tensor], RatioEstimator],
    clamp: ClampTheta,
    theta: Tensor,
    x: Tensor,
) -> RatioEstimator:
    estimator = build(theta, x)
    estimator.embedding_net_theta = nn.Sequential(clamp, estimator.embedding_net_theta)
    return estimator


class GRUEmbedding(PicklesByName, nn.Module):
    """The last state of a two-layer GRU, through a linear layer."""

    def __init__(self, num_channels: int, embedding_dim: int) -> None:
        super().__init__()
        self.gru = nn.GRU(num_channels, 32, num_layers=2, batch_first=True)
        self.linear = nn.Linear(32, embedding_dim)

    def forward(self, x: Tensor) -> Tensor:
        distinct, place = collapse_repeats(x)
        states, _ = self.gru(torch.atleast_3d(distinct))
        return self.linear(states[:, -1])[place]


class SummaryEmbedding(PicklesByName, nn.Module):
    """Summaries, standardised by their spread over the training series."""

    mean: Tensor
    sd: Tensor

    def __init__(self, summaries: Summaries, x: Tensor) -> None:
        super().__init__()
        self.summaries = summaries
        values = self._summarise(x)
        self.register_buffer("mean", values.mean(0))
        self.register_buffer("sd", torch.where(values.std(0) > 0, values.std(0), 1.0))

    def forward(self, x: Tensor) -> Tensor:
        distinct, place = collapse_repeats(x)
        return ((self._summarise(distinct) - self.mean) / self.sd)[place]

    def _summarise(self, x: Tensor) -> Tensor:
        values = torch.as_tensor(self.summaries(x), dtype=torch.float32, device=x.device)
        if values.shape[:1] != x.shape[:1] or not values.isfinite().all():
            raise ValueError(
                f"summaries must return one finite row for each of {len(x)} series; it "
                f"returned shape {tuple(values.shape)} with "
                f"{int((~values.isfinite()).sum())} NaN or Inf values."
            )
        return values.reshape(len(x), -1)


@dataclass(frozen=True)
class _BuildGRU(PicklesByName):
    embedding_dim: int

    def __call__(self, theta: Tensor, x: Tensor) -> RatioEstimator:
        embedding = GRUEmbedding(torch.atleast_3d(x).shape[2], self.embedding_dim)
        return ResNetClassifierConfig(embedding_net_x=embedding).build(theta, x)


@dataclass(frozen=True)
class _BuildBespoke(PicklesByName):
    summaries: Summaries

    def __call__(self, theta: Tensor, x: Tensor) -> RatioEstimator:
        config = ResNetClassifierConfig(
            embedding_net_x=SummaryEmbedding(self.summaries, x),
            z_score_condition="none",
        )
        return config.build(theta, x)
