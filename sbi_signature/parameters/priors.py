"""Turn the priors that users bring into torch distributions that sbi can sample."""

import copy
import numbers
import warnings
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import torch
from sbi.utils.user_input_checks import process_prior
from torch import Tensor
from torch.distributions import Distribution, Independent, Transform
from torch.distributions.constraints import Constraint

from sbi_signature.parameters.transforms import parts_of, unconstraining
from sbi_signature.parameters.wrappers import RelaxedPrior, ScipyPrior, support_of
from sbi_signature.runtime.seeding import seeded

FIXED = (
    "Parameter {} is held fixed, so nothing can be learned about it. Drop it from the "
    "prior and from theta, and set the constant inside the simulator."
)


class _FixedParameterError(ValueError):
    """Its message is complete as it is."""


def prepare_prior(prior: Any) -> Distribution:
    """Return a float32 distribution over vectors, or say why `prior` cannot be one."""
    try:
        with seeded(0), warnings.catch_warnings():
            warnings.simplefilter("ignore")  # sbi announces each conversion.
            prepared = process_prior(_as_vector_prior(_detached_copy(prior), ""))[0]
            if not prepared.log_prob(prepared.sample((100,))).isfinite().any():
                raise ValueError("its own draws have no finite log_prob")
            if isinstance(prior, Mapping) and prepared.event_shape.numel() != len(prior):
                raise ValueError("each entry of a dict must be one-dimensional")
            unconstraining(prepared)
    except _FixedParameterError:
        raise
    except Exception as error:
        raise ValueError(
            f"Cannot use a prior of type {type(prior).__name__}: {error}\nExpected a "
            "torch distribution, a frozen scipy distribution, or a list or dict of "
            "them. For a region that is not a box, declare its bounding box as "
            "`support` and return -inf from `log_prob` outside the region."
        ) from error
    return prepared


def names_of(prior: Any) -> tuple[str, ...] | None:
    return tuple(map(str, prior)) if isinstance(prior, Mapping) else None


def _detached_copy(prior: Any) -> Any:
    """A deep copy whose tensors are leaves on the CPU, where the fit runs."""
    seen: dict[int, Any] = {}

    def tensors(value: Any) -> Iterator[Tensor]:
        if torch.is_tensor(value):
            yield value
        elif id(value) not in seen:
            seen[id(value)] = value  # Kept alive, so that no id is used twice.
            if isinstance(value, Transform | Constraint) or hasattr(value, "log_prob"):
                value = vars(value)
            value = list(value.values()) if isinstance(value, Mapping) else value
            for item in value if isinstance(value, list | tuple) else ():
                yield from tensors(item)

    return copy.deepcopy(prior, {id(t): t.detach().cpu().clone() for t in tensors(prior)})


def _as_vector_prior(prior: Any, label: str) -> Any:
    if isinstance(prior, Mapping | Sequence) and not isinstance(prior, str):
        items = prior.items() if isinstance(prior, Mapping) else enumerate(prior)
        parts = [_as_vector_prior(part, repr(name)) for name, part in items]
        return parts[0] if len(parts) == 1 else parts
    if isinstance(prior, numbers.Real) and label:
        raise _FixedParameterError(FIXED.format(label))
    if hasattr(prior, "rvs"):
        prior = ScipyPrior(prior)
    draws = torch.as_tensor(prior.sample((1000,))).float().reshape(1000, -1)
    if (fixed := ((draws == draws[0]) | draws.isnan()).all(0)).any():
        raise _FixedParameterError(FIXED.format(label or int(fixed.int().argmax())))
    if not isinstance(prior, Distribution):
        prior = process_prior(prior)[0]  # sbi wraps it, and converts NumPy's results.
    relaxed = RelaxedPrior(prior, draws)
    if support_of(prior) is None or relaxed.is_whole.any():
        return relaxed
    if not prior.event_shape:
        return Independent(prior.expand(prior.batch_shape or torch.Size([1])), 1)
    return prior


def snap(prior: Any, theta: Tensor) -> Tensor:
    """Round the parameters that are whole numbers."""
    parts = parts_of(prior)
    if not any(isinstance(part, RelaxedPrior) for part in parts):
        return theta
    masks = [
        getattr(part, "is_whole", torch.zeros(part.event_shape.numel()) > 0) for part in parts
    ]
    return torch.where(torch.cat(masks), theta.round(), theta)


def finite_log_prob(prior: Distribution, theta: Tensor) -> Tensor:
    """The prior's log density, with -inf for NaN and for a pole.

    A Gamma prior with shape below 1 is +inf where theta underflows to 0, and sbi's
    slice sampler would step outward there for ever.
    """
    return finite_or_impossible(prior.log_prob(theta).reshape(theta.shape[:-1]))


def finite_or_impossible(log_density: Tensor) -> Tensor:
    return log_density.nan_to_num(-torch.inf, -torch.inf, -torch.inf)
