"""A prior on the part of its support where a rule holds, sampled by rejection.

    p(θ) = base(θ) rule(θ) / Z,

where Z is the share of the base's draws that meet the rule.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution, constraints

from sbi_signature.parameters.naming import Naming, naming_of
from sbi_signature.parameters.priors import prepare_prior, snap, whole_columns
from sbi_signature.parameters.support import Restriction, in_support
from sbi_signature.parameters.wrappers import Wrapper
from sbi_signature.runtime.seeding import seeded

MIN_SHARE = 1e-3  # Below it, drawing from the prior would take longer than a fit.
DRAWS_PER_CALL, MAX_PILOT_CALLS = 50_000, 10
NUM_PILOT_KEPT = 10_000  # They give Z to 1%.
HOW_TO_WRITE = (
    "It gets a batch of theta, as a dict of NumPy arrays if the prior has names and otherwise "
    "as an array (n, P), and must return n booleans. Join conditions with & and |, as in "
    'lambda t: (t["a"] > t["b"]) & (t["a"] < 1).'
)


def constrained(prior: Any, rule: Callable[[Any], Any]) -> Distribution:
    """The prior, restricted to where `rule` holds. No run and no draw lies outside.

    Args:
        prior: A torch or frozen scipy distribution, or a list of them, or a dict of them by
            name.
        rule: Gets a batch of n parameter sets, as a dict of NumPy arrays if the prior has
            names, and otherwise as one array `(n, P)`. It returns n booleans. At least one in a
            thousand draws from `prior` must meet it.

    Returns:
        A torch distribution, which keeps the prior's names.

    Example:
        >>> from scipy import stats
        >>> from sbi_signature import constrained
        >>> rates = {"fast": stats.uniform(0, 1), "slow": stats.uniform(0, 1)}
        >>> fast, slow = constrained(rates, lambda t: t["fast"] > t["slow"]).sample((100,)).T
        >>> bool((fast > slow).all())
        True
    """
    if not callable(rule):
        raise TypeError(f"rule must be a function of theta, got {type(rule).__name__}.")
    return RestrictedPrior(prepare_prior(prior), rule, naming_of(prior))


class RestrictedPrior(Wrapper, Restriction):
    """What `constrained` returns. `base` is a prepared prior, and so spreads whole numbers."""

    held = "rule"
    rounds_draws = True

    def __init__(
        self, base: Distribution, rule: Callable[[Any], Any], naming: Naming | None
    ) -> None:
        self.base, self.rule, self.naming = base, rule, naming
        super().__init__(event_shape=base.event_shape, validate_args=False)
        with seeded(0):
            draws, self.share = self._pilot()
        if self.share < MIN_SHARE:
            raise ValueError(
                f"The rule holds for only {self.share:.2g} of the prior's draws, and at least "
                f"{MIN_SHARE:g} must meet it. Check the rule, or narrow the prior. For an "
                "equality or a long ordering, change the parameters instead: drop one, or use "
                "the gaps between them."
            )
        self.moments = draws.mean(0), draws.std(0)

    def _pilot(self) -> tuple[Tensor, float]:
        """Draws that meet the rule, and their share."""
        kept: list[Tensor] = []
        while len(kept) < MAX_PILOT_CALLS and sum(map(len, kept)) < NUM_PILOT_KEPT:
            kept.append(self._accepted(DRAWS_PER_CALL))
            if not len(kept[0]):
                break
        return torch.cat(kept), sum(map(len, kept)) / (len(kept) * DRAWS_PER_CALL)

    def prepared(self) -> "RestrictedPrior":
        relaxed = object.__new__(RestrictedPrior)
        vars(relaxed).update(vars(self), rounds_draws=False)
        return relaxed

    def __deepcopy__(self, memo: dict[int, Any]) -> "RestrictedPrior":
        """It never changes, and its rule may hold what cannot be copied."""
        return self

    @property
    def support(self) -> constraints.Constraint | None:
        """The base's, from which the samplers take their transform."""
        return self.base.support

    @property
    def mean(self) -> Tensor:
        return self.moments[0]

    @property
    def variance(self) -> Tensor:
        return self.moments[1].square()

    def sample(self, sample_shape: Any = ()) -> Tensor:
        count = torch.Size(sample_shape).numel()
        kept = [torch.zeros(0, *self.event_shape)]
        while (lacking := count - sum(map(len, kept))) > 0:
            kept.append(
                self._accepted(min(math.ceil(1.2 * lacking / self.share), DRAWS_PER_CALL))
            )
        draws = torch.cat(kept)[:count].reshape(*sample_shape, *self.event_shape)
        return snap(self.base, draws) if self.rounds_draws else draws

    def log_prob(self, value: Tensor) -> Tensor:
        rows = value.reshape(-1, *self.event_shape)
        log_prob = self.base.log_prob(rows).reshape(len(rows)) - math.log(self.share)
        return log_prob.where(self.holds(rows), -torch.inf).reshape(value.shape[:-1])

    def holds(self, rows: Tensor) -> Tensor:
        inside = rows.isfinite().all(1) & in_support(self.base, rows)
        if inside.any():
            inside[inside.clone()] = self._meets_rule(rows[inside].detach())
        return inside

    def _accepted(self, count: int) -> Tensor:
        draws = self.base.sample((count,))
        return draws[self._meets_rule(draws)]

    def _meets_rule(self, rows: Tensor) -> Tensor:
        """The rule sees the values that the simulator would: rounded, and from float32."""
        theta: Any = snap(self.base, rows.float()).double().numpy()
        if self.naming is not None:
            theta = self.naming.as_dict(theta, whole_columns(self.base).numpy())
        try:
            flags = np.array(self.rule(theta))
        except Exception as error:
            raise ValueError(
                f"The prior's rule raised {type(error).__name__}: {error}\n{HOW_TO_WRITE}"
            ) from error
        if flags.dtype != bool or flags.shape not in ((len(rows),), (len(rows), 1)):
            raise ValueError(
                f"The prior's rule returned {flags.dtype} of shape {flags.shape} for "
                f"{len(rows)} rows of theta. {HOW_TO_WRITE}"
            )
        return torch.from_numpy(flags.reshape(-1))
