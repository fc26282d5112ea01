"""Potentials that are never NaN or +inf, at which sbi's slice sampler would hang."""

from typing import Any

import numpy as np
import torch
from sbi.inference.potentials.base_potential import BasePotential
from sbi.inference.potentials.ratio_based_potential import RatioBasedPotential
from torch import Tensor, nn
from torch.distributions import Distribution

from sbi_signature.data.names import match_names
from sbi_signature.data.theta import Names
from sbi_signature.parameters.priors import finite_log_prob, finite_or_impossible, snap
from sbi_signature.parameters.support import in_support
from sbi_signature.plugin.estimators.ratio import KernelRatioEstimator
from sbi_signature.runtime.saving import PicklesByName
from sbi_signature.samplers.hinted import usable_hints


class KernelPotential(PicklesByName, BasePotential):
    """log r(θ, x_o) + log p(θ), encoding x_o once, when it is bound.

    It declares no shape for x_o, so any length passes.
    """

    prior: Distribution
    names: Names = None
    order: list[int] | None = None

    def __init__(self, estimator: KernelRatioEstimator, prior: Distribution) -> None:
        super().__init__(prior)
        self.ratio_estimator = estimator
        self.codes: Tensor | None = None

    def name_parameters(self, names: Names) -> None:
        """Match the prior's columns to the fit's by name, where both have names."""
        self.names, fitted = names, self.ratio_estimator.caveats.parameter_names
        if names and fitted and names != fitted and set(names) & set(fitted):
            self.order = match_names(names, fitted, "The prior", "parameter")

    @property
    def hints(self) -> Tensor | None:
        """For the samplers: theta around the posterior that the runs were chosen for."""
        if (theta := self.ratio_estimator.fitted.hints) is None:
            return None
        return usable_hints(
            theta[:, np.argsort(self.order)] if self.order else theta, self.prior
        )

    @property
    def x_embedding_net(self) -> nn.Module:
        return self.ratio_estimator.embedding_net_x

    def _prepare_x_o(self, x_o: Any) -> Tensor | None:
        """sbi's would cast to float32, and knows no tables."""
        return (
            None if x_o is None else self.ratio_estimator.embedding_net_x.with_batch_axis(x_o)
        )

    def bind(self, x_o: Any, x_is_iid: bool = True) -> BasePotential:
        bound: Any = super().bind(x_o, x_is_iid)
        bound.codes = None if x_o is None else self.ratio_estimator.encode(bound.x_o)
        return bound

    def set_x(self, x_o: Any, x_is_iid: bool | None = True) -> None:
        self.__dict__.update(vars(self.bind(x_o, bool(x_is_iid))))

    def __call__(self, theta: Tensor, track_gradients: bool | None = None) -> Tensor:
        if self.codes is None:
            raise ValueError("No observation: pass x=x_o, or call set_default_x(x_o).")
        theta = torch.atleast_2d(theta)
        theta = theta.reshape(-1, theta.shape[-1])
        paired = not self.x_is_iid and len(self.codes) > 1
        if paired and len(theta) != len(self.codes):
            raise ValueError(
                f"theta has {len(theta)} rows and x has {len(self.codes)} observations. "
                "Without x_is_iid=True, each row of theta pairs with one observation."
            )
        if track_gradients is None:
            track_gradients = torch.is_grad_enabled()
        with torch.set_grad_enabled(track_gradients):
            snapped = snap(self.prior, theta)[:, self.order or slice(None)]
            log_ratio = self.ratio_estimator.log_ratio_of_codes(snapped, self.codes, paired)
            potential = log_ratio + finite_log_prob(self.prior, theta)
            return finite_or_impossible(potential)


class NetworkPotential(PicklesByName, RatioBasedPotential):
    """sbi's own potential, for the neural baselines."""

    def bind(self, x_o: Any, x_is_iid: bool = True) -> Any:
        return BasePotential.bind(self, x_o, x_is_iid)  # The parent's forgets our class.

    def __call__(self, theta: Tensor, track_gradients: bool | None = None) -> Tensor:
        potential = finite_or_impossible(super().__call__(theta, track_gradients))
        inside = in_support(self.prior, theta.reshape(-1, theta.shape[-1]))
        return potential.where(inside.view(potential.shape), -torch.inf)
