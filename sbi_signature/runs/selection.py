"""The stored runs as arrays, for a fit or for the user."""

from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sbi_signature.data.arrays import narrowed
from sbi_signature.data.format import SeriesFormat
from sbi_signature.data.matching import Match
from sbi_signature.data.names import folded
from sbi_signature.data.observation import Taken
from sbi_signature.data.plausibility import refuse_codes, refuse_early_ends
from sbi_signature.data.reporting import matched_in_words, span_of, warnings_about
from sbi_signature.data.roles import TIME_NAMES
from sbi_signature.data.selecting import ObservedPart
from sbi_signature.data.theta import Names
from sbi_signature.data.verdicts import UNREADABLE
from sbi_signature.data.whole import WholeRuns
from sbi_signature.runs.record import Record
from sbi_signature.runs.store import RunStore
from sbi_signature.runtime.limits import MIN_SIMULATIONS

MIN_COMPLETE = 20  # With fewer runs that last as long as x_o, a fit needs the others too.
MIN_ALIKE = 3  # Runs that end at one time, to show that the simulator then went no further.


class Selection(NamedTuple):
    """The runs as a fit sees them.

    Attributes:
        theta: `(N, P)`, with `failed` and `rounds` `(N,)`. Runs that ended early count as
            failed, if they serve as evidence alone.
        x: `(N, T, d)` padded with NaN. Each run has the gaps of one of the trials of `x_o`.
        x_shape: Of one run, with its axes as the user has them.
        match: If an observation selected from the runs. It is `x_o` as a fit's array.
        unmasked: The runs at every time that any trial has, if that is more than `x` holds.
        matched: A sentence on what was used of the observation.
    """

    theta: np.ndarray
    x: np.ndarray
    failed: np.ndarray
    rounds: np.ndarray
    format: SeriesFormat
    x_shape: tuple[int, ...]
    parameter_names: Names
    match: Match | None = None
    x_o: np.ndarray | None = None
    unmasked: np.ndarray | None = None
    matched: str = ""
    warnings: tuple[str, ...] = ()


def select(
    store: RunStore, first_round: int = 0, noise_sd: np.ndarray | None = None
) -> Selection:
    """`noise_sd` `(d,)` is about the size of the measurement's noise, if that is known."""
    results, selector = store.since(first_round), store.selector
    if isinstance(selector, ObservedPart):
        return _observed_part(store, selector, results, noise_sd)
    theta, rounds = _labels(results)
    x = selector.arrays([store.verdicts[one.key] for one in results])
    failed = np.array([not store.is_valid(one.key) for one in results])
    layout = replace(selector.format, fixed_times=_fixed_times(selector.format, x[~failed]))
    shape = _as_given(x, selector).shape[1:]
    return Selection(theta, x, failed, rounds, layout, shape, store.parameter_names)


def _observed_part(
    store: RunStore, selector: ObservedPart, results: list[Record], noise_sd: np.ndarray | None
) -> Selection:
    found, layout = selector.required_match, selector.format
    reaches_the_end(store, is_final=True)
    observation, outdated = found.observation, _outdated(store)
    results = [one for one in results if one.key not in outdated]
    theta, rounds = _labels(results)
    verdicts = [store.verdicts[one.key] for one in results]
    valid = [one for one in verdicts if isinstance(one, Taken)]
    whole = selector.arrays(verdicts)
    failed = np.array([not isinstance(one, Taken) for one in verdicts])
    if len(valid) >= MIN_SIMULATIONS and not selector.options.overruled:
        refuse_early_ends(observation, valid, int(failed.sum()))
        refuse_codes(observation, whole[~failed])
    is_early = np.array([isinstance(one, Taken) and one.num_after > 0 for one in verdicts])
    # x_o went on to its end, so a run that did not is evidence as a failed one is.
    if (~failed & ~is_early).sum() >= MIN_COMPLETE and len(observation.values) == 1:
        failed |= is_early
    ranks = np.argsort(np.lexsort(theta.T))  # The trials take turns, in the order of theta.
    is_kept = observation.is_measured[ranks % len(observation.values)]
    x = narrowed(observation.stamped(np.where(is_kept, whole, np.nan)))
    x[failed] = np.nan
    matched = matched_in_words(found)
    if outdated:
        matched += f" {len(outdated)} earlier runs end before x_o, and were set aside."
    warnings = *warnings_about(found, valid, noise_sd), selector.options.overruled
    return Selection(
        theta,
        x,
        failed,
        rounds,
        layout,
        _shape_of_one(x, results, layout.channels_first),
        store.parameter_names,
        found,
        selector.observed,
        None if (is_kept == is_kept[0]).all() else narrowed(observation.stamped(whole)),
        matched,
        tuple(filter(None, warnings)),
    )


def _shape_of_one(
    x: np.ndarray, results: list[Record], channels_first: bool
) -> tuple[int, ...]:
    """Of a run in `x` `(N, T, d)`, with its axes as the simulator gave them."""
    steps, channels = x.shape[1:]
    arrays = [one.table.array for one in results if one.table.has_data]
    if channels == 1 and all(one is not None and one.ndim < 2 for one in arrays):
        return (steps,)
    return (channels, steps) if channels_first else (steps, channels)


def usable_runs(store: RunStore) -> list[Record]:
    """The valid ones, without any that a shorter version of the simulator made."""
    outdated = _outdated(store)
    keys = sorted(store.results.keys() - outdated)
    return [store.results[key] for key in keys if store.is_valid(key)]


def reaches_the_end(store: RunStore, is_final: bool) -> bool:
    """Whether any run lasts as long as `x_o`. It is refused once no later one is likely to."""
    assert isinstance(store.selector, ObservedPart)
    observation = store.selector.required_match.observation
    ends = _steps_missing(store)
    if 0 in ends.values() or not ends:
        return bool(ends)
    fresh = [count for key, count in ends.items() if key in store.fresh]
    if is_final or (len(fresh) >= MIN_SIMULATIONS and len(set(fresh)) == 1):
        more = " If the simulator now runs for longer, raise num_simulations." * (not fresh)
        raise ValueError(
            f"x_o spans {span_of(observation)} in {len(observation.times)} steps, but all "
            f"{len(ends)} simulations end early, before it does. Crop x_o, or simulate its "
            "whole span, with the same origin and unit of time, and pad any run that stops at "
            f"extinction. If x_o stacks several trials, name their column in columns=.{more}"
        )
    return False


def as_appended(store: RunStore, first_round: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The valid runs' theta, series and rounds. Series are whole if arrays can hold them."""
    results = [one for one in store.since(first_round) if store.is_valid(one.key)]
    (theta, rounds), selector = _labels(results), store.selector
    if not results:
        return np.empty((0, store.num_parameters or 0), np.float32), np.empty((0, 0, 0)), rounds
    verdicts = [store.verdicts[one.key] for one in results]
    if isinstance(selector, WholeRuns):
        return theta, _as_given(selector.arrays(verdicts), selector), rounds
    with suppress(*UNREADABLE):
        options = replace(selector.options, allow_missing=True, aggregate=None, columns={})
        whole = WholeRuns.of(options).learned([one.table for one in results])
        taken = [whole.take(one.table, "x") for one in results]
        if all(isinstance(one, Taken) for one in taken):
            return theta, _as_given(whole.arrays(taken), whole), rounds
    return theta, selector.required_match.observation.stamped(selector.arrays(verdicts)), rounds


def _outdated(store: RunStore) -> set[str]:
    """The runs from before any lasted as long as `x_o`, if the simulator then stopped sooner.

    They say nothing of the data's later part, and are no evidence against their theta.
    """
    ends = _steps_missing(store)
    complete = [store.results[key] for key, count in ends.items() if not count]
    start = min((one.num_known for one in complete), default=np.inf)
    # The longer simulator finishes a round that was cut short, so order alone cannot tell.
    current = {"", *(one.fingerprint for one in complete)}
    runs = [store.results[key] for key in ends]
    before = [r.key for r in runs if r.num_known < start or r.fingerprint not in current]
    counts = [ends[key] for key in before]
    return set(before) if counts.count(min(counts, default=0)) >= MIN_ALIKE else set()


def _steps_missing(store: RunStore) -> dict[str, int]:
    """For each valid run, how many steps of `x_o` lie after its end."""
    return {key: one.num_after for key, one in store.verdicts.items() if isinstance(one, Taken)}


def _labels(results: list[Record]) -> tuple[np.ndarray, np.ndarray]:
    theta = np.array([one.theta for one in results], np.float32)
    return theta, np.array([one.round for one in results])


def _as_given(x: np.ndarray, selector: WholeRuns) -> np.ndarray:
    """Put `(N, T, d)` back into the layout in which the user appended it."""
    if len(selector.shape) == 1:
        return x[..., 0]
    return x.swapaxes(1, 2) if selector.format.channels_first else x


def _fixed_times(layout: SeriesFormat, x: np.ndarray) -> tuple[int, np.ndarray] | None:
    """A channel that is named as time and rises alike in every run, with its values."""
    if layout.time_channel is not None or not len(x):
        return None
    for c, name in enumerate(layout.names or ()):
        times = x[0, :, c].astype(np.float64)
        is_clock = (np.diff(times) > 0).all() and (x[..., c] == times).all()
        if is_clock and folded(name) in TIME_NAMES:
            return c, times
    return None
