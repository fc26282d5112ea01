"""The likelihoods that the default fit tries. Nothing outside this folder names one."""

from sbi_signature.models.autoregressive import counts, dynamics, spectrum
from sbi_signature.models.autoregressive.steps import likelihood as steps
from sbi_signature.models.curve import likelihood as curve

KINDS = (curve.KIND, dynamics.KIND, spectrum.KIND, counts.KIND, steps.KIND)
STEPWISE = (dynamics.KIND, spectrum.KIND, steps.KIND)  # The others scatter around a mean curve.
