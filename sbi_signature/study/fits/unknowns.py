"""Draw the unknowns of the noise where the model holds no curve, from the nearest runs.

A ridge regression on theta gives the expected output. What it misses of each run, left out in
turn, stands for the simulator's randomness.
"""

import numpy as np
import torch
from torch import Tensor

from sbi_signature.data.batch import SeriesBatch
from sbi_signature.data.grid import on_grid
from sbi_signature.noise.blocks import Choice
from sbi_signature.noise.model import Noise
from sbi_signature.runtime import linalg


def given_runs(
    noise: Noise,
    x_o: SeriesBatch,
    run_theta: np.ndarray,
    series: SeriesBatch,
    theta: Tensor,
    rng: np.random.Generator,
) -> tuple[Tensor, list[Choice]]:
    """At each theta `(m, P)`: an output `(m, D)` like the runs', and a draw of the unknowns."""
    values = on_grid(series.values.astype(np.float64), series.times, noise.grid).values
    runs, known = torch.from_numpy(values).flatten(1), torch.from_numpy(run_theta).double()
    centre, sd = known.mean(0), known.std(0).clamp(1e-30)
    inputs, wanted = (known - centre) / sd, (theta.double() - centre) / sd
    solver = linalg.solve(inputs.T @ inputs + torch.eye(len(sd)), inputs.T)
    slopes, leverage = solver @ runs, (inputs * solver.T).sum(1) + 1 / len(runs)
    errors = (runs - runs.mean(0) - inputs @ slopes) / (1 - leverage[:, None])

    def like_the_runs(outputs: Tensor) -> Tensor:
        return outputs.clamp(runs.amin(0), runs.amax(0))

    means, run_means = (
        like_the_runs(runs.mean(0) + wanted @ slopes),
        like_the_runs(runs - errors),
    )
    choices = noise.draw_given_runs(noise.encode(x_o), means, runs, run_means, rng)
    return like_the_runs(means + errors[np.arange(len(means)) % len(runs)]), choices
