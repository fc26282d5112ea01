"""From the forms that the user named, or from "infer", to the laws of a `Noise`."""

import datetime
from collections import defaultdict
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from sbi_signature.data.scaling import spread_of
from sbi_signature.data.selecting import ObservedPart
from sbi_signature.data.table import Table
from sbi_signature.noise.checking import check_data, refuse_custom_totals, refuse_totals
from sbi_signature.noise.cumulative import (
    CumulativeLaw,
    count_like_bars,
    may_be_totals,
    steps_of,
)
from sbi_signature.noise.custom.block import CustomBlock
from sbi_signature.noise.custom.density import CustomError
from sbi_signature.noise.custom.form import Custom
from sbi_signature.noise.custom.probing import check_priors, check_values, probed
from sbi_signature.noise.forms import (
    Form,
    LogNormal,
    NegativeBinomial,
    Normal,
    StudentT,
)
from sbi_signature.noise.laws import Law
from sbi_signature.noise.mixture import Mixture
from sbi_signature.noise.model import Noise
from sbi_signature.noise.sizes import Bars, Broad, bounds_of, in_days, is_unknown, size_grid
from sbi_signature.noise.stating import Measured, Stated, UnmatchedError, by_channel

# An unknown size is log-uniform between these shares of a channel's spread, or of the output.
BROAD, BROAD_DISPERSION = (1e-4, 3.0), (0.1, 1e4)
INFERRED = (1e-3, 2.0)  # Narrower, since runs that are given such noise must teach a fit.
# Under an exact likelihood the range goes on, to where float32 theta ends any posterior, if
# there are enough values to tell a size.
RESOLUTION, MIN_TELLING_VALUES = 5e-6, 8
POISSON_SHAPE = 1e20  # A negative binomial that no count can tell from a Poisson.
FINEST = 1e-4  # Of the spread, where a size is 0. A posterior must not outrun float32.
MAX_SIZES, MAX_COSTLY_SIZES, MAX_PAIRED_SIZES = 256, 96, 24
# What "infer" chooses among on each scale: a memory in steps or outliers, and its prior.
SHAPES = (
    (0.0, 0.0, 0.5),
    (1.5, 0.0, 0.12),
    (5.0, 0.0, 0.12),
    (20.0, 0.0, 0.11),
    (0.0, 4.0, 0.15),
)
FAR_APART = 1e3  # In memories, between the series that share a block.


def build_noise(noise: Any, measured: Measured, is_exact: bool = False) -> Noise:
    """Refuses sizes and data that do not suit each other.

    With `is_exact`, it is to be a likelihood, and no fit has to learn it from draws.
    """
    mixtures, customs = [], []
    for form, channels in _groups(noise, measured):
        if isinstance(form, Custom):
            customs.append(_custom_block(form, measured, channels))
        else:
            mixtures.append(_Builder(measured, channels, is_exact).block(form))
    observed = torch.from_numpy(measured.values).flatten(1) if measured.is_observed else None
    return Noise(
        measured.grid, len(measured.channels), (*_merged(mixtures), *customs), observed
    )


def hold_against_data(noise: Any, measured: Measured) -> None:
    """Also refuse a form that the data contradict. A study that was stored is never asked."""
    for form, channels in _groups(noise, measured):
        if isinstance(form, Custom):
            block = _custom_block(form, measured, channels)
            rows = measured.rows.reshape(len(measured.rows), -1)[:, block.cells]
            check_values(block.density, block.observed, rows)
            refuse_custom_totals(block, measured)
            continue
        builder = _Builder(measured, channels, is_exact=False)
        law = builder.block(form).laws[0]
        if isinstance(form, Form) and not form.memory:
            refuse_totals(form, law, builder.x, builder.repeats, builder.label)


def _groups(noise: Any, measured: Measured) -> list[tuple[Stated, list[int]]]:
    """Each form with the channels that share its unknowns: a channel and its repeats."""
    if isinstance(noise, Custom):
        return [(noise, list(range(len(measured.channels))))]
    forms, groups = by_channel(noise, measured), defaultdict(list)
    for c, channel in enumerate(measured.channels):
        groups[channel.quantity, channel.labels].append(c)
    return [(forms[channels[0]], channels) for channels in groups.values()]


def _custom_block(custom: Custom, measured: Measured, channels: list[int]) -> CustomBlock:
    is_seen = ~np.isnan(measured.values).all(0)
    is_own = np.isin(np.arange(is_seen.shape[1]), channels)
    cells = torch.from_numpy(np.flatnonzero(is_seen & is_own))
    values = torch.from_numpy(measured.values).double().flatten(1)[:, cells]
    density = probed(custom, values, "x_o" if is_own.all() else measured.label(channels[0]))
    check_priors(density, values)
    return CustomBlock(cells, density, values)


class _Builder:
    """The laws of one channel, with its repeats. Its values go by channel, and then by time."""

    def __init__(self, measured: Measured, channels: list[int], is_exact: bool) -> None:
        self.measured, self.label = measured, measured.label(channels[0])
        is_seen = ~np.isnan(measured.values[..., channels]).all(0)
        self.repeats, self.steps = np.nonzero(is_seen.T)
        self.channels = np.array(channels)[self.repeats]
        self.x = measured.values[:, self.steps, self.channels]
        self.rows = measured.rows[:, self.steps, self.channels]
        self.spread = float(spread_of(self.x[..., None])[0])
        self.step = min(0.7 / (len(self.steps) * len(measured.rows)) ** 0.5, 0.3)
        self.seen = self.x[~np.isnan(self.x)]
        self.reaches_far = is_exact and len(np.unique(self.seen)) >= MIN_TELLING_VALUES

    def block(self, form: Form | str) -> Mixture:
        cells = torch.from_numpy(self.steps * len(self.measured.channels) + self.channels)
        if isinstance(form, str):
            return Mixture(cells, self.inferred(), is_inferred=True)
        unknown = tuple(name for name in form.SIZES if is_unknown(getattr(form, name)))
        sizes = {name: getattr(form, name) for name in unknown}
        bounds = {name: bounds_of(size) for name, size in sizes.items() if size is not None}
        return Mixture(cells, (self.stated(form),), unknown=unknown, bounds=bounds)

    def stated(self, form: Form) -> Law:
        limits = None
        if np.isfinite(form.bounds).any():
            limits = torch.tensor(form.bounds).double()[:, None].repeat(1, len(self.steps))
        if self.measured.is_observed:
            check_data(form, self.x, self.rows, self.label)
        absolute, relative = self._broad(BROAD, self.spread), self._broad(BROAD)
        if isinstance(form, Normal):
            law = self._law("normal", (form.sd, absolute), (form.relative, relative), limits)
        elif isinstance(form, LogNormal):
            law = self._law("lognormal", (form.sd, relative), (0, None), limits)
        elif isinstance(form, StudentT):
            law = self._law("student", (form.scale, absolute), (0, None), limits, form.df)
        else:
            law = self._counts(
                form.dispersion if isinstance(form, NegativeBinomial) else np.inf
            )
        if isinstance(form.memory, datetime.timedelta | np.timedelta64) and (
            not self.measured.has_dates
        ):
            raise ValueError(
                "The noise's memory is a duration, but the series have no dates. Give it as a "
                "number, in the unit of their time."
            )
        return self._remembering(law, in_days(form.memory))

    def inferred(self) -> tuple[Law, ...]:
        absolute, relative = self._broad(INFERRED, self.spread), self._broad(INFERRED)
        spacing = np.median(np.diff(np.unique(self.measured.times[self.steps])).tolist() or [1])
        scales = {"normal": absolute} | (
            {"lognormal": relative} if (self.seen > 0).all() else {}
        )
        choices = [
            (
                self._remembering(
                    self._law(form, (None, broad), (0, None), df=df), steps * spacing
                ),
                prior,
            )
            for form, broad in scales.items()
            for steps, df, prior in SHAPES
        ]
        if len(scales) == 1:  # Near zero, an error that grows with the output needs a floor.
            law = self._law("normal", (0.05 * self.spread, None), (None, relative))
            choices.append((replace(law, factors=law.factors[:, [1, 1]]), 0.5))
        are_counts = (self.seen >= 0).all() and not (self.seen % 1).any()
        if are_counts:
            choices.append((self._counts(None), 1.0))
        if may_be_totals(steps := steps_of(self.x, self.repeats)):
            law = self._law("normal", (None, relative), (0, None))
            bars = torch.from_numpy(count_like_bars(self.x, self.repeats))
            laws = [replace(law, sizes=law.sizes * bars)]
            laws += [self._counts(None)] if are_counts and steps.min() >= 0 else []
            choices += [(CumulativeLaw.of(one, self.repeats), 1.0) for one in laws]
        total = sum(prior for _, prior in choices)
        return tuple(
            replace(law, log_masses=law.log_masses + np.log(prior / total))
            for law, prior in choices
        )

    def _broad(self, shares: tuple[float, float], unit: float = 1.0) -> Broad:
        far = RESOLUTION * unit if self.reaches_far else None
        return Broad(shares[0] * unit, shares[1] * unit, far)

    def _law(
        self,
        form: str,
        absolute: tuple[Any, Any],
        relative: tuple[Any, Any],
        limits: Any = None,
        df: float = 0.0,
    ) -> Law:
        """Each size comes with its broad prior, if it may be unknown."""
        pairs = absolute, relative
        sizes = np.stack([self._bars(1 if is_unknown(size) else size) for size, _ in pairs])
        if form != "counts":
            floor = FINEST * (1 if form == "lognormal" else self.spread)
            sizes[0] = np.where(
                sizes[0] == 0, floor * np.where(sizes[1] > 0, 1e-3, 1), sizes[0]
            )
        is_cheap = limits is None and not df and not sizes[1].any()
        count = MAX_SIZES if is_cheap else MAX_COSTLY_SIZES
        count = MAX_PAIRED_SIZES if all(is_unknown(size) for size, _ in pairs) else count
        values, masses = zip(
            *(
                size_grid(size, broad, self.step, count) if is_unknown(size) else ([1.0], [0.0])
                for size, broad in pairs
            ),
            strict=True,
        )
        factors = torch.cartesian_prod(*(torch.tensor(one).double() for one in values))
        log_masses = torch.from_numpy(np.add.outer(*masses).ravel())
        return Law(form, torch.from_numpy(sizes), factors, log_masses, None, limits, float(df))

    def _counts(self, dispersion: Any) -> Law:
        is_poisson = dispersion is np.inf
        # Far beyond the largest count, a dispersion adds nothing to its variance.
        broad = Broad(*BROAD_DISPERSION, 100 * self.seen.max() if self.reaches_far else None)
        law = self._law("counts", (0, None), (1 if is_poisson else dispersion, broad))
        sizes, factors = law.sizes.clone(), law.factors.clone()
        sizes[1], factors[:, 1] = sizes[1].rsqrt() * (not is_poisson), factors[:, 1].rsqrt()
        return replace(law, sizes=sizes, factors=factors, max_shape=POISSON_SHAPE)

    def _remembering(self, law: Law, memory: float) -> Law:
        if not memory:
            return law
        times = (self.measured.times[self.steps] - self.measured.times[0]) / memory
        return replace(
            law, clock=torch.tensor(times + self.repeats * (times.max() + FAR_APART))
        )

    def _bars(self, size: Any) -> np.ndarray:
        """`(trials, V)`."""
        tables = {c: self.measured.bars(size, c) for c in set(self.channels.tolist())}
        bars = np.stack([tables[c] for c in sorted(tables)], 2)[:, self.steps, self.repeats]
        rows, is_column = self.rows, Bars.of(size).values.ndim > 0
        faults = {"NaN": np.isnan(bars), "negative or infinite": (bars < 0) | np.isinf(bars)}
        faults["0"] = (bars == 0) & is_column & bars.any()
        for fault, is_wrong in faults.items():
            if len(wrong := np.unique(rows[is_wrong & (rows >= 0)])):
                raise ValueError(
                    f"The noise's error bars are {fault} for measured values of {self.label}, "
                    f"in row(s) {wrong[:8].tolist()}. Give each a positive size, or mark the "
                    "value as not measured with NaN."
                )
        return np.where(rows >= 0, bars, np.nanmedian(bars))


def _merged(blocks: list[Mixture]) -> tuple[Mixture, ...]:
    """Known noise of one form makes one block, whose channels share an emulator's error."""
    groups = defaultdict(list)
    for index, block in enumerate(one for one in blocks if len(one.cells)):
        law = block.laws[0]
        is_known = len(block.laws) == len(law.factors) == 1
        key = law.form, law.df, law.is_gaussian, law.clock is None, law.limits is None
        groups[key if is_known else index].append(block)
    return tuple(group[0] if len(group) == 1 else _joined(group) for group in groups.values())


def _joined(blocks: list[Mixture]) -> Mixture:
    laws: list[Any] = [block.laws[0] for block in blocks]
    law = replace(laws[0], sizes=torch.cat([one.sizes for one in laws], -1))
    if law.limits is not None:
        law = replace(law, limits=torch.cat([one.limits for one in laws], -1))
    if law.clock is not None:
        gap = max(float(one.clock[-1]) for one in laws) + FAR_APART
        law = replace(law, clock=torch.cat([one.clock + k * gap for k, one in enumerate(laws)]))
    return Mixture(torch.cat([block.cells for block in blocks]), (law,))


def refuse_early(noise: Any, selector: ObservedPart) -> None:
    """Before any run, hold the noise against `x_o` as far as that can be read by itself."""
    if isinstance(noise, str | None):
        return
    first = selector.x_o[0]
    if first.array is not None and first.array.ndim == 3:
        first = Table(array=first.array[0])
    if (alone := selector.learned([first]).match) is None:
        return
    measured = Measured.of_match(alone)
    if isinstance(noise, Custom) and len(measured.channels) > 1:
        _probe_some_channels(noise, measured)
        return
    with suppress(UnmatchedError):
        hold_against_data(noise, measured)


def _probe_some_channels(custom: Custom, measured: Measured) -> None:
    """Only a run shows which columns of `x_o` it gives, so any number of them may suit."""
    every, errors = list(range(len(measured.channels))), []
    for channels in [*(every[:count] for count in range(len(every), 1, -1)), *zip(every)]:
        try:
            _custom_block(custom, measured, list(channels))
            return
        except CustomError as error:
            errors.append(error)
    raise errors[0]
