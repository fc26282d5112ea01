"""Do the concerns tell wrong calibrations from right ones, and do forecasts hold later data?"""

import time
import warnings
from functools import cache, wraps
from unittest import mock

import numpy as np
import torch

from benchmarks.helpers import forecasts
from benchmarks.helpers.common import QUIET, REPORT_SEEDS
from benchmarks.helpers.deterministic import DETERMINISTIC, solved
from benchmarks.helpers.grid import Study, run_studies
from benchmarks.helpers.targets import get_target, quick_c2st
from sbi_signature import calibrate
from sbi_signature.calibration import result as results
from sbi_signature.models.curve import recipe
from sbi_signature.study.fits.deterministic import DeterministicFit
from sbi_signature.study.fits.stochastic import StochasticFit
from sbi_signature.tasks import get_task

BUDGETS = {
    "wide": (20, 40, 80, 200),
    "bent": (15, 30, 100),
    "failing": (30, 100),
    "thirty": (60, 100),
    "ou": (20, 100),
    "ma2": (20, 100),
    "gse": (30, 100),
    "lynx": (40, 100),
    "arma": (30, 60),
}
_target = cache(get_target)


def concerns(problem: str, runs: int, seed: int) -> dict:
    """Wrong is a C2ST over 0.9, or a 90% interval with under half of the reference in it."""
    if problem in DETERMINISTIC:
        model, x_o, reference = solved(problem)
        result = calibrate(
            model.simulator, model.prior, x_o, runs, noise=model.sd, seed=seed, **QUIET
        )
    else:
        target = _target(problem, 1)
        reference = target.reference.numpy()
        result = calibrate(
            target.simulator, target.prior, target.x_o, runs, batched=True, seed=seed, **QUIET
        )
    low, high = np.quantile(result.samples, [0.05, 0.95], 0)
    c2st, said = quick_c2st(result.samples, torch.tensor(reference)), result.summary().concerns
    is_wrong = c2st > 0.9 or ((low < reference) & (reference < high)).mean(0).min() < 0.5
    flags = {key: int(key in said) for key in ("unfinished", "misfit", "prior_edge")}
    return {"c2st": c2st, "wrong": int(is_wrong), "right": int(c2st < 0.6)} | flags


def cost(problem: str, seed: int) -> dict:
    """CPU seconds at 200 runs: of the loop, of its concerns and evidence, and of `predict`."""
    spent = []
    kind = DeterministicFit if problem in DETERMINISTIC else StochasticFit

    def timed(function):
        def call(*args):
            started = time.process_time()
            value = function(*args)
            spent.append(time.process_time() - started)
            return value

        return call

    if problem in DETERMINISTIC:
        model = DETERMINISTIC[problem]
        arguments, options = (
            (model.simulator, model.prior, model.observe()),
            {"noise": model.sd},
        )
    else:
        task = get_task(problem)
        cut = task.observation[0, : 2 * task.observation.shape[1] // 3]
        arguments, options = (task.simulator, task.prior, cut), {"batched": True}
    with (
        mock.patch.object(results, "find_concerns", timed(results.find_concerns)),
        mock.patch.object(recipe, "judge", timed(recipe.judge)),
        mock.patch.object(kind, "log_evidence", timed(kind.log_evidence)),
    ):
        result = timed(lambda: calibrate(*arguments, 200, seed=seed, **QUIET, **options))()
    timed(result.predict)()
    return {"loop": spent[-2], "checks": sum(spent[:-2]), "predict": spent[-1]}


def quietly(measure):
    @wraps(measure)
    def call(**job) -> dict:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return measure(**job)

    return call


STUDIES = {
    "concerns": Study(
        quietly(concerns),
        [
            {"problem": name, "runs": runs, "seed": seed}
            for seed in REPORT_SEEDS[:3]
            for name, budgets in BUDGETS.items()
            for runs in budgets
        ],
    ),
    "later": Study.over(
        quietly(forecasts.last_third), task=["ou", "gse", "predator_prey"], seed=range(100, 110)
    ),
    "kalman": Study.over(quietly(forecasts.against_kalman), seed=REPORT_SEEDS),
    "scenario": Study.over(quietly(forecasts.against_restart), seed=range(100, 110)),
    "wrong": Study.over(
        quietly(forecasts.wrong_model),
        lacks=list(forecasts.LACKING),
        noise=["given", "auto"],
        seed=REPORT_SEEDS[:3],
    ),
    "cost": Study.over(quietly(cost), problem=["bent", "ou", "spiking_neuron"], seed=[100]),
}

if __name__ == "__main__":
    run_studies("verdicts", STUDIES, __doc__)
