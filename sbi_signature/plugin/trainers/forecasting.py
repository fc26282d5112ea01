"""The posterior that a forecast starts from, for the trainer's observation or for another."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from sbi_signature.plugin.estimators.ratio import KernelRatioEstimator
from sbi_signature.plugin.trainers.sbi_private import estimator_of, importance_posterior
from sbi_signature.runs.selection import usable_runs
from sbi_signature.runtime.progress import unwatched
from sbi_signature.runtime.seeding import seeded
from sbi_signature.runtime.threads import single_threaded
from sbi_signature.runtime.warning import warn_user
from sbi_signature.study.checks.concerns import find_concerns
from sbi_signature.study.fits.fit import Fit
from sbi_signature.study.prediction.near_runs import MARGIN, distances_from, scores_near
from sbi_signature.study.study import Study

NUM_SAMPLES = 2000
MIN_CHOSEN = 10  # Runs, to outline where a calibration spent them.
ELSEWHERE = (
    "The runs were spent for other data, and too few lie where this x_o needs them. Calibrate "
    "again with it: given the same `runs` folder and a larger budget, the old runs still count."
)


def posterior_to_forecast(trainer: Any, study: Study, x_o: Any) -> tuple[Fit, Tensor]:
    """For a trainer. Its latest fit serves, if that was made for its own observation."""
    study.required_prior("predict")
    if x_o is not None:
        return posterior_given(trainer, study, x_o)
    if study.x_o is None:
        raise ValueError("predict needs data to go on from. Pass x_o, here or to the trainer.")
    estimator = estimator_of(trainer)
    is_fitted = isinstance(estimator, KernelRatioEstimator) and study.observed_like is None
    fit = (
        study.fit_of(estimator.fitted)
        if is_fitted
        else study.given(study.x_o).fit(unwatched).fit
    )
    return fit, _draws(trainer, fit, study.observation)


def posterior_given(trainer: Any, study: Study, x_o: Any) -> tuple[Fit, Tensor]:
    """A fit of the study's runs to other data, and draws from it. The study is unchanged."""
    other = study.given(x_o)
    fit = other.fit(unwatched).fit
    samples = _draws(trainer, fit, other.observation)
    if not _is_covered(fit, samples, _num_values(other) < _num_values(study)):
        raise ValueError(ELSEWHERE)
    fit.samples = samples
    for key, sentence in find_concerns(fit, samples).items():
        warn_user(f"{key}: {sentence}")
    return fit, samples


@single_threaded()
def _draws(trainer: Any, fit: Fit, x_o: Any) -> Tensor:
    estimator = KernelRatioEstimator.of(fit.model)
    with seeded(fit.setting.seed):
        posterior = importance_posterior(trainer, estimator, fit.setting.required_prior)
        return posterior.set_default_x(x_o).sample((NUM_SAMPLES,))


def _num_values(study: Study) -> float:
    match = getattr(study.store.selector, "match", None)
    return np.inf if match is None else match.observation.is_measured.sum()


def _is_covered(fit: Fit, samples: Tensor, has_fewer_values: bool) -> bool:
    """Whether the posterior lies amid the last runs, or they amid it.

    A fit that lacks runs is wide too, so only fewer data excuse a posterior that has just
    its edge there.
    """
    runs = usable_runs(fit.setting.store)
    chosen = [row for row, run in enumerate(runs) if run.target]
    if len(chosen) < MIN_CHOSEN:
        return True  # They fill the prior, or are the user's own design.
    theta = np.array([run.theta for run in runs], np.float64)
    scores = scores_near(theta, samples.double().numpy())
    z, draws = scores(torch.from_numpy(theta)), scores(samples)
    last = z[chosen[-max(len(chosen) // 2, MIN_CHOSEN) :]]
    is_amid = distances_from(last, draws).median() < MARGIN
    return bool(is_amid or distances_from(draws, last).median() < 1 + has_fewer_values)
