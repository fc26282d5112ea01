"""The likelihoods that the default fit tries."""

from sbi_signature.models.autoregressive import fitting as autoregression
from sbi_signature.models.curve import likelihood as curve

KINDS = (curve.KIND, autoregression.KIND)
# With the names that fits of formats 2 and 3 gave such models.
STEPWISE = (autoregression.KIND.name, "dynamics", "spectrum", "steps")
