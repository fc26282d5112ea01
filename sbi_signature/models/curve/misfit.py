"""Can any parameter's mean curve come as near to an observation as the runs come to theirs?"""

import numpy as np
import scipy.optimize
import torch
from torch import Tensor

from sbi_signature.data.batch import SeriesBatch
from sbi_signature.models.curve.likelihood import fit_mean_curves
from sbi_signature.models.likelihood import NUM_FOLDS, Runs

NUM_STARTS, NUM_STEPS = 5, 40  # Of the search for the nearest curve.
# The observation is held against the runs whose curves lie nearest to it. They are judged
# at their true z and it at its best, so a small margin over their worst is enough.
NUM_PEERS, MARGIN = 30, 1.15
MIN_LOCAL_RUNS = 60  # Far runs would blur the curves, so the nearest are fitted again.


def excess_misfit(runs: Runs, observed: SeriesBatch) -> dict[int, float]:
    """The channels that every curve misses, with how many times the runs' usual miss."""
    if len(runs.z) < NUM_PEERS or (held := fit_mean_curves(runs)) is None:
        return {}
    curve = held.curves[0]
    gaps = (curve.space(curve.reader(observed[:1])) - held.mean) * torch.from_numpy(
        curve.reader.used
    )
    order = gaps.square().sum((1, 2)).argsort().numpy()
    rows = order[: max(MIN_LOCAL_RUNS, len(order) // 2)]
    groups = np.unique(runs.groups[rows], return_inverse=True)[1]
    runs = Runs(runs.z[rows], runs.series[rows], runs.series[rows], groups)
    if groups.max() < NUM_FOLDS or (held := fit_mean_curves(runs)) is None:
        return {}
    curve = held.curves[0]
    used = torch.from_numpy(curve.reader.used)

    def mean_squares(residuals: Tensor) -> Tensor:
        return (residuals * used).square().sum(-2) / used.sum(0).clamp(1) + 1e-12

    own = mean_squares(curve.space(curve.reader(runs.series)) - held.mean)[:NUM_PEERS]
    limit = MARGIN**2 * own.amax(0)
    target = curve.space(curve.reader(observed[:1]))

    def relative(z: Tensor) -> Tensor:
        return mean_squares(target - curve(z)[0]) / limit

    def loss(flat: np.ndarray) -> tuple[float, np.ndarray]:
        z = torch.from_numpy(flat).view(starts.shape).requires_grad_()
        with torch.enable_grad():
            value = relative(z).sum(1).log().sum()
        return value.item(), torch.autograd.grad(value, z)[0].numpy().ravel()

    z = torch.from_numpy(runs.z)
    starts = z[relative(z).sum(1).argsort()[:NUM_STARTS]]
    if (relative(starts).amax(1) <= 1).any():
        return {}
    options = {"maxfun": NUM_STEPS}
    found = scipy.optimize.minimize(
        loss, starts.numpy().ravel(), jac=True, method="L-BFGS-B", options=options
    )
    misses = relative(torch.from_numpy(found.x).view(starts.shape))
    best = misses[misses.amax(1).argmin()]
    usual = own.median(0).values
    return {c: float((best * limit / usual)[c].sqrt()) for c in range(len(best)) if best[c] > 1}
