"""What users really bring, at 200 runs: noise, replicates, many trials and odd series."""

import warnings
from functools import partial

import numpy as np
import scipy.signal
import torch
from torch import Tensor

from benchmarks.helpers.common import AMORTISED_TASKS, REPORT_SEEDS, fresh_pairs, simulate
from benchmarks.helpers.curves import CURVES, TIME
from benchmarks.helpers.grid import Study, run_studies
from benchmarks.helpers.measures import exact_gain, gain_and_coverage
from sbi_signature import SignatuRE
from sbi_signature.samplers import importance_resample
from sbi_signature.samplers.batched import weighted_draws
from sbi_signature.tasks import get_task

SEEDS = REPORT_SEEDS[:3]
THREE_TASKS = ["ou", "ma2", "predator_prey"]
NUM_OBSERVATIONS = 60  # For each fit, where each needs its own posterior draws.


def fit(prior, theta: Tensor, x, seed: int, **options):
    inference = SignatuRE(prior, seed=seed, show_progress_bars=False, **options)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return inference.append_simulations(theta, x).train()


def curves(task: str, seed: int) -> dict:
    problem = CURVES[task].task()
    estimator = fit(problem.prior, *simulate(problem, 200, seed), seed)
    pairs = fresh_pairs(problem, seed, 300)
    gain, coverage = gain_and_coverage(estimator, problem.prior, *pairs)
    exact = exact_gain(problem, *pairs)
    return {"gain": gain, "exact": exact, "shortfall": exact - gain, "coverage": coverage}


def _errors(kind: str, clean: np.ndarray, sd: float, rng: np.random.Generator) -> np.ndarray:
    white = rng.normal(size=clean.shape)
    if kind == "correlated":
        return sd * scipy.signal.lfilter([0.7], [1, -0.7], white)
    if kind == "scaling":
        return sd * white * clean / np.sqrt(np.square(clean).mean())
    if kind == "drift":  # A ramp that ends at about three times the noise.
        return sd * (white + 3 * rng.normal(size=(len(clean), 1)) * TIME)
    return sd * white


def _intervals(log_ratio, prior) -> Tensor:
    """The 5% and 95% quantiles `(2, P)` of a posterior."""

    def potential(theta: Tensor) -> Tensor:
        return log_ratio(theta) + prior.log_prob(theta)

    samples = importance_resample(potential, prior, 250, num_candidates=1500).samples
    return samples.quantile(torch.tensor([0.05, 0.95]), 0)


def noise(task: str, seed: int) -> dict:
    """A simulator without noise, and data with some, as a share of the curves' spread.

    Coverage is that of the 90% intervals. Widths are against those of the exact
    posterior, which knows the noise.
    """
    curve, rng, results = CURVES[task], np.random.default_rng(seed), {}
    problem = curve.task(noise_sd=0)
    theta, x = simulate(problem, 200, seed)
    estimator = fit(problem.prior, theta, x, seed, noise="infer")
    white = [("white", share) for share in (0.01, 0.05, 0.2)]
    for kind, share in [*white, ("correlated", 0.05), ("scaling", 0.05), ("drift", 0.05)]:
        truths, sd = problem.prior.sample((NUM_OBSERVATIONS // 2,)), share * float(x.std())
        clean = curve.clean(truths.double().numpy())
        data, held, widths = clean + _errors(kind, clean, sd, rng), [], []
        for truth, x_o, code in zip(
            truths, data, estimator.encode(data[..., None]), strict=True
        ):
            log_ratio = partial(estimator.log_ratio_of_codes, codes=code[None], paired=False)
            low, high = _intervals(log_ratio, problem.prior)
            held.append((low <= truth) & (truth <= high))
            if kind == "white":
                exact = _intervals(
                    partial(curve.task(sd).log_likelihood, x_o=x_o), problem.prior
                )
                widths.append((high - low) / exact.diff(dim=0)[0])
        results[f"{kind} {share}"] = float(torch.stack(held).float().mean())
        if widths:
            results[f"width {share}"] = float(torch.stack(widths).median())
    return results


def auto(task: str, seed: int) -> dict:
    """What `noise="auto"` costs where the simulator is right."""
    problem = get_task(task)
    runs = simulate(problem, 200, seed)
    pairs = fresh_pairs(problem, seed, 200)
    x_o = simulate(problem, 1, seed + 4 * 10**6)[1]
    gains = []
    for option in (None, "auto"):
        estimator = fit(problem.prior, *runs, seed, x_o=x_o, noise=option)
        torch.manual_seed(seed)
        gains.append(gain_and_coverage(estimator, problem.prior, *pairs)[0])
    return {"change in gain": gains[1] - gains[0]}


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
                    bool(estimator.caveats.about(one[None], estimator.embedding_net_x))
                    for one in x
                ]
            )
        )
        for name, x in kinds.items()
    }


STUDIES = {
    "curves": Study.over(curves, task=CURVES, seed=SEEDS),
    "noise": Study.over(noise, task=["sine", "two_decays", "ridge"], seed=SEEDS[:2]),
    "auto": Study.over(auto, task=THREE_TASKS, seed=REPORT_SEEDS),
    "replicates": Study.over(replicates, task=THREE_TASKS, seed=REPORT_SEEDS),
    "trials": Study.over(trials, task=THREE_TASKS, seed=SEEDS),
    "warned": Study.over(warned, task=AMORTISED_TASKS, seed=SEEDS),
}

if __name__ == "__main__":
    run_studies("trust", STUDIES, __doc__)
