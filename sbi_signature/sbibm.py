"""Run any of our methods on an sbibm task, by sbibm's convention for algorithms."""

from typing import Any

import torch
from torch import Tensor

from sbi_signature.models.paper.recipe import PaperRecipe
from sbi_signature.parameters.priors import finite_log_prob, prepare_prior
from sbi_signature.plugin.estimators.ratio import KernelRatioEstimator
from sbi_signature.plugin.posteriors.potential import KernelPotential
from sbi_signature.plugin.trainers.kernel import KernelTrainer, study_of
from sbi_signature.plugin.trainers.methods import get_method
from sbi_signature.runtime.limits import MIN_SIMULATIONS, check_size, require_count
from sbi_signature.samplers import importance_resample
from sbi_signature.tasks.sbibm_series import as_series, get_simulator
from sbi_signature.tasks.summaries import generic_summaries

__all__ = ["run"]


def run(
    task: Any,
    num_samples: int,
    num_simulations: int,
    num_observation: int | None = None,
    observation: Tensor | None = None,
    method: str = "signature",
    num_rounds: int = 1,
    **options: Any,
) -> tuple[Tensor, int, None]:
    """Simulate, train, and sample the posterior of one observation.

    Args:
        task: From `sbibm.get_task`.
        num_samples: Posterior samples to return.
        num_simulations: The budget, which is spent exactly. One over the method's limit is
            refused before any of it is.
        num_observation: Which of the task's observations, from 1.
        observation: A flat observation, in place of `num_observation`.
        method: A name in `sbi_signature.METHODS`.
        num_rounds: More than 1 chooses the runs for the observation, as `calibrate` does.
            It needs the method "signature" or "k2".
        options: For the method's trainer. "bespoke_resnet" takes generic summaries
            unless given `summaries`.

    Returns:
        Samples `(num_samples, dim_parameters)`, the number of simulator calls, and None
        in place of the true parameters' log density.

    Example:
        >>> import sbibm
        >>> from sbi_signature.sbibm import run
        >>> samples, num_calls, _ = run(sbibm.get_task("gaussian_linear"), 100, 30, 1)
        >>> num_calls
        30
    """
    if (num_observation is None) == (observation is None):
        raise ValueError("Pass exactly one of num_observation and observation.")
    if observation is None:
        observation = task.get_observation(num_observation)
    flat = torch.as_tensor(observation, dtype=torch.float32)
    if flat.numel() != task.dim_data or not flat.isfinite().all():
        raise ValueError(
            f"Expected one finite observation of {task.dim_data} values for "
            f"{task.name}, got shape {tuple(flat.shape)}."
        )
    if num_samples < 1:
        raise ValueError(f"num_samples must be at least 1, got {num_samples}.")
    require_count("num_simulations", num_simulations, MIN_SIMULATIONS)
    require_count("num_rounds", num_rounds, 1, num_simulations)
    if num_rounds > 1 and method not in ("signature", "k2"):
        raise ValueError(
            f"Only 'signature' and 'k2' choose their runs. Use num_rounds=1 for {method!r}."
        )
    x_o, prior = as_series(task, flat), prepare_prior(task.get_prior_dist())
    options = {"show_progress_bars": False} | options
    if method.endswith("_paper"):
        options.setdefault("x_o", x_o)
    elif method == "bespoke_resnet":
        options.setdefault("summaries", generic_summaries)
    if num_rounds > 1:
        options.setdefault("x_o", x_o)
    inference: Any = get_method(method)(prior, **options)

    if isinstance(inference, KernelTrainer):
        shape, recipe = (num_simulations, *x_o.shape[1:]), study_of(inference).recipe
        check_size(shape, task.dim_parameters)
        if isinstance(recipe, PaperRecipe):
            recipe.check_cost(shape)

    simulator = get_simulator(task, num_simulations)
    for done in range(num_rounds):
        count = (num_simulations + num_rounds - 1 - done) // num_rounds
        theta = inference.propose(count) if num_rounds > 1 else prior.sample((count,))
        x = as_series(task, simulator(theta))
        inference.append_simulations(theta, x, not x.isfinite().all())
    estimator = inference.train()

    def potential(theta: Tensor) -> Tensor:
        log_ratio = estimator(theta, x_o.expand(len(theta), -1, -1)).reshape(-1)
        return log_ratio + finite_log_prob(prior, theta)

    estimator.eval()
    is_ours = isinstance(estimator, KernelRatioEstimator)
    bound = KernelPotential(estimator, prior).bind(x_o) if is_ours else potential
    samples = importance_resample(bound, prior, num_samples).samples
    return samples, simulator.num_simulations, None
