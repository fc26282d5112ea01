"""Torch distributions around the priors that sbi's samplers cannot take as they are."""

import io
import pickle
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import torch
from sbi.utils import MultipleIndependent
from scipy.stats import gaussian_kde
from torch import Tensor
from torch.distributions import Distribution, constraints

from sbi_signature.parameters.support import in_support, support_of
from sbi_signature.runtime.pickling import FaithfulPickler

TINY = torch.finfo(torch.float32).tiny


class Wrapper(Distribution):
    """Its copies and pickles keep the attribute that `held` names as it is, even a lambda."""

    arg_constraints: dict[str, constraints.Constraint] = {}
    held: ClassVar[str]

    def __getstate__(self) -> dict[str, Any]:
        file = io.BytesIO()
        FaithfulPickler(file).dump(getattr(self, self.held))
        return vars(self) | {self.held: file.getvalue()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if isinstance(state[self.held], bytes):  # Older pickles hold the object itself.
            setattr(self, self.held, pickle.loads(state[self.held]))


@dataclass(frozen=True)
class _Kde:
    """scipy's kernel density estimate, with the methods of its frozen distributions."""

    kde: gaussian_kde

    def rvs(self, size: int = 1, random_state: int | None = None) -> np.ndarray:
        return self.kde.resample(size, random_state).T

    def logpdf(self, points: np.ndarray) -> np.ndarray:
        is_finite = np.isfinite(points).all(1)
        log_density = self.kde.logpdf(np.where(is_finite[:, None], points, 0).T)
        return np.where(is_finite, log_density, -np.inf)


class ScipyPrior(Wrapper):
    """A scipy distribution, frozen or of the newer kind, sampled under torch's global seed."""

    held = "frozen"

    def __init__(self, frozen: Any) -> None:
        frozen = _Kde(frozen) if isinstance(frozen, gaussian_kde) else frozen
        self.frozen: Any = frozen
        size = np.size(
            frozen.rvs(random_state=0) if hasattr(frozen, "rvs") else frozen.sample(rng=0)
        )
        super().__init__(event_shape=torch.Size([size]), validate_args=False)

    @cached_property
    def bounds(self) -> tuple[Tensor, ...]:
        bounds = getattr(self.frozen, "support", lambda: (-np.inf, np.inf))()
        return tuple(torch.tensor(one, dtype=torch.float32) for one in bounds)

    @property
    def support(self) -> constraints.Constraint:
        low, high = self.bounds
        limits: constraints.Constraint = constraints.real
        if low.isfinite().all() and high.isfinite().all():
            limits = constraints.interval(low, high)
        elif low.isfinite().all():
            limits = constraints.greater_than_eq(low)
        elif high.isfinite().all():
            limits = constraints.less_than(high)
        return constraints.independent(limits, 1)

    def sample(self, sample_shape: Any = ()) -> Tensor:
        count = torch.Size(sample_shape).numel()
        seed = int(torch.randint(2**31 - 1, ()))
        if not hasattr(self.frozen, "rvs"):
            draws = self.frozen.sample(count, rng=np.random.default_rng(seed))
        else:
            size = (count, *self.event_shape) if hasattr(self.frozen, "ppf") else count
            draws = self.frozen.rvs(size=size, random_state=seed)
        rows = self._off_the_bounds(torch.tensor(draws).float().reshape(-1, *self.event_shape))
        return rows.reshape(*sample_shape, *self.event_shape)

    def _off_the_bounds(self, rows: Tensor) -> Tensor:
        """float32 may round a draw onto a bound, where the density is zero or infinite."""
        low, high = self.bounds
        is_lost = ((rows <= low) | (rows >= high)).any(1)
        if is_lost.any():
            is_lost[is_lost.clone()] = ~self.log_prob(rows[is_lost]).isfinite()
            inner = low.nextafter(high).maximum(low + TINY), high.nextafter(low)
            rows[is_lost] = rows[is_lost].clamp(*inner)
        return rows

    def log_prob(self, value: Tensor) -> Tensor:
        rows = value.reshape(-1, *self.event_shape)
        points = rows.detach().double().numpy()
        log_prob = self._log_density(points)
        result = torch.from_numpy(log_prob).to(value.dtype)
        if value.requires_grad:  # `map` and VI need a slope, which scipy lacks.
            slope = torch.from_numpy(self._slope(points)).to(value.dtype)
            result = result + ((rows - rows.detach()) * slope).sum(-1)
        return result.reshape(value.shape[:-1])

    @cached_property
    def is_discrete(self) -> bool:
        if hasattr(self.frozen, "rvs"):
            return not hasattr(self.frozen, "logpdf")
        return any(
            kind.__name__ == "DiscreteDistribution" for kind in type(self.frozen).__mro__
        )

    def _log_density(self, points: np.ndarray) -> np.ndarray:
        log_density = self.frozen.logpmf if self.is_discrete else self.frozen.logpdf
        return np.reshape(log_density(points), (len(points), -1)).sum(-1)

    def _slope(self, points: np.ndarray) -> np.ndarray:
        columns = []
        for axis in np.eye(points.shape[1]):
            step = 1e-6 * np.abs(points @ axis)[:, None] + 1e-300
            with np.errstate(invalid="ignore"):
                ahead = self._log_density(points + step * axis)
                behind = self._log_density(points - step * axis)
                columns.append((ahead - behind) / (2 * step[:, 0]))
        return np.nan_to_num(np.stack(columns, -1), posinf=0.0, neginf=0.0)


class RelaxedPrior(Wrapper):
    """A density over all real vectors, from anything with `sample` and `log_prob`.

    Each whole number is spread over the unit cell around it, so that continuous
    samplers can move. `snap` rounds their results.
    """

    held = "base"
    support = constraints.real_vector

    def __init__(self, base: Any, draws: Tensor) -> None:
        self.base, self.example = base, draws[0]
        self.is_whole = (draws == draws.round()).all(0) & (draws.abs() < 2**22).all(0)
        # Large numbers are all whole in float32, so there only the distribution can tell.
        if getattr(base, "is_discrete", False) or getattr(
            support_of(base), "is_discrete", False
        ):
            self.is_whole = (draws == draws.round()).all(0)
        self.moments = draws.mean(0), draws.std(0)
        self.base_shape = torch.as_tensor(base.sample((2,))).shape[1:]
        super().__init__(event_shape=draws.shape[1:], validate_args=False)

    @property
    def mean(self) -> Tensor:
        return self.moments[0]

    @property
    def stddev(self) -> Tensor:
        return self.moments[1]

    def sample(self, sample_shape: Any = ()) -> Tensor:
        count = torch.Size(sample_shape).numel()
        draws = torch.as_tensor(self.base.sample((count,))).float().reshape(count, -1)
        draws = draws + self.is_whole * 0.998 * (torch.rand_like(draws) - 0.5)
        return draws.reshape(*sample_shape, -1)

    def log_prob(self, value: Tensor) -> Tensor:
        rows = torch.where(self.is_whole, value.round(), value).reshape(-1, len(self.example))
        inside = rows.isfinite().all(1) & in_support(self.base, rows.view(-1, *self.base_shape))
        safe = torch.where(inside[:, None], rows, self.example).view(-1, *self.base_shape)
        log_prob = torch.as_tensor(self.base.log_prob(safe)).reshape(len(rows), -1).sum(1)
        return torch.where(inside, log_prob.to(value.dtype), -torch.inf).reshape(
            value.shape[:-1]
        )


class ListWithShares(MultipleIndependent):
    """Torch cannot check the support of a list that holds a simplex, so its parts answer."""

    support = constraints.real_vector


def is_scipy(prior: Any) -> bool:
    return hasattr(prior, "rvs") or isinstance(prior, gaussian_kde) or is_new_scipy(prior)


def is_new_scipy(prior: Any) -> bool:
    return hasattr(prior, "logpdf") and hasattr(prior, "icdf")
