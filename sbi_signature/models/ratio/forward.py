"""A synthetic likelihood of the located centre c(x), to average with the posterior.

The locator's posterior is an ellipse whose size depends on x alone. Here the spread depends
on z, so ridges can bend and tails can lean. With the errors e = c(x) - z - m(z),

    e - B(z) e ~ Student-t(8 degrees, mean 0, variances v(z)),

where B is strictly lower triangular. m, B and log v are regressions on RBF features of z.
"""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from sbi_signature.models.contrasts import Contrasts
from sbi_signature.models.ratio.bank import Inputs
from sbi_signature.models.ratio.regression import (
    Fitted,
    Regression,
    Variances,
    fit_log_variance,
    regress,
)
from sbi_signature.runtime.saving import saved

RATES = (0.15, 0.6, 3.0)  # Length scales from the whole prior to a fifth of it.
NUM_LANDMARKS = 150  # Every MCMC step pays for each.
DEGREES, SCALE = 8.0, 0.9  # A Student-t of about unit variance, which forgives outliers.
SHARE = 0.4  # Fixed, since held-out logits flatter the locator and would choose less.
MIN_IMPROVEMENT = 0.01  # Nats. Less is not worth slower sampling.
# Beyond this, a few hundred runs leave too much of the space of z empty.
MAX_PARAMETERS = 4


@saved("ForwardModel")
@dataclass(frozen=True)
class ForwardModel:
    """Linear in RBF features of z: the means, log variances and residual slopes.

    Attributes:
        weights: `(features, P (P + 2))`, in that order.
        share: This model's exponent in the geometric mean.
    """

    landmarks: Tensor
    rates: Tensor
    weights: Tensor
    bias: Tensor
    share: float

    def __call__(self, z: Tensor, centre: Tensor) -> Tensor:
        """The log likelihood `(n, m)`, for z `(n or 1, m, P)` and centres `(n, P)`."""
        size = z.shape[-1]
        outputs = _bumps(z, self.landmarks, self.rates).flatten(-2) @ self.weights + self.bias
        mean, log_variance, slopes = outputs.tensor_split((size, 2 * size), -1)
        errors = centre[:, None] - z - mean
        explained = (slopes.unflatten(-1, (size, size)) * errors[..., None, :]).sum(-1)
        return _log_likelihood(errors - explained, log_variance)


def _bumps(z: Tensor, landmarks: Tensor, rates: Tensor) -> Tensor:
    squares = z.square().sum(-1, keepdim=True) + landmarks.square().sum(-1)
    return ((2 * z @ landmarks.T - squares)[..., None, :] * rates[:, None]).clamp(-30).exp()


def _log_likelihood(errors: Tensor, log_variance: Tensor) -> Tensor:
    distance = (errors.square() / log_variance.exp()).sum(-1) / (DEGREES * SCALE**2)
    return (log_variance.sum(-1) + (DEGREES + errors.shape[-1]) * distance.log1p()) / -2


def fit_forward(
    centre: np.ndarray, contrasts: Contrasts, own: Tensor, others: Tensor
) -> tuple[ForwardModel | None, tuple[Tensor, Tensor]]:
    """Fit to held-out centres, and blend the model into the logits if that helps."""
    z, size = contrasts.own.numpy(), centre.shape[1]
    if size > MAX_PARAMETERS:
        return None, (own, others)
    landmarks = contrasts.own[:NUM_LANDMARKS].clone()
    rates = torch.tensor(RATES, dtype=torch.float64) / size
    bumps = _bumps(contrasts.own, landmarks, rates).float().numpy()
    inputs = Inputs(
        list(np.ascontiguousarray(bumps.swapaxes(0, 1))), z[:, :0], contrasts.groups
    )
    weights = np.zeros((size + 2, size, len(RATES), len(landmarks)))
    bias = np.zeros((size + 2, size))

    def store(row: int, column: int, regression: Regression) -> None:
        weights[row, column] = np.outer(regression.weights, regression.dual)
        bias[row, column] = regression.intercept

    def weighted(regressors: Inputs, target: np.ndarray, errors: np.ndarray) -> Fitted:
        log_variance = fit_log_variance(inputs, errors).held_out
        start = Variances.even(regressors, float(np.exp(log_variance.mean())))
        noise = np.exp(log_variance - log_variance.mean())
        return regress(regressors, target, start, noise, cross_fit=False)

    errors, innovations, log_variances = np.empty((3, *z.shape))
    for index, offset in enumerate((centre - z).T):
        rough = regress(inputs, offset, Variances.even(inputs, 0.1), cross_fit=False)
        mean = weighted(inputs, offset, offset - rough.held_out)
        store(0, index, mean.regression)
        errors[:, index] = innovations[:, index] = offset - mean.held_out
        if index:
            earlier = errors[:, :index]
            shared = (earlier @ earlier[: len(landmarks)].T).astype(np.float32)
            tables = [shared * table for table in inputs.tables]
            slope = weighted(
                Inputs(tables, earlier, contrasts.groups), errors[:, index], errors[:, index]
            )
            fitted = slope.regression
            for other, column in enumerate(earlier[: len(landmarks)].T):
                dual, constant = fitted.dual * column, fitted.slopes[other]
                store(
                    2 + index, other, Regression(fitted.weights, dual, fitted.slopes, constant)
                )
            innovations[:, index] -= slope.held_out - fitted.intercept
        spread = fit_log_variance(inputs, innovations[:, index])
        store(1, index, spread.regression)
        log_variances[:, index] = spread.held_out

    matrix = torch.tensor(weights.reshape(bias.size, -1).T)
    model = ForwardModel(landmarks, rates, matrix, torch.tensor(bias.ravel()), SHARE)
    centres = torch.from_numpy(centre)
    own_forward = _log_likelihood(*map(torch.from_numpy, (innovations, log_variances))).float()
    columns = [model(part[None], centres).float() for part in contrasts.others.split(100)]
    others_forward = contrasts.without_own(torch.cat(columns, 1))

    def blended(share: float) -> tuple[Tensor, Tensor]:
        return own.lerp(own_forward, share), others.lerp(others_forward, share)

    # The locator's held-out logits are slightly flattered, so the test asks for less.
    if contrasts.loss(*blended(SHARE / 2)) > contrasts.loss(own, others) - MIN_IMPROVEMENT:
        return None, (own, others)
    return model, blended(SHARE)
