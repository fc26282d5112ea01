"""New runs at draws from the posterior. No budget and no folder counts them."""

from collections import Counter
from collections.abc import Callable
from concurrent.futures import Executor
from contextlib import closing
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from torch import Tensor

from sbi_signature.parameters.priors import snap
from sbi_signature.runtime.seeding import seeded
from sbi_signature.runtime.warning import warn_user
from sbi_signature.series.reading import RawSeries
from sbi_signature.simulations.folder import Record
from sbi_signature.study.study import Study
from sbi_signature.workers.pool import Simulator, Workers


@dataclass(frozen=True)
class Calling:
    """How `calibrate` calls a simulator. A pickle leaves the executor behind."""

    batched: bool = False
    has_names: bool = True
    num_workers: int = 1
    timeout: float | None = None
    executor: Executor | None = None
    seed: int = 0

    def __reduce__(self) -> tuple[Any, ...]:
        return Calling, tuple(vars(replace(self, executor=None)).values())

    def workers(self, simulator: Callable[..., Any], study: Study) -> Workers:
        if not callable(simulator):
            raise TypeError(
                f"simulator must be a function of theta, got {type(simulator).__name__}."
            )
        with seeded(self.seed):
            draws = study.required_prior("calibrate").sample((20,))
        is_whole = (snap(study.prior, draws) != draws).any(0).numpy()
        names = study.store.parameter_names if self.has_names else None
        function = Simulator(simulator, self.batched, names, is_whole)
        return Workers(function, self.num_workers, self.timeout, self.executor)


def run_scenario(
    simulator: Callable[..., Any], calling: Calling, study: Study, theta: Tensor
) -> tuple[list[RawSeries], str]:
    """Each run's series, and the causes of any that returned nothing."""
    if calling.executor is not None:
        try:
            calling.executor.submit(int).cancel()
        except RuntimeError:
            warn_user(
                "The executor of calibrate has been shut down, so these runs are made here."
            )
            calling = replace(calling, executor=None)
    seeds = np.random.default_rng([calling.seed, 2]).integers(2**31, size=len(theta)).tolist()
    proposals = [
        Record(f"{row:07d}", one, seed=seeds[row]) for row, one in enumerate(theta.numpy())
    ]
    with (
        calling.workers(simulator, study) as workers,
        closing(workers.run(proposals, set(), lambda _: None)) as ends,
    ):
        outcomes = sorted(ends, key=lambda one: one.proposal.key)
    if not any(one.series.has_data for one in outcomes):
        error = next(
            (one.error for one in outcomes if one.error), "Each returned None, NaN or Inf."
        )
        raise RuntimeError(f"All {len(outcomes)} runs of the scenario failed.\n\n{error}")
    causes = Counter(one.cause for one in outcomes if one.cause).most_common(3)
    return [one.series for one in outcomes], ", ".join(f"{n} {cause}" for cause, n in causes)
