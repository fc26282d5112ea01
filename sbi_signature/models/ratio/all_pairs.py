r"""The all-pairs logistic fit of f(x, θ) = φ(x)' W ψ(θ), on top of given logits.

With separate Nyström features for x and θ, the logits of every simulation against
every contrast are one product, Φ W Ψ'. The loss

    Σ_i [logsumexp_m f(x_i, θ_m) - f(x_i, θ_i)] + (ω/2) ‖W‖²,

with θ_i among the θ_m, is convex and samples no pairs.
"""

from dataclasses import dataclass

import numpy as np
import scipy.optimize
import torch
from torch import Tensor

from sbi_signature.models.contrasts import Contrasts, Logits
from sbi_signature.models.ratio.nystrom import bumps, nystrom_projection, rbf
from sbi_signature.runtime.saving import saved
from sbi_signature.runtime.threads import run_tasks

OMEGAS = (10.0, 2.0, 0.4, 0.08, 0.016, 0.003, 0.0006)  # Close enough for warm starts.
SHARPNESSES = (1.0, 5.0)  # A ψ as broad as the prior, and one fine enough for two modes.
NUM_FOLDS = 3  # Each fold is a full optimisation.
NUM_X_FEATURES, NUM_THETA_FEATURES = 60, 40  # W then has about as many entries as data allow.
NUM_X_LANDMARKS, NUM_THETA_LANDMARKS = 300, 100  # A few times the features drawn from them.
MIN_IMPROVEMENT = 0.01  # Nats. Less is within the noise of the held-out loss.


@saved("Correction")
@dataclass(frozen=True)
class Correction:
    """The fitted term, as Σ_c coefficient_c(x) exp(-‖rate z - centre_c‖²)."""

    weights: np.ndarray
    constant: np.ndarray
    rate: float
    centres: Tensor

    def coefficients(self, similarity: np.ndarray) -> Tensor:
        return torch.from_numpy(
            similarity[:, : len(self.weights)] @ self.weights + self.constant
        )

    def __call__(self, z: Tensor, coefficients: Tensor) -> Tensor:
        psi = bumps(z * self.rate, self.centres)
        if len(z) == 1:
            return coefficients @ psi[0].T
        return (psi @ coefficients[..., None])[..., 0]


def fit_correction(
    similarity: np.ndarray, contrasts: Contrasts, own: Tensor, others: Tensor
) -> tuple[Correction | None, float, Logits]:
    """Choose ω and the length scale of ψ by held-out loss.

    Args:
        similarity: `(n, m)` series kernel; its first rows are the landmarks.
        contrasts: The z behind the logits.
        own: `(n,)` base logits at each simulation's own z.
        others: `(n, M)` base logits at the contrasts.

    Returns:
        The correction, if one lowered the loss, its ω, and the held-out logits with it.
    """
    similarity = similarity[:, :NUM_X_LANDMARKS].astype(np.float64)
    to_phi = nystrom_projection(similarity[: similarity.shape[1]], NUM_X_FEATURES, 1e-5)
    phi = torch.from_numpy(np.c_[similarity @ to_phi, np.ones(len(own))]).float()
    base_loss = contrasts.loss(own, others)
    folds = torch.from_numpy(contrasts.groups % NUM_FOLDS)
    correction, best_omega, best_loss, best_logits = None, np.inf, base_loss, (own, others)
    for sharpness in SHARPNESSES:
        rate = (sharpness / contrasts.own.shape[1]) ** 0.5
        centres = contrasts.others[:NUM_THETA_LANDMARKS] * rate
        to_psi = nystrom_projection(
            rbf(centres.numpy(), centres.numpy()), NUM_THETA_FEATURES, 1e-6
        )
        psi_own, psi = (
            (bumps(z * rate, centres) @ torch.from_numpy(to_psi)).float()
            for z in (contrasts.own, contrasts.others)
        )
        problem = AllPairs(phi, psi_own, psi, own, others)
        omega, loss, matrices = _follow_path(problem, folds, base_loss)
        if loss < best_loss - MIN_IMPROVEMENT:
            weights = torch.stack(matrices).mean(0).double().numpy() @ to_psi.T
            correction = Correction(to_phi @ weights[:-1], weights[-1], rate, centres)
            best_omega, best_loss, best_logits = omega, loss, (own.clone(), others.clone())
            for fold, matrix in enumerate(matrices):
                rows = folds == fold
                best_logits[0][rows], best_logits[1][rows] = problem[rows].logits(matrix)
        if best_loss > base_loss - 0.1:
            break  # A finer ψ pays only where the base has missed real structure.
    return correction, best_omega, best_logits


@dataclass(frozen=True)
class AllPairs:
    """Features and base logits: of n series, their own θ, and M contrasts."""

    phi: Tensor
    psi_own: Tensor
    psi: Tensor
    own: Tensor
    others: Tensor

    def __getitem__(self, rows: Tensor) -> "AllPairs":
        return AllPairs(
            self.phi[rows],
            self.psi_own[rows],
            self.psi,
            self.own[rows],
            self.others[rows],
        )

    def logits(self, matrix: Tensor) -> tuple[Tensor, Tensor]:
        hidden = self.phi @ matrix
        return self.own + (hidden * self.psi_own).sum(1), self.others.addmm(hidden, self.psi.T)

    def loss(self, matrix: Tensor) -> float:
        return Contrasts.loss(*self.logits(matrix))

    def minimise(self, omega: float, start: Tensor, max_steps: int = 30) -> Tensor:
        """L-BFGS with a diagonal preconditioner."""
        scale = (0.3 * self.phi.square().sum(0)[:, None] * self.psi.var(0) + omega).rsqrt()

        def objective(flat: np.ndarray) -> tuple[float, np.ndarray]:
            matrix = torch.from_numpy(flat).view(scale.shape).float() * scale
            own, others = self.logits(matrix)
            top = torch.maximum(own, others.amax(1))
            odds = others.sub_(top[:, None]).clamp_(-30).exp_()
            own_odds = (own - top).exp()
            total = odds.sum(1) + own_odds
            expected = (odds @ self.psi + own_odds[:, None] * self.psi_own) / total[:, None]
            gradient = self.phi.T @ (expected - self.psi_own) + omega * matrix
            value = (total.log() + top - own).double().sum() + omega / 2 * matrix.square().sum()
            return float(value), (gradient * scale).double().numpy().ravel()

        result = scipy.optimize.minimize(
            objective,
            (start / scale).double().numpy().ravel(),
            jac=True,
            method="L-BFGS-B",
            options={"maxiter": max_steps, "ftol": 1e-5},
        )
        return torch.from_numpy(result.x).view(scale.shape).float() * scale


def _follow_path(
    problem: AllPairs, fold: Tensor, base_loss: float
) -> tuple[float, float, list[Tensor]]:
    """Lower ω, with warm starts, while the held-out loss falls."""
    splits = [(problem[fold != k], problem[fold == k]) for k in range(NUM_FOLDS)]
    matrices = [problem.phi.new_zeros(problem.phi.shape[1], problem.psi.shape[1])] * NUM_FOLDS
    best = np.inf, base_loss, matrices
    for omega in OMEGAS:
        jobs = [(train, omega, m) for (train, _), m in zip(splits, matrices, strict=True)]
        matrices = run_tasks(lambda job: AllPairs.minimise(*job), jobs)
        losses = [test.loss(m) for (_, test), m in zip(splits, matrices, strict=True)]
        loss = float(np.average(losses, weights=fold.bincount().numpy()))
        if loss > best[1] and omega < OMEGAS[0]:
            break
        if loss < best[1]:
            best = omega, loss, matrices
    return best
