"""An emulator of the runs that are most like one of them, and draws from its posterior.

Each draw solves a least-squares problem of its own,

    min_v ‖r(v) - √T e‖² + caution × (the emulator's squared error) + max(T, 1) ‖v - v_0‖²,

where r are the residuals of the emulated outputs, and e and v_0 are standard normal. For linear
outputs, no caution and T = 1, that is an exact draw. It follows a curved ridge in a few steps.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from sklearn.linear_model import LogisticRegression
from torch import Tensor

from sbi_signature.models.curve.comparison import Comparison
from sbi_signature.models.curve.emulator import Fitted, fit_emulator, search_kernel
from sbi_signature.samplers.least_squares import minimise_squares

NUM_SEARCH_STEPS = 25
MIN_RUNS, RUNS_PER_PARAMETER = 500, 20  # A fit keeps as many of the nearest runs.
NEAR_PER_PARAMETER = 4.0  # Squared residuals: outputs this close to the centre's are all near.
FINEST = 0.05  # Of the noise. Finer detail of the outputs does not choose the kernel.
UNKNOWN_COOLEST = 0.1
PRIOR_TAIL = 3.0  # Beyond it the pull of the prior fades, as its own tails may.


@dataclass(frozen=True)
class Neighbourhood:
    """`rows` are the fitted runs, the nearest first. The first `num_near` set the errors.

    Attributes:
        error: The emulator's squared error in all residuals, for an uncertainty of 1.
        usual_error: The same at a typical near run, when that is left out.
    """

    comparison: Comparison
    rows: Tensor
    far: Tensor
    fitted: Fitted
    num_near: int
    error: float
    usual_error: float

    @classmethod
    def around(cls, comparison: Comparison, centre: int) -> "Neighbourhood":
        targets, size = comparison.targets, comparison.z.shape[1]
        distances, rows = (targets - targets[centre]).square().sum(1).sort(stable=True)
        level = max(float(distances[min(size + 2, len(rows) - 1)]), NEAR_PER_PARAMETER * size)
        count = max(MIN_RUNS, RUNS_PER_PARAMETER * size)
        rows, far = rows[:count], 1 + distances[:count] / level
        runs = comparison.z[rows], targets[rows], far, torch.ones_like(far)
        fitted = fit_emulator(search_kernel(*runs, NUM_SEARCH_STEPS, FINEST), *runs)
        num_near = max(int((far < 2).sum()), size)
        errors = (targets[rows] - fitted.means)[:num_near].square().sum(1)
        relative = errors / fitted.uncertainty[:num_near]
        # Between the median and the mean, which one wild run would set.
        error = float((relative.mean() * relative.median()).sqrt())
        return cls(comparison, rows, far, fitted, num_near, error, float(errors.median()))

    def outputs(self, v: Tensor) -> tuple[Tensor, Tensor]:
        return self.fitted.emulator(self.comparison.scores(self.comparison.transform.inv(v)))

    def misfits(self, v: Tensor, is_exact: bool) -> Tensor:
        return self.comparison.residuals(self.outputs(v)[0], is_exact).square().sum(-1)

    def optima(self, starts: Tensor, caution: float, is_exact: bool) -> Tensor:
        ones = torch.ones_like(starts[:, 0])
        return self._solve(starts, 0 * starts, 0.0, ones, caution * ones, is_exact)

    def draw(
        self,
        starts: Tensor,
        heat: Tensor,
        caution: Tensor,
        is_exact: bool,
        rng: np.random.Generator,
        spread: float = 1.0,
    ) -> Tensor:
        """One v for each start `(n, P)`, with its own heat T and caution.

        v_0 has that spread.
        """
        nudges, centres = torch.from_numpy(rng.normal(size=(2, *starts.shape)))
        shocks = torch.from_numpy(rng.normal(size=(len(starts), 1, self.comparison.num_values)))
        shocks *= heat.sqrt()[:, None, None]
        starts, centres = starts + 1e-3 * nudges, spread * centres
        return self._solve(starts, centres, shocks, heat, caution, is_exact)

    def _solve(
        self,
        starts: Tensor,
        centres: Tensor,
        shocks: Tensor | float,
        heat: Tensor,
        caution: Tensor,
        is_exact: bool,
    ) -> Tensor:
        comparison = self.comparison
        weight = (heat / 1.5).clamp(1 if is_exact else self.coolest).sqrt()[:, None, None]

        def residuals(v: Tensor) -> Tensor:
            z = comparison.scores(comparison.transform.inv(v))
            mapped, uncertainty = self.fitted.emulator(z)
            pulls = PRIOR_TAIL * ((v - centres[:, None]) / PRIOR_TAIL).asinh()
            pulls = torch.cat(
                [pulls, self._risks(z) * (1 if is_exact else v.shape[-1] ** 0.5)], -1
            )
            doubt = (caution[:, None] * self.error * uncertainty).sqrt()[..., None]
            misses = comparison.residuals(mapped, is_exact) - shocks
            return torch.cat([misses, doubt, weight * pulls], -1)

        return minimise_squares(residuals, starts)

    @property
    def coolest(self) -> float:
        """The heat at which a descent ends.

        Noise of unknown size may be smaller than it seems.
        """
        return 1.0 if self.comparison.noise.is_known else UNKNOWN_COOLEST

    @cached_property
    def _boundary(self) -> tuple[Tensor, Tensor, float]:
        """The z of failed runs, and a plane that parts them from valid ones near the centre."""
        good, bad = self.comparison.z, self.comparison.scores(self.comparison.failed_theta)
        offsets = torch.cat([good, bad]) - good[self.rows[0]]
        distances = offsets.norm(dim=1)
        reach = float(distances[len(good) :].quantile(0.3)) + 1e-9
        plane = LogisticRegression(
            C=30.0, solver="liblinear", intercept_scaling=10, random_state=0
        ).fit(
            offsets / reach,
            torch.arange(len(offsets)) >= len(good),
            1 / (1 + (distances / reach) ** 4),
        )
        slope = torch.from_numpy(plane.coef_[0]) / reach
        return bad, slope, float(plane.intercept_[0] - slope @ good[self.rows[0]])

    def _risks(self, z: Tensor) -> Tensor:
        """Residuals that grow beyond that plane, and where a failed run is the nearest."""
        if not len(self.comparison.failed_theta):
            return z[..., :0]
        failed, slope, offset = self._boundary
        place = self.fitted.emulator.covariance.place
        good, bad = (
            torch.cdist(place(z), place(runs)).amin(-1) for runs in (self.comparison.z, failed)
        )
        beyond = torch.nn.functional.softplus(z @ slope + offset)
        return torch.stack([beyond, 2 * (good / (bad + 1e-9)) ** 3], -1)

    def good_starts(self, count: int, rng: np.random.Generator) -> Tensor:
        """Runs that fit about as well as the best, in whichever mode they lie."""
        misfits, size = self.comparison.misfits(True), self.comparison.z.shape[1]
        chances = ((misfits - misfits.min()).clamp(3 * size) / -6).softmax(0).numpy()
        return self.comparison.v[rng.choice(len(chances), count, p=chances)]
