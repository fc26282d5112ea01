"""Whether to believe a calibration. Each concern is one sentence that says what to do."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from scipy import stats
from torch import Tensor

from sbi_signature.calibration.edges import pushed_bounds
from sbi_signature.calibration.summary import NORMAL_INTERVAL
from sbi_signature.data.batch import SeriesBatch
from sbi_signature.data.placing import in_words
from sbi_signature.models.curve.judging import Verdict
from sbi_signature.models.decisions import MIN_RELIABLE
from sbi_signature.plugin.estimators.ratio import KernelRatioEstimator
from sbi_signature.study.study import Study

MAX_FORETOLD_ERROR = 1.0  # Nats of log likelihood, at the median of the last runs.
MAX_LATE_GAIN = 5.0  # Nats by which the best run may still have improved in the last rounds.
# Between the posterior at 70% of the runs and the final one: in its sd, and as a factor.
MAX_SHIFT, MAX_NARROWING = 1.5, 1.7
MAX_SPREAD = 3.5  # Of the last runs, in the posterior's width. About 1.5 is intended.
MIN_RUNS_PER_PARAMETER = 15
NUM_NEAREST, MIN_HELD = 30, 0.7  # Runs, and the share of a channel that their 90% band holds.
MISFIT = (
    "No theta that was found explains x_o under its noise, most of all in {}: check the data "
    "and the size of the noise, and then the model and the prior."
)
NOISE_ADDED = (
    'The runs alone do not explain x_o, most of all in {}, so noise="auto" added noise of '
    "unknown size: if the measurement has such error, say so with noise=, and otherwise check "
    "the data, the model and the prior."
)
MORE = "spend more runs, or narrow the prior."


class Nearest(NamedTuple):
    """The valid runs' theta in the order of the rounds, and the likeliest of them."""

    theta: np.ndarray
    series: SeriesBatch
    x_o: SeriesBatch


def nearest_runs(
    study: Study,
    estimator: KernelRatioEstimator,
    potential: Callable[[Tensor], Tensor],
    count: int,
) -> Nearest:
    selection = study.selection(0, None)[0]
    theta, x, failed, _, _ = selection.runs
    rows = potential(torch.from_numpy(theta[~failed])).argsort(descending=True)[:count]
    series = selection.format.to_batch(x[~failed][rows.numpy()])
    return Nearest(theta[~failed], series, estimator.embedding_net_x.admit(study.observation))


def find_concerns(
    study: Study,
    estimator: KernelRatioEstimator,
    samples: Tensor,
    history: dict[int, np.ndarray],
    nearest: Nearest,
) -> dict[str, str]:
    decisions, verdict = estimator.caveats.decisions, estimator.caveats.verdict
    assert decisions is not None
    if verdict is not None:
        unfinished, misses = _unforetold(verdict), dict(verdict.misses)
    else:
        unfinished = _too_few(decisions.num_valid, samples.shape[1])
        unfinished = unfinished or _still_on_its_way(history, nearest.theta)
        noisy = _as_measured(estimator, samples, nearest)
        misses = (
            _outside_the_runs(noisy or nearest) if noisy or decisions.noise == "none" else {}
        )
    concerns = {"unfinished": unfinished and f"{unfinished}: {MORE}"}
    if decisions.inferred_because and not misses:
        misses = _worst_steps(nearest)
    if misses:
        where = _where(study, estimator, misses)
        concerns["misfit"] = (NOISE_ADDED if decisions.inferred_because else MISFIT).format(
            where
        )
    elif verdict is None:
        encoder = estimator.embedding_net_x
        x_o = encoder.with_batch_axis(study.observation)
        concerns["misfit"] = estimator.caveats.about(x_o, encoder) or ""
    if bounds := pushed_bounds(study.required_prior("calibrate"), samples):
        pushes = " and ".join(
            f"{study.parameter_names[p]} against its {side} bound of {bound:.4g}"
            for p, side, bound in bounds
        )
        concerns["prior_edge"] = (
            f"The data push {pushes}: widen the prior there, unless that bound is certain."
        )
    return {key: sentence for key, sentence in concerns.items() if sentence}


def _unforetold(verdict: Verdict) -> str:
    if verdict.error > MAX_FORETOLD_ERROR:
        error = f"by {verdict.error:.2g} in their log likelihood"
        return f"The last runs did not come out as the fit foretold, {error}"
    if verdict.late_gain > MAX_LATE_GAIN:
        return "The last rounds still found a clearly better fit than those before"
    return ""


def _still_on_its_way(history: dict[int, np.ndarray], theta: np.ndarray) -> str:
    counts = np.array(list(history))
    if len(counts) < 2:
        return "There was only one round, so no runs have tested the fit"
    low, median, high = history[counts[-1]]
    earlier = counts[:-1][counts[:-1] >= 0.65 * counts[-1]]
    before = np.stack(
        [history[count] for count in (earlier if len(earlier) else counts[-2:-1])]
    )
    widths, is_wide = before[:, 2] - before[:, 0], high > low
    sd = np.sqrt((np.square(widths).mean(0) + (high - low) ** 2) / 2) / NORMAL_INTERVAL + 1e-30
    shift = (np.abs(before[:, 1] - median).mean(0) / sd)[is_wide].max(initial=0)
    narrowing = (np.median(widths, 0) / (high - low + 1e-30))[is_wide].max(initial=0)
    recent = theta[-max(len(theta) // 5, 10) :]
    spreads = stats.iqr(recent, 0, scale="normal") * NORMAL_INTERVAL
    spread = (spreads / (high - low + 1e-30))[is_wide].max(initial=0)
    if shift > MAX_SHIFT:
        return f"The last rounds still moved the posterior, by {shift:.2g} standard deviations"
    if narrowing > MAX_NARROWING or spread > MAX_SPREAD:
        return "The posterior was still narrowing in the last rounds"
    return ""


def _too_few(num_valid: int, num_parameters: int) -> str:
    """A posterior that is far too wide may also stand still, if each round teaches little."""
    if num_valid >= (needed := max(MIN_RELIABLE, MIN_RUNS_PER_PARAMETER * num_parameters)):
        return ""
    return f"Only {num_valid} runs were valid, and a noisy simulator needs at least {needed}"


def _outside_the_runs(nearest: Nearest) -> dict[int, np.ndarray]:
    """Channels of which the runs' band holds less than of any run that is left out of it."""
    runs, x_o, misses = nearest.series.values, nearest.x_o.values[:1], {}
    if runs.shape[1:] != x_o.shape[1:] or len(runs) < NUM_NEAREST // 2:
        return {}
    both = np.concatenate([x_o, runs])
    lower, upper = (
        stats.rankdata(both, method, axis=0, nan_policy="omit") for method in ("max", "min")
    )
    is_outside = (lower <= 0.05 * (len(both) + 1)) | (upper >= 0.95 * (len(both) + 1))
    held = 1 - is_outside.sum(1) / (~np.isnan(both)).sum(1).clip(1)
    for c in np.flatnonzero((held[0] < MIN_HELD) & (held[0] < held[1:].min(0))):
        misses[int(c)] = nearest.x_o.times[0][is_outside[0, :, c]]
    return misses


def _as_measured(
    estimator: KernelRatioEstimator, samples: Tensor, nearest: Nearest
) -> Nearest | None:
    """With a draw of the measurement's noise on each run, if the fit knows of any."""
    model, scores = estimator.caveats.noise_model, estimator.caveats.scores
    if model is None or scores is None:
        return None
    noise = model.noise_of(
        nearest.x_o, scores(samples[: len(nearest.series)]), np.random.default_rng(0)
    )
    values = nearest.series.values.astype(np.float64)
    for c, one in noise.items():
        steps = min(values.shape[1], one.errors.shape[1])
        values[:, :steps, c] += one.errors[:, :steps]
    return nearest._replace(series=SeriesBatch(values, nearest.series.times))


def _worst_steps(nearest: Nearest) -> dict[int, np.ndarray]:
    """Where x_o lies furthest from the nearest runs, beside their spread in that channel."""
    steps = min(nearest.series.values.shape[1], nearest.x_o.values.shape[1])
    runs, x_o = (
        np.ma.masked_invalid(nearest.series.values[:, :steps]),
        nearest.x_o.values[0, :steps],
    )
    gaps = np.ma.filled(np.abs(np.ma.median(runs, 0) - x_o) / (runs.std(0).mean(0) + 1e-30), 0)
    gaps = np.nan_to_num(gaps)
    c = int(np.square(gaps).mean(0).argmax())
    return {c: nearest.x_o.times[0][np.sort(np.argsort(-gaps[:, c])[:3])]}


def _where(study: Study, estimator: KernelRatioEstimator, misses: dict[int, np.ndarray]) -> str:
    """`misses` holds times as a fit counts them."""
    options, measured = estimator.embedding_net_x.format, study.selection(0, None)[1]
    observation, said = study.store.match.observation, []  # type: ignore[union-attr]
    assert measured is not None
    for c, times in list(misses.items())[:2]:
        steps = np.searchsorted(measured.grid, np.unique(times)).clip(
            max=len(measured.grid) - 1
        )
        words = [
            in_words(time, observation.vocabulary.unit) for time in observation.times[steps]
        ]
        listed = (
            f"at {', '.join(words)}"
            if len(words) <= 4
            else f"at {len(words)} times from {words[0]} to {words[-1]}"
        )
        said.append(f"{options.label(c)} {listed}")
    return " and ".join(said)
