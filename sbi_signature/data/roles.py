"""The role of each column of a table, given the names that an observation and its runs use."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from sbi_signature.data.arrays import as_matrix
from sbi_signature.data.clock import Clock
from sbi_signature.data.dates import Times, are_times_of_day
from sbi_signature.data.keys import has_whole_numbers
from sbi_signature.data.names import find, folded, listed, spelled_like
from sbi_signature.data.table import Column, Table
from sbi_signature.runtime.saving import saved

ROLES = ("time", "series", "trial", "values")
RUN_NAMES = ("run", "run_id", "simulation", "sim", "trial", "replicate")
TIME_NAMES = ("time", "step")
STEP_NAMES = (*TIME_NAMES, "t", "date")  # In an index, or beside a column that names the run.
UNITS = ("second", "minute", "hour", "day", "week", "month", "year")
VALUE_NAMES = ("value", "measurement", "simulation")


@saved("Options")
@dataclass(frozen=True)
class Options:
    """What the user said of how to read series.

    Attributes:
        columns: The names that were given for each of some `ROLES`.
        aggregate: "sum" or "mean", or these by channel.
        bars: The columns of `x_o` that were given as its error bars.
        overruled: Why the reader doubts an `x_o` that an earlier release took and stored. It
            is then read even so, with this as a warning.
    """

    time_channel: Any = None
    allow_missing: bool = False
    channels_first: bool = False
    columns: dict[str, tuple[str, ...]] = field(default_factory=dict)
    aggregate: str | dict[str, str] | None = None
    bars: tuple[str, ...] = ()
    overruled: str = ""

    @classmethod
    def of(
        cls,
        time_channel: Any = None,
        allow_missing: bool = False,
        channels_first: bool = False,
        columns: Any = None,
        aggregate: Any = None,
    ) -> "Options":
        if not isinstance(time_channel, int | np.integer | str | None) or time_channel is True:
            raise TypeError(
                "time_channel must be the index or name of the channel that holds the "
                f"time stamps, or None; got {time_channel!r}."
            )
        is_by_channel = isinstance(aggregate, Mapping)
        ways = list(aggregate.values()) if is_by_channel else [aggregate]
        if any(not isinstance(w, str | None) or w not in ("sum", "mean", None) for w in ways):
            raise ValueError(
                'aggregate must be "sum", "mean", or a dict of these by channel; got '
                f"{aggregate!r}."
            )
        if is_by_channel:
            aggregate = {str(name): way for name, way in aggregate.items() if way}
        columns = _checked(columns)
        return cls(time_channel, allow_missing, channels_first, columns, aggregate or None)

    def names(self, *roles: str) -> tuple[str, ...]:
        """Of the columns that were given one of these roles, or any."""
        return tuple(name for role in roles or ROLES for name in self.columns.get(role, ()))

    def given(self, table: Table, *roles: str) -> tuple[Column, ...]:
        return table.pick(self.names(*roles))

    def allows_values(self, table: Table, column: Column) -> bool:
        return not self.names("values") or column in self.given(table, "values")

    def advice(self, role: str, column: Column) -> str:
        """How to give a column this role, for a message."""
        if column.name is None:
            return f"name it {role!r}"
        return f"pass {self.with_columns(**{role: column.name})}"

    def with_columns(self, **roles: Any) -> str:
        """The argument that adds these roles to the user's own, as a message prints it."""
        both = self.columns | _checked(roles)
        return "columns=" + repr({k: v[0] if len(v) == 1 else list(v) for k, v in both.items()})


def _checked(columns: Any) -> dict[str, tuple[str, ...]]:
    if not isinstance(columns, Mapping | None) or not set(columns or ()) <= set(ROLES):
        raise ValueError(
            f"columns must map some of {listed(ROLES)} to a name or a list of names, such as "
            f'{{"time": "week"}}; got {columns!r}.'
        )
    found = {
        role: tuple(map(str, names if np.ndim(names) else [names]))
        for role, names in (columns or {}).items()
        if names is not None
    }
    every = [name for names in found.values() for name in names]
    if twice := [name for name in dict.fromkeys(every) if every.count(name) > 1]:
        raise ValueError(f"columns names {listed(twice)} twice. Give each column one role.")
    return found


class Roles(NamedTuple):
    """Of the columns of one table. Any that is not here is ignored.

    Attributes:
        time: No column, one, or a date and a time of day.
        series: The labels that tell series apart.
        variable: In a long table, the label that stands for the columns of a wide one.
        values: By the name of their quantity. Beside `variable` there is one.
        constants: Single numbers and vectors that are no series, by name.
    """

    time: tuple[Column, ...]
    series: tuple[Column, ...]
    variable: Column | None
    trial: tuple[Column, ...]
    values: dict[str, Column]
    constants: dict[str, Column]

    @property
    def labels(self) -> tuple[Column, ...]:
        return self.series if self.variable is None else (*self.series, self.variable)

    def by_role(self) -> dict[str, list[Column]]:
        return {
            "time": list(self.time),
            "series": list(self.labels),
            "trial": list(self.trial),
            "values": [*self.values.values(), *self.constants.values()],
        }

    def unused(self, table: Table) -> list[Column]:
        used = [one for columns in self.by_role().values() for one in columns]
        return [one for one in table.columns if one not in used]

    def times(self, where: str) -> Times | None:
        if not self.time:
            return None
        if self.time[0].kind != "times":
            return Times(self.time[0].numbers(where))
        times = self.time[0].times(where)
        return times.at(self.time[1].words) if len(self.time) > 1 else times


@saved("Terms")
@dataclass(frozen=True)
class Vocabulary:
    """The names by which series are found in any table, wide or long.

    Attributes:
        time: The columns that are time, the preferred first. Dates need no name.
        series: The columns of labels, and `words` the known spellings of their entries.
        trial: The columns that tell trials apart, beside those with one of `RUN_NAMES`.
        quantities: What is measured: columns of a wide table, or entries of a long one's label.
        constants: The size of each quantity that is no series.
        value_names: The names that a long table's column of values is known to have.
        is_any_column: Whether that column holds the one quantity, whatever its name.
        orders: The names that the columns of a plain array may have, by their number.
        counts_rows: Whether a row with no time lies at its place in the table, and not at its
            place in its own series. The fits of earlier releases have that layout.
    """

    clock: Clock = Clock("rows")
    time: tuple[str, ...] = ()
    series: tuple[str, ...] = ()
    words: tuple[str, ...] = ()
    trial: tuple[str, ...] = ()
    quantities: tuple[str, ...] = ()
    constants: dict[str, int] = field(default_factory=dict)
    value_names: tuple[str, ...] = ()
    is_any_column: bool = False
    orders: tuple[tuple[str, ...], ...] = ()
    channels_first: bool = False
    counts_rows: bool = False

    def named(self, table: Table, where: str) -> Table:
        """With names. Columns without get the first of `orders` that fits, or numbers."""
        if table.is_named:
            return table
        keys, columns = [one for one in table.columns if one.is_index], table.fields
        if table.array is not None:
            array = as_matrix(table.array.T if self.channels_first else table.array, where)
            columns = [Column(None, values) for values in array.astype(np.float64).T]
        titled = [(name,) for order in self.orders if (name := find(table.title, order))]
        fitting = (one for one in (*titled, *self.orders) if len(one) == len(columns))
        names = next(fitting, tuple(map(str, range(len(columns)))))
        renamed = (replace(one, name=name) for one, name in zip(columns, names, strict=True))
        return Table((*keys, *renamed))

    def roles_of(self, table: Table, where: str) -> Roles:
        """Of a table whose columns have names."""
        constants = {name: one for name in self.constants if (one := table.get(name))}
        series, trial = table.pick(self.series), table.pick(self.trial)
        clocks = self.clocks(table)
        taken = (*constants.values(), *series, *trial)
        free = [one for one in table.columns if len(one.shape) == 1 and one not in taken]
        time = self._time(clocks, free)
        free = [one for one in free if one not in (*time, *clocks)]
        variable, values = self._values(free, where)
        has_levels = sum(one.is_index for one in table.columns) > 1
        free = [one for one in free if one not in (variable, *values.values())]
        trial += tuple(c for c in free if marks_trials(c) or (c.is_index and has_levels))
        return Roles(time, series, variable, trial, values, constants)

    def clocks(self, table: Table) -> tuple[Column, ...]:
        """The columns with a name of time. Beside another, "T" is not taken for "t"."""
        found = table.pick(self.time)
        return (
            tuple(c for c in found if c.name in self.time or len(folded(c.name)) > 1) or found
        )

    def value_column(self, columns: list[Column], where: str) -> Column:
        """The one that holds the values of a long table: by its name, or as the only one."""
        numbers = {one.name: one for one in columns if one.kind == "numbers"}
        for name in self.value_names:
            if find(name, numbers):
                return numbers[find(name, numbers)]
        filled = [one for one in numbers.values() if not one.is_empty] or [*numbers.values()]
        filled = [one for one in filled if not marks_trials(one)] or filled
        usual = [one for name in VALUE_NAMES for one in filled if folded(one.name) == name]
        if usual or len(filled) == 1:
            return (usual or filled)[0]
        names = [one.name for one in filled or columns]
        raise ValueError(
            f"It is unclear which of the columns {listed(names)} of {where} holds the values. "
            f"Name it, as in columns={{'values': {(*names, 'value')[0]!r}}}."
        )

    def _time(self, clocks: tuple[Column, ...], free: list[Column]) -> tuple[Column, ...]:
        """Dates, with any time of day beside them, unless the clock counts numbers."""
        columns = (*clocks, *free)
        dates = [one for one in columns if has_dates(one)]
        numbers = [one for one in clocks if one.kind != "text" and not has_dates(one)]
        numbers += [one for one in free if one.kind == "times" and not has_dates(one)]
        if not dates or (numbers and self.clock.unit == "numbers"):
            return tuple(numbers[:1])
        hours = [one for one in columns if one.kind == "text" and are_times_of_day(one.words)]
        if hours and dates[0].times("the table").are_days:
            return dates[0], hours[0]
        return (dates[0],)

    def _values(
        self, free: list[Column], where: str
    ) -> tuple[Column | None, dict[str, Column]]:
        """The label that names the quantities, if one does, and the columns of values."""
        fields = [one for one in free if not one.is_index]
        if self.is_any_column:
            return None, {self.quantities[0]: self.value_column(fields, where)}
        names = spelled_like([str(one.name) for one in fields], self.quantities)
        by_name = dict(zip(names, fields, strict=True))
        if wide := {name: by_name[name] for name in self.quantities if name in by_name}:
            return None, wide
        for one in free:
            if one.kind == "text" and any(find(w, self.quantities) for w in one.entries):
                return one, {"": self.value_column(fields, where)}
        return None, {}


def has_dates(column: Column) -> bool:
    """Or durations. Intervals of numbers are times too, but count as numbers."""
    is_numbers = isinstance(column.values, Times) and column.values.is_numbers
    return column.kind == "times" and not is_numbers


def refuse_other_dates(table: Table, roles: Roles, words: Vocabulary, where: str) -> None:
    """The same dates may come twice. Of columns whose dates differ, one must be named."""
    if not roles.time or not has_dates(time := roles.time[0]) or find(time.name, words.time):
        return
    for one in (c for c in roles.unused(table) if c.shape and has_dates(c)):
        if not np.array_equal(one.times(where).local, time.times(where).local, equal_nan=True):
            raise ValueError(
                f"It is unclear which of {time.label} and {one.label} of {where} holds its "
                f"time. Keep one column of dates, or name it, as in "
                f"columns={{'time': {one.name!r}}}."
            )


def counts_steps(column: Column) -> bool:
    """In an index, or in a batch of runs, this is enough to make it the time."""
    return column.kind == "times" or folded(column.name) in STEP_NAMES


def is_time_word(name: object) -> bool:
    """Enough to tell which of several axes is time, but not that a column is one."""
    return folded(name) in STEP_NAMES or folded(name).removesuffix("s") in UNITS


def marks_trials(column: Column) -> bool:
    """Whether it has a usual name for the number of a trial, and holds no fractions."""
    if folded(column.name) not in RUN_NAMES or column.is_empty:
        return False
    return has_whole_numbers(column) or not column.is_numeric
