"""How a fit's arrays are laid out, and how any series that it is asked about becomes one."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from sbi_signature.data.arrays import LARGEST, as_matrix, name_rows, narrowed, pad_series
from sbi_signature.data.batch import SeriesBatch
from sbi_signature.data.calendar import Calendar
from sbi_signature.data.converting import as_tables, as_trials
from sbi_signature.data.guessing import series_length
from sbi_signature.data.matching import TOO_LARGE, in_order, named_channels, split_trials
from sbi_signature.data.names import find, folded, match_names
from sbi_signature.data.observation import BY_POSITION, Observation, Taken
from sbi_signature.data.reading import read
from sbi_signature.data.refusals import refuse_other_dates
from sbi_signature.data.roles import STEP_NAMES, Vocabulary, marks_trials
from sbi_signature.data.table import Table
from sbi_signature.runtime.saving import saved


@saved("SeriesFormat")
@dataclass(frozen=True)
class SeriesFormat:
    """A fit's arrays are `(n, T, d)`, padded with NaN. A plain array is taken to be one.

    Attributes:
        time_channel: The channel of those arrays that holds time stamps, if one does.
        names: Of the channels. Without a `layout`, a numeric time channel is among them.
        calendar: Places rows by their times. If it is uneven, its stamps are channel 0.
        layout: The observation that the fit was made for. It arranges any table in their place.
        columns: Without one, the roles that the user gave.
        is_single: Whether a run has one step, as a single number has.
        fixed_times: A channel that is named like time, with the values that all runs have.
    """

    time_channel: Any = None
    allow_missing: bool = False
    channels_first: bool = False
    names: tuple[str, ...] | None = None
    calendar: Calendar | None = None
    layout: Observation | None = None
    columns: dict[str, tuple[str, ...]] | None = None
    is_single: bool = False
    fixed_times: tuple[int, np.ndarray] | None = None

    @property
    def channel_names(self) -> list[str]:
        """Of the channels of values. Empty if they have none."""
        names = list(self.names or ())
        if names and self.time_channel is not None and not (self.calendar or self.layout):
            del names[self.time_channel]
        return names

    def label(self, channel: int) -> str:
        return (
            f"channel {self.channel_names[channel]!r}" if self.names else f"channel {channel}"
        )

    def vocabulary(self, table: Table) -> tuple[Table, Vocabulary]:
        """For a whole table, each of whose columns is a channel unless it has another role."""
        table, given = Vocabulary().named(table, "x"), self.columns or {}
        levels = [one for one in table.columns if one.is_index]
        is_long = len(levels) > 1 or any(map(marks_trials, table.columns))
        steps = [c.name for c in table.columns if folded(c.name) in STEP_NAMES]
        steps += [one.name for one in levels[-1:] if len(levels) > 1 and not marks_trials(one)]
        is_stepped = is_long or (self.calendar and self.calendar.unit == "numbers")
        time = given.get("time") or [
            n for n in steps if is_stepped and not find(n, self.names or ())
        ]
        words = Vocabulary(
            time=tuple(filter(None, time)),
            series=given.get("series", ()),
            trial=given.get("trial", ()),
        )
        roles, length = words.roles_of(table, "x"), series_length(table)
        fields = [c for c in roles.unused(table) if not c.is_index and c.kind != "times"]
        fields += [
            c
            for c in roles.trial
            if c.name in (self.names or ()) or not roles.time and not given.get("trial")
        ]
        fields = [
            c
            for c in table.fields
            if c in fields and find(c.name, given.get("values", [c.name]))
        ]
        return table, Vocabulary(
            time=words.time,
            series=words.series,
            trial=words.trial,
            quantities=tuple(str(c.name) for c in fields if c.shape == (length,)),
            constants={
                str(c.name): int(np.prod(c.shape)) for c in fields if c.shape != (length,)
            },
        )

    def read_whole(self, table: Table, where: str, is_run: bool) -> tuple[list[Taken], Any]:
        """Each trial of a table with its rows at their steps, and the names of its channels."""
        if table.array is not None:
            values = as_matrix(table.array.T if self.channels_first else table.array, where)
            return [Taken(values, np.isnan(values).any(0))], None
        named, words = self.vocabulary(table)
        roles = words.roles_of(named, where)
        given, calendar = roles.times(where), self.calendar
        refuse_other_dates(named, roles, words, where)
        if given is None or (calendar is None and self.time_channel is not None):
            calendar = None
        elif calendar is None and not (calendar := Calendar.of([given])).is_regular:
            raise ValueError(
                f"{where} has uneven times, but the simulations have plain steps. Give them "
                "times too, or resample it to their steps."
            )
        found = read([named], words, calendar.clock if calendar else BY_POSITION, where, is_run)
        if repeated := [c for c, one in enumerate(found.channels) if one.repeat]:
            rows = np.isin(np.arange(named.num_rows), found.rows[..., repeated])
            raise ValueError(
                f"{where} repeats a time in row(s) {name_rows(rows)}. Give each row a time of "
                "its own: add the time zone if clocks change, a column 'run' for several "
                "runs, and columns={'series': ...} for labels."
            )
        order = in_order(found.channels, [str(one.name) for one in named.fields])
        names = [named_channels(found.channels, order)[c].name for c in order]
        if not order:
            raise ValueError(f"{where} has no column of values.")
        if table.is_named and self.names:
            order = [order[i] for i in match_names(names, self.names, where, "channel")]
        is_invalid = (np.isnan(found.values) & (found.rows >= 0)).any(1)[:, order]
        trials = found.values[..., order]
        placed = [
            calendar.place(one, found.times, where) if calendar else one for one in trials
        ]
        return list(map(Taken, map(narrowed, placed), is_invalid)), tuple(
            names
        ) if table.is_named else None

    def read_observations(self, x_o: Any, num_channels: int, min_steps: int = 2) -> np.ndarray:
        """Return series `(n, T, d)`, adding the axes that `x_o` leaves out."""
        given, arranged = as_trials(x_o), []
        if self.is_single and given[0].array is not None and not given[0].size % num_channels:
            arranged, given = [*given[0].array.reshape(-1, 1, num_channels)], []
        for one in (
            split_trials(given, num_channels, min_steps, self.channels_first) if given else ()
        ):
            if self.layout and not self._is_laid_out(one, num_channels):
                arranged += self.layout.arrange(one)
            else:
                arranged += [trial.values for trial in self.read_whole(one, "x_o", False)[0]]
        padded = pad_series(arranged, "x_o")
        shape = (
            given[0].array.shape
            if len(given) == 1 and given[0].array is not None
            else padded.shape
        )
        if (np.abs(padded) > LARGEST).any():
            raise ValueError(TOO_LARGE)
        if padded.shape[2] != num_channels:
            axes = f"{num_channels}, T" if self.channels_first else f"T, {num_channels}"
            raise ValueError(
                f"x_o of shape {shape} has {padded.shape[2]} channel(s), but the simulations "
                f"have {num_channels}. Pass ({axes}), or (n, {axes}) for n independent trials."
            )
        if (self.observed_steps(padded).sum(1) < 2 - self.is_single).any():
            raise ValueError(
                f"x_o of shape {shape} holds a series with fewer than {2 - self.is_single} "
                "observed steps. Pass the whole series, shaped like one simulation."
            )
        self.check_stamps(padded, "x_o")
        self._check_fixed_times(padded)
        return narrowed(padded)

    def _is_laid_out(self, table: Table, num_channels: int) -> bool:
        """Whether it is a plain array, and not like one that the observation selects from."""
        if table.array is None or self.layout is None:
            return False
        if table.array.shape == (self.layout.num_rows,):
            return False
        width = as_matrix(table.array.T if self.channels_first else table.array, "x_o").shape[1]
        return width == num_channels or width not in map(len, self.layout.vocabulary.orders)

    def to_batch(self, padded: np.ndarray) -> SeriesBatch:
        """Separate time from values. Without stamps, one step is one unit of time."""
        if self.is_single:  # The kernels compare paths, so it is held for a step.
            padded = padded[:, [0, 0]]
        observed = self.observed_steps(padded)
        if self.time_channel is None:
            values = padded
            reached = np.logical_or.accumulate(observed[:, ::-1], 1)[:, ::-1]
            times = np.where(reached, np.arange(padded.shape[1]), np.nan)
        else:
            # With stamps, a row that holds no value can simply be left out.
            order = np.argsort(~observed, 1, kind="stable")[..., None]
            packed = np.take_along_axis(np.where(observed[..., None], padded, np.nan), order, 1)
            values = np.delete(packed, self.time_channel, 2)
            times = packed[..., self.time_channel].astype(np.float64)
        longest = np.isfinite(times).sum(1).max()
        return SeriesBatch(values[:, :longest], times[:, :longest])

    def observed_steps(self, padded: np.ndarray) -> np.ndarray:
        """Along the last axis but one, whether a step has any value."""
        seen = ~np.isnan(padded)
        if self.time_channel is not None:
            count = padded.shape[-1]
            if count < 2 or not -count <= self.time_channel < count:
                raise ValueError(
                    f"time_channel={self.time_channel}, but the series have {count} "
                    "channel(s). Expected the stamps beside at least one channel of values."
                )
            seen[..., self.time_channel] = False
        return seen.any(-1)

    def check_stamps(self, padded: np.ndarray, name: str) -> None:
        if self.time_channel is None:
            return
        stamps, observed = padded[..., self.time_channel], self.observed_steps(padded)
        latest, earliest = np.fmax.accumulate(stamps, 1), np.fmin.reduce(stamps, 1)
        # Stamps that came as float32 may have lost their spacing before they got here.
        grain = np.spacing(np.abs(latest[:, -1]).astype(np.float32))
        is_coarse = grain > (latest[:, -1] - earliest) / stamps.shape[1] / 2
        is_coarse &= (np.diff(stamps) == 0).any(1) & (narrowed(stamps).dtype == np.float32)
        faults = {
            "are missing beside values": (np.isnan(stamps) & observed).any(1),
            "run backwards": (stamps < latest).any(1),
            "never advance": latest[:, -1] == earliest,
            "lost their spacing in float32 (pass float64, or subtract a start time)": is_coarse,
        }
        for fault, rows in faults.items():
            if rows.any():
                raise ValueError(
                    f"The time stamps (channel {self.time_channel}) of {name} {fault} in "
                    f"series {name_rows(rows)}. Give every step a stamp and sort by it, or "
                    "correct time_channel."
                )

    def _check_fixed_times(self, padded: np.ndarray) -> None:
        if self.fixed_times is None:
            return
        channel, times = self.fixed_times
        given = padded[:, : len(times), channel]
        if (np.abs(given - times[: given.shape[1]]) > 1e-2 * np.diff(times).min()).any():
            raise ValueError(
                f"The {self.label(channel)} of x_o holds other times than the simulations do. "
                "Call train(observed_like=x_o), which reads the simulations at its times."
            )


def stack_series(x: Any, name: str) -> np.ndarray:
    """Any batch of series as float64 `(N, T, d)`, padded with NaN."""
    tables, layout = as_tables(x, name, 0)[0], SeriesFormat()
    taken = [
        layout.read_whole(one, f"Series {i} of {name}", True)[0][0]
        for i, one in enumerate(tables)
    ]
    return pad_series([one.values for one in taken], name).astype(np.float64)
