"""Does an observation look like the simulations at all?"""

import numpy as np

from sbi_signature.features.bank import MAX_LANDMARKS, KernelBank, fit_describer
from sbi_signature.kernels import K2Kernel, SignatureKernel
from sbi_signature.runtime.threads import single_threaded
from sbi_signature.series.batch import SeriesBatch

MAX_TRIALS = 20  # More would bend the bank towards the observation.
NUM_NEIGHBOURS = 2  # One chance neighbour must not hide an outlier.
MAX_SIMULATIONS = MAX_LANDMARKS - MAX_TRIALS


def typicality(
    simulated: SeriesBatch,
    observed: SeriesBatch,
    kernel: SignatureKernel | K2Kernel,
    rng: np.random.Generator,
) -> float:
    """A conformal p-value: the share of series at least as isolated as the observation.

    Isolation is the distance to the nearest simulations, under whichever member of the
    bank makes it largest. Several trials give the mean of their p-values.
    """
    count = min(len(simulated), MAX_SIMULATIONS)
    # Fitting the bank to both keeps the observation exchangeable with the rest.
    both = simulated[:count].joined(observed[:MAX_TRIALS])
    isolation = np.zeros(len(both))
    with single_threaded():
        for member in KernelBank.fit(both, fit_describer(both, kernel, rng), kernel)[
            0
        ].members.values():
            distances = member.squared_distances(None)[:, :count]
            np.fill_diagonal(distances, np.inf)
            nearest = np.sort(distances, 1)[:, :NUM_NEIGHBOURS].mean(1)
            # The logarithm keeps a member with heavy tails from drowning the rest.
            nearest = np.log(nearest.clip(0) + 0.1 * np.abs(nearest).mean() + 1e-12)
            middle, high = np.quantile(nearest, [0.5, 0.95])
            isolation = np.maximum(isolation, (nearest - middle) / (high - middle + 1e-6))
    as_isolated = (isolation[:count] >= isolation[count:, None]).sum(1)
    return float(np.mean((as_isolated + 1) / (count + 1)))
