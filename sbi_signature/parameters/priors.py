"""Turn the priors that users bring into torch distributions that sbi can sample."""

import copy
import numbers
import warnings
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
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
NUMBERS = (
    "{} is the list {}, where a distribution is expected. For a range use "
    "scipy.stats.uniform(low, high - low). For a choice among values, give a discrete "
    "distribution of their index, and look the value up in the simulator."
)
NOT_WHOLE = (
    "Parameter {} takes discrete values that are not whole numbers, such as {}. Give a "
    "distribution of their index, and look the value up in the simulator."
)
TOO_COARSE = (
    "Parameter {} lies near {:.9g}, where float32, in which sbi holds theta, has steps of "
    "{:.3g}. That is too coarse for its prior. Subtract an offset from the parameter, and add "
    "it back in the simulator."
)
PERIODIC = (
    "Parameter {} is a circular angle, whose density repeats without end. Give it bounds, as "
    "scipy.stats.vonmises_line does."
)
MIN_LEVELS = 100  # Values that float32 must have within a prior's range.


class _ParameterError(ValueError):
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
    except _ParameterError:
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

    copies = {id(t): t.detach().cpu().clone() for t in tensors(prior)}
    # scipy's newer objects hold no tensors, and `ScipyPrior` must see to their copies.
    kept = {key: value for key, value in seen.items() if _is_new_scipy(value)}
    return copy.deepcopy(prior, copies | kept)


def _is_new_scipy(prior: Any) -> bool:
    return hasattr(prior, "logpdf") and hasattr(prior, "icdf")


def _as_vector_prior(prior: Any, label: str) -> Any:
    if _is_list_of_numbers(prior):
        raise _ParameterError(
            NUMBERS.format(f"Parameter {label}" if label else "The prior", list(prior))
        )
    if isinstance(prior, Mapping | Sequence) and not isinstance(prior, str):
        items = prior.items() if isinstance(prior, Mapping) else enumerate(prior)
        parts = [_as_vector_prior(part, repr(name)) for name, part in items]
        return parts[0] if len(parts) == 1 else parts
    if isinstance(prior, numbers.Real) and label:
        raise _ParameterError(FIXED.format(label))
    if hasattr(prior, "rvs") or _is_new_scipy(prior):
        prior = ScipyPrior(prior)
    draws = torch.as_tensor(prior.sample((1000,))).float().reshape(1000, -1)
    _check_resolution(prior, draws, label)
    if (fixed := ((draws == draws[0]) | draws.isnan()).all(0)).any():
        raise _ParameterError(FIXED.format(label or int(fixed.int().argmax())))
    if not isinstance(prior, Distribution):
        prior = process_prior(prior)[0]  # sbi wraps it, and converts NumPy's results.
    relaxed = RelaxedPrior(prior, draws)
    _check_not_periodic(relaxed, draws, label)
    if support_of(prior) is None or relaxed.is_whole.any():
        return relaxed
    if not prior.event_shape:
        return Independent(prior.expand(prior.batch_shape or torch.Size([1])), 1)
    return prior


def _is_list_of_numbers(prior: Any) -> bool:
    if isinstance(prior, np.ndarray | Tensor):
        prior = prior.tolist()
    is_list = isinstance(prior, list | tuple | range) and len(prior) > 1
    return is_list and all(isinstance(one, numbers.Real) for one in prior)


def _check_resolution(prior: Any, draws: Tensor, label: str) -> None:
    """Few distinct draws must be whole numbers.

    Otherwise float32 or the prior has lumped them.
    """
    is_discrete = getattr(prior, "is_discrete", False)
    for index, column in enumerate(draws.numpy().T):
        levels, name = np.unique(column), label or index
        grain = float(np.spacing(np.abs(np.median(column))))
        has_spread = len(levels) > 1 or (isinstance(prior, ScipyPrior) and _has_spread(prior))
        is_exact = (levels == levels.round()).all() and grain < (1 if is_discrete else 0.5)
        if has_spread and not is_exact and np.ptp(levels) < MIN_LEVELS * grain:
            raise _ParameterError(TOO_COARSE.format(name, np.median(column), grain))
        is_lumped = 1 < len(levels) < 100 and np.diff(levels).min() > 1e-30
        if (is_discrete or is_lumped) and (levels != levels.round()).any():
            raise _ParameterError(NOT_WHOLE.format(name, levels[:3].tolist()))


def _has_spread(prior: ScipyPrior) -> bool:
    """In float64, before all its draws may have become one in float32."""
    spread = getattr(prior.frozen, "std", None) or getattr(
        prior.frozen, "standard_deviation", int
    )
    return bool(np.all(spread() > 0))


def _check_not_periodic(prior: RelaxedPrior, draws: Tensor, label: str) -> None:
    """The density of an angle comes round again, so a sampler would wander off along it."""
    for index, turns in enumerate(torch.eye(draws.shape[1]) * 2 * torch.pi):
        if draws[:, index].max() - draws[:, index].min() <= 2 * torch.pi:
            here, *others = (finite_log_prob(prior, draws[:20] + k * turns) for k in (0, 1, -3))
            if here.isfinite().all() and all(
                torch.allclose(here, one, atol=0.01) for one in others
            ):
                raise _ParameterError(PERIODIC.format(label or index))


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
