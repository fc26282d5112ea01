"""Refuse data that can be read, but that the runs show to mean something else."""

import numpy as np

from sbi_signature.data.names import listed
from sbi_signature.data.observation import Observation, Taken
from sbi_signature.data.reading import Key, Labelled
from sbi_signature.data.resampling import Lookup
from sbi_signature.data.table import Table

MIN_SIGNS = 15  # Replicates would all fall in one order by a chance of 1 in 2^15.
MAX_ODD_SHARE = 0.2  # Of a channel's values, at either end.
# How far a value must lie from all the others, in their range. A usual code needs less.
VAST_GAP, CODE_GAP = 50.0, 0.25
CODES = np.array([-99, *(sign * (10**n - 1) for n in range(3, 9) for sign in (-1, 1))])
MAX_EARLY_SHARE = 0.25  # Of the runs.


def refuse_jumps(observation: Observation, longest: Labelled, runs: list[Table]) -> None:
    """Two rows of a run at one time are taken for replicates, so they must be exchangeable.

    They are not if they keep one order in all runs. If only a few times have two rows, those
    are the sides of a jump, and it is unclear which of them a single measurement saw.
    """
    if not any(one.repeat for one in longest.channels):
        return
    others = [observation.read_run(run, "a run") for run in runs[1:]]
    lookup = Lookup.of(longest.times, observation.wanted)
    for channel in (one for one in observation.channels if not one.repeat):
        signs = _signs(longest, channel.key)
        if not signs.any():
            continue
        own = [one.key == channel.key for one in observation.channels]
        counts = observation.is_measured[..., own].sum(2).max(0)
        at_pair = lookup.is_exact & (signs.take(lookup.rows, mode="clip") != 0)
        needs_any = ((counts > 0) & (lookup.is_between | at_pair)).any()
        needs_one = (((counts > 0) & lookup.is_between) | ((counts == 1) & at_pair)).any()
        is_ordered = _keep_order(signs, [_signs(run, channel.key) for run in others])
        if (needs_any and is_ordered) or (needs_one and _are_pairs_rare(longest, channel.key)):
            time = observation.clock.in_words(longest.times[signs != 0][0])
            raise ValueError(
                f"A run has two rows of {channel.name!r} at the same time, such as {time}, and "
                "they are no replicates. If that is a jump, move the later row a little, and "
                "have the simulator return the times of x_o. If they are different series, "
                "label them."
            )


def _signs(run: Labelled, key: Key) -> np.ndarray:
    """At each time, whether a later row lies above an earlier one. 0 if there are no two."""
    if len(places := run.places.get(key, [])[:2]) < 2:
        return np.zeros(len(run.times))
    slopes = np.diff(run.values[0][:, places]) * np.diff(run.rows[0][:, places])
    return np.sign(np.nan_to_num(slopes[:, 0]))


def _keep_order(signs: np.ndarray, others: list[np.ndarray]) -> bool:
    others = [one for one in others if len(one) == len(signs)]
    are_enough = bool(np.count_nonzero(signs) * len(others) >= MIN_SIGNS)
    return are_enough and all((one == signs).all() for one in others)


def _are_pairs_rare(run: Labelled, key: Key) -> bool:
    num_times, num_pairs = (run.rows[0][:, run.places[key][:2]] >= 0).sum(0)
    return bool(num_pairs < num_times / 2)


def refuse_codes(observation: Observation, runs: np.ndarray) -> None:
    """A few values far outside all the others and all runs `(N, T, d)` stand for gaps."""
    for c, channel in enumerate(observation.channels):
        is_measured = observation.is_measured[..., c]
        values = observation.values[..., c][is_measured]
        if len(values) < 3 or np.isnan(runs[..., c]).all():
            continue
        low, high = float(np.nanmin(runs[..., c])), float(np.nanmax(runs[..., c]))
        if (is_odd := _odd_values(values, low, high)).any():
            rows = np.unique(observation.rows[..., c][is_measured][is_odd]).tolist()
            raise ValueError(
                f"x_o has the value {values[is_odd][0]:g} in {channel.name!r}, row(s) "
                f"{listed(rows)}, far outside its other values and all {len(runs)} runs, which "
                f"lie between {low:.4g} and {high:.4g}. If it is a code for a missing value, "
                "or a slip, put NaN in its place. Otherwise widen the prior."
            )


def _odd_values(values: np.ndarray, low: float, high: float) -> np.ndarray:
    """Which are usual codes, or else vast, beside runs that lie between `low` and `high`."""
    is_code = np.isin(values, CODES) & ((values < low) | (values > high))
    if _stand_apart(values, is_code, CODE_GAP):
        return is_code
    bulk = np.quantile(values, [MAX_ODD_SHARE, 1 - MAX_ODD_SHARE], method="nearest")
    low, high = min(low, bulk[0]), max(high, bulk[1])
    is_vast = np.maximum(low - values, values - high) > VAST_GAP * (high - low)
    return is_vast & _stand_apart(values, is_vast, VAST_GAP)


def _stand_apart(values: np.ndarray, is_odd: np.ndarray, gap: float) -> bool:
    odd, rest = values[is_odd], values[~is_odd]
    if not (len(odd) and len(rest) and np.ptp(rest) > 0):
        return False
    return bool(np.maximum(rest.min() - odd, odd - rest.max()).min() > gap * np.ptp(rest))


def refuse_early_ends(observation: Observation, runs: list[Taken], num_failed: int) -> None:
    """A run that ends before the data is evidence against its theta only if it broke down.

    One that stops at extinction would have gone on as it ended, and so may the data.
    """
    # Trials may end early themselves, so a run need only last as long as the shortest.
    ends = [np.flatnonzero(one.any(1)).max(initial=0) + 1 for one in observation.is_measured]
    shortest, end = int(np.argmin(ends)), min(ends)
    num_later = observation.is_measured[:, end:].any(0).sum()
    early = [one for one in runs if one.num_after > num_later]
    last_values = observation.values[shortest, :end][-2:]
    num_like_data = sum((last_values == _last_row(one.values)).all() for one in early)
    are_many = sum(not one.is_padded for one in early) > MAX_EARLY_SHARE * len(runs)
    if num_like_data > len(early) / 2 or (are_many and not num_failed):
        raise ValueError(
            f"{len(early)} of the {len(runs)} runs end early, before x_o does. If a run stops "
            "because nothing changes any more, as at extinction, pad it to the full span with "
            "its last values: for a table, run.set_index('time').reindex(times, "
            "method='ffill'). If it stops because it broke down, return None, which counts "
            "against its theta. The runs are kept."
        )


def _last_row(values: np.ndarray) -> np.ndarray:
    return values[~np.isnan(values).all(1)][-1]
