"""The user's function as a log density, for R rows of outputs `(R, V)` and parameters `(R, K)`.

The parameters are in their coordinates u. torch's checks would refuse all rows for the sake of
one, so they are off, and a row that breaks them gets the density 0.
"""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution, Independent

from sbi_signature.noise.custom.form import Custom
from sbi_signature.noise.custom.parameters import Parameter
from sbi_signature.noise.laws import TINY
from sbi_signature.parameters.priors import finite_log_prob
from sbi_signature.parameters.support import support_of
from sbi_signature.runtime.saving import saved
from sbi_signature.runtime.seeding import seeded

TERMS_PER_CALL = 300_000  # Keeps the tensors of one call in the cache.
OVERSHOOT = 0.05  # Of the outputs' size: as far as an emulator may stray past 0 or 1.
MAX_SHIFT = 0.25  # In u, between two sets of draws from the same prior.
HOW_TO_WRITE = (
    "It gets a tensor (n, {}) of the outputs at the measured points, without the gaps of x_o, "
    "and each parameter as (n, 1). Use torch's functions and not NumPy's, and convert each "
    "array of constants with torch.tensor(np.asarray(values, float))."
)
_ONE_AT_A_TIME = threading.RLock()  # The function may not be safe on several threads.


class CustomError(ValueError):
    """The user's function is at fault, and the message says how."""


@saved("noise.Density", leave_out=("custom",))
@dataclass(eq=False)
class Density:
    """A file holds all but `custom`, which is known again by the `example`.

    Attributes:
        label: The function, and what it is the noise of, for messages.
        example: Outputs `(V,)` that it takes, values `(V,)` that it may give, two sets of
            parameters φ `(2, K)` in their own units, and the `mark` of all these.
        is_joint: Whether the values have no densities of their own.
        is_separable: Whether they have, and each depends only on its own output.
        width: The numbers that its distribution holds for each row.
    """

    label: str
    names: tuple[str, ...]
    example: tuple[Tensor, ...] = ()
    is_joint: bool = False
    is_separable: bool = False
    width: int = 1
    custom: Custom | None = None

    @property
    def parameters(self) -> dict[str, Parameter]:
        assert self.custom is not None
        return {name: self.custom.parameters[name] for name in self.names}

    def values(self, u: Tensor) -> dict[str, Tensor]:
        """The parameters `(R, 1)` by name, in their own units."""
        pairs = enumerate(self.parameters.items())
        return {name: one.transform(u[:, k, None]) for k, (name, one) in pairs}

    def log_prior(self, u: Tensor) -> Tensor:
        terms = (one.log_prior(u[..., k]) for k, one in enumerate(self.parameters.values()))
        return sum(terms, u.new_zeros(u.shape[:-1]))

    def prior_draws(self, places: Tensor) -> Tensor:
        """u `(R, K)`, from levels `(R, K)` between 0 and 1."""
        u = torch.empty_like(places)
        for k, one in enumerate(self.parameters.values()):
            u[:, k] = one.draws.quantile(places[:, k])
        return u

    def with_example(self, outputs: Tensor, x: Tensor) -> "Density":
        columns = self.values(self._example_u).values()
        # The empty first block serves a function with no parameters.
        phi = torch.cat([self._example_u[:, :0], *columns], 1)
        return replace(self, example=(outputs, x, phi, self.mark(outputs, x, phi)))

    def fits_example(self) -> bool:
        """Whether `custom` has the function and the priors that gave the example."""
        outputs, x, phi, expected = self.example
        if not torch.allclose(self._coordinates(phi), self._example_u, 0, MAX_SHIFT):
            return False
        found = self.mark(outputs, x, phi)
        return found.shape == expected.shape and torch.allclose(found, expected, 1e-4, 1e-6)

    def mark(self, outputs: Tensor, x: Tensor, phi: Tensor) -> Tensor:
        """Densities that tell this function and these priors from others.

        None depends on u, whose scale comes from draws that differ between versions of torch.
        """
        terms = self.log_terms(x[None, None], outputs.expand(2, -1), self._coordinates(phi))
        pairs = zip(self.parameters.values(), phi.T[..., None], strict=True)
        priors = [finite_log_prob(one.prepared, column) for one, column in pairs]
        return torch.cat([terms.flatten(), *priors])

    @property
    def _example_u(self) -> Tensor:
        steps = torch.linspace(0, 0.4, len(self.names), dtype=torch.float64)
        return torch.stack([steps - 1, steps + 1])

    def _coordinates(self, phi: Tensor) -> Tensor:
        """u `(R, K)`, from the parameters in their own units."""
        pairs = zip(self.parameters.values(), phi.T[..., None], strict=True)
        return torch.cat([phi[:, :0], *(one.transform.inv(own) for one, own in pairs)], 1)

    def log_terms(self, x: Tensor, outputs: Tensor, u: Tensor, mend: bool = True) -> Tensor:
        """`(R, V)` of trials `(n, R or 1, V)` together, or fewer columns if values are joint.

        With `mend`, an output that has strayed out of the function's range is put on its edge.
        """
        size = max(TERMS_PER_CALL // (len(x) * self.width), 1)
        parts = []
        for start in range(0, len(outputs), size):
            rows = slice(start, start + size)
            with self.calling(outputs[rows]):
                distribution, is_valid = self._built(outputs[rows], u[rows], mend)
                own = x if x.shape[1] == 1 else x[:, rows]
                parts.append(_log_terms(distribution, is_valid, own))
        return torch.cat(parts)

    def sample(self, outputs: Tensor, u: Tensor, seed: int) -> Tensor:
        """`(R, V)`, with NaN for an output that is NaN or that the function cannot take."""
        size, parts = max(TERMS_PER_CALL // self.width, 1), []
        with self.calling(outputs), seeded(seed), torch.no_grad():
            for rows, own in zip(outputs.split(size), u.split(size), strict=True):
                known = rows.where(rows.isfinite(), self.example[0])
                distribution, is_valid = self._built(known, own, mend=True)
                if not is_valid.all():  # torch would refuse to draw for any row.
                    is_usable = is_valid if self.is_separable else is_valid.all(1, keepdim=True)
                    known = known.where(is_usable, self.example[0])
                    is_suited = is_usable.all(1, keepdim=True) | self._suit(own)
                    own, is_usable = own.where(is_suited, 0), is_usable & is_suited
                    distribution = self._built(known, own, mend=True)[0]
                    rows = rows.where(is_usable, torch.nan)
                parts.append(distribution.sample().double().reshape(rows.shape) + 0 * rows)
        return torch.cat(parts)

    def _suit(self, u: Tensor) -> Tensor:
        """`(R, 1)` whether these parameters are valid at the example's outputs."""
        outputs = self.example[0].expand(len(u), -1)
        return self._built(outputs, u, mend=True)[1].all(1, keepdim=True)

    def distribution(self, outputs: Tensor, u: Tensor) -> Distribution:
        """Within `calling`."""
        assert self.custom is not None
        found = self.custom.function(outputs.clone(), **self.values(u))
        if not isinstance(found, Distribution):
            raise CustomError(
                f"{self.label} returned {type(found).__name__}, where a torch distribution "
                "of the data is expected, such as torch.distributions.Normal(output, 1)."
            )
        while isinstance(found, Independent):
            found = found.base_dist
        shape = found.batch_shape + found.event_shape
        if found.batch_shape[:1] != outputs.shape[:1] or shape.numel() != outputs.numel():
            raise CustomError(
                f"{self.label} returned a distribution of shape {tuple(shape)} for an output "
                f"of shape {tuple(outputs.shape)}. The two must agree: the last axis holds the "
                f"{outputs.shape[1]} measured values, by time and then by channel."
            )
        return found

    @contextmanager
    def calling(self, outputs: Tensor) -> Iterator[None]:
        """With torch's checks off, and with any error explained."""
        with _ONE_AT_A_TIME:
            were_on = Distribution._validate_args
            Distribution.set_default_validate_args(False)
            try:
                yield
            except CustomError:
                raise
            except Exception as error:
                raise CustomError(
                    f"{self.label} failed with {type(error).__name__}: {error}\n"
                    + HOW_TO_WRITE.format(outputs.shape[1])
                ) from error
            finally:
                Distribution.set_default_validate_args(were_on)

    def _built(self, outputs: Tensor, u: Tensor, mend: bool) -> tuple[Distribution, Tensor]:
        """Also whether its arguments are valid, `(R, V)` or `(R, 1)`."""
        distribution = self.distribution(outputs, u)
        is_valid = _has_valid_arguments(distribution, outputs.shape[1])
        if not mend or is_valid.all():
            return distribution, is_valid
        if self.is_separable:
            is_low = ~is_valid
        else:
            is_small = outputs.abs() <= OVERSHOOT * outputs.abs().amax(1, keepdim=True)
            is_low = ~is_valid.all(1, keepdim=True) & is_small
        is_high = ~is_valid & (outputs < 1 + OVERSHOOT)
        mended = outputs.where(~is_low, outputs.clamp(TINY))
        return self._built(mended.where(~is_high, mended.clamp(max=1 - 1e-15)), u, mend=False)


def _has_valid_arguments(distribution: Distribution, count: int) -> Tensor:
    rows = distribution.batch_shape[0]
    is_valid = torch.ones(rows, 1, dtype=torch.bool)
    for flags in _checks(distribution):
        if flags.shape[:1] == (rows,):
            width = count if flags.shape[1:2] == (count,) else 1
            is_valid = is_valid & flags.reshape(rows, width, -1).all(2)
    return is_valid


def _checks(distribution: Distribution) -> Iterator[Tensor]:
    """torch's own, value by value, of it and of the distributions that it is built on."""
    for name, constraint in _constraints(distribution):
        if torch.is_tensor(value := vars(distribution).get(name)) and constraint.event_dim < 2:
            yield getattr(constraint, "base_constraint", constraint).check(value)
    for part in vars(distribution).values():
        if isinstance(part, Distribution):
            yield from _checks(part)


def _constraints(distribution: Distribution) -> list[tuple[str, Any]]:
    """A class of the user's own may declare none."""
    try:
        pairs = distribution.arg_constraints.items()
    except NotImplementedError:
        return []
    return [pair for pair in pairs if not torch.distributions.constraints.is_dependent(pair[1])]


def _log_terms(distribution: Distribution, is_valid: Tensor, x: Tensor) -> Tensor:
    shape, is_gap = (distribution.batch_shape + distribution.event_shape)[1:], x.isnan()
    value = x.nan_to_num(1.0).unflatten(-1, shape)
    terms = distribution.log_prob(value).double()
    is_possible = terms < torch.inf
    if (support := support_of(distribution)) is not None:
        is_possible &= support.check(value)
        if support.is_discrete:  # A probability above 1 shows an argument out of range.
            is_possible &= terms < 1e-6
    terms = terms.where(is_possible, -torch.inf).reshape(len(x), len(is_valid), -1)
    if terms.shape[2] != is_valid.shape[1]:
        is_valid = is_valid.all(1, keepdim=True)
    terms = terms.where(is_valid, -torch.inf)
    if is_gap.any():
        terms = terms.where(~is_gap, 0)
    return terms.sum(0)
