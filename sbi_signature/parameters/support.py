"""Tell where a prior lives.

sbi turns torch's checks off, so `log_prob` may be finite outside the support. The declared
support may also be too wide: torch gives a shifted exponential the whole real line.
"""

from functools import reduce
from typing import Any

import torch
from sbi.utils.user_input_checks_utils import (
    CustomPriorWrapper,
    MultipleIndependent,
    OneDimPriorWrapper,
    PytorchReturnTypeWrapper,
)
from torch import Tensor
from torch.distributions import (
    ComposeTransform,
    Independent,
    MixtureSameFamily,
    TransformedDistribution,
    constraints,
)
from torch.distributions.constraints import Constraint

SUM_TOLERANCE = 1e-2  # Shares that were read from a text file may have few digits.


class Restriction:
    """A prior that is its `base` on a part of that one's support."""

    base: Any

    def holds(self, rows: Tensor) -> Tensor:
        """Whether each of `(n, P)` lies in that part."""
        raise NotImplementedError

    def prepared(self) -> Any:
        """As the samplers need it, with each whole number spread over its cell."""
        raise NotImplementedError


def support_of(prior: Any) -> Constraint | None:
    """The support that the prior declares, if it declares one."""
    try:
        support = prior.support
    except (AttributeError, NotImplementedError):
        return None
    is_known = isinstance(support, Constraint) and not constraints.is_dependent(support)
    return support if is_known else None


def is_simplex(prior: Any) -> bool:
    """Whether the parameters are shares that sum to one."""
    return support_of(prior) is constraints.simplex


def parts_of(prior: Any) -> list[Any]:
    """The independent parts of a prior that was given as a list, before any restriction."""
    if isinstance(prior, Restriction):
        return parts_of(prior.base)
    return list(prior.dists) if isinstance(prior, MultipleIndependent) else [prior]


def in_support(prior: Any, theta: Tensor) -> Tensor:
    """For each row of theta, whether it meets the constraints of the prior and its parts."""
    inside = _meets(prior, theta.detach())
    return inside.flatten(1).all(1) if inside.ndim > 1 else inside


def _meets(prior: Any, value: Tensor) -> Tensor:
    """A flag for each event in `value`, or for each number if the prior declares no events."""
    if isinstance(prior, Restriction):
        return prior.holds(value.reshape(-1, value.shape[-1])).view(value.shape[:-1])
    if isinstance(prior, CustomPriorWrapper):
        own, given = prior.custom_prior, prior.support
        return in_support(own, value) & _all_within(given.check(value), 1 - given.event_dim)
    if isinstance(prior, OneDimPriorWrapper | PytorchReturnTypeWrapper):
        return _meets(prior.prior, value)
    if len(parts := parts_of(prior)) > 1:
        blocks = value.split([part.event_shape.numel() for part in parts], -1)
        return reduce(torch.logical_and, map(in_support, parts, blocks))
    if isinstance(prior, Independent):
        return _all_within(_meets(prior.base_dist, value), prior.reinterpreted_batch_ndims)
    if isinstance(prior, MixtureSameFamily):
        each = value.unsqueeze(-1 - len(prior.event_shape))
        return _meets(prior.component_distribution, each).any(-1)
    if _is_transformed(prior):
        return _has_source(prior, value)
    return _satisfies(support_of(prior) or constraints.real, value)


def _is_transformed(prior: Any) -> bool:
    """A subclass with a support or a density of its own, such as the Pareto, knows best."""
    return isinstance(prior, TransformedDistribution) and all(
        getattr(type(prior), name) is getattr(TransformedDistribution, name)
        for name in ("support", "log_prob")
    )


def _has_source(prior: TransformedDistribution, value: Tensor) -> Tensor:
    """Whether the transforms lead to `value` from the support of the base distribution."""
    num_axes, checks, steps = value.ndim - len(prior.event_shape), [], list(prior.transforms)
    while steps:
        if isinstance(step := steps.pop(), ComposeTransform):
            steps += step.parts
        else:
            checks.append(_satisfies(step.codomain, value))
            value = step.inv(value)
    checks.append(_meets(prior.base_dist, value))
    return reduce(torch.logical_and, (_all_within(c, c.ndim - num_axes) for c in checks))


def _satisfies(support: Constraint, value: Tensor) -> Tensor:
    if support is constraints.simplex:
        return (value >= 0).all(-1) & ((value.sum(-1) - 1).abs() < SUM_TOLERANCE)
    return support.check(value)


def _all_within(flags: Tensor, num_axes: int) -> Tensor:
    return flags.flatten(-num_axes).all(-1) if num_axes > 0 else flags
