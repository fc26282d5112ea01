"""The simulations that a trainer holds, round by round."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from sbi_signature.runtime.limits import check_size
from sbi_signature.series.format import SeriesFormat
from sbi_signature.series.reading import name_rows, pad_series, to_array


class Simulations(NamedTuple):
    """theta `(N, P)`, x `(N, T, d)` padded with NaN, and two labels for each run."""

    theta: np.ndarray
    x: np.ndarray
    failed: np.ndarray
    rounds: np.ndarray


@dataclass
class SimulationStore:
    """Keeps a batch only once it has passed every check, so a refusal loses nothing."""

    format: SeriesFormat
    batches: list[Simulations] = field(default_factory=list)
    has_channel_axis: bool = True

    @property
    def last_round(self) -> int:
        return max((int(batch.rounds[0]) for batch in self.batches), default=0)

    def append(
        self, theta: Any, x: Any, num_parameters: int | None, exclude: bool, round_: int
    ) -> Simulations:
        theta = to_array(theta, "theta", np.float32)
        theta = theta[:, None] if theta.ndim == 1 else theta
        if self.batches:
            num_parameters = self.batches[0].theta.shape[1]
        if theta.ndim != 2 or theta.shape[1] != (num_parameters or theta.shape[1]):
            raise ValueError(
                f"theta has shape {theta.shape}. Expected (N, {num_parameters or 'P'}): "
                "one row per simulation, one column per parameter of the prior."
            )
        if (invalid := ~np.isfinite(theta).all(1)).any():
            raise ValueError(
                f"theta holds NaN or Inf in row(s) {name_rows(invalid)}. Expected finite "
                "parameters: drop those rows from theta and x."
            )
        if not isinstance(round_, int | np.integer) or round_ < 0:
            raise ValueError(f"from_round must be an integer from 0 up, got {round_!r}.")
        shape = tuple(getattr(x, "shape", ()))
        if len(shape) in (2, 3):  # Before any copy of a huge array is made.
            steps, channels = (*shape, 1)[1:3]
            if self.format.channels_first and len(shape) == 3:
                steps, channels = channels, steps
            check_size((shape[0], steps, channels), theta.shape[1])
        padded, failed = self.format.read_simulations(x, exclude)
        if len(padded) != len(theta):
            raise ValueError(
                f"theta has {len(theta)} rows but x has {len(padded)} series. Expected "
                "one series for each row of theta, along the first axis of x."
            )
        if self.batches and padded.shape[2] != self.batches[0].x.shape[2]:
            raise ValueError(
                f"x has {padded.shape[2]} channel(s), but the earlier simulations have "
                f"{self.batches[0].x.shape[2]}. Append the same channels each time."
            )
        shapes = np.array([padded.shape, *(batch.x.shape for batch in self.batches)])
        check_size((shapes[:, 0].sum(), *shapes[:, 1:].max(0)), theta.shape[1])
        if not self.batches:
            self.has_channel_axis = (len(shape) != 2) and to_array(x[0], "x").ndim == 2
        self.batches.append(Simulations(theta, padded, failed, np.full(len(theta), round_)))
        return self.batches[-1]

    def since(self, first_round: int) -> Simulations:
        batches = [batch for batch in self.batches if batch.rounds[0] >= first_round]
        if not batches:
            raise NoSimulationsError(
                "No simulations found. Call .append_simulations(theta, x) first."
            )
        theta, x, failed, rounds = zip(*batches, strict=True)
        padded = x[0] if len(x) == 1 else pad_series([one for part in x for one in part])
        return Simulations(
            np.vstack(theta), padded, np.concatenate(failed), np.concatenate(rounds)
        )

    def as_given(self, x: np.ndarray) -> np.ndarray:
        """Put `(N, T, d)` back into the layout in which the user appended it."""
        if not self.has_channel_axis:
            return x[..., 0]
        return x.swapaxes(1, 2) if self.format.channels_first else x


class NoSimulationsError(RuntimeError, ValueError):
    """sbi raises RuntimeError here, and this package refuses input with ValueError."""
