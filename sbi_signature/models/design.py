"""Tell whether the simulated theta follow the prior."""

import numpy as np
from scipy import stats

# A false alarm only costs a little accuracy, while a miss biases the posterior.
FALSE_ALARM_RATE = 0.01


def follows_prior(theta: np.ndarray, prior_draws: np.ndarray) -> bool:
    """Compare the marginals, their spreads and the pairwise dependence."""
    ranks = stats.rankdata(np.vstack([theta, prior_draws]), axis=0)
    centred = ranks / len(ranks) - 0.5
    rows, columns = np.triu_indices(theta.shape[1])
    moments = np.hstack([centred, centred[:, rows] * centred[:, columns]])
    ours, theirs = moments[: len(theta)], moments[len(theta) :]
    error = moments.std(0) * np.sqrt(1 / len(ours) + 1 / len(theirs)) + 1e-12
    p_values = [
        *2 * stats.norm.sf(np.abs(ours.mean(0) - theirs.mean(0)) / error),
        *stats.ks_2samp(theta, prior_draws, method="asymp").pvalue,
    ]
    return bool(min(p_values) > FALSE_ALARM_RATE / len(p_values))
