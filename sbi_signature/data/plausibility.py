"""Refuse data that can be read, but that the runs show to mean something else."""

from typing import Any

import numpy as np

from sbi_signature.data.names import listed
from sbi_signature.data.observation import Observation, Taken
from sbi_signature.data.reading import Labelled
from sbi_signature.data.resampling import Lookup
from sbi_signature.data.table import Table

MIN_SIGNS = 15  # Replicates would all fall in one order by a chance of 1 in 2^15.
VAST_GAP, MAX_VAST_SHARE = 50.0, 0.2  # In the range of all other values, and of a channel.
CODES = np.array([-99, *(sign * (10**n - 1) for n in range(3, 9) for sign in (-1, 1))])
MAX_EARLY_SHARE = 0.25  # Of the runs.


def refuse_jumps(observation: Observation, longest: Labelled, runs: list[Table]) -> None:
    """Two rows of a run at one time are taken for replicates, so they must be exchangeable."""
    if not any(one.repeat for one in longest.channels):
        return
    wanted = observation.times if observation.positions is None else observation.positions
    lookup, others = (
        Lookup.of(longest.times, wanted),
        [observation.read_run(r, "a run") for r in runs],
    )
    for channel in observation.channels:
        if channel.repeat or not (signs := _signs(longest, channel.key)).any():
            continue
        own = [k for k, one in enumerate(observation.channels) if one.key == channel.key]
        counts = observation.is_measured[..., own].sum(2).max(0)
        is_between = ~(lookup.is_exact | lookup.is_before | lookup.is_after) & (counts > 0)
        is_at_jump = lookup.is_exact & (signs[lookup.rows.clip(max=len(signs) - 1)] != 0)
        is_rare = (
            np.count_nonzero(signs)
            < (longest.rows[0, :, longest.places[channel.key][0]] >= 0).sum() / 2
        )
        is_rare &= (longest.rows[0, :, longest.places[channel.key][1]] >= 0).sum() < len(
            signs
        ) / 2
        every = [_signs(one, channel.key) for one in others if len(one.times) == len(signs)]
        is_ordered = all((one == signs).all() for one in every)
        is_ordered &= bool(np.count_nonzero(signs) * (len(every) - 1) >= MIN_SIGNS)
        is_needed = is_between.any() or (is_at_jump & (counts > 0)).any()
        if is_needed and (
            is_ordered or is_rare and (is_between | is_at_jump & (counts == 1)).any()
        ):
            time = observation.clock.in_words(longest.times[signs != 0][0])
            raise ValueError(
                f"A run has two rows of {channel.name!r} at the same time, such as {time}, and "
                "they are no replicates. If that is a jump, move the later row a little, and "
                "have the simulator return the times of x_o. If they are different series, "
                "label them."
            )


def _signs(run: Labelled, key: tuple[str, tuple[str, ...], int | None]) -> np.ndarray:
    """At each time, whether a later row lies above an earlier one. 0 if there are no two."""
    if len(places := run.places.get(key, [])[:2]) < 2:
        return np.zeros(len(run.times))
    return np.sign(
        np.nan_to_num(np.diff(run.values[0][:, places]) * np.diff(run.rows[0][:, places]))
    )[:, 0]


def refuse_codes(observation: Observation, runs: np.ndarray) -> None:
    """A few values far outside all the others and all runs `(N, T, d)` stand for gaps."""
    for c, channel in enumerate(observation.channels):
        values, theirs = observation.values[..., c], runs[..., c]
        if np.isnan(theirs).all() or observation.is_measured[..., c].sum() < 3:
            continue
        low, high = float(np.nanmin(theirs)), float(np.nanmax(theirs))
        is_outside = (values < low) | (values > high)
        bulk = np.nanquantile(values, [MAX_VAST_SHARE, 1 - MAX_VAST_SHARE], method="nearest")
        reach = VAST_GAP * (max(high, bulk[1]) - min(low, bulk[0]))
        is_vast = (values < min(low, bulk[0]) - reach) | (values > max(high, bulk[1]) + reach)
        for is_odd, gap in ((is_outside & np.isin(values, CODES), 0.25), (is_vast, VAST_GAP)):
            rest = values[~is_odd & ~np.isnan(values)]
            if not (is_odd.any() and len(rest) and np.ptp(rest) > 0):
                continue
            gaps = np.maximum(rest.min() - values[is_odd], values[is_odd] - rest.max())
            if gaps.min() > gap * np.ptp(rest):
                rows = np.unique(observation.rows[..., c][is_odd]).tolist()
                raise ValueError(
                    f"x_o has the value {values[is_odd][0]:g} in {channel.name!r}, row(s) "
                    f"{listed(rows)}, far outside its other values and all {len(runs)} runs, "
                    f"which lie between {low:.4g} and {high:.4g}. If it is a code for a "
                    "missing value, or a slip, put NaN in its place. Otherwise widen the "
                    "prior."
                )


def refuse_early_ends(observation: Observation, runs: list[Taken], num_failed: int) -> None:
    """A run that ends before the data is evidence against its theta only if it broke down.

    One that stops at extinction would have gone on as it ended, and so may the data.
    """
    is_measured: Any = observation.is_measured
    ends = len(observation.times) - is_measured.any(2)[:, ::-1].argmax(1)
    spare = is_measured.any(0)[ends.min() :].sum()  # Trials may end early themselves.
    early = [one for one in runs if one.num_after > spare]
    if not early:
        return
    last = observation.values[ends.argmin(), : ends.min()][-2:]
    finals = [one.values[~np.isnan(one.values).all(1)][-1] for one in early]
    is_held = sum(bool((last == final).all()) for final in finals) > len(early) / 2
    count = sum(not one.is_padded for one in early)
    if is_held or (not num_failed and count > MAX_EARLY_SHARE * len(runs)):
        raise ValueError(
            f"{len(early)} of the {len(runs)} runs end early, before x_o does. If a run stops "
            "because nothing changes any more, as at extinction, pad it to the full span with "
            "its last values: for a table, run.set_index('time').reindex(times, "
            "method='ffill'). If it stops because it broke down, return None, which counts "
            "against its theta. The runs are kept."
        )
