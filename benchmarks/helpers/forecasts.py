"""Forecasts against later data, and against the exact forecast of a linear Gaussian model."""

import numpy as np
from scipy import stats

from benchmarks.helpers.common import simulate
from sbi_signature import calibrate
from sbi_signature.tasks import get_task

QUIET = {"show_progress_bars": False}
NUM_STEPS, NUM_MEASURED, NOISE = 60, 40, 0.3
PRIOR = {
    "drift": stats.uniform(-0.5, 1),
    "memory": stats.uniform(0.5, 0.48),
    "sd": stats.uniform(0.2, 0.8),
}


def wander(theta: dict, seed: int) -> np.ndarray:
    """A hidden autoregression from 0, seen through noise."""
    rng, states = np.random.default_rng(seed), [0.0]
    for shock in rng.normal(0, theta["sd"], NUM_STEPS):
        states.append(theta["drift"] + theta["memory"] * states[-1] + shock)
    return rng.normal(states[1:], NOISE)


def kalman(theta: np.ndarray, x_o: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The exact forecast's mean and sd at each later step, from prior draws `(n, 3)`."""
    drift, memory, sd = theta.T
    mean, variance, log_weights, moments = 0 * sd, 0 * sd, 0 * sd, []
    for step in range(NUM_STEPS):
        mean, variance = drift + memory * mean, memory**2 * variance + sd**2
        total = variance + NOISE**2
        if step < len(x_o):
            log_weights += stats.norm.logpdf(x_o[step], mean, total**0.5)
            mean, variance = (
                mean + variance / total * (x_o[step] - mean),
                variance * NOISE**2 / total,
            )
        else:
            moments.append((mean, mean**2 + total))
    first, second = np.average(moments, 2, np.exp(log_weights - log_weights.max())).T
    return first, np.sqrt(second - first**2)


def _draws(count: int, seed: int) -> np.ndarray:
    rng = np.random.default_rng([seed, 9])
    return np.array([one.rvs(count, random_state=rng) for one in PRIOR.values()]).T


def against_kalman(seed: int, count: int = 200) -> dict:
    x_o = wander(dict(zip(PRIOR, _draws(1, seed)[0], strict=True)), seed)[:NUM_MEASURED]
    result = calibrate(wander, PRIOR, x_o, count, noise=None, seed=seed, **QUIET)
    ours = result.predict().samples[:, NUM_MEASURED:, 0].numpy()
    mean, sd = kalman(_draws(200_000, 0), x_o)
    widths = ours.std(0) / sd
    shift = np.abs((ours.mean(0) - mean) / sd).max()
    return {"largest shift": shift, "narrowest": widths.min(), "widest": widths.max()}


def _held(samples: np.ndarray, later: np.ndarray) -> float:
    """Ties, as counts have, are inside by the share of their mass that is."""
    below, not_above = (samples < later).mean(0), (samples <= later).mean(0)
    inside = (not_above.clip(0.05, 0.95) - below.clip(0.05, 0.95)) / (not_above - below + 1e-12)
    return float(np.where(not_above > below, inside, (below > 0.05) & (below < 0.95)).mean())


def last_third(task: str, seed: int, count: int = 100) -> dict:
    """The share of it that the 90% bands hold, for a series from the prior."""
    problem = get_task(task)
    series = simulate(problem, 1, seed)[1][0].numpy()
    cut = 2 * len(series) // 3
    result = calibrate(
        problem.simulator, problem.prior, series[:cut], count, batched=True, seed=seed, **QUIET
    )
    return {"held": _held(result.predict().samples[:, cut:].numpy(), series[cut:])}


def wrong_model(lacks: str, noise: str, seed: int) -> dict:
    """A single decay, for data that also have a floor, a second decay or a slow wave."""
    time, rng = np.linspace(0, 4, 45), np.random.default_rng(seed)
    extra = {
        "floor": 0.6 + 0 * time,
        "decay": 2 * np.exp(-0.15 * time),
        "wave": 0.4 * np.sin(time + seed),
    }
    data = rng.normal(5 * np.exp(-0.8 * time) + extra[lacks], 0.05)
    prior = {"dose": stats.uniform(1, 9), "rate": stats.uniform(0.1, 1.9)}

    def decay(theta: dict) -> np.ndarray:
        return theta["dose"] * np.exp(-theta["rate"] * time)

    result = calibrate(
        decay,
        prior,
        data[:30],
        50,
        noise=0.05 if noise == "given" else noise,
        seed=seed,
        **QUIET,
    )
    return {"held": _held(result.predict().samples[:, 30:, 0].numpy(), data[30:])}
