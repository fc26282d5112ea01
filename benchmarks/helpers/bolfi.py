"""ELFI's BOLFI, on the Euclidean distance between scaled series or summaries.

The set-up is that of ELFI's tutorial: the log distance as target, 20 runs of initial
evidence, the surrogate's hyperparameters updated every 10 runs, and noisy acquisitions.
"""

import numpy as np
import torch
from scipy import stats
from torch import Tensor

from benchmarks.helpers.targets import Target
from sbi_signature.samplers import importance_resample


def bolfi(target: Target, summarise, budget: int, seed: int) -> Tensor:
    import elfi

    # BOLFI needs a box, so it works on the normal scores of the independent priors.
    draws = target.prior.sample((200_000,)).numpy()
    size, levels = draws.shape[1], np.linspace(-3.5, 3.5, 701)
    knots = np.quantile(draws, stats.norm.cdf(levels), axis=0).T

    def to_theta(z: np.ndarray) -> Tensor:
        columns = [np.interp(column, levels, k) for column, k in zip(z.T, knots, strict=True)]
        return torch.tensor(np.stack(columns, 1)).float()

    def simulate(*columns, batch_size=1, random_state=None) -> np.ndarray:
        return summarise(target.simulator(to_theta(np.column_stack(columns)))).double().numpy()

    model, names = elfi.ElfiModel(), [f"z{index}" for index in range(size)]
    priors = [elfi.Prior("norm", 0, 1, model=model, name=name) for name in names]
    runs = elfi.Simulator(simulate, *priors, observed=summarise(target.x_o).double().numpy())
    distance = elfi.Distance("euclidean", elfi.Summary(lambda values: values, runs))
    method = elfi.BOLFI(
        elfi.Operation(lambda value: np.log(value + 1e-6), distance),
        batch_size=1,
        initial_evidence=20,
        update_interval=10,
        bounds=dict.fromkeys(names, (-3.5, 3.5)),
        acq_noise_var=0.1,
        seed=seed,
    )
    posterior = method.fit(n_evidence=budget, bar=False)

    # The same sampler as for every other method, in place of ELFI's slower NUTS.
    normal = torch.distributions.MultivariateNormal(torch.zeros(size), torch.eye(size))

    def potential(z: Tensor) -> Tensor:
        mean, variance = posterior.model.predict(z.double().numpy())
        log_likelihood = stats.norm.logcdf(posterior.threshold, mean, np.sqrt(variance)).ravel()
        inside = (z.abs() < 3.5).all(1)
        return torch.where(
            inside, torch.tensor(log_likelihood) + normal.log_prob(z), -torch.inf
        )

    return to_theta(importance_resample(potential, normal, 2000).samples.numpy())
