"""Measure one channel under a built-in law, at times that need not have been measured."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from sbi_signature.noise.blocks import Timeline
from sbi_signature.noise.cumulative import CumulativeLaw
from sbi_signature.noise.laws import Law


def measure_at(
    law: Law,
    outputs: Tensor,
    sizes: np.ndarray,
    timeline: Timeline,
    steps: np.ndarray,
    x_o: Tensor | None,
    rng: np.random.Generator,
) -> Tensor:
    """Of outputs `(m, T)`. The law is that of `x_o`, at the observation's `steps`."""
    law = _extended(law, timeline.measured_times[steps], timeline.times)
    x = law.sample(outputs, sizes, rng)
    last = timeline.steps[steps[-1]]
    if x_o is not None and isinstance(law, CumulativeLaw):
        return _through(x, last, x_o[-1], law.form == "counts")
    if x_o is None or law.clock is None:
        return x
    kept = (law.clock[last] - law.clock).exp() * (torch.arange(len(law.clock)) > last)
    gap = law.scaled(x_o[-1]) - law.scaled(x[:, last, None])
    shift = (gap * kept.clamp(max=1)).nan_to_num(0, 0, 0)
    return x * shift.exp() if law.form == "lognormal" else x + shift


def _through(totals: Tensor, last: int, measured: Tensor, are_counts: bool) -> Tensor:
    """Totals that go on from the one measured at step `last`. Counts never fall on the way."""
    if measured.isnan():
        return totals
    reached, is_later = totals[:, last, None], torch.arange(totals.shape[1]) >= last
    before = (totals * measured / reached.clamp(1)).round() if are_counts else totals
    return torch.where(is_later, totals - reached + measured, before)


def _extended(law: Law, times: np.ndarray, wanted: np.ndarray) -> Law:
    """At other times, each with the error bar of the nearest measured one."""
    nearest = np.searchsorted((times[1:] + times[:-1]) / 2, wanted)
    wider = law.at(torch.from_numpy(nearest))
    if law.clock is None or len(times) < 2:
        return replace(wider, clock=None)
    pace = float(law.clock[-1] - law.clock[0]) / (times[-1] - times[0])
    return replace(wider, clock=torch.from_numpy(pace * (wanted - wanted[0])))
