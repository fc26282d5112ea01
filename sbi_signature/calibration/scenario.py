"""New runs at draws from the posterior. No budget and no folder counts them."""

from collections import Counter
from collections.abc import Callable
from concurrent.futures import Executor
from contextlib import closing, suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sbi_signature.data.matching import Match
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
from sbi_signature.study.prediction.departure import FROM_THE_START, Departure, read_since
from sbi_signature.study.prediction.forecast import Forecast
from sbi_signature.study.prediction.predictor import Predictor
from sbi_signature.study.study import Study

MAX_LAYOUTS = 5
MAX_FAILED_SHARE = 0.05  # Beyond it, a whole tail of the 90% band could be missing.
NO_REPLAY = (
    "The scenario failed at each stored run that was replayed, so it is unclear when it "
    "departs from the calibrated simulator. Pass that time as since=. Plain runs are in "
    "`error.forecast`."
)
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


@dataclass(frozen=True)
class Scenario:
    """A simulator, to be run at draws from a predictor's posterior."""

    simulator: Callable[..., Any]
    calling: Calling
    study: Study
    predictor: Predictor

    def forecast(self, count: int, since: Any) -> Forecast:
        theta = self.predictor.theta(count).numpy()
        seeds = (
            np.random.default_rng([self.calling.seed, 2]).integers(2**31, size=count).tolist()
        )
        proposals = [Record(f"{row:07d}", theta[row], seed=seeds[row]) for row in range(count)]
        outcomes: list[Outcome] = []
        if since is not None:
            start: float | None = read_since(since, self.predictor.canvas)
        elif not (departure := Departure(self.predictor)).could_matter:
            start = FROM_THE_START
        else:
            # One run shows the channels. A batch stays whole, since it has only one seed.
            outcomes = [] if self.calling.batched else self._run(proposals[:1])
            is_apart = any(departure.lacks_the_data(one.series) for one in outcomes)
            start = FROM_THE_START if is_apart else departure.found(self._replay)
        outcomes += self._run(proposals[len(outcomes) :])
        _refuse_if_all_failed(outcomes)
        for row in _odd_ones(
            [one.series for one in outcomes], self.predictor.fit.setting.match
        ):
            outcomes[row] = outcomes[row]._replace(series=FAILED, cause=UNUSABLE)
        runs = [one.series for one in outcomes]
        forecast = self.predictor.from_scenario(
            runs, FROM_THE_START if start is None else start
        )
        self._report_failures(forecast, outcomes)
        if start is None:
            raise _holding(ValueError(NO_REPLAY), forecast)
        return forecast

    def _run(self, proposals: list[Record]) -> list[Outcome]:
        outcomes = (
            _run_all(self.simulator, self.calling, self.study, proposals) if proposals else []
        )
        return sorted(outcomes, key=lambda one: one.proposal.key)

    def _replay(self, stored: Record) -> Table:
        """The scenario at a stored run's theta and seed."""
        call = [stored]
        if self.calling.batched:  # Its random numbers depend on the whole batch.
            results = self.study.store.since()
            call = [
                one for one in results if (one.batch, one.seed) == (stored.batch, stored.seed)
            ]
        outcomes = _run_all(self.simulator, self.calling, self.study, call, is_replay=True)
        return next(one.series for one in outcomes if one.proposal.key == stored.key)

    def _report_failures(self, forecast: Forecast, outcomes: list[Outcome]) -> None:
        if not forecast.num_failed:
            return
        causes = Counter(one.cause for one in outcomes if one.cause).most_common(3)
        listed = ", ".join(f"{count} {cause}" for cause, count in causes)
        said = f"{forecast.num_failed} of the {len(outcomes)} runs failed"
        said += f" ({listed})" * bool(causes)
        if forecast.num_failed <= MAX_FAILED_SHARE * len(outcomes):
            warn_user(f"{said}, so the forecast holds only for the other theta.")
            return
        theta = np.array([one.proposal.theta for one in outcomes])
        where = _where_failed(self.study.parameter_names, theta, forecast._rows)
        error = RuntimeError(
            f"{said}, and the rest could mislead. {where} Mend the scenario there. The "
            "finished runs are in `error.forecast`."
        )
        raise _holding(error, forecast)


def _holding(error: Exception, forecast: Forecast | None) -> Exception:
    error.forecast = forecast  # type: ignore[attr-defined]
    return error


def _refuse_if_all_failed(outcomes: list[Outcome]) -> None:
    if not any(one.series.has_data for one in outcomes):
        reports = (with_private_report(one.error, one.private) for one in outcomes if one.error)
        cause = next(reports, "Each returned None, NaN or Inf.")
        said = f"All {len(outcomes)} runs of the scenario failed.\n\n{cause}"
        raise _holding(RuntimeError(said), None)


def _where_failed(names: tuple[str, ...], theta: np.ndarray, finished: Any) -> str:
    """The first failed theta, and the parameter that best parts those from the others."""
    failed = np.delete(theta, finished, 0)
    first = ", ".join(
        f"{name}={value:.7g}" for name, value in zip(names, failed[0], strict=True)
    )
    if not len(finished):
        return f"The first was at {first}."
    gaps = np.abs(failed.mean(0) - theta[finished].mean(0)) / (theta.std(0) + 1e-38)
    bad, good = failed[:, gaps.argmax()], theta[finished, gaps.argmax()]
    return (
        f"They had {names[gaps.argmax()]} from {bad.min():.4g} to {bad.max():.4g}, and the "
        f"others from {good.min():.4g} to {good.max():.4g}. The first was at {first}."
    )


def _run_all(
    simulator: Callable[..., Any],
    calling: Calling,
    study: Study,
    proposals: list[Record],
    is_replay: bool = False,
) -> list[Outcome]:
    """If the executor is closed, before or on the way, the rest are made here."""
    outcomes: list[Outcome] = []
    try:
        with calling.workers(simulator, study, is_lenient=True) as workers:
            if is_replay:
                return workers.replay(proposals)
            with closing(workers.run(proposals, set(), lambda _: None)) as ends:
                for outcome in ends:
                    outcomes.append(outcome)
        return outcomes
    except Exception:
        if calling.executor is None or _is_open(calling.executor):
            raise
    warn_user("The executor of calibrate has been shut down, so these runs are made here.")
    done = {one.proposal.key for one in outcomes}
    rest = [one for one in proposals if one.key not in done]
    return outcomes + _run_all(
        simulator, replace(calling, executor=None), study, rest, is_replay
    )


def _is_open(executor: Executor) -> bool:
    try:
        executor.submit(int)
    except Exception:  # Each kind of executor has its own error for it.
        return False
    return not has_lost_its_client(executor)


def _odd_ones(runs: list[Table], match: Match) -> set[int]:
    """The runs that cannot be laid on the times and channels of the majority.

    The largest run sets those, so if most others do not suit it, it is odd itself.
    """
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
