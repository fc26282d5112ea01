"""Turn the priors that users bring into torch distributions that sbi can sample."""

import copy
import inspect
import numbers
import reprlib
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from sbi.utils import MultipleIndependent
from sbi.utils.user_input_checks import process_prior
from scipy import stats
from torch import Tensor
from torch.distributions import Dirichlet, Distribution, Independent, Transform
from torch.distributions.constraints import Constraint

from sbi_signature.parameters.maps import unconstraining
from sbi_signature.parameters.naming import naming_of
from sbi_signature.parameters.support import (
    Restriction,
    in_support,
    is_simplex,
    parts_of,
    support_of,
)
from sbi_signature.parameters.wrappers import (
    ListWithShares,
    RelaxedPrior,
    ScipyPrior,
    Wrapper,
    is_new_scipy,
    is_scipy,
)
from sbi_signature.runtime.pickling import changes_when_copied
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
DRAWS = (
    "{} holds {} numbers or rows, where a distribution is expected. If they are draws, fit a "
    'distribution to them. For draws (n, 2) of a and b, pass {{("a", "b"): '
    "scipy.stats.multivariate_normal(draws.mean(0), np.cov(draws.T))}}, and for one parameter "
    "scipy.stats.norm(*scipy.stats.norm.fit(draws))."
)
NO_DISTRIBUTION = (
    "{} is {}, where a distribution is expected, such as scipy.stats.uniform(0, 1). Any torch "
    "or scipy distribution serves, and any object with sample and log_prob. {}"
)
OF_FUNCTION = (
    "For a parameter that depends on others, give a standard normal one its own prior, and "
    "shift and scale it in the simulator."
)
OF_RESULT = "To go on from a calibration, fit a distribution to its samples."
MATRIX = (
    "{} is a distribution over matrices of shape {}. Give one over a vector of the free "
    "entries, and build the matrix in the simulator."
)
SINGULAR = (
    "{} has a singular covariance, so some parameter follows from the others. Drop that one, "
    "and compute it in the simulator."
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
MAX_LISTED = 20  # More numbers than these, in place of a distribution, are taken for draws.
MIN_LEVELS = 100  # Values that float32 must have within a prior's range.


class _ParameterError(ValueError):
    """Its message is complete as it is."""


def prepare_prior(prior: Any) -> Distribution:
    """Return a float32 distribution over vectors, or say why `prior` cannot be one."""
    if isinstance(prior, Restriction):
        return prior.prepared()
    try:
        with seeded(0), warnings.catch_warnings():
            warnings.simplefilter("ignore")  # sbi announces each conversion.
            prepared = process_prior(_as_vector_prior(_detached_copy(prior), ""))[0]
            if not _has_transform(prepared):
                parts = [_with_transform(part) for part in parts_of(prepared)]
                prepared = process_prior(parts if len(parts) > 1 else parts[0])[0]
            if len(parts := parts_of(prepared)) > 1 and any(map(is_simplex, parts)):
                prepared = ListWithShares(parts, validate_args=False)
            if not prepared.log_prob(prepared.sample((100,))).isfinite().any():
                raise ValueError("its own draws have no finite log_prob")
            naming_of(prior)
            unconstraining(prepared)
    except _ParameterError:
        raise
    except Exception as error:
        raise ValueError(
            f"Cannot use a prior of type {type(prior).__name__}: {error}\nExpected a "
            "torch distribution, a frozen scipy distribution, or a list or dict of "
            "them. For a region that is not a box, use constrained(prior, rule)."
        ) from error
    return prepared


def _has_transform(prior: Distribution) -> bool:
    """sbi has none for torch's Cauchy, which lacks moments, or for a mixture of uniforms."""
    try:
        unconstraining(prior)
    except (AssertionError, NotImplementedError, ValueError):
        return False
    return True


def _with_transform(prior: Distribution) -> Distribution:
    if _has_transform(prior):
        return prior
    return RelaxedPrior(prior, prior.sample((1000,)).reshape(1000, -1))


def names_of(prior: Any) -> tuple[str, ...] | None:
    """Of the columns of theta, for a prior that `prepare_prior` accepts."""
    naming = naming_of(prior)
    return None if naming is None else naming.columns


def _detached_copy(prior: Any) -> Any:
    """A deep copy whose tensors are leaves on the CPU, where the fit runs.

    Its checks are off. With them `log_prob` raises outside a support, and a mixture's even at
    its own draws. `in_support` does their job.
    """
    members = _members(prior)
    copies = {key: t.detach().cpu().clone() for key, t in members.items() if torch.is_tensor(t)}
    # These hold no tensors, and our wrappers must see to their copies.
    kept = {key: value for key, value in members.items() if _needs_care(value)}
    copied = copy.deepcopy(prior, copies | kept)
    for member in _members(copied).values():
        if isinstance(member, Distribution):
            member._validate_args = False
    return copied


def _members(prior: Any) -> dict[int, Any]:
    """The prior and all that its distributions and containers hold, by their ids."""
    found, waiting = dict[int, Any](), [prior]
    while waiting:
        if id(value := waiting.pop()) not in found:
            found[id(value)] = value
            if isinstance(value, Wrapper):
                continue  # It is on the CPU, and sees to its own copies.
            if isinstance(value, Transform | Constraint) or hasattr(value, "log_prob"):
                value = vars(value)
            value = list(value.values()) if isinstance(value, Mapping) else value
            waiting += value if isinstance(value, list | tuple) else ()
    return found


def _needs_care(value: Any) -> bool:
    """One of scipy's newer distributions may be built on another that changes when copied."""
    return is_new_scipy(value) or changes_when_copied(value)


def _as_vector_prior(prior: Any, label: str) -> Any:
    subject = f"Parameter {label}" if label else "The prior"
    _refuse_numbers(prior, subject)
    if isinstance(prior, MultipleIndependent) and label:
        prior = prior.dists
    if isinstance(prior, Mapping | Sequence) and not isinstance(prior, str) and len(prior):
        items = prior.items() if isinstance(prior, Mapping) else enumerate(prior)
        nested = [_as_vector_prior(part, label or repr(name)) for name, part in items]
        parts = [part for one in nested for part in (one if isinstance(one, list) else [one])]
        return parts[0] if len(parts) == 1 else parts
    if isinstance(prior, numbers.Real) and label:
        raise _ParameterError(FIXED.format(label))
    _refuse_other_objects(prior, subject)
    holds_scipy = hasattr(prior, "log_prob") and any(map(_needs_care, _members(prior).values()))
    if isinstance(prior, type(stats.dirichlet([1, 1]))):
        # scipy's density takes its points by column, and raises off the simplex.
        prior = Dirichlet(torch.tensor(prior.alpha, dtype=torch.float32))
    elif is_scipy(prior):
        prior = ScipyPrior(prior)
    draws = torch.as_tensor(prior.sample((1000,))).float().reshape(1000, -1)
    _check_resolution(prior, draws, label)
    if (fixed := ((draws == draws[0]) | draws.isnan()).all(0)).any():
        raise _ParameterError(FIXED.format(label or int(fixed.int().argmax())))
    if not isinstance(prior, Distribution):
        prior = process_prior(prior)[0]  # sbi wraps it, and converts NumPy's results.
    relaxed = RelaxedPrior(prior, draws)
    _check_not_periodic(relaxed, draws, label)
    if support_of(prior) is None or relaxed.is_whole.any() or holds_scipy:
        return relaxed
    if not prior.event_shape:
        return Independent(prior.expand(prior.batch_shape or torch.Size([1])), 1)
    return prior


def _refuse_numbers(prior: Any, subject: str) -> None:
    """A few numbers may be meant as a range or a choice, and many are draws."""
    if hasattr(prior, "__array__"):
        prior = np.asarray(prior).tolist()
    if not isinstance(prior, list | tuple | range) or len(prior) < 2:
        return
    items: Sequence[Any] = prior
    are_rows = all(isinstance(one, list | tuple | np.ndarray) and len(one) for one in items)
    if not all(isinstance(one[0] if are_rows else one, numbers.Real) for one in items):
        return
    if len(prior) > MAX_LISTED and not isinstance(prior, range):
        raise _ParameterError(DRAWS.format(subject, len(prior)))
    raise _ParameterError(NUMBERS.format(subject, reprlib.repr(list(prior))))


def _refuse_other_objects(prior: Any, subject: str) -> None:
    """All but a distribution, with a density, of a number or a vector."""
    if isinstance(prior, type) or not (is_scipy(prior) or hasattr(prior, "sample")):
        is_result = hasattr(prior, "posterior")
        given = "a calibration" if is_result else reprlib.repr(prior)
        advice = OF_RESULT * is_result + OF_FUNCTION * inspect.isfunction(prior)
        raise _ParameterError(NO_DISTRIBUTION.format(subject, given, advice).strip())
    if hasattr(prior, "rvs"):
        shape = np.shape(prior.rvs(random_state=0))
    else:
        shape = (*getattr(prior, "batch_shape", ()), *getattr(prior, "event_shape", ()))
    if sum(size > 1 for size in shape) > 1:
        raise _ParameterError(MATRIX.format(subject, tuple(shape)))
    if hasattr(prior, "cov_object") and prior.cov_object.rank < prior.dim:
        raise _ParameterError(SINGULAR.format(subject))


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


def whole_columns(prior: Any) -> Tensor:
    """For each parameter, whether it is a whole number."""
    masks = [
        getattr(part, "is_whole", torch.zeros(part.event_shape.numel()) > 0)
        for part in parts_of(prior)
    ]
    return torch.cat(masks)


def snap(prior: Any, theta: Tensor) -> Tensor:
    """Round the parameters that are whole numbers."""
    if not any(isinstance(part, RelaxedPrior) for part in parts_of(prior)):
        return theta
    return torch.where(whole_columns(prior), theta.round(), theta)


def finite_log_prob(prior: Distribution, theta: Tensor) -> Tensor:
    """The prior's log density, with -inf outside its support, for NaN and for a pole.

    A Gamma prior with shape below 1 is +inf where theta underflows to 0, and sbi's
    slice sampler would step outward there for ever.
    """
    log_prob = finite_or_impossible(prior.log_prob(theta).reshape(theta.shape[:-1]))
    inside = in_support(prior, theta.reshape(-1, theta.shape[-1]))
    return log_prob.where(inside.view(log_prob.shape), -torch.inf)


def finite_or_impossible(log_density: Tensor) -> Tensor:
    return log_density.nan_to_num(-torch.inf, -torch.inf, -torch.inf)
