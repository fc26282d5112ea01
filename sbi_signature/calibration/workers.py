"""Call the user's simulator, here or on joblib's workers."""

import inspect
import random
import signal
import subprocess
import threading
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from joblib import Parallel, delayed, effective_n_jobs
from joblib.parallel import get_active_backend

from sbi_signature.runtime.seeding import seeded
from sbi_signature.series.reading import FAILED, RawSeries, read_many, read_one
from sbi_signature.simulations.folder import Record


class Outcome(NamedTuple):
    """A finished run. `error` holds the traceback of one that raised."""

    proposal: Record
    series: RawSeries
    error: str


@dataclass(frozen=True)
class Simulator:
    """The user's function, with the form in which it takes theta."""

    function: Callable[..., Any]
    batched: bool
    names: tuple[str, ...] | None
    is_whole: np.ndarray

    def __call__(self, proposals: list[Record]) -> list[Outcome]:
        theta, seed = np.stack([one.theta for one in proposals]), proposals[0].seed
        try:
            with _global_seed(seed):
                x = self.function(
                    self._argument(theta), **({"seed": seed} if self._takes_seed else {})
                )
        except Exception as error:
            stops = (-signal.SIGINT, -signal.SIGTERM)
            if isinstance(error, subprocess.CalledProcessError) and error.returncode in stops:
                raise KeyboardInterrupt from error  # Stopped from outside, so no failure.
            return [Outcome(one, FAILED, traceback.format_exc()) for one in proposals]
        name = "the simulator's result"
        if x is None or not self.batched:
            return [Outcome(one, read_one(x, name), "") for one in proposals]
        series = read_many(x, name)[0]
        if len(series) != len(proposals):
            raise ValueError(
                f"The simulator got {len(proposals)} rows of theta and returned {len(series)} "
                "series. With batched=True it must return one for each row."
            )
        return [Outcome(*pair, "") for pair in zip(proposals, series, strict=True)]

    def _argument(self, theta: np.ndarray) -> Any:
        if self.batched:
            return torch.from_numpy(theta)
        if self.names is None:
            return theta[0].astype(np.float64)
        values = zip(self.names, theta[0].tolist(), self.is_whole, strict=True)
        return {name: int(value) if is_whole else value for name, value, is_whole in values}

    @property
    def _takes_seed(self) -> bool:
        try:
            return "seed" in inspect.signature(self.function).parameters
        except (TypeError, ValueError):  # Compiled functions may have no signature.
            return False


@contextmanager
def _global_seed(seed: int) -> Iterator[None]:
    """For simulators that use global generators. Threads share those, so they go unseeded."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    state = random.getstate()
    random.seed(seed)
    try:
        with seeded(seed):
            yield
    finally:
        random.setstate(state)


def run_all(
    simulator: Simulator, proposals: list[Record], num_workers: int
) -> Iterator[Outcome]:
    """Yield each run as it ends."""
    count = effective_n_jobs(num_workers)
    size = -(-len(proposals) // count) if simulator.batched else 1
    chunks = [proposals[row : row + size] for row in range(0, len(proposals), size)]
    calls = [delayed(simulator)(chunk) for chunk in chunks]
    backend = get_active_backend()[0]
    if (client := getattr(backend, "client", None)) is not None:
        results = _on_dask(client, simulator, chunks)
    elif backend.supports_return_generator:
        results = Parallel(num_workers, return_as="generator_unordered", batch_size=1)(calls)
    else:
        waves = (calls[row : row + count] for row in range(0, len(calls), count))
        results = (result for wave in waves for result in Parallel(count)(wave))
    for outcomes in results:
        yield from outcomes


def _on_dask(
    client: Any, simulator: Simulator, chunks: list[list[Record]]
) -> Iterator[list[Outcome]]:
    """Through the client of joblib's back end, which itself waits for ever on a lost worker."""
    from distributed import as_completed

    futures = [client.submit(partial(simulator, chunk), pure=False) for chunk in chunks]
    errors = []
    try:
        for future in as_completed(futures):
            try:
                yield future.result()
            except Exception as error:  # The other runs are still worth waiting for.
                errors.append(error)
    finally:
        client.cancel(futures)
    if errors:
        raise errors[0]
