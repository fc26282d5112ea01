"""Forecasts against later data, and against the exact forecast of a linear Gaussian model."""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import signal, stats

from benchmarks.helpers.common import QUIET, simulate
from sbi_signature import calibrate
from sbi_signature.tasks import get_task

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


def _interval_score(low: np.ndarray, high: np.ndarray, later: np.ndarray) -> float:
    """Gneiting and Raftery's, for a 90% band: its width, and 20 times any miss."""
    return float((high - low + 20 * np.abs(later - later.clip(low, high))).mean())


def _decay(extra: Callable) -> Callable:
    """A single decay, for data that also have something else."""
    time = np.linspace(0, 4, 45)
    prior = {"dose": stats.uniform(1, 9), "rate": stats.uniform(0.1, 1.9)}

    def decay(theta: dict) -> np.ndarray:
        return theta["dose"] * np.exp(-theta["rate"] * time)

    def make(rng: np.random.Generator, seed: int) -> tuple:
        data = rng.normal(5 * np.exp(-0.8 * time) + extra(time, seed), 0.05)
        return decay, prior, data, 0.05

    return make


def _stream(rng: np.random.Generator, seed: int) -> tuple:
    """One linear reservoir, for flows that also have floods, wet soil and a poor rain gauge."""
    days = np.arange(450)
    rain = rng.exponential(8, len(days)) * (rng.random(len(days)) < 0.25)
    prior = {"share": stats.uniform(0.05, 0.9), "days": stats.loguniform(1, 40)}

    def drained(inflow: np.ndarray, duration: float) -> np.ndarray:
        kept = np.exp(-1 / duration)
        return signal.lfilter([1 - kept], [1, -kept], inflow)

    def reservoir(theta: dict) -> np.ndarray:
        return 0.2 + theta["share"] * drained(rain, theta["days"])

    fallen = rain * rng.lognormal(0, 0.4, len(days))
    runoff = fallen * np.tanh(drained(fallen, 15) / 5) ** 2
    flow = 0.1 + 0.2 * drained(fallen, 30) + drained(runoff, 1.5)
    return reservoir, prior, flow * rng.lognormal(0, 0.1, len(days)), 0.1


def _season(rng: np.random.Generator, seed: int) -> tuple:
    """A yearly wave of weekly values, for data that also have weather with a memory."""
    angles = 2 * np.pi * np.arange(156) / 52
    prior = {"mean": stats.uniform(0, 20), "swing": stats.uniform(0, 10)}

    def wave(theta: dict) -> np.ndarray:
        return theta["mean"] + theta["swing"] * np.sin(angles)

    weather = signal.lfilter([0.7], [1, -0.7], rng.normal(size=len(angles)))
    return wave, prior, wave({"mean": 10, "swing": 5}) + np.sin(3 * angles) + weather, 0.2


LACKING = {
    "floor": _decay(lambda time, seed: 0.6),
    "decay": _decay(lambda time, seed: 2 * np.exp(-0.15 * time)),
    "wave": _decay(lambda time, seed: 0.4 * np.sin(time + seed)),
    "floods": _stream,
    "weather": _season,
}


def wrong_model(lacks: str, noise: str, seed: int) -> dict:
    """The 90% bands of a deterministic model over the last third of data that it cannot fit.

    "score" is their interval score over that of the past data's own quantiles, and "growth" is
    their width in the last quarter of that time over their width in the second.
    """
    simulator, prior, data, sd = LACKING[lacks](np.random.default_rng(seed), seed)
    past, later = np.split(data, [2 * len(data) // 3])
    stated = sd if noise == "given" else noise
    result = calibrate(simulator, prior, past, 50, noise=stated, seed=seed, **QUIET)
    samples = result.predict().samples[:, len(past) :, 0].numpy()
    ours, plain = (np.quantile(one, [0.05, 0.95], 0) for one in (samples, past))
    widths = [one.mean() for one in np.array_split(ours[1] - ours[0], 4)]
    return {
        "held": _held(samples, later),
        "score": _interval_score(*ours, later) / _interval_score(*plain, later),
        "growth": widths[3] / widths[1],
    }


POPULATION, NUM_DAYS, LOCKDOWN_DAY = 1000, 45, 20
OUTBREAK_PRIOR = {"contact": stats.uniform(0.25, 0.3), "recovery": stats.uniform(0.08, 0.12)}


def _epidemic(
    theta: dict, rng: np.random.Generator, state: tuple, cuts: np.ndarray
) -> np.ndarray:
    """A chain-binomial SIR model: S, I and R after each day, on which contacts are cut."""
    susceptible, infected, _ = state
    states = []
    for cut in cuts:
        force = (1 - cut) * theta["contact"] * infected / POPULATION
        new = rng.binomial(susceptible, 1 - np.exp(-force))
        recovered = rng.binomial(infected, 1 - np.exp(-theta["recovery"]))
        susceptible, infected = susceptible - new, infected + new - recovered
        states.append((susceptible, infected, POPULATION - susceptible - infected))
    return np.array(states, float)


def outbreak(theta: dict, seed: int, cut: float = 0.0) -> np.ndarray:
    cuts = cut * (np.arange(NUM_DAYS) >= LOCKDOWN_DAY)
    return _epidemic(theta, np.random.default_rng(seed), (POPULATION - 3, 3, 0), cuts)


def against_restart(seed: int, count: int = 100) -> dict:
    """A lockdown of 50 runs, against the simulator restarted from the outbreak's true state.

    Each figure is for the number infected, so many days into the lockdown.
    """
    rng, x_o = np.random.default_rng([seed, 9]), np.zeros((1, 3))
    while x_o[-1, 1] < 10:  # Nobody locks down for an outbreak that has died out.
        truth = {name: one.rvs(random_state=rng) for name, one in OUTBREAK_PRIOR.items()}
        x_o = outbreak(truth, rng.integers(2**31))[:LOCKDOWN_DAY]
    result = calibrate(outbreak, OUTBREAK_PRIOR, x_o, count, noise=None, seed=seed, **QUIET)
    theta = {name: column.to_numpy() for name, column in result.to_pandas().items()}
    state = np.outer(x_o[-1], np.ones(len(result.samples))).astype(int)
    exact = _epidemic(theta, rng, tuple(state), np.full(NUM_DAYS - LOCKDOWN_DAY, 0.6))[:, 1].T
    ours = result.predict(partial(outbreak, cut=0.6)).samples[:, LOCKDOWN_DAY:, 1].numpy()
    shifts = np.abs(ours.mean(0) - exact.mean(0)) / exact.std(0)
    figures = {"shift": shifts, "width": ours.std(0, ddof=1) / exact.std(0)}
    return {f"{key} {day}": one[day - 1] for key, one in figures.items() for day in (1, 5, 20)}
