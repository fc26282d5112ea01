"""Tell when a kernel that ignores order cannot see what the runs say of a parameter.

Each parameter is predicted by two ridge regressions: on a run's values in their order, and on
the same values sorted. Their leave-one-out errors are compared run by run.
"""

import numpy as np
from scipy import stats
from sklearn.linear_model import RidgeCV

from sbi_signature.models.interface import TrainingSet, shuffled_rows

MAX_RUNS, MAX_VALUES = 300, 2000  # Of the runs and of each run, which bound the cost.
PENALTIES = np.logspace(-3, 3, 7)  # For each column.
MAX_ERROR_SHARE = 0.5  # Order matters if it at least halves the squared error.
MIN_STANDARD_ERRORS = 2.5


def needs_order(data: TrainingSet) -> np.ndarray:
    """For each parameter, whether the order of a run's values tells it far better."""
    rows = shuffled_rows(data, np.random.default_rng(0))[:MAX_RUNS]
    stride = -(-data.series.values[0].size // MAX_VALUES)
    values = data.series.values[rows, ::stride].astype(np.float64)
    values = np.where(
        np.isnan(values), np.ma.masked_invalid(values).mean(1)[:, None].data, values
    )
    z = data.scores.of_array(data.theta[rows])
    ordered, unordered = (_squared_errors(one, z) for one in (values, np.sort(values, 1)))
    gains = unordered - ordered
    is_clear = gains.mean(0) > MIN_STANDARD_ERRORS * stats.sem(gains)
    return is_clear & (ordered.mean(0) < MAX_ERROR_SHARE * unordered.mean(0))


def _squared_errors(values: np.ndarray, z: np.ndarray) -> np.ndarray:
    """`(N, P)`, at each parameter's best penalty."""
    # Normal scores keep a few wild runs from deciding.
    ranks = stats.rankdata(values.reshape(len(values), -1), axis=0)
    columns = stats.norm.ppf(ranks / (len(ranks) + 1))
    ridge = RidgeCV(PENALTIES * columns.shape[1], store_cv_results=True).fit(columns, z)
    errors = ridge.cv_results_.reshape(*z.shape, len(PENALTIES))
    return errors[:, np.arange(z.shape[1]), errors.sum(0).argmin(1)]
