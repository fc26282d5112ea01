"""Spend a budget of runs on one observation, round by round."""

import os
from collections.abc import Callable
from concurrent.futures import Executor
from typing import Any, Literal

from tqdm.auto import tqdm

from sbi_signature.calibration.result import Calibration
from sbi_signature.calibration.rounds import Rounds
from sbi_signature.calibration.scenario import Calling
from sbi_signature.parameters.naming import naming_of
from sbi_signature.plugin.trainers.kernel import SignatuRE, study_of
from sbi_signature.runs.store import RunStore
from sbi_signature.runtime.limits import MAX_SIMULATIONS, MIN_SIMULATIONS, require_count
from sbi_signature.runtime.progress import unwatched
from sbi_signature.runtime.seeding import draw_seed
from sbi_signature.study.design.starting import read_start


def calibrate(
    simulator: Callable[..., Any],
    prior: Any,
    x_o: Any,
    num_simulations: int = 200,
    *,
    batched: bool = False,
    noise: Any = "auto",
    start: Any = None,
    stop_early: bool = False,
    runs: str | os.PathLike[str] | Literal[False] | None = None,
    same_model: bool = False,
    num_workers: int = 1,
    timeout: float | None = None,
    executor: Executor | None = None,
    batch_size: int | None = None,
    seed: int | None = None,
    show_progress_bars: bool = True,
    **options: Any,
) -> Calibration:
    """The posterior of one observation, from runs of the simulator that are chosen for it.

    The runs are made in rounds, each where the posterior then is. If the call stops with an
    error, `error.inference` is the trainer, with every run so far.

    Args:
        simulator: Takes one theta, as a float64 array or with a dict prior as a dict, and
            returns one series. If it has a parameter `seed`, each run gets its own. A run that
            raises, crashes, or returns None or no finite value, is kept as a failure.
        prior: A torch or frozen scipy distribution, or a list of them, or a dict from names or
            tuples of names to them, or the result of `constrained`.
        x_o: The measured series: an array, a table or a dict of columns. It may have gaps, and
            may hold only some of the simulator's times and channels.
        num_simulations: The total number of runs, with those already in `runs`.
        batched: Whether the simulator takes an `(n, P)` tensor and returns n series, as in sbi.
        noise: The error of measurement: None for none; a standard deviation, error bars or a
            form from `sbi_signature.noise`, or a dict of these by channel; "infer" for an
            unknown form and size; "auto" to infer it only if the runs do not explain `x_o`.
        start: A first guess of theta, or several, as a dict, an array or a table. They are run
            first, within the budget. A deterministic simulator's search descends from them.
            They never weight the posterior.
        stop_early: Take `num_simulations` as an upper limit, and end once more runs would not
            change the posterior. Otherwise the budget is spent exactly.
        runs: A folder that keeps every run as it ends. Call again to carry on. By default one
            is made under `sbi_signature-runs/` once the runs have taken 30 s. With False,
            nothing is written.
        same_model: Vouch that the simulator has the distribution of the one that made the runs
            in `runs`. Otherwise an edited one must give the same values for a stored run.
        num_workers: Runs at once. They go to local processes, or to the back end of
            `joblib.parallel_config`. Beside `executor`, it only sizes the rounds.
        timeout: The seconds that one run may take. It is then ended, and has failed.
        executor: Where the runs go, such as Dask's `client.get_executor()`. It is left open.
        batch_size: Runs in each round. By default there are about 10 rounds, or 25 for a
            deterministic simulator.
        seed: Makes the result reproducible, in whatever order the runs end.
        show_progress_bars: Whether a bar counts the runs.
        options: `SignatuRE`'s other options. `columns` gives the roles of a table's columns,
            `aggregate` is "sum" or "mean" for data over periods, and `summaries` adds features.

    Returns:
        A `Calibration`, with `samples`, `summary()`, `plot()` and `predict()`.

    Example:
        >>> import numpy as np
        >>> from scipy import stats
        >>> from sbi_signature import calibrate
        >>> def decay(theta):
        ...     return 10 * np.exp(-theta["rate"] * np.arange(8))
        >>> x_o = [10.2, 6.0, 3.8, 2.1, 1.4]
        >>> result = calibrate(decay, {"rate": stats.uniform(0, 2)}, x_o, 30, noise=0.2, seed=0)
        >>> round(result.summary()["rate"].median, 1)
        0.5
        >>> result.predict().to_pandas()["median"].shape  # The runs go on for three more steps.
        (8,)
    """
    if x_o is None or prior is None:
        raise ValueError("calibrate needs a prior and an observation x_o, but got None.")
    require_count("num_simulations", num_simulations, MIN_SIMULATIONS, MAX_SIMULATIONS)
    require_count("batch_size", 1 if batch_size is None else batch_size, 1)
    for name, flag in (("stop_early", stop_early), ("same_model", same_model)):
        if not isinstance(flag, bool):
            raise TypeError(f"{name} must be True or False, got {flag!r}.")
    seed = draw_seed() if seed is None else seed
    inference = SignatuRE(
        prior, x_o=x_o, noise=noise, runs=runs, seed=seed, show_progress_bars=False, **options
    )
    study = study_of(inference)
    study.check_size(num_simulations)
    study.start = read_start(start, study.required_prior("start"), study.store.parameter_names)
    naming = naming_of(prior)
    vectors = () if naming is None else naming.vectors
    calling = Calling(
        batched, naming is not None, num_workers, timeout, executor, seed, vectors
    )
    workers = calling.workers(simulator, study)
    bar = tqdm(
        total=num_simulations, desc="Calibrating", unit="run", disable=not show_progress_bars
    )
    try:
        with bar:
            with workers:
                rounds = Rounds(
                    study, workers, num_simulations, batch_size, bar, same_model, runs is None
                )
                rounds.spend(stop_early)
            rounds.show("fitting")
            result = Calibration.of(inference, study.fit(unwatched), calling, rounds.remarks)
            rounds.show("")
        return result
    except BaseException as error:
        error.inference = inference  # type: ignore[attr-defined]
        if study.store.num_runs:
            error.add_note(_where_kept(study.store))
        raise


def _where_kept(store: RunStore) -> str:
    count, unsaved = store.num_runs, len(store.unsaved)
    said = f"The {count} finished runs are kept in `error.inference`."
    path = None if store.folder is None or store.folder.has_moved else store.folder.path
    if path and unsaved:
        said += (
            f" Only {count - unsaved} of them are in {path}. Once that can be written, "
            f"`error.inference.get_simulations()` saves the other {unsaved}."
        )
    elif path:
        said = (
            f"The {count} finished runs are kept in {path}. To carry on, call again with "
            f"runs={str(path)!r}."
        )
    return f"{said} Unfinished ones are still pending."
