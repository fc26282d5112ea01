"""The scoreboard's rows. Each makes its data from `seed`, and seeds its fit with `fit_seed`."""

from collections.abc import Callable
from functools import cache, partial

import numpy as np
import torch

from benchmarks.helpers.common import AMORTISED_TASKS, QUIET, fresh_pairs, simulate
from benchmarks.helpers.curves import CURVES
from benchmarks.helpers.deterministic import BUDGETS, solved
from benchmarks.helpers.linear import LINEAR, linear_target
from benchmarks.helpers.measures import gain_and_coverage
from benchmarks.helpers.probes import PROBES, task_or_probe
from benchmarks.helpers.targets import get_target, quick_c2st
from sbi_signature import SignatuRE, calibrate
from sbi_signature.runtime.seeding import seeded
from sbi_signature.tasks import Task


def _scores(
    trained_on: Task, tested_on: Task, seed: int, fit_seed: int, num_tests: int = 200, **options
) -> dict:
    inference = SignatuRE(trained_on.prior, seed=fit_seed, **QUIET, **options)
    estimator = inference.append_simulations(*simulate(trained_on, 150, seed)).train()
    with seeded(seed + 3 * 10**6):
        pairs = fresh_pairs(tested_on, seed, num_tests)
        gain, coverage = gain_and_coverage(estimator, tested_on.prior, *pairs)
    parts = "+".join(estimator.caveats.decisions.weights)
    return {"gain": gain, "coverage": coverage, "parts": parts}


def one_round(name: str, seed: int, fit_seed: int) -> dict:
    return _scores(task_or_probe(name), task_or_probe(name), seed, fit_seed)


def unknown_noise(name: str, seed: int, fit_seed: int) -> dict:
    """The runs have no noise, and the test series have some."""
    return _scores(CURVES[name].task(0), CURVES[name].task(), seed, fit_seed, 40, noise="infer")


def _calibrated(simulator, prior, x_o, count: int, seed: int, fit_seed: int, **options):
    return calibrate(
        simulator,
        prior,
        x_o,
        count,
        batched=True,
        seed=seed + 10 * fit_seed,
        **QUIET,
        **options,
    )


def _parts(result) -> str:
    return "+".join(result.posterior.potential_fn.ratio_estimator.caveats.decisions.weights)


def noise_size(name: str, seed: int, fit_seed: int) -> dict:
    """The absolute log of the inferred noise's size over the true one, after 100 runs."""
    curve = CURVES[name]
    clean, x_o = curve.task(0), simulate(curve.task(), 1, seed)[1]
    result = _calibrated(clean.simulator, clean.prior, x_o, 100, seed, fit_seed, noise="infer")
    sizes = [one.median for one in result.summary().noise.values()] or [1e-9]
    return {
        "noise error": abs(float(np.log(sizes[0] / curve.noise_sd))),
        "parts": _parts(result),
    }


_target = cache(get_target)


def rounds(name: str, count: int, seed: int, fit_seed: int) -> dict:
    target = _target(name, 1)
    result = _calibrated(target.simulator, target.prior, target.x_o, count, seed, fit_seed)
    with torch.no_grad():
        return {"c2st": quick_c2st(result.samples, target.reference), "parts": _parts(result)}


def many_parameters(name: str, seed: int, fit_seed: int) -> dict:
    target = linear_target(name)
    result = _calibrated(
        target.simulator, target.prior, target.x_o, 200, seed, fit_seed, batch_size=50
    )
    return {"c2st": quick_c2st(result.samples, target.reference), "parts": _parts(result)}


def error_bars(name: str, count: int, seed: int, fit_seed: int) -> dict:
    problem, x_o, reference = solved(name)
    options = {"noise": problem.sd, "seed": seed + 10 * fit_seed, **QUIET}
    result = calibrate(problem.simulator, problem.prior, x_o, count, **options)
    return {
        "c2st": quick_c2st(result.samples, torch.tensor(reference)),
        "parts": _parts(result),
    }


ROWS: dict[str, Callable[[int, int], dict]] = {
    **{f"once/{name}": partial(one_round, name) for name in (*AMORTISED_TASKS, *PROBES)},
    **{f"infer/{name}": partial(unknown_noise, name) for name in ("sine", "two_decays")},
    "infer/ridge in rounds": partial(noise_size, "ridge"),
    **{
        f"rounds/{name}": partial(rounds, name, count)
        for name, count in (("ou", 100), ("gse", 100), ("arma", 200), ("lynx", 300))
    },
    **{f"many/{name}": partial(many_parameters, name) for name in LINEAR},
    **{f"bars/{name}": partial(error_bars, name, count) for name, count in BUDGETS.items()},
}
