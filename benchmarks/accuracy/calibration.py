"""Runs chosen in rounds, against sbibm's reference posteriors and on two modes."""

import warnings

import numpy as np
import torch
from sbi.utils import BoxUniform
from torch import Tensor

from benchmarks.helpers.grid import Study, run_studies
from benchmarks.helpers.measures import cost
from benchmarks.helpers.targets import import_sbibm, sbibm_c2st
from sbi_signature import calibrate, sbibm

ODE_TASKS = ["sir", "lotka_volterra"]
TASKS = [
    *("gaussian_linear", "gaussian_linear_uniform", "slcp", "slcp_distractors"),
    *("bernoulli_glm", "bernoulli_glm_raw", "gaussian_mixture", "two_moons", *ODE_TASKS),
]


def c2st(task: str, runs: int, seed: int) -> dict:
    """In 10 rounds, by sbibm's classifier. The seed 100 stands for its first observation."""
    problem, number = import_sbibm().get_task(task), seed % 10 + 1
    reference = problem.get_reference_posterior_samples(number)
    with cost() as spent, warnings.catch_warnings(action="ignore"):
        samples = sbibm.run(problem, len(reference), runs, number, num_rounds=10)[0]
    return {"c2st": sbibm_c2st(samples, reference)} | spent


def mirrored(theta: Tensor) -> Tensor:
    """A noisy line, from the second parameter to the square of the first."""
    steps = torch.linspace(0, 1, 25)
    line = theta[:, :1] ** 2 * steps + theta[:, 1:] * (1 - steps)
    return line + 0.05 * torch.randn_like(line)


def modes(seed: int) -> dict:
    rng, prior = np.random.default_rng(seed), BoxUniform(-torch.ones(2), torch.ones(2))
    x_o = mirrored(torch.tensor(rng.uniform([0.5, -0.8], [0.9, 0.8], (1, 2))).float())
    options = {"batched": True, "seed": seed, "show_progress_bars": False}
    with warnings.catch_warnings(action="ignore"):
        samples = calibrate(mirrored, prior, x_o, 200, **options).samples
    share = float((samples[:, 0] > 0).float().mean())
    return {"share": share, "within 0.3 to 0.7": float(0.3 <= share <= 0.7)}


STUDIES = {
    "c2st": Study(
        c2st,
        Study.over(c2st, runs=[1000], seed=range(100, 103), task=TASKS).jobs
        + Study.over(c2st, runs=[100], seed=range(100, 103), task=ODE_TASKS).jobs,
    ),
    "modes": Study.over(modes, seed=range(100, 110)),
}

if __name__ == "__main__":
    run_studies("calibration", STUDIES, __doc__)
