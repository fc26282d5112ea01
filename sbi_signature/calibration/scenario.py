"""New runs at draws from the posterior. No budget and no folder counts them."""

from collections import Counter
from collections.abc import Callable
from concurrent.futures import Executor
from contextlib import closing, suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from torch import Tensor

from sbi_signature.data.table import FAILED, Table
from sbi_signature.parameters.naming import Naming
from sbi_signature.parameters.priors import snap
from sbi_signature.runs.record import Record
from sbi_signature.runs.store import UNUSABLE
from sbi_signature.runs.workers.errors import with_private_report
from sbi_signature.runs.workers.executors import has_lost_its_client
from sbi_signature.runs.workers.pool import Outcome, Simulator, Workers
from sbi_signature.runtime.seeding import seeded
from sbi_signature.runtime.warning import warn_user
from sbi_signature.study.prediction.canvas import Canvas
from sbi_signature.study.study import Study

MAX_LAYOUTS = 5
UNREADABLE = ValueError, TypeError, IndexError


@dataclass(frozen=True)
class Calling:
    """How `calibrate` calls a simulator. A pickle leaves the executor behind."""

    batched: bool = False
    has_names: bool = True
    num_workers: int = 1
    timeout: float | None = None
    executor: Executor | None = None
    seed: int = 0
    vectors: tuple[str, ...] = ()

    def __reduce__(self) -> tuple[Any, ...]:
        return Calling, tuple(vars(replace(self, executor=None)).values())

    def workers(
        self, simulator: Callable[..., Any], study: Study, is_lenient: bool = False
    ) -> Workers:
        if not callable(simulator):
            raise TypeError(
                f"simulator must be a function of theta, got {type(simulator).__name__}."
            )
        with seeded(self.seed):
            draws = study.required_prior("calibrate").sample((20,))
        is_whole = (snap(study.prior, draws) != draws).any(0).numpy()
        names = study.store.parameter_names if self.has_names else None
        naming = None if names is None else Naming(names, self.vectors)
        function = Simulator(simulator, self.batched, naming, is_whole, is_lenient)
        return Workers(function, self.num_workers, self.timeout, self.executor)


def run_scenario(
    simulator: Callable[..., Any], calling: Calling, study: Study, theta: Tensor
) -> tuple[list[Table], str]:
    """Each run's series, and the causes of any that returned nothing."""
    seeds = np.random.default_rng([calling.seed, 2]).integers(2**31, size=len(theta)).tolist()
    proposals = [
        Record(f"{row:07d}", one, seed=seeds[row]) for row, one in enumerate(theta.numpy())
    ]
    outcomes = sorted(
        _run_all(simulator, calling, study, proposals), key=lambda o: o.proposal.key
    )
    if not any(one.series.has_data for one in outcomes):
        error = next(
            (with_private_report(one.error, one.private) for one in outcomes if one.error),
            "Each returned None, NaN or Inf.",
        )
        raise RuntimeError(f"All {len(outcomes)} runs of the scenario failed.\n\n{error}")
    for row in _odd_ones([one.series for one in outcomes], study):
        outcomes[row] = outcomes[row]._replace(series=FAILED, cause=UNUSABLE)
    causes = Counter(one.cause for one in outcomes if one.cause).most_common(3)
    return [one.series for one in outcomes], ", ".join(f"{n} {cause}" for cause, n in causes)


def _run_all(
    simulator: Callable[..., Any], calling: Calling, study: Study, proposals: list[Record]
) -> list[Outcome]:
    """If the executor is closed, before or on the way, the rest are made here."""
    outcomes: list[Outcome] = []
    try:
        with (
            calling.workers(simulator, study, is_lenient=True) as workers,
            closing(workers.run(proposals, set(), lambda _: None)) as ends,
        ):
            for outcome in ends:
                outcomes.append(outcome)
        return outcomes
    except Exception:
        if calling.executor is None or _is_open(calling.executor):
            raise
    warn_user("The executor of calibrate has been shut down, so these runs are made here.")
    done = {one.proposal.key for one in outcomes}
    rest = [one for one in proposals if one.key not in done]
    return outcomes + _run_all(simulator, replace(calling, executor=None), study, rest)


def _is_open(executor: Executor) -> bool:
    try:
        executor.submit(int)
    except Exception:  # Each kind of executor has its own error for it.
        return False
    return not has_lost_its_client(executor)


def _odd_ones(runs: list[Table], study: Study) -> set[int]:
    """The runs that cannot be laid on the times and channels of the majority.

    The largest run sets those, so if most others do not suit it, it is odd itself.
    """
    match = study.setting().match
    rows = {row for row, run in enumerate(runs) if run.has_data}
    left = sorted(rows)
    for _ in range(MAX_LAYOUTS):
        suited, largest = [], max(left, key=lambda row: runs[row].size)
        with suppress(*UNREADABLE):
            canvas = Canvas.of([runs[largest]], match)
            for row in left:
                with suppress(*UNREADABLE):
                    canvas.whole.take(runs[row], "a run")
                    suited.append(row)
        if 2 * len(suited) > len(rows):
            return rows - set(suited)
        odd = {largest, *suited}
        if not (left := [row for row in left if row not in odd]):
            break
    return set()  # No layout has a majority, and the forecast will say what is wrong.
