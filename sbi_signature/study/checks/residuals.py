"""Hold the observation's one-step residuals against those of the runs near its posterior.

Each channel's residuals have four traits: their mean, the logarithm of their size, the cube
root of their Box-Pierce statistic, and the summed autocorrelation of their absolute values. The
runs are scored by fits that never saw them, so the fit's own faults show in both and cancel.
"""

import numpy as np
import torch
from scipy import stats
from torch import Tensor

from sbi_signature.data.batch import SeriesBatch
from sbi_signature.models.autoregressive.residuals import residuals
from sbi_signature.models.basis import decorrelation
from sbi_signature.models.likelihood import CrossFit, Runs

NUM_NEAR, MIN_NEAR, NUM_DRAWS, NUM_LAGS = 60, 15, 8, 6
FALSE_ALARM_RATE = 0.02
MAX_TRIALS = 4  # The fit's own error keeps more trials from making the test sharper.
# For each trait, what to say if it is too low, and if it is too high.
TRAITS = (
    ("lie below the predictions", "lie above the predictions"),
    ("are smaller than the runs'", "are larger than the runs'"),
    ("have less memory than the runs'", "have a memory that the runs' lack"),
    ("come in spells less than the runs' do", "come in calm and wild spells, unlike the runs'"),
)


def odd_residuals(fit: CrossFit, runs: Runs, x_o: SeriesBatch, z: Tensor) -> dict[int, str]:
    """By channel, the trait that stands out most, in words. z are from the posterior."""
    rng, draws = np.random.default_rng(0), z.numpy()
    distances = np.square((runs.z - draws.mean(0)) @ decorrelation(draws)).sum(1)
    near = np.argsort(distances)[:NUM_NEAR]
    if len(near) < MIN_NEAR:
        return {}
    parts = []
    for model, fold in zip(fit.without_fold, fit.folds or runs.folds, strict=True):
        if len(rows := near[fold[near]]):
            own = torch.from_numpy(runs.z[rows])
            parts.append(traits(residuals(model, own, runs.series[rows], rng)))  # type: ignore[arg-type]
    theirs, rows = np.concatenate(parts), np.arange(max(NUM_DRAWS, len(x_o))) % len(x_o)
    ours = traits(residuals(fit.model, z[: len(rows)], x_o[rows], rng)).mean(0)  # type: ignore[arg-type]
    centre, spread = theirs.mean(0), theirs.std(0, ddof=1) + 1e-9
    scores = (ours - centre) / spread * min(len(x_o), MAX_TRIALS) ** 0.5
    threshold = stats.t.isf(FALSE_ALARM_RATE / 2 / scores.size, len(near) // 3)
    excess = abs(scores) / (abs(theirs - centre) / spread).max(0).clip(threshold)
    worst = excess.argmax(1)
    return {
        int(c): TRAITS[worst[c]][int(scores[c, worst[c]] > 0)]
        for c in np.argsort(-excess.max(1))
        if excess[c].max() > 1
    }


def traits(scores: np.ndarray) -> np.ndarray:
    """`(n, d, 4)` of residuals `(n, d, S)`. Each is near normal, or 0 for an empty channel."""
    is_seen = ~np.isnan(scores)
    counts, scores = is_seen.sum(2).clip(1), np.nan_to_num(scores)

    def autocorrelations(values: np.ndarray) -> np.ndarray:
        centred = (values - (values.sum(2) / counts)[..., None]) * is_seen
        lags = range(1, 1 + NUM_LAGS)
        sums = np.stack([(centred[..., k:] * centred[..., :-k]).sum(2) for k in lags])
        return sums / (np.square(centred).sum(2) + 1e-12)

    level, size = scores.sum(2) / counts, np.log1p(np.square(scores).sum(2) / counts)
    memory = np.square(autocorrelations(scores)).sum(0) ** (1 / 3)
    return np.dstack([level, size, memory, autocorrelations(abs(scores)).sum(0)])
