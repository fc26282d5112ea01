"""All the channels and times of some runs, and where the observation lies among them."""

from dataclasses import dataclass, replace

import numpy as np

from sbi_signature.data.format import LARGEST, SeriesFormat
from sbi_signature.data.matching import Match, match
from sbi_signature.data.observation import Channel, Observation
from sbi_signature.data.reading import RawSeries
from sbi_signature.noise.stating import DAYS_PER_UNIT

NUM_EVEN_TIMES = 100  # Over the runs' whole span, where they share no times.
NUM_COMPARED = 10  # Runs, to tell whether they do.


@dataclass(frozen=True)
class Canvas:
    """`whole` takes every series from a run, as an observation takes those that were measured.

    Attributes:
        clock: `(T,)` the times as numbers in `unit`.
        observed: `(T_o,)` the times of the observation on that clock.
        sources: For each of the observation's channels, its place among these, or -1.
    """

    whole: Observation
    names: tuple[str, ...]
    clock: np.ndarray
    unit: str
    observed: np.ndarray
    sources: np.ndarray

    @classmethod
    def of(cls, runs: list[RawSeries], measured: Match, options: SeriesFormat) -> "Canvas":
        ours, longest = measured.observation, max(runs, key=lambda run: run.values.size)
        if ours.num_rows and longest.is_plain and longest.values.size == ours.num_rows:
            names, places = _names(ours, measured.is_named), np.arange(len(ours.channels))
            return cls(ours, names, ours.times, ours.vocabulary.unit, ours.times, places)
        # Its gaps are filled, or a column that is empty in this one run would be lost.
        filled = longest._replace(
            values=np.nan_to_num(longest.values, nan=0, posinf=0, neginf=0)
        )
        found = _alone(longest if options.time_channel is not None else filled, options)
        whole = found.observation
        whole = _at(whole, np.asarray(whole.is_measured.any((0, 2))))
        observed, clock, unit = _placed(ours, whole, longest)
        if whole.positions is None and not _share_times(whole, runs):
            even = np.linspace(clock[0], clock[-1], NUM_EVEN_TIMES)
            clock = np.union1d(observed, even[(even < observed[0]) | (even > observed[-1])])
            shape = 1, len(clock), len(whole.channels)
            whole = replace(
                whole, times=clock, values=np.zeros(shape), rows=np.zeros(shape, int)
            )
        sources = np.array([_source(one, whole, found.is_named, ours) for one in ours.channels])
        labels = list(_names(whole, found.is_named))
        for name, place in zip(_names(ours, measured.is_named), sources, strict=True):
            if not found.is_named and place >= 0 and measured.is_named:
                labels[place] = name
        return cls(whole, tuple(labels), clock, unit, observed, sources)

    @property
    def size(self) -> int:
        return len(self.clock) * len(self.names)

    @property
    def times(self) -> np.ndarray:
        return as_times(self.clock, self.unit)

    @property
    def days(self) -> np.ndarray:
        """The clock in the unit of a noise's memory."""
        return self.clock * DAYS_PER_UNIT.get(self.unit, 1)

    @property
    def steps(self) -> np.ndarray:
        """The nearest of these times to each of the observation's."""
        return np.searchsorted((self.clock[1:] + self.clock[:-1]) / 2, self.observed)

    def take(self, run: RawSeries) -> np.ndarray:
        """`(T, d)`, NaN where the run gives nothing."""
        taken = self.whole.take(run, where="the simulator's series")
        return np.where(
            taken.is_after | ~(np.abs(taken.values) <= LARGEST), np.nan, taken.values
        )


def as_times(clock: np.ndarray, unit: str) -> np.ndarray:
    if unit in ("numbers", "rows"):
        return clock
    if unit == "months":
        return clock.round().astype(np.int64).astype("datetime64[M]").astype("datetime64[s]")
    seconds = (1000 * clock).round().astype(np.int64)
    # Within a year of 1970, they are far likelier durations.
    return seconds.astype("timedelta64[ms]" if np.abs(clock[0]) < 3e7 else "datetime64[ms]")


def _alone(run: RawSeries, options: SeriesFormat) -> Match:
    given = (
        run._replace(values=run.values[None]) if run.is_plain and run.values.ndim == 2 else run
    )
    return match([given], run, options.time_channel, options.channels_first)


def _names(observation: Observation, is_named: bool) -> tuple[str, ...]:
    channels = enumerate(observation.channels)
    return tuple(one.name if is_named else f"channel {c}" for c, one in channels)


def _at(whole: Observation, steps: np.ndarray) -> Observation:
    positions = None if whole.positions is None else whole.positions[steps]
    values, rows, times = whole.values[:, steps], whole.rows[:, steps], whole.times[steps]
    return replace(whole, values=values, rows=rows, times=times, positions=positions)


def _placed(
    ours: Observation, whole: Observation, run: RawSeries
) -> tuple[np.ndarray, np.ndarray, str]:
    """The observation's times, the runs' times and their unit, all on one clock."""
    unit = whole.vocabulary.unit
    if ours.positions is None:
        pair = [
            one.vocabulary.times(one.vocabulary.frame(run, "the run")) for one in (ours, whole)
        ]
        if pair[0] is None or pair[1] is None or unit == ours.vocabulary.unit:
            return ours.times, whole.times, ours.vocabulary.unit
        order = np.argsort(pair[0])
        return np.interp(ours.times, pair[0][order], pair[1][order]), whole.times, unit
    steps, clock = ours.positions.astype(int).clip(max=len(whole.times) - 1), whole.times
    if unit == "rows":  # Only the observation has a time, which goes on at its last pace.
        unit, every = ours.vocabulary.unit, np.arange(len(clock))
        later = (every - ours.positions[-1]).clip(0) * np.diff(ours.times)[-1]
        clock = np.interp(every, ours.positions, ours.times) + later
    return clock[steps], clock, unit


def _share_times(whole: Observation, runs: list[RawSeries]) -> bool:
    words = whole.vocabulary
    times = [words.times(words.frame(run, "the run")) for run in runs[:NUM_COMPARED]]
    return all(
        np.isin(one[~np.isnan(one)], whole.times).mean() > 0.9
        for one in times
        if one is not None
    )


def _source(channel: Channel, whole: Observation, is_named: bool, ours: Observation) -> int:
    wanted = {channel.quantity, *channel.labels}
    if not is_named:  # A plain array's columns are called by their places.
        width = len(whole.channels) + (whole.positions is None)
        orders = (
            o for o in ours.vocabulary.orders if channel.quantity in o and len(o) == width
        )
        wanted = {str(order.index(channel.quantity)) for order in orders} or wanted
    words = [{one.quantity, *one.labels} for one in whole.channels]
    fits = [c for c, one in enumerate(words) if wanted <= one]
    if not fits and ours.vocabulary.is_any_column:
        fits = [c for c, one in enumerate(words) if {*channel.labels} <= one]
    return fits[0] if fits else -1
