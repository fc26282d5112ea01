"""Benchmark simulators. Nothing outside this package knows which one it is fitting."""

from collections.abc import Callable
from typing import Any

from sbi_signature.tasks import (
    arma,
    brock_hommes,
    forced_var,
    gse,
    lynx,
    ma2,
    ou,
    predator_prey,
    spiking_neuron,
)
from sbi_signature.tasks.task import Task

__all__ = ["TASK_NAMES", "Task", "get_task"]

_BUILDERS: dict[str, Callable[..., Task]] = {
    "ou": ou.build,
    "ma2": ma2.build,
    "gse": gse.build,
    "predator_prey": predator_prey.build,
    "forced_var": forced_var.build,
    "brock_hommes": brock_hommes.build,
    "spiking_neuron": spiking_neuron.build,
    "lynx": lynx.build,
    "arma": arma.build,
}
TASK_NAMES = tuple(_BUILDERS)


def get_task(name: str, **options: Any) -> Task:
    """One of the example simulators, with its prior and an observation.

    Args:
        name: One of `TASK_NAMES`.
        options: "ou" takes `noise_sd`, and "gse" takes `population`.

    Returns:
        The `Task`.

    Example:
        >>> from sbi_signature.tasks import get_task
        >>> task = get_task("ma2")
        >>> task.simulator(task.prior.sample((5,))).shape
        torch.Size([5, 51, 1])
    """
    if name not in _BUILDERS:
        raise ValueError(f"Unknown task {name!r}. Choose from {', '.join(TASK_NAMES)}.")
    return _BUILDERS[name](**options)
