"""Why the paper's recipe with one negative can be worse than the prior on the epidemic.

Each variant changes one suspect. W1 is to the exact posterior of the observation in
the environment variable GSE_OBSERVATION, a CSV file, or else of our own.
"""

import os
import warnings
from contextlib import nullcontext
from unittest.mock import patch

import numpy as np
from sklearn.model_selection import KFold

from benchmarks.accuracy.one_round import draw_posterior, load_target, train
from benchmarks.helpers.common import simulate
from benchmarks.helpers.grid import RESULTS, Study, run_studies
from benchmarks.helpers.measures import wasserstein
from sbi_signature.models.paper import recipe
from sbi_signature.tasks import get_task


class SplittingFolds:
    """Folds that may part a simulation from its own negative."""

    def __init__(self, count: int) -> None:
        self.folds = KFold(count, shuffle=True, random_state=0)

    def split(self, rows: np.ndarray, groups: np.ndarray):
        return self.folds.split(rows)


def error_rate(pairs, logits: np.ndarray) -> float:
    return float(np.mean((logits > 0) != (pairs.labels == 1)))


VARIANTS = {
    "ours": nullcontext,
    "folds that split pairs": lambda: patch.object(recipe, "GroupKFold", SplittingFolds),
    "error rate as the score": lambda: patch.object(recipe._Pairs, "loss", error_rate),
}


def suspects(variant: str, runs: int, seed: int) -> dict:
    task = get_task("gse")
    _, x_o, reference = load_target(
        task, os.environ.get("GSE_OBSERVATION"), RESULTS / "accuracy.csv"
    )
    with VARIANTS[variant](), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        estimator = train("signature_paper", task, *simulate(task, runs, seed), x_o)
        draws = {
            name: draw_posterior(estimator, task, x_o, name) for name in ("paper", "adaptive")
        }
    return {
        f"w1, {name} sampler": wasserstein(samples, reference)
        for name, samples in draws.items()
    }


STUDIES = {
    "suspects": Study.over(suspects, variant=VARIANTS, runs=[50, 100], seed=range(100, 110))
}

if __name__ == "__main__":
    run_studies("paper", STUDIES, __doc__)
