"""The user's own summaries of a series, as one more set of features in the bank."""

import threading
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch

from sbi_signature.data.arrays import name_rows, to_array
from sbi_signature.data.batch import SeriesBatch
from sbi_signature.data.format import SeriesFormat
from sbi_signature.data.scaling import ChannelScaling
from sbi_signature.runtime.saving import saved

_ONE_AT_A_TIME = threading.Lock()  # The function may not be safe on several threads.


@saved("Summaries", leave_out=("function",))
@dataclass(eq=False)
class Summaries:
    """A file holds all but the function, which `attach` gives back.

    Attributes:
        time_channel: With `channels_first` and `has_channel_axis`, the user's layout.
        num_steps: That every batch is padded to.
        example: A series' values and times, with its summaries, by which the function is known.
    """

    name: str
    time_channel: int | None = None
    channels_first: bool = False
    has_channel_axis: bool = True
    num_steps: int = 0
    scaling: ChannelScaling | None = None
    example: tuple[np.ndarray, np.ndarray, np.ndarray] | None = None
    function: Callable[[Any], Any] | None = None

    @classmethod
    def of(cls, function: Any) -> "Summaries":
        if not callable(function):
            raise TypeError(
                "summaries must be a function from a batch of series to an array (N, S), got "
                f"{type(function).__name__}."
            )
        return cls(getattr(function, "__name__", type(function).__name__), function=function)

    def laid_out(self, options: SeriesFormat, x_shape: tuple[int, ...]) -> "Summaries":
        return replace(
            self,
            time_channel=options.time_channel,
            channels_first=options.channels_first,
            has_channel_axis=len(x_shape) == 2,
            num_steps=x_shape[-1 if options.channels_first else 0],
        )

    def fitted(self, series: SeriesBatch) -> "Summaries":
        values, first = self.raw(series), series[:1]
        scaling = ChannelScaling.fit(values[:, None], compress=True)
        return replace(
            self, scaling=scaling, example=(first.values, first.times, self.raw(first))
        )

    def __call__(self, series: SeriesBatch) -> np.ndarray:
        assert self.scaling is not None
        return self.scaling(self.raw(series))

    def attach(self, function: Any) -> None:
        """Refuses none, or one that does not give the values that the fit was made with."""
        if function is None:
            raise MissingSummariesError(
                f"This fit was made with summaries={self.name}, and a file holds no code. Pass "
                "that function again: load(path, summaries=...)."
            )
        self.function = Summaries.of(function).function
        if self.example is not None:
            found, expected = self.raw(SeriesBatch(*self.example[:2]), 0), self.example[2]
            if found.shape != expected.shape or not np.allclose(found, expected, 1e-3, 1e-6):
                raise MissingSummariesError(
                    f"These summaries give other values than {self.name}, which this fit was "
                    "made with. Pass that function, or train again."
                )

    def raw(self, series: SeriesBatch, size: int | None = None) -> np.ndarray:
        """`(N, S)`, checked."""
        x, where = self._as_given(series), f"The function {self.name}, given as summaries,"
        try:
            with _ONE_AT_A_TIME:
                values = to_array(self.function(x), "its result")  # type: ignore[misc]
        except Exception as error:
            raise ValueError(
                f"{where} failed on a float32 tensor of shape {tuple(x.shape)}, with "
                f"{type(error).__name__}: {error}"
            ) from error
        values = values.reshape(1, -1) if len(x) == 1 and values.ndim < 2 else values
        if size is None:
            size = 0 if self.scaling is None else len(self.scaling.anchor)
        is_table = values.shape[:1] == x.shape[:1] and values.size > 0
        if not is_table or size not in (0, values[0].size):
            raise ValueError(
                f"{where} returned shape {values.shape} for {len(x)} series. It must return "
                f"one row for each: ({len(x)}, {size or 'S'})."
            )
        values = values.reshape(len(x), -1)
        if (is_bad := ~np.isfinite(values)).any():
            raise ValueError(
                f"{where} returned NaN or Inf in column(s) {name_rows(is_bad.any(0))}, for "
                f"{is_bad.any(1).sum()} of {len(x)} series. Return a fixed number where a "
                "statistic is undefined, and mind that a gap is NaN."
            )
        return values

    def _as_given(self, series: SeriesBatch) -> torch.Tensor:
        x = series.values
        if self.time_channel is not None:
            x = np.insert(x, self.time_channel % (x.shape[2] + 1), series.times, 2)
        lacking = ((0, 0), (0, max(self.num_steps - x.shape[1], 0)), (0, 0))
        x = np.pad(x.astype(np.float32), lacking, constant_values=np.nan)
        if not self.has_channel_axis:
            return torch.from_numpy(x[..., 0])
        return torch.from_numpy(x.swapaxes(1, 2) if self.channels_first else x)


class MissingSummariesError(ValueError):
    """The file is whole, and the call lacks its function."""
