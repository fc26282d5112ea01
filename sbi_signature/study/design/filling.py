"""Fill the prior's space evenly, before there is a fit to go by."""

import warnings

import torch
from scipy.stats import qmc
from torch import Tensor
from torch.distributions import Distribution

from sbi_signature.parameters.priors import finite_log_prob

NUM_DRAWS = 2**15  # Their order statistics stand in for each marginal's quantiles.


def space_filling(prior: Distribution, count: int, num_before: int, seed: int) -> Tensor:
    """The next points of a Sobol sequence, or plain draws if the parameters are dependent."""
    draws = prior.sample((max(NUM_DRAWS, 4 * count),))
    if not _is_independent(prior, draws):
        return draws[:count]
    sobol = qmc.Sobol(draws.shape[1], seed=seed)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The balance properties")
        levels = sobol.random(num_before + count)[num_before:]
    points = draws.sort(0).values.gather(0, torch.from_numpy(levels * len(draws)).long())
    # A rule that cuts off little of the prior may pass for independence.
    return points.where(finite_log_prob(prior, points).isfinite()[:, None], draws[:count])


def _is_independent(prior: Distribution, draws: Tensor) -> bool:
    """Then swapping some columns between two draws keeps their joint density."""
    first, second = draws[:500], draws[500:1000]
    swap = torch.rand(first.shape) < 0.5
    swapped = first.where(swap, second), second.where(swap, first)
    before, after = (
        sum(finite_log_prob(prior, one) for one in pair) for pair in ((first, second), swapped)
    )
    is_free = (
        torch.linalg.matrix_rank(torch.atleast_2d(first.double().T.corrcoef()), atol=1e-6)
        == draws.shape[1]
    )
    return bool(is_free) and torch.allclose(
        torch.as_tensor(before), torch.as_tensor(after), 1e-4, 1e-2
    )
