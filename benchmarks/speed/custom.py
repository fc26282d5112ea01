"""Each built-in form of noise against the same density written as a `Custom`.

It gives the CPU time of a whole calibration under both, and how far the two posteriors differ.
"""

import time

import numpy as np
import torch
from scipy import stats
from torch import distributions as D

from benchmarks.helpers.grid import Study, run_studies
from sbi_signature import calibrate
from sbi_signature.noise import Custom, LogNormal, NegativeBinomial, Normal, Poisson, StudentT

TIME = np.linspace(0, 4, 30)
PRIOR = {"dose": stats.uniform(40, 360), "rate": stats.uniform(0.1, 1.9)}
SIZE = stats.loguniform(1, 100)
# The built-in form, the function, and the true value of its unknown if it has one.
FORMS = {
    "normal": (Normal(5), lambda y: D.Normal(y, 5), ()),
    "lognormal": (LogNormal(0.1), lambda y: D.LogNormal(y.log(), 0.1), ()),
    "student": (StudentT(5), lambda y: D.StudentT(4, y, 5), ()),
    "poisson": (Poisson(), D.Poisson, ()),
    "unknown sd": (Normal(SIZE), lambda y, size: D.Normal(y, size), (5.0,)),
    "unknown dispersion": (
        NegativeBinomial(SIZE),
        lambda y, size: D.NegativeBinomial(size, logits=(y / size).log()),
        (20.0,),
    ),
}


def decay(theta: dict) -> np.ndarray:
    return theta["dose"] * np.exp(-theta["rate"] * TIME)


def measure(form: str, seed: int) -> dict:
    built_in, function, truth = FORMS[form]
    x_o = function(torch.tensor(decay({"dose": 200, "rate": 0.6})), *truth).sample().numpy()
    custom = Custom(function, size=SIZE) if truth else Custom(function)
    options = {"batch_size": 10, "seed": seed, "show_progress_bars": False}
    seconds, draws = [], []
    for noise in (built_in, custom):
        started = time.process_time()
        draws.append(calibrate(decay, PRIOR, x_o, 60, noise=noise, **options).samples)
        seconds.append(time.process_time() - started)
    sd = draws[0].std(0)
    return {
        "built_in_seconds": seconds[0],
        "time_ratio": seconds[1] / seconds[0],
        "shift_in_sd": float(((draws[1] - draws[0]).mean(0) / sd).abs().max()),
        "width_factor": float((draws[1].std(0) / sd).log().abs().max().exp()),
    }


if __name__ == "__main__":
    run_studies(
        "custom", {"forms": Study.over(measure, form=FORMS, seed=range(100, 103))}, __doc__
    )
