"""All the channels and times of some runs, and where the observation lies among them."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from sbi_signature.data.arrays import LARGEST
from sbi_signature.data.clock import Clock, finite
from sbi_signature.data.guessing import series_length, tells_apart, time_index
from sbi_signature.data.matching import Match, in_order, named_channels
from sbi_signature.data.names import listed
from sbi_signature.data.observation import BY_POSITION, Observation
from sbi_signature.data.periods import Periods
from sbi_signature.data.reading import read
from sbi_signature.data.refusals import RUN
from sbi_signature.data.resampling import rows_within
from sbi_signature.data.roles import Vocabulary
from sbi_signature.data.table import Table
from sbi_signature.runtime.warning import warn_user

NUM_EVEN_TIMES = 100  # Over the runs' whole span, where they share no times.
NUM_COMPARED = 10  # Runs, to tell whether they do.
POOLING = ("sum", "mean")


@dataclass(frozen=True)
class Canvas:
    """`whole` takes every series from a run, as an observation takes those that were measured.

    Attributes:
        counts: `(T,)` the times as `time` counts them, with inf for a steady state.
        observed: `(T_o,)` the times of the observation on `clock`.
        places: Of each of the observation's channels among these, or -1 if the runs lack it.
        periods: Those of the observation, if they may span several of these times.
    """

    whole: Observation
    names: tuple[str, ...]
    time: Clock
    counts: np.ndarray
    observed: np.ndarray
    places: np.ndarray
    periods: Periods | None = None

    @classmethod
    def as_measured(cls, ours: Observation, is_kept: np.ndarray | bool = True) -> "Canvas":
        """With the observation's own times and channels."""
        names = tuple(one.name for one in ours.channels)
        places = np.where(is_kept, np.arange(len(names)), -1)
        return cls(ours, names, ours.clock, ours.times, finite(ours.times), places)

    @classmethod
    def of(cls, runs: list[Table], measured: Match) -> "Canvas":
        ours, longest = measured.observation, max(runs, key=lambda run: run.size)
        if ours.num_rows and longest.array is not None and longest.size == ours.num_rows:
            return cls.as_measured(ours)
        whole = _everything_in(longest, ours)
        time, counts, observed = _on_one_clock(ours, whole, longest)
        if (
            ours.positions is None
            and whole.clock.unit != "rows"
            and not _share_times(whole, runs)
        ):
            even = np.linspace(counts[0], counts[np.isfinite(counts)][-1], NUM_EVEN_TIMES)
            counts = np.union1d(observed, even[(even < observed[0]) | (even > observed[-1])])
            rows = np.zeros((1, len(counts), len(whole.channels)), int)
            rows[:, 1:, [one.entry is not None for one in whole.channels]] = -1
            whole = replace(whole, times=counts, values=np.zeros(rows.shape), rows=rows)
        by_key = {one.key: c for c, one in reversed(list(enumerate(whole.channels)))}
        places = np.array([by_key.get(one.key, -1) for one in ours.channels])
        is_named = longest.is_named or (measured.is_named and places.max() >= 0)
        names = tuple(
            one.name if is_named else f"channel {c}" for c, one in enumerate(whole.channels)
        )
        observed = np.where(np.isinf(observed), finite(counts)[-1], observed)
        return cls(whole, names, time, counts, observed, places, ours.periods)

    @property
    def clock(self) -> np.ndarray:
        return finite(self.counts)

    @property
    def size(self) -> int:
        return len(self.counts) * len(self.names)

    @property
    def times(self) -> np.ndarray:
        """In the form in which the runs have them."""
        return self.time.as_given(self.counts).to_numpy()

    @property
    def sources(self) -> np.ndarray:
        """As `places`, but -1 too for a channel that holds totals or means of these steps."""
        ways = self.periods.ways if self.periods else ""
        return np.where(np.isin(ways, POOLING), -1, self.places)

    @property
    def is_series(self) -> np.ndarray:
        """`(d,)`. A value that is no series lies on the first step."""
        return np.array([one.entry is None for one in self.whole.channels])

    @property
    def steps(self) -> np.ndarray:
        return self.nearest_steps(self.observed)

    def nearest_steps(self, times: np.ndarray) -> np.ndarray:
        return np.searchsorted((self.clock[1:] + self.clock[:-1]) / 2, times)

    def reading_of(self, channel: int) -> tuple[sparse.csr_array, np.ndarray]:
        """Weights `(T_o, T)` that take a measured channel from a series, and where they can."""
        if self.periods and (way := self.periods.ways[channel]) in POOLING:
            bounds = self.periods.bounds[..., channel]
            return over_periods(self.clock, bounds, self.periods.closed, way)
        is_series, count = self.is_series[self.places[channel]], len(self.observed)
        cells = np.arange(count), self.steps * is_series
        weights = sparse.csr_array((np.ones(count), cells), (count, len(self.counts)))
        reach = np.diff(self.clock).max(initial=0) / 2
        is_covered = np.abs(self.clock[self.steps] - self.observed) <= reach
        return weights, is_covered | ~is_series

    def measure(self, values: np.ndarray) -> np.ndarray:
        """`(n, T_o, d_o)` from `(n, T, d)`, with 0 for what these lack."""
        measured = np.zeros((len(values), len(self.observed), len(self.places)))
        for c in np.flatnonzero(self.places >= 0).tolist():
            measured[..., c] = values[..., self.places[c]] @ self.reading_of(c)[0].T
        return measured

    def with_numbers_in_place(self, values: np.ndarray) -> np.ndarray:
        """A number that is no series may sum up a run, so it is drawn at the last step."""
        return np.where(self.is_series, values, values[:, -1:])

    def take(self, run: Table) -> np.ndarray:
        """`(T, d)`, NaN where the run gives nothing."""
        values = self.whole.take(run, RUN, is_strict=False).values
        return np.where(np.abs(values) <= LARGEST, values, np.nan)

    def warn_of_weak(self, is_weak: np.ndarray) -> None:
        if is_weak.any():
            weak = listed(np.array(self.names)[is_weak].tolist())
            warn_user(
                f"The runs cannot support a prediction of {weak}: "
                "near the posterior they are too few, too erratic or incomplete. Use "
                "predict(simulator, n), which makes n new runs."
            )


def over_periods(
    clock: np.ndarray, bounds: np.ndarray, closed: str, way: str
) -> tuple[sparse.csr_array, np.ndarray]:
    """Weights `(V, T)` that sum or average over periods `(2, V)`, and which lie within."""
    steps = np.diff(clock) if len(clock) > 1 else np.ones(1)
    beyond = np.r_[clock[0] - steps[0], clock, clock[-1] + steps[-1]]
    first, after = rows_within(beyond, bounds, closed) - 1
    is_covered = (first >= 0) & (after > first) & (after <= len(clock))
    counts = (after - first) * is_covered
    starts = np.r_[0, counts.cumsum()]
    columns = np.arange(starts[-1]) + np.repeat(first - starts[:-1], counts)
    weights = np.repeat(1 / counts.clip(1) if way == "mean" else np.ones(len(counts)), counts)
    return sparse.csr_array((weights, columns, starts), (len(counts), len(clock))), is_covered


def _everything_in(run: Table, measured: Observation) -> Observation:
    """All the numbers of a run on its own clock, under the names that the observation uses."""
    words = measured.vocabulary
    table = words.named(run, RUN)
    length, time = series_length(table), (*words.time, "time", time_index(table) or "time")
    constants = {
        str(c.name): c.values.size  # type: ignore[union-attr]
        for c in table.fields
        if c.is_numeric and c.shape != (length,) and len(c.shape) < 2
    }
    bare = Vocabulary(
        words.clock, words.time or time, words.series, words.words, constants=constants
    )
    roles = bare.roles_of(table, RUN)
    spare = [c for c in roles.unused(table) if c.shape == (length,) and c.name not in bare.time]
    own = replace(words, time=bare.time, constants=constants)
    variable = None if words.is_any_column else own.roles_of(table, RUN).variable
    if not (words.is_any_column or variable):
        keys = [*roles.time, *roles.series]
        labels = [
            str(c.name)
            for c in spare
            if c.kind == "text" and roles.time and tells_apart(c, keys)
        ]
        numeric = tuple(str(c.name) for c in spare if c.is_numeric and not c.is_index)
        own = replace(own, series=(*words.series, *labels), quantities=numeric)
    if (given := roles.times(RUN)) is None or not length:
        own = replace(own, clock=BY_POSITION)
    elif measured.positions is not None or given.is_numbers == words.clock.has_dates:
        own = replace(own, clock=Clock("numbers") if given.is_numbers else Clock.of(given))
    found = read([run], own, own.clock, RUN, is_run=True)
    order = in_order(found.channels, [str(one.name) for one in table.fields])
    if not order:
        raise ValueError(f"{RUN} has no column of values.")
    channels = tuple(named_channels(found.channels, order)[c] for c in order)
    return Observation(
        own, channels, found.values[..., order], found.rows[..., order], found.times
    )


def _on_one_clock(
    ours: Observation, whole: Observation, run: Table
) -> tuple[Clock, np.ndarray, np.ndarray]:
    """That clock, the runs' times, and the observation's."""
    if ours.positions is None and whole.clock.unit == ours.clock.unit:
        return whole.clock, whole.times, ours.times
    positions = np.arange(len(ours.times)) if ours.positions is None else ours.positions
    steps = read([run], whole.vocabulary, BY_POSITION, RUN, is_run=True).times
    places = np.searchsorted(steps, positions).clip(max=len(whole.times) - 1)
    if whole.clock.unit != "rows" or len(positions) < 2:
        return whole.clock, whole.times, whole.times[places]
    # Only the observation has a time, which goes on at its last pace.
    times = finite(ours.times)
    later = (steps - positions[-1]).clip(0) * np.diff(times)[-1]
    counts = np.interp(steps, positions, times) + later
    return ours.clock, counts, counts[places]


def _share_times(whole: Observation, runs: list[Table]) -> bool:
    times = (whole.read_run(run, RUN).times for run in runs[:NUM_COMPARED])
    return all(np.isin(one, whole.times).mean() > 0.9 for one in times)
