"""Bayes factors of stochastic simulators against exact ones, and the rates of `misfit`."""

from functools import partial

import numpy as np
from scipy import special, stats
from sklearn.utils.extmath import cartesian

from benchmarks.helpers.common import QUIET
from benchmarks.helpers.grid import Study, run_studies
from sbi_signature import calibrate

PRIOR = {"memory": stats.uniform(-0.8, 1.6), "size": stats.uniform(0.1, 0.8)}
# The mean and the sd of a value, from theta, the last value and the last shock.
MODELS = {
    "ar": lambda memory, size, x, shock: (memory * x, 0.5 + size),
    "ma": lambda memory, size, x, shock: (memory * shock, 0.5 + size),
    "arch": lambda memory, size, x, shock: (memory * x, np.sqrt(0.5 + size * shock**2)),
}


def simulate(name: str, steps: int, theta: dict, seed: int) -> np.ndarray:
    x, shock = [0.0], 0.0
    for draw in np.random.default_rng(seed).normal(size=steps):
        mean, sd = MODELS[name](*theta.values(), x[-1], shock)
        x.append(mean + (shock := sd * draw))
    return np.array(x[1:])


def exact_evidence(name: str, x: np.ndarray) -> float:
    grid = cartesian([law.ppf((np.arange(100) + 0.5) / 100) for law in PRIOR.values()])
    total = shock = np.zeros(len(grid))
    for last, value in zip([0, *x[:-1]], x, strict=True):
        mean, sd = MODELS[name](*grid.T, last, shock)
        total, shock = total + stats.norm.logpdf(value, mean, sd), value - mean
    return special.logsumexp(total, b=1 / len(grid))


def summary_of(name: str, x: np.ndarray, seed: int):
    simulator = partial(simulate, name, len(x))
    return calibrate(simulator, PRIOR, x, 150, batch_size=50, seed=seed, **QUIET).summary()


def bayes_factors(models: str, seed: int) -> dict:
    """The data come from the first model, so a misfit of it is a false alarm."""
    names, rng = models.split("/"), np.random.default_rng(seed)
    x = simulate(
        names[0], 100, {k: law.rvs(random_state=rng) for k, law in PRIOR.items()}, seed
    )
    summaries = [summary_of(name, x, seed) for name in names]
    values, errors = np.array([one.log_evidence or (np.nan, np.nan) for one in summaries]).T
    exact = exact_evidence(names[0], x) - exact_evidence(names[1], x)
    found = {"exact": exact, "error": abs(values[0] - values[1] - exact)}
    return found | {"se": np.hypot(*errors), "misfit": int("misfit" in summaries[0].concerns)}


def wrong_models(models: str, seed: int) -> dict:
    """The second model is fitted to 300 steps of the first."""
    truth, fitted = models.split("/")
    x = simulate(truth, 300, {"memory": 0.75, "size": 0.6}, seed)
    return {"misfit": int("misfit" in summary_of(fitted, x, seed).concerns)}


PAIRS = ["ar/ma", "ma/ar", "arch/ar"]
STUDIES = {
    "factors": Study.over(bayes_factors, seed=range(100, 104), models=PAIRS),
    "wrong": Study.over(wrong_models, seed=range(100, 105), models=PAIRS),
}

if __name__ == "__main__":
    run_studies("models", STUDIES, __doc__)
