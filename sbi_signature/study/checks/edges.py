"""Tell where the data push a parameter against a bound of its prior.

Near a bound, a posterior whose peak lies beyond it falls off like an exponential. One that is
flat, or peaks inside, does not.
"""

import torch
from torch import Tensor
from torch.distributions import Distribution

from sbi_signature.parameters.priors import finite_log_prob, snap
from sbi_signature.runtime.seeding import seeded

NUM_HALVINGS = 20
# Of the distances to the bound: their mean over their sd, and their 10% quantile over their
# median. An exponential has 1 and 0.15, a half-normal 1.32 and 0.19, and a uniform 1.73 and
# 0.2.
MAX_MEAN_OVER_SD, MAX_QUANTILE_RATIO = 1.22, 0.2
MAX_PRIOR_SHARE = 0.15  # Between the bound and the posterior's median.
MIN_SETTLED = 0.9  # Of the draws of a whole number, on the bound itself.


def pushed_bounds(prior: Distribution, samples: Tensor) -> list[tuple[int, str, float]]:
    """Each such parameter's place, with "lower" or "upper" and the bound."""
    with seeded(0):
        draws = prior.sample((2000,))
    is_whole, draws, found = (snap(prior, draws) != draws).any(0), snap(prior, draws), []
    for sign, side in ((-1, "lower"), (1, "upper")):
        bounds = _bounds(prior, samples, sign, is_whole)
        bounds = torch.where(is_whole, (bounds - 0.25 * sign).round(), bounds)
        distances = sign * (bounds - samples).double().nan_to_num()
        tenth, median = distances.quantile(torch.tensor([0.1, 0.5]).double(), 0)
        is_near = (sign * (bounds - draws) <= median).double().mean(0) < MAX_PRIOR_SHARE * (
            1 + 2 * is_whole
        )
        is_steep = (distances.mean(0) < MAX_MEAN_OVER_SD * distances.std(0)) & (
            tenth < MAX_QUANTILE_RATIO * median
        )
        is_steep = torch.where(
            is_whole, (distances == 0).double().mean(0) > MIN_SETTLED, is_steep
        )
        places = (bounds.isfinite() & is_near & is_steep).nonzero()[:, 0].tolist()
        found += [(p, side, _tidy(float(bounds[p]), float(median[p]))) for p in places]
    return sorted(found)


def _bounds(prior: Distribution, samples: Tensor, sign: int, is_whole: Tensor) -> Tensor:
    """Where each parameter leaves the prior, from the draw that goes furthest.

    NaN if far off.
    """
    rows, identity = (sign * samples).argmax(0), torch.eye(samples.shape[1])
    starts, reach = samples[rows], sign * (samples.std(0) + is_whole)

    def is_possible(shares: Tensor) -> Tensor:
        return finite_log_prob(prior, starts + identity * shares * reach).isfinite()

    inside, outside = torch.zeros(len(starts)), torch.ones(len(starts))
    # Shares that sum to one cannot move alone, in either direction.
    is_free = finite_log_prob(prior, starts - identity * reach / 2).isfinite() | is_whole
    is_bounded = ~is_possible(outside) & is_free
    for _ in range(NUM_HALVINGS if is_bounded.any() else 0):
        middle = (inside + outside) / 2
        inside, outside = torch.where(
            is_possible(middle), torch.stack([middle, outside]), torch.stack([inside, middle])
        )
    return torch.where(is_bounded, starts.diagonal() + inside * reach, torch.nan)


def _tidy(bound: float, width: float) -> float:
    return 0.0 if abs(bound) < 1e-3 * width else bound
