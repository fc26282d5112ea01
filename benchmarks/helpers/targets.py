"""Problems with one observation and a reference posterior, and the C2ST against it."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from sklearn.ensemble import HistGradientBoostingClassifier
from sklearn.model_selection import StratifiedKFold, cross_val_score
from torch import Tensor
from torch.distributions import Distribution

from sbi_signature.parameters.priors import prepare_prior
from sbi_signature.runtime.seeding import seeded
from sbi_signature.tasks import TASK_NAMES, get_task
from sbi_signature.tasks.sbibm_series import as_series, get_simulator


@dataclass(frozen=True)
class Target:
    """`simulator` is batched, and gives series shaped like `x_o`, `(1, T, d)`."""

    prior: Distribution
    simulator: Callable[[Tensor], Tensor]
    x_o: Tensor
    reference: Tensor


def import_sbibm():
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "JULIA")
        import sbibm
        import sbibm.metrics

        sbibm.get_task("sir")
    return sbibm


def get_target(name: str, number: int) -> Target:
    """For sbibm's tasks `number` picks the observation. Ours have one each."""
    if name in TASK_NAMES:
        task = get_task(name)
        with seeded(0):
            reference = task.reference_samples(2000)
        return Target(task.prior, task.simulator, task.observation, reference)
    task = import_sbibm().get_task(name)
    simulator = get_simulator(task, 10**9)
    return Target(
        prepare_prior(task.get_prior_dist()),
        lambda theta: as_series(task, simulator(theta)),
        as_series(task, task.get_observation(number)),
        task.get_reference_posterior_samples(number),
    )


def sbibm_c2st(samples: Tensor, reference: Tensor) -> float:
    """sbibm's own metric: a cross-validated MLP."""
    torch.set_flush_denormal(True)  # The classifier's decayed weights would slow it.
    return float(import_sbibm().metrics.c2st(reference, samples[: len(reference)]))


def quick_c2st(samples: Tensor, reference: Tensor) -> float:
    """Boosted trees on 2,000 draws of each, whitened so that ridges cannot hide."""
    count = min(len(samples), len(reference), 2000)
    points = torch.cat([samples[:count], reference[:count]]).double()
    whitening = torch.linalg.cholesky(torch.atleast_2d(reference.double().T.cov())).inverse()
    classifier = HistGradientBoostingClassifier(max_iter=60, max_depth=4, random_state=0)
    folds = StratifiedKFold(3, shuffle=True, random_state=0)
    labels = np.arange(2 * count) < count
    return float(
        cross_val_score(classifier, (points @ whitening.T).numpy(), labels, cv=folds).mean()
    )
