"""A parameter φ of a `Custom`, as a coordinate u whose prior is about standard normal."""

from dataclasses import dataclass
from numbers import Real
from typing import Any

import torch
from torch import Tensor
from torch.distributions import AffineTransform, ComposeTransform, Distribution, Transform

from sbi_signature.parameters.maps import QUANTILES, unconstraining
from sbi_signature.parameters.priors import finite_log_prob, prepare_prior, whole_columns
from sbi_signature.runtime.seeding import seeded

REACH, SPACING = 30.0, 0.01  # Of the table in u.
NEGLIGIBLE = -1e10  # Stands for a log density of -inf, between which one cannot interpolate.
NUM_DRAWS = 4000


@dataclass(frozen=True)
class Parameter:
    """`transform` leads from u to φ. A table of log p(u) is quicker than scipy's densities."""

    prior: Any
    prepared: Distribution
    transform: Transform
    log_densities: Tensor
    draws: Tensor

    @classmethod
    def of(cls, name: str, prior: Any) -> "Parameter":
        if isinstance(prior, Real):
            raise TypeError(
                f"Custom got the number {prior!r} for {name}, where its prior is expected. "
                "Give a distribution, or write the constant inside the function."
            )
        prepared = prepare_prior({name: prior})
        if prepared.event_shape.numel() != 1 or whole_columns(prepared).any():
            raise ValueError(
                f"The prior of Custom's {name} must be a continuous distribution of one "
                "number. Give each entry of a vector its own name, and put a whole number in "
                "the simulator's prior."
            )
        with seeded(0):
            unconstrain = unconstraining(prepared)
            points = unconstrain(prepared.sample((NUM_DRAWS,)).double())[:, 0]
        low, centre, high = points.quantile(QUANTILES).tolist()
        scaling = AffineTransform(centre, (high - low) / 2, event_dim=1)
        transform = ComposeTransform([scaling, unconstrain.inv])
        u = torch.arange(-REACH, REACH, SPACING, dtype=torch.float64)[:, None]
        values = transform(u)
        table = finite_log_prob(prepared, values) + transform.log_abs_det_jacobian(u, values)
        table = table.nan_to_num(NEGLIGIBLE, NEGLIGIBLE).clamp(NEGLIGIBLE)
        return cls(prior, prepared, transform, table, scaling.inv(points))

    def log_prior(self, u: Tensor) -> Tensor:
        """Linear between the table's entries, and beyond them."""
        place = (u + REACH) / SPACING
        index = place.nan_to_num().clamp(0, len(self.log_densities) - 2).long()
        return self.log_densities[index].lerp(self.log_densities[index + 1], place - index)
