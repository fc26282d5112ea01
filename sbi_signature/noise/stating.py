"""What the user said of the noise, checked, and dealt to the channels."""

import reprlib
from collections.abc import Mapping
from dataclasses import replace
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from sbi_signature.data.matching import Match
from sbi_signature.data.names import find, match_names
from sbi_signature.data.reading import Channel
from sbi_signature.data.table import Table
from sbi_signature.noise.custom.form import Custom
from sbi_signature.noise.forms import Form, Normal
from sbi_signature.noise.sizes import Bars, check_size, is_distribution, is_unknown
from sbi_signature.runtime.saving import parts_of_kind

Stated = Form | Custom | str

UNREADABLE = (
    'noise must be None, "auto", "infer", a standard deviation from 0 up, error bars in the '
    "shape of x_o, a form from sbi_signature.noise, or a list or dict of these by channel. "
    "Got {}."
)
NOT_THE_ERRORS = (
    " A distribution stands for the prior of a standard deviation. For that of the errors "
    "themselves, use sbi_signature.noise.Custom."
)


class UnmatchedError(ValueError):
    """Noise by channel that does not fit the channels. A run may yet show others."""


class Measured(NamedTuple):
    """The values that noise is stated for: those of an observation, or else of some runs.

    Attributes:
        values: `(n, T, d)`, NaN where nothing was measured.
        grid: `(T,)` as a fit counts time, and `times` as the user does. Dates count in days.
        rows: `(n, T, d)` of the user's table, which has `num_rows`.
        orders: The names that the entries of a list may have, by their number.
        spare: Names that noise may be given for, though they are not measured.
    """

    values: np.ndarray
    grid: np.ndarray
    times: np.ndarray
    rows: np.ndarray
    num_rows: int
    channels: tuple[Channel, ...]
    is_named: bool
    channels_first: bool
    is_observed: bool = True
    has_dates: bool = False
    orders: tuple[tuple[str, ...], ...] = ()
    spare: frozenset[str] = frozenset()

    @classmethod
    def of_match(cls, match: Match) -> "Measured":
        one, words = match.observation, match.observation.vocabulary
        return cls(
            one.values,
            np.arange(len(one.times), dtype=float) if one.stamps is None else one.stamps,
            one.clock.in_days(one.times),
            one.rows,
            match.num_rows,
            one.channels,
            match.is_named,
            words.channels_first,
            has_dates=one.clock.has_dates,
            orders=words.orders,
            spare=frozenset({*chain(*words.orders), *words.time, *match.left_out}),
        )

    @classmethod
    def of_runs(
        cls, values: np.ndarray, grid: np.ndarray, names: list[str], channels_first: bool
    ) -> "Measured":
        labels = names or [str(c) for c in range(values.shape[2])]
        rows = np.broadcast_to(np.arange(len(grid))[:, None], (1, *values.shape[1:]))
        channels = tuple(Channel(name, name) for name in labels)
        return cls(
            values, grid, grid, rows, len(grid), channels, bool(names), channels_first, False
        )

    def label(self, channel: int) -> str:
        return (
            f"channel {self.channels[channel].name!r}"
            if self.is_named
            else f"channel {channel}"
        )

    def bars(self, size: Any, c: int) -> np.ndarray:
        """`(trials, T)` for one channel, of a number or of error bars."""
        bars, rows, quantity = Bars.of(size), self.rows[..., c], self.channels[c].quantity
        values = bars.values
        if not values.ndim:
            return np.full(rows.shape, float(values))
        if (entry := self.channels[c].entry) is not None and values.ndim == 1:
            if len(values) != sum(one.quantity == quantity for one in self.channels):
                raise UnmatchedError(
                    f"{quantity!r} is no series, so give its noise by name, as one size or "
                    "one for each of its entries."
                )
            return np.full(rows.shape, values[entry])
        if bars.names and (name := find(quantity, bars.names)):
            values = values[:, bars.names.index(name)]
        elif bars.names and len(bars.names) > 1:
            raise UnmatchedError(
                f"The error bars have the columns {list(bars.names)}, and none for "
                f"{quantity!r}. Name them as the columns of x_o, or pass a single column."
            )
        elif (
            values.ndim == 3
            or (values.ndim == 2 and values.shape != (len(rows), self.num_rows))
            or values.ndim == 2
            and values.shape[0] == values.shape[1]
        ):
            values = self._column(values, c)
        if values.shape not in (
            (self.num_rows,),
            (1, self.num_rows),
            (len(rows), self.num_rows),
        ):
            raise ValueError(
                f"The error bars of noise have shape {bars.values.shape}, but x_o has "
                f"{self.num_rows} rows, in {len(self.channels)} channel(s). Give one for each "
                "value of x_o, or one number for each channel."
            )
        return np.take_along_axis(np.broadcast_to(values, (len(rows), self.num_rows)), rows, 1)

    def _column(self, values: np.ndarray, c: int) -> np.ndarray:
        values = values.swapaxes(-1, -2) if self.channels_first else values
        orders = (*self.orders, tuple(one.quantity for one in self.channels))
        order = next((one for one in orders if len(one) == values.shape[-1]), ())
        if self.channels[c].quantity in order:
            return values[..., order.index(self.channels[c].quantity)]
        return values[..., 0] if values.shape[-1] == 1 else values[None, None]


def check_noise(noise: Any, x_o: Any = None) -> Any:
    """The same noise, with any error bars in the order of the rows of `x_o`."""
    if noise is None or (isinstance(noise, str) and noise in ("auto", "infer")):
        return noise
    is_column = isinstance(noise, pd.Series)
    if is_column and len(noise) and all(isinstance(label, str) for label in noise.index):
        noise = noise if noise.index.equals(getattr(x_o, "index", None)) else noise.to_dict()
    if isinstance(noise, Mapping):
        return {name: _checked(one, x_o) for name, one in noise.items()}
    if isinstance(noise, list | tuple) and any(isinstance(one, Stated) for one in noise):
        return [_checked(one, x_o) for one in noise]
    return _checked(noise, x_o)


def _checked(noise: Any, x_o: Any) -> Any:
    if isinstance(noise, Form):
        sizes = {name: getattr(noise, name) for name in noise.SIZES}
        bars = {k: Bars.of(size, x_o) for k, size in sizes.items() if not is_unknown(size)}
        return replace(noise, **bars)  # type: ignore[type-var]
    if isinstance(noise, Custom) or (isinstance(noise, str) and noise == "infer"):
        return noise
    if isinstance(noise, type) and issubclass(noise, Form):
        raise TypeError(f"noise got the class {noise.__name__}. Call it: {noise.__name__}().")
    if callable(noise) and not is_distribution(noise):
        raise TypeError(
            "noise got a function. If it maps the output to a torch distribution, pass "
            "sbi_signature.noise.Custom(function)."
        )
    try:
        check_size(noise := 0 if noise is None else noise, "It", may_be_zero=True)
    except ValueError as error:
        reason = f" {error}" if "negative" in str(error) or error.__cause__ else ""
        reason += NOT_THE_ERRORS * is_distribution(noise)
        raise ValueError(UNREADABLE.format(reprlib.repr(noise)) + reason) from None
    return Normal(noise) if is_distribution(noise) else Bars.of(noise, x_o)


def check_names(noise: Any, parameter_names: tuple[str, ...] | None) -> None:
    """A name that theta has too would be taken for one parameter, and be two."""
    own = (name for custom in parts_of_kind(noise, Custom) for name in custom.parameters)
    if shared := [name for name in own if name in (parameter_names or ())]:
        raise ValueError(
            f"Both the prior and the noise's Custom have a parameter {shared[0]!r}. They "
            "cannot share one: apply it inside the simulator, or give one another name."
        )


def bar_columns(noise: Any, x_o: Table) -> tuple[str, ...]:
    """The columns of `x_o` that `check_noise` found among the error bars."""
    arrays = [one.values for one in parts_of_kind(noise, Bars) if one.values.ndim in (1, 2)]
    columns = [column for one in arrays for column in one.reshape(len(one), -1).T]
    return tuple(
        str(one.name)
        for one in x_o.fields
        if one.is_numeric and any(np.array_equal(one.numbers(""), c, True) for c in columns)
    )


def by_channel(noise: Any, measured: Measured) -> list[Stated]:
    """Each channel's form, or "infer", from what `check_noise` returned."""
    channels = measured.channels
    if isinstance(noise, Bars | np.ndarray):  # An old pickle holds an array.
        values = noise.values if isinstance(noise, Bars) else noise
        sizes = {1, len(channels), *map(len, measured.orders)}
        is_list = values.ndim == 1 and (
            len(values) in sizes or len(values) != measured.num_rows
        )
        # In a long table, a run's columns say nothing of how many channels there are.
        noise = list(values) if is_list else noise
    if isinstance(noise, dict):
        stated = [noise[key] for key in _keys(noise, measured)]
    elif isinstance(noise, list):
        order = next((one for one in measured.orders if len(one) == len(noise)), ())
        if len(noise) in (1, len(channels)):
            stated = noise * (len(channels) // len(noise))
        elif {one.quantity for one in channels} <= {*order}:
            stated = [noise[order.index(one.quantity)] for one in channels]
        else:
            may_fit = len(noise) <= len(channels) + 1 or (
                measured.is_named and len(noise) <= measured.num_rows / 2
            )
            raise (UnmatchedError if may_fit else ValueError)(
                f"noise has {len(noise)} values, but the series have {len(channels)} "
                f"channel(s) of values, in {measured.num_rows} rows. Pass one number, one for "
                "each channel, or error bars in the shape of x_o."
            )
    else:
        stated = [noise] * len(channels)
    return [one if isinstance(one, Stated) else Normal(one) for one in stated]


def _keys(noise: dict[Any, Any], measured: Measured) -> list[Any]:
    if not measured.is_named:
        raise UnmatchedError(
            "noise is given by name, but the series have no names. Pass a list."
        )
    keys = [
        next(
            filter(None, (find(k, noise) for k in (_first_name(c), *c.labels, c.quantity))),
            c.name,
        )
        for c in measured.channels
    ]
    given = [key for key in noise if key in keys or not find(key, measured.spare)]
    try:
        match_names(given, list(dict.fromkeys(keys)), "noise", "channel")
    except ValueError as error:
        raise UnmatchedError(f"{error} A channel without noise takes None.") from None
    return keys


def _first_name(channel: Channel) -> str:
    """Values that were measured at the same time as others have a number after their name."""
    return (
        channel.name.removesuffix(f" ({channel.repeat + 1})")
        if channel.repeat
        else channel.name
    )
