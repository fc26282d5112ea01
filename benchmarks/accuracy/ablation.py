"""How much do signatures supply? The information gain at 150 runs, with and without them.

This describes the fit, and does not decide what stays in it. A part stays only if the mean over
the whole scoreboard is better with it by two standard errors. The ratio on signature kernels
always stays, since it is the method that the package is named for.
"""

from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass, replace
from unittest.mock import patch

import numpy as np

from benchmarks.helpers.agents import AGENTS
from benchmarks.helpers.common import fresh_pairs, simulate
from benchmarks.helpers.grid import Study, run_studies
from benchmarks.helpers.measures import gain_and_coverage
from benchmarks.helpers.probes import task_or_probe
from sbi_signature import SignatuRE
from sbi_signature.models.autoregressive import inputs
from sbi_signature.models.autoregressive.signatures import recent_signatures
from sbi_signature.models.ratio.bank import fit_describer
from sbi_signature.plugin.trainers.kernel import study_of
from sbi_signature.runtime.seeding import seeded


@dataclass(frozen=True)
class WithoutSignatures:
    """The ratio's sets of features, less the signature kernels."""

    describer: Callable

    def __call__(self, series) -> dict:
        features = self.describer(series)
        return {name: one for name, one in features.items() if "signature" not in name}


def zeros(*args) -> np.ndarray:
    """In place of the autoregressive likelihood's signatures of the recent past."""
    return np.zeros_like(recent_signatures(*args))


def gain(fit: str, task: str, seed: int, has_signatures: bool) -> float:
    problem, options = task_or_probe(task), {"time_channel": 0} if task in AGENTS else {}
    inference = SignatuRE(problem.prior, seed=seed, show_progress_bars=False, **options)
    study = study_of(inference)
    if fit == "ratio alone":
        study.recipe = replace(study.recipe, likelihoods=())
    if not has_signatures:
        study.recipe = replace(
            study.recipe, fit_describer=lambda *args: WithoutSignatures(fit_describer(*args))
        )
    with nullcontext() if has_signatures else patch.object(inputs, "recent_signatures", zeros):
        estimator = inference.append_simulations(*simulate(problem, 150, seed)).train()
        with seeded(seed + 3 * 10**6):
            pairs = fresh_pairs(problem, seed, 100)
            return gain_and_coverage(estimator, problem.prior, *pairs)[0]


def signatures(fit: str, task: str, seed: int) -> dict:
    full = gain(fit, task, seed, has_signatures=True)
    return {"gain": full, "earned": full - gain(fit, task, seed, has_signatures=False)}


TASKS = ["switching", "predator_prey", "households"]
STUDIES = {
    "signatures": Study.over(
        signatures, seed=[100, 101], fit=["default", "ratio alone"], task=TASKS
    )
}

if __name__ == "__main__":
    run_studies("ablation", STUDIES, __doc__)
