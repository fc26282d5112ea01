"""Turn the priors that users bring into torch distributions that sbi can sample."""

import copy
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from sbi.utils import mcmc_transform
from sbi.utils.user_input_checks import process_prior
from torch import Tensor
from torch.distributions import Distribution, Independent, constraints

from sbi_signature.runtime.seeding import seeded


class ScipyPrior(Distribution):
    """A frozen, continuous scipy distribution, sampled under torch's global seed."""

    arg_constraints: dict[str, constraints.Constraint] = {}

    def __init__(self, frozen: Any) -> None:
        self.frozen = frozen
        size = np.size(frozen.rvs(random_state=0))
        super().__init__(event_shape=torch.Size([size]), validate_args=False)

    @property
    def support(self) -> constraints.Constraint:
        bounds = getattr(self.frozen, "support", lambda: (-np.inf, np.inf))()
        low, high = (torch.tensor(b, dtype=torch.float32) for b in bounds)
        limits: constraints.Constraint = constraints.real
        if low.isfinite().all() and high.isfinite().all():
            limits = constraints.interval(low, high)
        elif low.isfinite().all():
            limits = constraints.greater_than(low)
        elif high.isfinite().all():
            limits = constraints.less_than(high)
        return constraints.independent(limits, 1)

    def sample(self, sample_shape: Any = ()) -> Tensor:
        count = torch.Size(sample_shape).numel()
        univariate = hasattr(self.frozen, "ppf")
        draws = self.frozen.rvs(
            size=(count, *self.event_shape) if univariate else count,
            random_state=int(torch.randint(2**31 - 1, ())),
        )
        return torch.tensor(draws).float().reshape(*sample_shape, *self.event_shape)

    def log_prob(self, value: Tensor) -> Tensor:
        rows = value.reshape(-1, *self.event_shape)
        points = rows.detach().double().numpy()
        log_prob = self._log_density(points)
        result = torch.from_numpy(log_prob).to(value.dtype)
        if value.requires_grad:  # `map` and VI need a slope, which scipy lacks.
            slope = torch.from_numpy(self._slope(points)).to(value.dtype)
            result = result + ((rows - rows.detach()) * slope).sum(-1)
        return result.reshape(value.shape[:-1])

    def _log_density(self, points: np.ndarray) -> np.ndarray:
        return np.reshape(self.frozen.logpdf(points), (len(points), -1)).sum(-1)

    def _slope(self, points: np.ndarray) -> np.ndarray:
        columns = []
        for axis in np.eye(points.shape[1]):
            step = 1e-6 * np.abs(points @ axis)[:, None] + 1e-300
            with np.errstate(invalid="ignore"):
                ahead = self._log_density(points + step * axis)
                behind = self._log_density(points - step * axis)
                columns.append((ahead - behind) / (2 * step[:, 0]))
        return np.nan_to_num(np.stack(columns, -1), posinf=0.0, neginf=0.0)


def prepare_prior(prior: Any) -> Distribution:
    """Return a float32 distribution over vectors, or say why `prior` cannot be one."""
    try:
        with seeded(0), warnings.catch_warnings():
            warnings.simplefilter("ignore")  # sbi announces each conversion.
            prepared = process_prior(_as_vector_prior(copy.deepcopy(prior)))[0]
            if not prepared.log_prob(prepared.sample((100,))).isfinite().any():
                raise ValueError("its own draws have no finite log_prob")
            mcmc_transform(prepared)
    except Exception as error:
        raise ValueError(
            f"Cannot use a prior of type {type(prior).__name__}: {error}\nExpected a "
            "continuous torch distribution, a frozen scipy distribution or a list of "
            "them. For a region that is not a box, declare its bounding box as "
            "`support` and return -inf from `log_prob` outside the region."
        ) from error
    return prepared


def _as_vector_prior(prior: Any) -> Any:
    if isinstance(prior, Sequence) and not isinstance(prior, str):
        parts = [_as_vector_prior(part) for part in prior]
        return parts[0] if len(parts) == 1 else parts
    if hasattr(prior, "rvs"):
        return ScipyPrior(prior)
    if isinstance(prior, Distribution) and not prior.event_shape:
        return Independent(prior.expand(prior.batch_shape or torch.Size([1])), 1)
    return prior


def finite_log_prob(prior: Distribution, theta: Tensor) -> Tensor:
    """The prior's log density, with -inf for NaN and for a pole.

    A Gamma prior with shape below 1 is +inf where theta underflows to 0, and sbi's
    slice sampler would step outward there for ever.
    """
    return finite_or_impossible(prior.log_prob(theta).reshape(theta.shape[:-1]))


def finite_or_impossible(log_density: Tensor) -> Tensor:
    return log_density.nan_to_num(-torch.inf, -torch.inf, -torch.inf)
