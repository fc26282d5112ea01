"""Allow for the error in a regression's coefficients, which a long series would magnify.

A series' own coefficients are those that z foretells, plus δ ~ N(0, diag(slack)). With δ
integrated out, the squared error of the coefficients a is

    min_δ ‖y - X (a + δ)‖² + s² Σ_j δ_j² / slack_j,

where s² is the variance that the series' own best regression leaves. That is the plain squared
error under a smaller Gram matrix. So a coefficient that the runs foretell badly counts for
little, and does not blur the others.

Each Gram matrix here is `(n, G, G)`. The regressors X are its first columns, and y is the next.
"""

import torch
from torch import Tensor

from sbi_signature.runtime import linalg

MAX_RUNS = 200  # Enough for a dozen variances.
NUM_STEPS, START = 8, 1e-3  # Of MacKay's update, which falls quickly to 0 where it may.
DEGREES = 4.0  # δ has heavy tails over the runs, so that a few do not set the slack of all.
# Of the measured variances. The likelihood's heavy tails and its weight in the pool allow for
# the same errors, so the full slack would count them twice.
SHARE = 0.2
MIN_SPARE_STEPS = 3  # Beyond the regressors, to show s².


def loosened(grams: Tensor, counts: Tensor, slack: Tensor) -> Tensor:
    """The Gram matrices with δ integrated out."""
    size = len(slack)
    roots = (slack / _own_variance(grams, counts, size)[:, None]).sqrt()
    side = roots[:, :, None] * grams[:, :size]
    system = side[:, :, :size] * roots[:, None] + torch.eye(size)
    return grams - side.mT @ linalg.solve(system, side)


def fit_slack(grams: Tensor, counts: Tensor, coefficients: Tensor) -> Tensor:
    """From the coefficients `(n, g)` that were foretold for these runs."""
    grams, counts, coefficients = (one[:MAX_RUNS] for one in (grams, counts, coefficients))
    size = coefficients.shape[1]
    scaled = grams / _own_variance(grams, counts, size)[:, None, None]
    information = scaled[:, :size, :size]
    pull = scaled[:, :size, size, None] - information @ coefficients[..., None]
    slack, weights = grams.new_full((size,), START), grams.new_ones(len(grams), 1)
    for _ in range(NUM_STEPS):
        covariance = linalg.inverse(information + torch.diag_embed(weights / slack))
        squares = (covariance @ pull)[..., 0].square()
        shown = (1 - covariance.diagonal(dim1=1, dim2=2) * weights / slack).clamp(0)
        slack = ((weights * squares).sum(0) / (shown.sum(0) + 1e-12)).clamp(1e-12, 1e3)
        weights = ((DEGREES + shown.sum(1)) / (DEGREES + (squares / slack).sum(1)))[:, None]
    return SHARE * slack


def _own_variance(grams: Tensor, counts: Tensor, size: int) -> Tensor:
    """s². A series that is too short to show it borrows the mean square of y."""
    grams = grams[:, : size + 1, : size + 1]
    jitter = 1e-9 * (1 + grams.amax((1, 2), keepdim=True)) * torch.eye(size + 1)
    left = linalg.cholesky(grams + jitter)[:, -1, -1].square()
    lacking = (size + MIN_SPARE_STEPS - counts).clamp(0)
    return (left + lacking * grams[:, -1, -1] / counts.clamp(1)) / (counts - size + lacking)
