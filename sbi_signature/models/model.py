"""A fitted model: what a saved file holds. It gives the log ratio, and knows nothing of sbi."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from sbi_signature.data.arrays import digest, rounded_digest
from sbi_signature.data.batch import SeriesBatch
from sbi_signature.data.envelope import Envelope
from sbi_signature.data.format import SeriesFormat
from sbi_signature.models.caveats import ELSEWHERE, TEXTURE, UNLIKE, Caveats
from sbi_signature.models.failures import ModelWithFailures
from sbi_signature.models.focus import FocusedModel
from sbi_signature.models.interface import FitResult, RatioModel
from sbi_signature.models.problem import Problem

THETA_PER_CALL = 1024  # Keeps the intermediate tensors in the cache.


@dataclass(frozen=True)
class Model:
    """log r(θ, x), with how a series is read and which series the runs can vouch for."""

    ratio: RatioModel
    format: SeriesFormat
    envelope: Envelope
    theta_shape: tuple[int, ...] = ()
    x_shape: tuple[int, ...] = ()
    caveats: Caveats = Caveats()

    @classmethod
    def of(cls, problem: Problem, result: FitResult) -> "Model":
        caveats = Caveats(
            problem.parameter_names,
            problem.typicality,
            problem.target,
            result.noise_model,
            result.scores if result.noise_model else None,
            replace(problem.decisions, parts=result.parts, shared_error=result.shared_error),
            getattr(problem.recipe, "summaries", None),
            result.verdict,
        )
        shapes = problem.data.theta.shape[1:], problem.x_shape
        return cls(result.model, problem.format, problem.envelope, *shapes, caveats)

    def read(self, x: Any) -> np.ndarray:
        """Any form of observation, as `(n, T, d)`."""
        return self.envelope.read(x, self.format)

    def admit(self, x: np.ndarray) -> SeriesBatch:
        """Series `(n, T, d)` as the ratio takes them, unless their form is not the runs'."""
        return self.envelope.admit(self.format.to_batch(x), self.format.label)

    def encode(self, x: np.ndarray) -> Tensor:
        codes = self.ratio.encode(self.admit(x))
        if not codes.isfinite().all():
            raise ValueError(
                "x_o lies too far from every simulation to be scored. Check its units."
            )
        return codes

    def log_ratio(self, theta: Tensor, codes: Tensor, paired: bool = False) -> Tensor:
        """Score theta `(m, P)`: row by row against m codes, or against all as trials."""
        if len(theta) > THETA_PER_CALL:
            parts = torch.arange(len(theta)).split(THETA_PER_CALL)
            return torch.cat(
                [self.log_ratio(theta[i], codes[i] if paired else codes, paired) for i in parts]
            )
        if paired:
            return self.ratio.log_ratio(theta[:, None], codes)[:, 0].float()
        if len(codes) > 1:
            return self.ratio.log_ratio_of_trials(theta, codes).float()
        return self.ratio.log_ratio(theta[None], codes)[0].float()

    def log_valid(self, theta: Tensor) -> Tensor:
        """The log chance that a run at theta does not fail, up to a constant."""
        if isinstance(self.ratio, ModelWithFailures):
            return self.ratio.log_valid(theta)
        return 0 * theta[:, 0]

    @property
    def log_valid_share(self) -> float:
        """The constant that `log_valid` has lost."""
        return self.ratio.log_valid_share if isinstance(self.ratio, ModelWithFailures) else 0.0

    @property
    def focus(self) -> FocusedModel | None:
        """The model of the runs near one observation, if it was fitted to those alone."""
        ratio = (
            self.ratio.valid_model if isinstance(self.ratio, ModelWithFailures) else self.ratio
        )
        return ratio if isinstance(ratio, FocusedModel) else None

    @property
    def hints(self) -> Tensor | None:
        """Theta in or around the posterior of the observation that the runs were chosen for."""
        if (verdict := self.caveats.verdict) is not None and verdict.draws is not None:
            return verdict.draws
        return self.focus.theta if self.focus else None

    def complaint(self, x: np.ndarray) -> str | None:
        """A warning about these trials `(n, T, d)`, if they call for one."""
        caveats, label = self.caveats, self.format.label
        # Fits from before version 0.2.0 hold the digest of the exact values.
        is_another = caveats.target not in ("", rounded_digest(x), digest(x))
        if caveats.typicality is None or (caveats.is_deterministic and not is_another):
            return None  # An exact likelihood is a better judge than the runs' looks.
        series = self.admit(x)
        complaint = caveats.typicality.complaint(series, label)
        # The posterior of any series lies in the region, so it cannot show how far off one is.
        if is_another and self.focus:
            return ELSEWHERE + (
                f" It is also unlike the runs: {complaint}." if complaint else ""
            )
        if complaint and (texture := caveats.typicality.texture(series, label)):
            return TEXTURE.format(texture)
        return complaint and UNLIKE.format(complaint)
