"""Score every simulation with a fit that never saw it, selection included."""

from typing import Any

import numpy as np
import torch
from scipy import stats
from torch import Tensor
from torch.distributions import Distribution

from sbi_signature.models.interface import RatioModel, shuffled_rows
from sbi_signature.models.preparing import MIN_DISTINCT
from sbi_signature.models.problem import Problem
from sbi_signature.parameters.maps import unconstraining
from sbi_signature.parameters.priors import finite_log_prob, finite_or_impossible
from sbi_signature.runtime.limits import MIN_SIMULATIONS
from sbi_signature.runtime.progress import Progress, unwatched
from sbi_signature.runtime.seeding import seeded
from sbi_signature.runtime.threads import run_tasks, single_threaded
from sbi_signature.samplers.batched import weighted_draws
from sbi_signature.study.diagnostics.metrics import gains_and_ranks
from sbi_signature.study.diagnostics.report import Report

NUM_FOLDS = 3  # Each fit sees 2/3 of the runs. More folds cost more than they change.
MAX_SCORED = 1000  # The gain's standard error is then about 0.04 nats.
MAX_SAMPLED = 160  # For the gains of single parameters, which are only graded.


def diagnose(
    problem: Problem, prior: Distribution, x_o: Any, is_vouched: bool, progress: Progress
) -> Report:
    """With `is_vouched`, an exact likelihood judges `x_o`, so it counts as typical."""
    count = len(problem.data.theta)
    if count < 2 * MIN_SIMULATIONS:
        raise ValueError(
            f"diagnose needs at least {2 * MIN_SIMULATIONS} valid simulations, got "
            f"{count}. Append more."
        )
    p_value, is_typical = None, None
    if x_o is not None:
        series = problem.admit(x_o)
        p_value = problem.typicality.p_value(series)
        is_typical = not problem.typicality.complaint(series, problem.format.label)
    order = shuffled_rows(problem.data, np.random.default_rng(problem.seed))
    groups = problem.data[order].groups
    if groups.max() + 1 < NUM_FOLDS * MIN_DISTINCT:
        raise ValueError(
            f"diagnose needs at least {NUM_FOLDS * MIN_DISTINCT} different theta. Append more."
        )
    folds = groups % NUM_FOLDS
    curves = [[(order[folds != fold], order[folds == fold]) for fold in range(NUM_FOLDS)]]
    for parts in (NUM_FOLDS, 2 * NUM_FOLDS):  # One smaller fit each, for the learning curve.
        if groups.max() >= (MIN_DISTINCT - 1) * parts:
            small = groups % parts == 0
            curves.append([(order[small], order[~small])])
    jobs = [(index, *split) for index, splits in enumerate(curves) for split in splits]
    finished = []

    def judge(job: tuple[int, np.ndarray, np.ndarray]) -> tuple[Tensor, Tensor, Any]:
        index, train, test = job
        model = problem.fit(unwatched, train).model
        test = test[: MAX_SCORED // len(curves[index])]
        codes, few = model.encode(problem.data.series[test]), slice(MAX_SAMPLED // NUM_FOLDS)
        marginal = (
            None if index else _marginal_gains(problem, prior, model, codes[few], test[few])
        )
        finished.append(job)
        progress(len(finished) / len(jobs))
        return *_log_ratios(problem, model, codes, test), marginal

    scores: list[list[Tensor]] = [[] for _ in curves]
    outcomes = run_tasks(judge, jobs)
    with seeded(problem.seed), single_threaded():
        for (index, _, _), outcome in zip(jobs, outcomes, strict=True):
            scores[index].append(torch.stack(gains_and_ranks(*outcome[:2])))
    results = [torch.cat(parts, 1).numpy() for parts in scores]
    marginal_gains = np.vstack([outcome[2] for outcome in outcomes[:NUM_FOLDS]])
    gains, ranks = results[0]
    scored = np.concatenate([test[: MAX_SCORED // NUM_FOLDS] for _, test in curves[0]])
    return Report(
        information_gain=float(gains.mean()),
        standard_error=float(stats.sem(gains)),
        parameter_gains=tuple(np.mean(marginal_gains, 0).clip(0).tolist()),
        learning_curve={
            len(splits[0][0]): float(result[0].mean())
            for splits, result in zip(curves[::-1], results[::-1], strict=True)
        },
        x_o_p_value=p_value,
        _ranks=ranks,
        _against_prior=problem.drawn_from_prior,
        _names=problem.parameter_names,
        _is_local=problem.region is not None,
        _is_typical=True if is_vouched else is_typical,
        _oddness=problem.typicality.isolation(problem.data.series[scored]),
    )


def _log_ratios(
    problem: Problem, model: RatioModel, codes: Tensor, rows: np.ndarray
) -> tuple[Tensor, Tensor]:
    """At the true theta, and at draws from the distribution that theta came from."""
    data = problem.data
    pool = data.prior_draws
    if not problem.drawn_from_prior:
        pool = np.vstack([np.delete(data.theta, rows, 0), problem.failed_theta])
    at_truth = model.log_ratio(torch.from_numpy(data.theta[rows])[:, None], codes)[:, 0]
    parts = torch.from_numpy(pool).split(500)
    return at_truth, torch.cat(
        [model.log_ratio(part[None], codes).float() for part in parts], 1
    )


def _marginal_gains(
    problem: Problem, prior: Distribution, model: RatioModel, codes: Tensor, rows: np.ndarray
) -> np.ndarray:
    """log posterior / prior at the truth, one parameter at a time: `(n, P)`.

    In prior quantiles the prior's density is 1, and the posterior's is estimated from
    the width of the interval around the truth that holds a small mass.
    """
    draws, mass = problem.data.prior_draws, 0.1
    transform = unconstraining(prior)

    def log_density(points: Tensor) -> Tensor:
        flat = points.flatten(0, -2).float()
        theta = transform.inv(flat)
        log_prob = finite_log_prob(prior, theta) - transform.log_abs_det_jacobian(theta, flat)
        return finite_or_impossible(log_prob).view(points.shape[:-1])

    def to_theta(points: Tensor) -> Tensor:
        return transform.inv(points.flatten(0, -2).float()).unflatten(0, points.shape[:-1])

    pool = transform(torch.from_numpy(draws[:1000]).float()).double()
    points, log_weights = weighted_draws(
        lambda points: model.log_ratio(to_theta(points), codes),
        pool[pool.isfinite().all(1)],
        log_density,
        num_stages=3
        if problem.region is None
        else 10,  # A region is a small part of the prior.
    )
    points = to_theta(points)
    weights, levels, gains = log_weights.softmax(1), np.linspace(0, 1, 101), []
    for index, knots in enumerate(np.quantile(draws, levels, axis=0).T):
        truth = np.interp(problem.data.theta[rows, index], knots, levels)
        quantiles = np.interp(points[..., index], knots, levels)
        radii, order = torch.from_numpy(np.abs(quantiles - truth[:, None])).sort(1)
        last = (weights.gather(1, order).cumsum(1) < mass).sum(1, keepdim=True)
        radius = radii.gather(1, last)[:, 0].numpy().clip(1e-5)
        gains.append(
            np.log(mass / (np.minimum(truth + radius, 1) - np.maximum(truth - radius, 0)))
        )
    return np.stack(gains, 1)
