"""How a fit's arrays are laid out, and how any series that it is asked about becomes one."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sbi_signature.data.arrays import (
    LARGEST,
    TOO_LARGE,
    as_matrix,
    name_rows,
    narrowed,
    pad_series,
    refuse_bad_stamps,
)
from sbi_signature.data.batch import SeriesBatch
from sbi_signature.data.calendar import Calendar
from sbi_signature.data.converting import as_tables, as_trials, split_trials
from sbi_signature.data.dates import Times
from sbi_signature.data.names import find, folded, match_names
from sbi_signature.data.observation import BY_POSITION, Observation, Taken
from sbi_signature.data.reading import in_order, named_channels, read
from sbi_signature.data.roles import STEP_NAMES, Vocabulary, marks_trials, refuse_other_dates
from sbi_signature.data.sides import series_length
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

    @property
    def min_steps(self) -> int:
        return 1 if self.is_single else 2

    def label(self, channel: int) -> str:
        return f"channel {self.channel_names[channel] if self.names else int(channel)!r}"

    def vocabulary(self, table: Table) -> Vocabulary:
        """For a whole table, each of whose columns is a channel unless it has another role."""
        given = self.columns or {}
        time = given.get("time") or self._step_columns(table)
        words = Vocabulary(
            time=time, series=given.get("series", ()), trial=given.get("trial", ())
        )
        roles, length = words.roles_of(table, "x"), series_length(table)
        # Without a time there are no trials, whatever a column is called.
        has_trials = roles.time or words.trial
        free = [one for one in roles.trial if one.name in (self.names or ()) or not has_trials]
        free += [one for one in roles.unused(table) if one.kind != "times"]
        values = [
            c for c in table.fields if c in free and find(c.name, given.get("values", [c.name]))
        ]
        return replace(
            words,
            quantities=tuple(str(one.name) for one in values if one.shape == (length,)),
            constants={
                str(c.name): int(np.prod(c.shape)) for c in values if c.shape != (length,)
            },
        )

    def read_whole(
        self, table: Table, where: str, is_run: bool
    ) -> tuple[list[Taken], tuple[str, ...] | None]:
        """Each trial of a table with its rows at their steps, and the names of its channels."""
        if table.array is not None:
            values = self._as_matrix(table.array, where)
            return [Taken(values, np.isnan(values).any(0))], None
        named = Vocabulary().named(table, where)
        words = self.vocabulary(named)
        roles = words.roles_of(named, where)
        refuse_other_dates(named, roles, words, where)
        calendar = self._calendar_for(roles.times(where), where)
        found = read([named], words, calendar.clock if calendar else BY_POSITION, where, is_run)
        if repeated := [c for c, one in enumerate(found.channels) if one.repeat]:
            rows = np.isin(np.arange(named.num_rows), found.rows[..., repeated])
            raise ValueError(
                f"{where} repeats a time in row(s) {name_rows(rows)}. Give each row a time of "
                "its own: add the time zone if clocks change, a column 'run' for several runs, "
                "and columns={'series': ...} for labels."
            )
        if not found.channels:
            raise ValueError(f"{where} has no column of values.")
        found = found.select(in_order(found.channels, [str(c.name) for c in named.fields]))
        names = [one.name for one in named_channels(found.channels)]
        if table.is_named and self.names:
            found = found.select(match_names(names, self.names, where, "channel"))
        is_invalid = (np.isnan(found.values) & (found.rows >= 0)).any(1)
        trials = [
            calendar.place(x, found.times, where) if calendar else x for x in found.values
        ]
        taken = list(map(Taken, map(narrowed, trials), is_invalid))
        return taken, tuple(names) if table.is_named else None

    def read_observations(self, x_o: Any, num_channels: int, min_steps: int = 2) -> np.ndarray:
        """Return series `(n, T, d)`, adding the axes that `x_o` leaves out."""
        given = as_trials(x_o)
        array = given[0].array if len(given) == 1 else None
        if self.is_single and array is not None and not array.size % num_channels:
            series = list(array.reshape(-1, 1, num_channels))
        else:
            trials = split_trials(given, num_channels, min_steps, self.channels_first)
            series = [one for trial in trials for one in self._arranged(trial, num_channels)]
        padded = pad_series(series, "x_o")
        self._check_values(padded, padded.shape if array is None else array.shape, num_channels)
        self.check_stamps(padded, "x_o")
        self._check_fixed_times(padded)
        return narrowed(padded)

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
        if self.time_channel is not None:
            is_observed = self.observed_steps(padded)
            refuse_bad_stamps(padded, self.time_channel, is_observed, name)

    def _as_matrix(self, array: np.ndarray, where: str) -> np.ndarray:
        return as_matrix(array.T if self.channels_first else array, where)

    def _step_columns(self, table: Table) -> tuple[str, ...]:
        """Numbers are time only in a long table, or if those of the runs were."""
        levels = [one for one in table.columns if one.is_index]
        is_long = len(levels) > 1 or any(map(marks_trials, table.columns))
        if not (is_long or (self.calendar and self.calendar.unit == "numbers")):
            return ()
        steps = [one for one in table.columns if folded(one.name) in STEP_NAMES]
        if len(levels) > 1 and not marks_trials(levels[-1]):
            steps.append(levels[-1])
        return tuple(c.name for c in steps if c.name and not find(c.name, self.names or ()))

    def _calendar_for(self, times: Times | None, where: str) -> Calendar | None:
        """That of the runs. If they have plain steps, a table's own must be regular."""
        if times is None:
            return None
        if self.calendar or self.time_channel is not None:
            return self.calendar
        if not (calendar := Calendar.of([times])).is_regular:
            raise ValueError(
                f"{where} has uneven times, but the simulations have plain steps. Give them "
                "times too, or resample it to their steps."
            )
        return calendar

    def _arranged(self, table: Table, num_channels: int) -> list[np.ndarray]:
        """The layout arranges a table, and a plain array that is shaped like its own table."""
        layout, array = self.layout, table.array
        if layout and array is not None and array.shape != (layout.num_rows,):
            width = self._as_matrix(array, "x_o").shape[1]
            if width == num_channels or width not in map(len, layout.vocabulary.orders):
                layout = None
        if layout:
            return layout.arrange(table)
        return [trial.values for trial in self.read_whole(table, "x_o", is_run=False)[0]]

    def _check_values(self, padded: np.ndarray, shape: tuple[int, ...], width: int) -> None:
        if (np.abs(padded) > LARGEST).any():
            raise ValueError(TOO_LARGE)
        if padded.shape[2] != width:
            axes = f"{width}, T" if self.channels_first else f"T, {width}"
            raise ValueError(
                f"x_o of shape {shape} has {padded.shape[2]} channel(s), but the simulations "
                f"have {width}. Pass ({axes}), or (n, {axes}) for n independent trials."
            )
        if (self.observed_steps(padded).sum(1) < self.min_steps).any():
            raise ValueError(
                f"x_o of shape {shape} holds a series with fewer than {self.min_steps} "
                "observed steps. Pass the whole series, shaped like one simulation."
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
