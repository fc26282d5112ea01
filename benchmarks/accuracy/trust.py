"""What users really bring, at 200 runs: replicates, many trials and odd series."""

import warnings

import numpy as np
import torch
from torch import Tensor

from benchmarks.helpers.common import AMORTISED_TASKS, REPORT_SEEDS, fresh_pairs, simulate
from benchmarks.helpers.grid import Study, run_studies
from benchmarks.helpers.measures import gain_and_coverage
from sbi_signature import SignatuRE
from sbi_signature.samplers.batched import weighted_draws
from sbi_signature.tasks import get_task

SEEDS = REPORT_SEEDS[:3]
THREE_TASKS = ["ou", "ma2", "predator_prey"]
NUM_OBSERVATIONS = 60  # For each fit, where each needs its own posterior draws.


def fit(prior, theta: Tensor, x, seed: int):
    inference = SignatuRE(prior, seed=seed, show_progress_bars=False)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return inference.append_simulations(theta, x).train()


def replicates(task: str, seed: int) -> dict:
    problem = get_task(task)
    theta = problem.prior.sample((20,)).repeat(10, 1)
    estimator = fit(problem.prior, theta, problem.simulator(theta), seed)
    scores = gain_and_coverage(estimator, problem.prior, *fresh_pairs(problem, seed, 300))
    return dict(zip(["gain", "coverage"], scores, strict=True))


def trials(task: str, seed: int) -> dict:
    """Scored against draws that adapt to each posterior, since prior draws would miss it."""
    problem, results = get_task(task), {}
    estimator, prior = fit(problem.prior, *simulate(problem, 200, seed), seed), problem.prior
    truths = prior.sample((NUM_OBSERVATIONS,))
    codes = [estimator.encode(problem.simulator(truth.expand(50, -1))) for truth in truths]
    for count in (1, 5, 20, 50):

        def log_ratio(theta: Tensor, count=count) -> Tensor:
            pairs = zip(theta.expand(len(codes), -1, -1), codes, strict=True)
            return torch.stack(
                [estimator.log_ratio_of_codes(t, c[:count], False) for t, c in pairs]
            ).double()

        points, log_weights = weighted_draws(
            log_ratio, prior.sample((500,)).double(), prior.log_prob, 5
        )
        at_truth = log_ratio(truths[:, None].double())
        ranks = (log_weights.softmax(1) * (log_ratio(points) > at_truth)).sum(1)
        results[f"gain {count}"] = float((at_truth[:, 0] - log_weights.logsumexp(1)).mean())
        results[f"coverage {count}"] = float((ranks < 0.9).double().mean())
    return results


def warned(task: str, seed: int) -> dict:
    """How often sampling warns: of the simulator's own series, and of spoiled ones."""
    problem = get_task(task)
    estimator = fit(problem.prior, *simulate(problem, 200, seed), seed)
    fresh = fresh_pairs(problem, seed)[1]
    few, step = fresh[:50], torch.arange(fresh.shape[1])[:, None] == 11
    kinds = {
        "own": fresh,
        "units": 1000 * few,
        "-999": few.where(~step, -999),
    }
    return {
        name: float(
            np.mean(
                [
                    bool(estimator.fitted.complaint(estimator.fitted.read(one[None])))
                    for one in x
                ]
            )
        )
        for name, x in kinds.items()
    }


STUDIES = {
    "replicates": Study.over(replicates, task=THREE_TASKS, seed=REPORT_SEEDS),
    "trials": Study.over(trials, task=THREE_TASKS, seed=SEEDS),
    "warned": Study.over(warned, task=AMORTISED_TASKS, seed=SEEDS),
}

if __name__ == "__main__":
    run_studies("trust", STUDIES, __doc__)
