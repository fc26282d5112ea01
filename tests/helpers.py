"""Small problems whose answers are known, and shortcuts for fitting them."""

from pathlib import Path

import pytest
import torch
from sbi.inference.posteriors import MCMCPosteriorParameters
from sbi.utils import BoxUniform
from torch.distributions import Independent, Normal

from benchmarks.helpers.common import simulate
from benchmarks.helpers.measures import gain_and_coverage, wasserstein
from sbi_signature import SignatuRE
from sbi_signature.tasks import get_task

__all__ = ["gain_and_coverage", "simulate", "wasserstein"]

FIXTURES = Path(__file__).parent / "fixtures"
OU = get_task("ou")
QUICK_MCMC = MCMCPosteriorParameters(warmup_steps=5, num_chains=10)
STANDARD_NORMAL = Independent(Normal(torch.zeros(1), torch.ones(1)), 1)
STEPS = 12


def known_fault(reason):
    """For a test that the package fails on some seeds or processors. Errors still count."""
    return pytest.mark.xfail(reason=reason, raises=AssertionError, strict=False)


def interval(low, high):
    return BoxUniform(torch.tensor([low]), torch.tensor([high]))


def fit(prior, theta, x, trainer=SignatuRE, exclude=False, **options):
    inference = trainer(prior, seed=0, show_progress_bars=False, **options)
    return inference, inference.append_simulations(theta, x, exclude).train()


def draw(inference, x_o, count=1000):
    return inference.build_posterior(sample_with="importance").sample((count,), x=x_o)


def log_ratio(estimator, theta, series):
    """Of one series, at each row of theta."""
    series = torch.as_tensor(series, dtype=torch.float32)
    return estimator(theta, series.expand(len(theta), *series.shape))


def thinned(x):
    """15 to 40 random steps of each series, as (stamp, value), padded with NaN."""
    out = torch.full((len(x), 40, 2), torch.nan)
    for row, series in zip(out, x, strict=True):
        steps = torch.randperm(len(series))[: torch.randint(15, 41, ())].sort().values
        row[: len(steps)] = torch.stack([0.2 * steps, series[steps, 0]], 1)
    return out


def noisy_level(theta, steps=STEPS):
    """Each parameter is the level of one channel, under unit noise."""
    return theta[:, None, :] + torch.randn(len(theta), steps, theta.shape[1])


def conjugate_posterior(x_o):
    """Mean and sd of `noisy_level`'s parameter under the standard normal prior."""
    return float(x_o.sum() / (x_o.numel() + 1)), (x_o.numel() + 1) ** -0.5
