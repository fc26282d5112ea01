"""How each of sbibm's tasks is simulated here, and how its flat rows become series."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from sbi_signature.tasks import sbibm_odes

_JULIA_FREE = {"sir": sbibm_odes.sir, "lotka_volterra": sbibm_odes.lotka_volterra}
# The settings that our simulators reproduce, by the name of the task's attribute.
_DEFAULT_SETTINGS: dict[str, dict[str, Any]] = {
    "sir": {"dim_data": 10, "days": 160, "saveat": 1, "total_count": 1000, "N": 1e6},
    "lotka_volterra": {"dim_data": 20, "days": 20, "saveat": 0.1},
}
_DEFAULT_STARTS = {"sir": [999_999, 1, 0], "lotka_volterra": [30, 1]}


def get_simulator(task: Any, max_calls: int) -> Any:
    """sbibm's counting simulator, around ours where sbibm's would need Julia."""
    if task.name == "slcp_distractors":
        return _with_stored_distractors(task.get_simulator(max_calls=max_calls))
    settings = _DEFAULT_SETTINGS.get(task.name)
    if (
        settings is None
        or any(getattr(task, name) != value for name, value in settings.items())
        or task.u0.tolist() != _DEFAULT_STARTS[task.name]
    ):
        return task.get_simulator(max_calls=max_calls)
    from sbibm.tasks.simulator import Simulator

    simulate: Callable[[Tensor], Tensor] = _JULIA_FREE[task.name]
    return Simulator(task, simulate, max_calls)


def _with_stored_distractors(simulator: Any) -> Any:
    """Each call unpickles a mixture, whose classes `torch.load` takes only if allowed."""
    from pyro import distributions

    names = ["Categorical", "Chi2", "Independent", "MixtureSameFamily", "MultivariateStudentT"]
    classes, simulate = [getattr(distributions, name) for name in names], simulator.simulator

    def with_classes(theta: Tensor) -> Tensor:
        with torch.serialization.safe_globals(classes):
            return simulate(theta)

    simulator.simulator = with_classes
    return simulator


def as_series(task: Any, x: Tensor) -> Tensor:
    """Turn flat rows `(N, dim_data)` into `(N, T, d)`."""
    x = x.reshape(-1, task.dim_data)
    if task.name == "lotka_volterra":
        return x.unflatten(1, (2, -1)).mT
    if task.name == "sir" and task.summary is None:
        return x.unflatten(1, (3, -1)).mT
    if task.name == "slcp":
        return x.unflatten(1, (-1, 2))
    return x[..., None]
