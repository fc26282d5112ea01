"""Randomised quantile residuals (Dunn and Smyth, 1996) of each value, given the past.

Under the right model they are independent and standard normal, for counts too.
"""

import numpy as np
import torch
from torch import Tensor

from sbi_signature.data.batch import SeriesBatch
from sbi_signature.models.autoregressive.density import log_probability
from sbi_signature.models.autoregressive.likelihood import AutoregressiveLikelihood
from sbi_signature.models.autoregressive.values import BEYOND

FINEST = 1e-6  # The least chance that float32 can tell from 1.


def residuals(
    model: AutoregressiveLikelihood, z: Tensor, series: SeriesBatch, rng: np.random.Generator
) -> np.ndarray:
    """`(n, d, S)` of each series at its own row of z, with NaN where none is scored."""
    steps = model.with_features(model.reader(series))
    outputs = model.regression.at(model.terms(z)[:, None], steps.values.shape[1]).with_feedback(
        steps
    )
    low, high = (steps.low, steps.high) if steps.low.numel() else (steps.values, steps.values)
    below, up_to = (
        log_probability(outputs, torch.tensor(-BEYOND), end[:, None])[:, 0].exp()
        for end in (low, high)
    )
    chances = below.lerp(up_to, torch.from_numpy(rng.random(below.shape)).float())
    scores = torch.special.ndtri(chances.clamp(FINEST, 1 - FINEST))
    return scores.where(steps.is_scored > 0, torch.nan).double().numpy()
