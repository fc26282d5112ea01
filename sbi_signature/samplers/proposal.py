"""A `CurvedMixture` as a density of theta, on the scale that suits its points best."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution, Transform, constraints

from sbi_signature.parameters.maps import unconstraining
from sbi_signature.parameters.priors import finite_or_impossible
from sbi_signature.samplers.curved import CurvedMixture


class _Logarithms(Transform):
    """Of the positive parameters. Unlike a logit, it does not bend a ridge near a bound."""

    domain = codomain = constraints.real_vector
    bijective = True

    def __init__(self, is_logged: Tensor) -> None:
        super().__init__()
        self.is_logged = is_logged

    def _call(self, x: Tensor) -> Tensor:
        return torch.where(self.is_logged, x.log(), x)

    def _inverse(self, y: Tensor) -> Tensor:
        return torch.where(self.is_logged, y.exp(), y)

    def log_abs_det_jacobian(self, x: Tensor, y: Tensor) -> Tensor:
        return -y.where(self.is_logged, 0).sum(-1)


@dataclass(frozen=True)
class Proposal:
    """A mixture over `transform(theta) / spread`."""

    transform: Any
    spread: Tensor
    mixture: CurvedMixture
    merit: float

    @classmethod
    def fit(cls, scales: list[Any], draws: Tensor, theta: Tensor, size: float) -> "Proposal":
        """To `theta`, which are worth `size` independent ones. `draws` are from the prior."""
        proposals = (cls._under(one, draws, theta, size) for one in scales)
        return max(proposals, key=lambda one: one.merit)

    @classmethod
    def _under(cls, transform: Any, draws: Tensor, theta: Tensor, size: float) -> "Proposal":
        quartiles = torch.tensor([0.25, 0.75], dtype=torch.float64)
        spread = transform(draws.double()).nanquantile(quartiles, 0).diff(dim=0)[0]
        spread = spread.where((spread > 0) & spread.isfinite(), 1)
        points, log_jacobian = _located(transform, spread, theta)
        usable = points.isfinite().all(1) & log_jacobian.isfinite()
        mixture = CurvedMixture.fit(points[usable].numpy(), size)
        return cls(
            transform, spread, mixture, mixture.merit + float(log_jacobian[usable].mean())
        )

    def sample(self, count: int) -> Tensor:
        points = torch.from_numpy(self.mixture.sample(count)) * self.spread
        return self.transform.inv(points).float()

    def log_prob(self, theta: Tensor) -> Tensor:
        points, log_jacobian = _located(self.transform, self.spread, theta)
        log_density = torch.from_numpy(self.mixture.log_prob(points.numpy()))
        return finite_or_impossible(log_density + log_jacobian)


def _located(transform: Any, spread: Tensor, theta: Tensor) -> tuple[Tensor, Tensor]:
    points = transform(theta := theta.double())
    return points / spread, transform.log_abs_det_jacobian(theta, points) - spread.log().sum()


def scales_for(prior: Distribution, theta: Tensor) -> list[Any]:
    """The transforms among which a proposal chooses. `theta` include draws from the prior."""
    unconstrain = unconstraining(prior)
    if unconstrain(theta).shape != theta.shape:  # Shares that sum to one lose a dimension.
        return [unconstrain]
    return [unconstrain, _Logarithms((theta > 0).all(0))]
