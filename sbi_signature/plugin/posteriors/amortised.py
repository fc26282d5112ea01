"""sbi's amortised VI on series. Its flow is conditioned on vectors, so it gets them flat."""

from typing import Any

from torch import Tensor, nn

from sbi_signature.plugin.posteriors.potential import KernelPotential
from sbi_signature.runtime.saving import PicklesByName
from sbi_signature.runtime.threads import single_threaded


class SeriesFlow(PicklesByName, nn.Module):
    """A conditional flow of sbi's, which takes its conditions as series or as flat rows."""

    def __init__(self, flow: Any) -> None:
        super().__init__()
        self.flow, self.condition_shape = flow, flow.condition_shape

    def sample(self, sample_shape: Any, condition: Tensor) -> Tensor:
        return self.flow.sample(sample_shape, condition.flatten(1).float())

    def sample_and_log_prob(self, sample_shape: Any, condition: Tensor) -> Any:
        return self.flow.sample_and_log_prob(sample_shape, condition.flatten(1).float())

    def log_prob(self, theta: Tensor, condition: Tensor) -> Tensor:
        return self.flow.log_prob(theta, condition.flatten(1).float())


class FlatPotential(KernelPotential):
    """A copy of a potential, which binds flat rows as series of one shape."""

    def __init__(self, potential: KernelPotential, series_shape: tuple[int, ...]) -> None:
        self.__dict__.update(vars(potential))
        self.series_shape = series_shape

    def _prepare_x_o(self, x_o: Any) -> Tensor | None:
        return x_o.reshape(-1, *self.series_shape)


class AmortisesSeries:
    """Mixed in before `VIPosterior`."""

    potential_fn: Any

    @single_threaded()
    def train_amortized(self, theta: Any, x: Any, *args: Any, **options: Any) -> Any:
        """As in sbi, but x may have any form that `sample_batched` takes."""
        potential = self.potential_fn
        if isinstance(potential, KernelPotential):
            series = self._process_x(x)  # type: ignore[attr-defined]
            if series.isnan().any():
                raise ValueError(
                    "x has gaps or unequal lengths, which the flow of amortised VI cannot "
                    "take. Use train(x=x_o) for each observation, or the default sampler, "
                    "whose sample_batched takes them all."
                )
            self.potential_fn, x = FlatPotential(potential, series.shape[1:]), series.flatten(1)
        try:
            return super().train_amortized(theta, x, *args, **options)  # type: ignore[misc]
        finally:
            self.potential_fn = potential

    def _build_conditional_flow(self, *args: Any, **options: Any) -> SeriesFlow:
        return SeriesFlow(super()._build_conditional_flow(*args, **options))  # type: ignore[misc]

    def _check_condition_shape(self, x: Tensor) -> None:
        super()._check_condition_shape(x.flatten(1))  # type: ignore[misc]
