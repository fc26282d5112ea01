"""The role of each column of a table, given the names that an observation and its runs use."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from sbi_signature.data.arrays import as_matrix
from sbi_signature.data.clock import Clock
from sbi_signature.data.dates import Times, are_times_of_day
from sbi_signature.data.names import find, folded, listed, spelled_like
from sbi_signature.data.table import Column, Table
from sbi_signature.runtime.saving import saved

ROLES = ("time", "series", "trial", "values")
RUN_NAMES = ("run", "run_id", "simulation", "sim", "trial", "replicate")
TIME_NAMES = ("time", "step")
STEP_NAMES = (*TIME_NAMES, "t", "date")  # In an index, or beside a column that names the run.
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
        if not all(
            isinstance(way, str | None) and way in ("sum", "mean", None) for way in ways
        ):
            raise ValueError(
                'aggregate must be "sum", "mean", or a dict of these by channel; got '
                f"{aggregate!r}."
            )
        if is_by_channel:
            aggregate = {str(name): way for name, way in aggregate.items() if way}
        return cls(
            time_channel, allow_missing, channels_first, _checked(columns), aggregate or None
        )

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
        values = [*self.values.values(), *self.constants.values()]
        return dict(
            zip(ROLES, map(list, (self.time, self.labels, self.trial, values)), strict=True)
        )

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
        series = tuple(one for name in self.series if (one := table.get(name)))
        trial = [one for name in self.trial if (one := table.get(name))]
        clocks = [one for name in self.time if (one := table.get(name))]
        free = [c for c in table.columns if c not in (*constants.values(), *series, *trial)]
        free = [one for one in free if len(one.shape) == 1]
        time = self._time(clocks, free)
        free = [one for one in free if one not in (*time, *clocks)]
        fields = [one for one in free if not one.is_index]
        names = spelled_like([str(one.name) for one in fields], self.quantities)
        by_name = dict(zip(names, fields, strict=True))
        values = {name: by_name[name] for name in self.quantities if name in by_name}
        variable = None
        if self.is_any_column:
            values = {self.quantities[0]: self.value_column(fields, where)}
        elif not values and (variable := self._variable(free)):
            values = {"": self.value_column(fields, where)}
        levels = sum(one.is_index for one in table.columns)
        trial += [
            one
            for one in free
            if one is not variable and one not in values.values()
            if marks_trials(one) or (one.is_index and levels > 1)
        ]
        return Roles(time, series, variable, tuple(trial), values, constants)

    def value_column(self, columns: list[Column], where: str) -> Column:
        """The one that holds the values of a long table."""
        numeric = {one.name: one for one in columns if one.kind == "numbers"}
        known = (find(name, numeric) for name in self.value_names)
        chosen = [numeric[name] for name in known if name is not None][:1]
        filled = [one for one in numeric.values() if not one.is_empty] or [*numeric.values()]
        filled = [one for one in filled if not marks_trials(one)] or filled
        usual = (one for name in VALUE_NAMES for one in filled if folded(one.name) == name)
        chosen = chosen or [*usual][:1] or filled
        if len(chosen) != 1:
            names = [one.name for one in filled or columns]
            raise ValueError(
                f"It is unclear which of the columns {listed(names)} of {where} holds the "
                f"values. Name it, as in columns={{'values': {(*names, 'value')[0]!r}}}."
            )
        return chosen[0]

    def _time(self, clocks: list[Column], free: list[Column]) -> tuple[Column, ...]:
        dated = [one for one in (*clocks, *free) if has_dates(one)]
        numeric = [c for c in (*clocks, *free) if c.kind == "times" or c in clocks]
        numeric = [one for one in numeric if one.kind != "text" and not has_dates(one)]
        if not dated or (numeric and self.clock.unit == "numbers"):
            return tuple(numeric[:1])
        hours = [c for c in (*clocks, *free) if c.kind == "text" and are_times_of_day(c.words)]
        is_day = bool(hours) and dated[0].times("the table").are_days
        return (dated[0], *hours[:1]) if is_day else (dated[0],)

    def _variable(self, columns: list[Column]) -> Column | None:
        for one in (one for one in columns if one.kind == "text"):
            if any(find(word, self.quantities) for word in set(one.words.tolist())):
                return one
        return None


def has_dates(column: Column) -> bool:
    """Or durations. Intervals of numbers are times too, but count as numbers."""
    is_numbers = isinstance(column.values, Times) and column.values.is_numbers
    return column.kind == "times" and not is_numbers


def marks_trials(column: Column) -> bool:
    """Whether it has a usual name for the number of a trial, and holds no fractions."""
    has_fractions = column.is_numeric and (column.numbers("") % 1 > 0).any()
    return folded(column.name) in RUN_NAMES and not has_fractions and not column.is_empty
