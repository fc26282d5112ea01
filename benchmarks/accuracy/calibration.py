"""`calibrate` against sbibm's reference posteriors, and on a posterior with two modes."""

import warnings

import numpy as np
import torch
from sbi.utils import BoxUniform
from torch import Tensor

from benchmarks.helpers.grid import Study, run_studies
from benchmarks.helpers.measures import cost
from benchmarks.helpers.targets import Target, get_target, sbibm_c2st
from sbi_signature import calibrate

QUIET = {"show_progress_bars": False}


def run(problem, x_o: Tensor, count: int, seed: int):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return calibrate(
            problem.simulator, problem.prior, x_o, count, batched=True, seed=seed, **QUIET
        )


def c2st(task: str, runs: int, seed: int) -> dict:
    """By sbibm's classifier. The seeds 100 to 109 stand for its 10 observations."""
    target = get_target(task, seed % 10 + 1)
    with cost() as spent:
        result = run(target, target.x_o, runs, seed)
    samples = result.posterior.sample((len(target.reference),))
    return {"c2st": sbibm_c2st(samples, target.reference)} | spent


def mirrored(theta: Tensor) -> Tensor:
    """A noisy line, from the second parameter to the square of the first."""
    steps = torch.linspace(0, 1, 25)
    line = theta[:, :1] ** 2 * steps + theta[:, 1:] * (1 - steps)
    return line + 0.05 * torch.randn_like(line)


def modes(seed: int) -> dict:
    rng, prior = np.random.default_rng(seed), BoxUniform(-torch.ones(2), torch.ones(2))
    x_o = mirrored(torch.tensor(rng.uniform([0.5, -0.8], [0.9, 0.8], (1, 2))).float())
    samples = run(Target(prior, mirrored, x_o, x_o), x_o, 200, seed).samples
    share = float((samples[:, 0] > 0).float().mean())
    return {"share": share, "within 0.3 to 0.7": float(0.3 <= share <= 0.7)}


STUDIES = {
    "c2st": Study.over(
        c2st, runs=[100, 1000], seed=range(100, 110), task=["sir", "lotka_volterra"]
    ),
    "modes": Study.over(modes, seed=range(100, 120)),
}

if __name__ == "__main__":
    run_studies("calibration", STUDIES, __doc__)
