"""The runs that are local optima, as multi-level single linkage finds them."""

import numpy as np
from scipy.spatial.distance import cdist

from sbi_signature.models.curve.comparison import Comparison

RADIUS = 0.5  # Of a neighbourhood, in the prior's sd for each parameter.
MAX_COMPARED = 2000  # Of the best runs.


def local_optima(comparison: Comparison) -> tuple[np.ndarray, np.ndarray]:
    """The runs with no better one nearby, best first, and how many later ones each has near."""
    misfits, rows = (
        one[:MAX_COMPARED].numpy() for one in comparison.misfits(False).sort(stable=True)
    )
    z = comparison.z.numpy()[rows]
    is_near = cdist(z, z) < RADIUS * z.shape[1] ** 0.5
    is_lowest = ~np.tril(is_near, -1).any(1)
    # On a plateau, nothing shows which way to go.
    is_lowest[1:] &= np.diff(misfits) > 1e-9 * misfits[1:]
    return rows[is_lowest], (is_near & (rows > rows[:, None])).sum(1)[is_lowest]
