"""Rivals that take one round of runs, on the runs and test pairs of `accuracy.one_round`.

A forest gives each parameter's quantiles and no joint density, so all are scored by
marginals: the 90% intervals' coverage, and the pinball loss relative to the prior's.
"""

import time
import warnings

import numpy as np
import torch
from torch import Tensor

from benchmarks.helpers.common import AMORTISED_TASKS, REPORT_SEEDS, fresh_pairs, simulate
from benchmarks.helpers.grid import Study, run_studies
from benchmarks.helpers.npe import npe
from sbi_signature import SignatuRE
from sbi_signature.parameters.priors import finite_log_prob
from sbi_signature.samplers import importance_resample
from sbi_signature.tasks import Task, get_task

LEVELS = np.linspace(0.05, 0.95, 19)
NUM_PAIRS, NUM_DRAWS, ENSEMBLE_SIZE = 100, 250, 5


def catch22_forest(task: Task, theta: Tensor, x: Tensor):
    """Each channel's 22 features, with its mean and spread, in a quantile forest."""
    from pycatch22 import catch22_all
    from quantile_forest import RandomForestQuantileRegressor

    def features(series: Tensor) -> np.ndarray:
        rows = [
            [catch22_all(c.tolist(), catch24=True)["values"] for c in one.T] for one in series
        ]
        return np.nan_to_num(np.reshape(rows, (len(series), -1)), posinf=0, neginf=0)

    inputs = features(x)
    forests = [
        RandomForestQuantileRegressor(random_state=0).fit(inputs, column)
        for column in theta.T.numpy()
    ]

    def quantiles(series: Tensor) -> np.ndarray:
        new = features(series)
        return np.stack([forest.predict(new, LEVELS.tolist()) for forest in forests], 2)

    return quantiles


def npe_ensemble(task: Task, theta: Tensor, x: Tensor):
    """The pooled draws of five flows on generic summaries, within the prior."""
    trainers = (npe("npe_summaries", task.prior, theta, x) for _ in range(ENSEMBLE_SIZE))
    flows = [
        one.append_simulations(theta, x).train(training_batch_size=50).eval()
        for one in trainers
    ]

    @torch.no_grad()
    def quantiles(series: Tensor) -> np.ndarray:
        draws = torch.cat([flow.sample((NUM_DRAWS,), series) for flow in flows]).transpose(0, 1)
        inside = finite_log_prob(task.prior, draws).isfinite()
        kept = (
            one[mask] if mask.any() else one for one, mask in zip(draws, inside, strict=True)
        )
        return np.stack([np.quantile(one, LEVELS, 0) for one in kept])

    return quantiles


def signature(task: Task, theta: Tensor, x: Tensor):
    estimator = (
        SignatuRE(task.prior, show_progress_bars=False).append_simulations(theta, x).train()
    )

    def draws(code: Tensor) -> Tensor:
        def potential(points: Tensor) -> Tensor:
            return estimator.log_ratio_of_codes(points, code, False) + finite_log_prob(
                task.prior, points
            )

        return importance_resample(
            potential, task.prior, NUM_DRAWS, num_candidates=1500
        ).samples

    return lambda series: np.stack(
        [np.quantile(draws(c), LEVELS, 0) for c in estimator.encode(series).split(1)]
    )


METHODS = {method.__name__: method for method in (signature, catch22_forest, npe_ensemble)}


def once(task: str, method: str, seed: int) -> dict:
    """At 200 runs. The time is that of training."""
    problem = get_task(task)
    runs = simulate(problem, 200, seed)
    (truth, x) = fresh_pairs(problem, seed)
    started = time.process_time()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        predict = METHODS[method](problem, *runs)
        seconds, quantiles = time.process_time() - started, predict(x[:NUM_PAIRS])
    truth = truth[:NUM_PAIRS, None].numpy()

    def pinball(values: np.ndarray) -> np.ndarray:
        return ((truth - values) * (LEVELS[:, None] - (truth < values))).mean((0, 1))

    prior_loss = pinball(np.quantile(problem.prior.sample((10_000,)), LEVELS, 0))
    held = (quantiles[:, :1] <= truth) & (truth <= quantiles[:, -1:])
    loss = float((pinball(quantiles) / prior_loss).mean())
    return {"loss": loss, "coverage": float(held.mean()), "cpu_seconds": seconds}


STUDIES = {
    "once": Study.over(once, task=AMORTISED_TASKS, method=METHODS, seed=REPORT_SEEDS[:3])
}

if __name__ == "__main__":
    run_studies("rivals", STUDIES, __doc__)
