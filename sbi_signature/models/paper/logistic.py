"""Class-balanced, L2-penalised logistic regression, as the paper's recipe needs it."""

import warnings

import numpy as np
import scipy.linalg
import scipy.optimize
import torch
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LogisticRegression

from sbi_signature.runtime import linalg

MAX_ITERATIONS = 500  # As published.


def regress(features: np.ndarray, labels: np.ndarray, omega: float) -> tuple[np.ndarray, float]:
    """scikit-learn's L-BFGS fit, started at the optimum that `regress_folds` finds."""
    start = regress_folds(features, labels, np.ones((len(labels), 1), bool), omega)[:, 0]
    if features.shape[1] == 0:  # An indefinite kernel can leave no direction.
        return start[:-1], 0.0
    regression = LogisticRegression(
        C=1 / omega, class_weight="balanced", max_iter=MAX_ITERATIONS, warm_start=True
    )
    regression.coef_, regression.intercept_ = start[None, :-1], start[-1:]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        regression.fit(features, labels)
    return regression.coef_[0], float(regression.intercept_[0])


def regress_folds(
    features: np.ndarray, labels: np.ndarray, in_training: np.ndarray, omega: float
) -> np.ndarray:
    """Minimise scikit-learn's objective for each column of `in_training`, `(n, F)`.

    The search solves 750 ill-conditioned regressions. Here the folds share each pass
    over the features, in coordinates where the Hessian at 0 is the identity.

    Returns:
        `(q + 1, F)`: coefficients, then the intercept.
    """
    balance = 0.5 / np.where(labels, labels.mean(), 1 - labels.mean())
    penalty = np.r_[np.full(features.shape[1], omega), 0.0]
    squares = np.r_[np.einsum("ij,ij->j", features, features), len(features)]
    scale = 1 / np.sqrt(squares / 8 + penalty)
    inputs = np.empty((len(features), len(scale)), np.float32)
    np.multiply(features, scale[:-1], out=inputs[:, :-1], casting="same_kind")
    inputs[:, -1] = scale[-1]
    inputs[np.abs(inputs) < 1e-12] = 0  # Subnormal products are very slow.
    hessian = (inputs.T @ inputs) / 8 + np.diag(penalty * scale**2 + 1e-4)
    basis = scipy.linalg.lapack.dtrtri(linalg.cholesky(hessian, upper=True))[0]
    # torch multiplies such thin matrices twice as fast, given both layouts.
    rows = torch.from_numpy(inputs @ basis.astype(np.float32))
    columns = rows.T.contiguous()
    basis *= scale[:, None]
    curvature = (basis.T * penalty) @ basis

    signs = np.where(labels, -1, 1).astype(np.float32)
    weights = np.ascontiguousarray(in_training.T * balance, np.float32)

    def objective(flat: np.ndarray) -> tuple[float, np.ndarray]:
        point = flat.reshape(len(weights), -1)
        errors = (torch.from_numpy(point).float() @ columns).numpy() * signs
        small = np.exp(-np.minimum(np.abs(errors), 30))
        losses = weights * (np.maximum(errors, 0) + np.log1p(small))
        slopes = np.where(errors > 0, 1, small) / (1 + small) * weights * signs
        pull = point @ curvature
        value = losses.sum(dtype=np.float64) + np.vdot(point, pull) / 2
        return float(value), ((torch.from_numpy(slopes) @ rows).numpy() + pull).ravel()

    result = scipy.optimize.minimize(
        objective,
        np.zeros(len(weights) * len(scale)),
        jac=True,
        method="L-BFGS-B",
        options={"maxiter": MAX_ITERATIONS, "ftol": 1e-5},
    )
    return basis @ result.x.reshape(len(weights), -1).T
