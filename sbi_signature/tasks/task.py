"""What every benchmark task offers."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution

from sbi_signature.parameters.priors import finite_log_prob
from sbi_signature.runtime.seeding import draw_seed, seeded
from sbi_signature.samplers import importance_resample


@dataclass(frozen=True)
class Task:
    """A prior and a simulator, with an observation and summaries to compare against.

    Attributes:
        name: The name that `get_task` knows.
        parameter_names: One label per column of theta.
        prior: An sbi-ready prior.
        true_theta: The parameters behind `observation`, `(P,)`. For measured data,
            about the posterior's median.
        summaries: Maps series `(N, T, d)` to summary statistics `(N, S)`.
    """

    name: str
    parameter_names: tuple[str, ...]
    prior: Distribution
    true_theta: Tensor
    summaries: Callable[[Tensor], Tensor]
    _simulate: Callable[[np.ndarray, np.random.Generator], np.ndarray]
    _log_likelihood: Callable[[np.ndarray, np.ndarray], np.ndarray] | None = None
    _data: Tensor | None = None

    def simulator(self, theta: Any) -> Tensor:
        """Simulate `(N, P) -> (N, T, d)`, under torch's global seed."""
        x = self._simulate(self._rows(theta), np.random.default_rng(draw_seed()))
        return torch.from_numpy(np.atleast_3d(x)).float()

    @property
    def observation(self) -> Tensor:
        """A fixed series simulated at `true_theta`, or the measured data: `(1, T, d)`."""
        if self._data is not None:
            return self._data.clone()
        with seeded(1):
            return self.simulator(self.true_theta)

    @property
    def has_likelihood(self) -> bool:
        """Whether `log_likelihood` and `reference_samples` exist for this task."""
        return self._log_likelihood is not None

    def log_likelihood(self, theta: Any, x_o: Any) -> Tensor:
        """The exact log p(x_o | theta) of one series, `(N, P) -> (N,)`."""
        if self._log_likelihood is None:
            raise ValueError(f"The task {self.name!r} has no exact likelihood.")
        series = torch.as_tensor(x_o).double().numpy()
        if series.ndim == 3 and len(series) != 1:
            raise ValueError(f"Expected one series as x_o, got {len(series)}.")
        return torch.from_numpy(self._log_likelihood(self._rows(theta), series))

    def reference_samples(self, num_samples: int, x_o: Any = None) -> Tensor:
        """Draw from the exact posterior of `x_o`, by default of `observation`."""
        series = self.observation if x_o is None else x_o

        def potential(theta: Tensor) -> Tensor:
            log_prior = finite_log_prob(self.prior, theta).double()
            inside = log_prior.isfinite()
            log_prior[inside] += self.log_likelihood(theta[inside], series)
            return log_prior

        return importance_resample(
            potential,
            self.prior,
            num_samples,
            num_candidates=max(5000, 2 * num_samples),
        ).samples

    def _rows(self, theta: Any) -> np.ndarray:
        rows = torch.atleast_2d(torch.as_tensor(theta).detach().double()).numpy()
        if rows.shape[1:] != self.true_theta.shape or not np.isfinite(rows).all():
            raise ValueError(
                f"Expected finite theta of shape (N, {len(self.true_theta)}) for "
                f"{self.name!r}, got shape {rows.shape}."
            )
        return np.ascontiguousarray(rows)
