"""What the benchmarks record about a fitted estimator."""

import copy
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np
import torch
from sbi.neural_nets.estimators import ConditionalDensityEstimator
from torch import Tensor, nn

from sbi_signature.parameters.priors import finite_log_prob
from sbi_signature.study.diagnostics.metrics import gains_and_ranks

NUM_PRIOR_DRAWS = 10_000


def log_ratio_given(estimator, prior, x: Tensor) -> Callable[[Tensor], Tensor]:
    """The log ratio of one series `(1, T, d)` as a function of theta."""
    if isinstance(estimator, ConditionalDensityEstimator):
        code = estimator.embedding_net(x)
        flow = _without_embedding(estimator, code)

        def log_ratio(theta: Tensor) -> Tensor:
            log_density = flow.log_prob(theta[:, None], code)[:, 0]
            return log_density - finite_log_prob(prior, theta)
    elif hasattr(estimator, "model"):

        def log_ratio(theta: Tensor) -> Tensor:
            return estimator(theta, x.expand(len(theta), *x.shape[1:]))
    else:
        code = estimator.embedding_net_x(x)

        def log_ratio(theta: Tensor) -> Tensor:
            inputs = [estimator.embedding_net_theta(theta), code.expand(len(theta), -1)]
            return estimator.net(torch.cat(inputs, 1))[:, 0]

    return lambda theta: torch.cat([log_ratio(batch) for batch in theta.split(2501)])


def _without_embedding(estimator, code: Tensor):
    """A view of the flow that takes embedded series, so each is embedded only once."""
    flow, net = copy.copy(estimator), copy.copy(estimator.net)
    net._modules = {**net._modules, "_embedding_net": nn.Identity()}
    flow._modules = {**flow._modules, "net": net}
    flow._condition_shape = code.shape[1:]
    return flow


@torch.no_grad()
def gain_and_coverage(estimator, prior, theta: Tensor, x: Tensor) -> tuple[float, float]:
    """Mean information gain in nats, and coverage of the 90% region, on fresh pairs."""
    draws = prior.sample((NUM_PRIOR_DRAWS,))
    if hasattr(estimator, "model"):
        codes = estimator.encode(x)
        at_truth = estimator.model.log_ratio(theta[:, None], codes)[:, 0]
        at_draws = torch.cat(
            [estimator.model.log_ratio(part[None], codes) for part in draws.split(250)],
            1,
        )
    else:
        rows = [
            log_ratio_given(estimator, prior, series[None])(torch.cat([true[None], draws]))
            for true, series in zip(theta, x, strict=True)
        ]
        at_truth, at_draws = torch.stack(rows)[:, 0], torch.stack(rows)[:, 1:]
    gains, ranks = gains_and_ranks(at_truth, at_draws)
    return float(gains.mean()), float((ranks < 0.9).double().mean())


@torch.no_grad()
def exact_gain(task, theta: Tensor, x: Tensor, guide=None) -> float:
    """The information gain of the exact likelihood, on the same pairs.

    Given a fitted estimator as `guide`, the sum over the prior's draws is estimated
    without bias from a few hundred: those that it favours, and some of the rest.
    """
    draws, rows = task.prior.sample((NUM_PRIOR_DRAWS,)), []
    chance = torch.ones(len(draws))
    for true, series in zip(theta, x, strict=True):
        if guide is not None:
            favour = log_ratio_given(guide, task.prior, series[None])(draws)
            chance = (300 * (favour / 2).softmax(0) + 0.005).clamp(max=1)
        chosen = torch.rand(len(draws)) < chance
        values = task.log_likelihood(torch.cat([true[None], draws[chosen]]), series)
        rows.append(torch.full((1 + len(draws),), -torch.inf, dtype=torch.float64))
        rows[-1][0], rows[-1][1:][chosen] = values[0], values[1:] - chance[chosen].log()
    table = torch.stack(rows)
    return float(gains_and_ranks(table[:, 0], table[:, 1:])[0].mean())


def wasserstein(samples: Tensor, reference: Tensor) -> float:
    """W1 with Euclidean cost."""
    import ot  # The scoreboard must run without the benchmarks' extras.

    cost = torch.cdist(samples.double(), reference.double()).numpy()
    return float(ot.emd2(np.array([]), np.array([]), cost, numItermax=10**7))


@contextmanager
def cost() -> Iterator[dict[str, float]]:
    """Measure the block's wall time and CPU time, and the process's peak memory."""
    import psutil

    process, finished = psutil.Process(), threading.Event()
    result = {"peak_memory_mb": process.memory_info().rss / 1e6}

    def watch() -> None:
        while not finished.wait(0.02):
            resident = process.memory_info().rss / 1e6
            result["peak_memory_mb"] = max(result["peak_memory_mb"], resident)

    watcher = threading.Thread(target=watch)
    watcher.start()
    wall, cpu = time.perf_counter(), time.process_time()
    try:
        yield result
        result["seconds"] = time.perf_counter() - wall
        result["cpu_seconds"] = time.process_time() - cpu
    finally:
        finished.set()
        watcher.join()
