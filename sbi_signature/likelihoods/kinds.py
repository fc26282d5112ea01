"""The likelihoods that the default fit tries. Nothing outside this folder names one."""

from sbi_signature.likelihoods import counts, curve, dynamics, spectrum
from sbi_signature.likelihoods.steps import likelihood as steps

KINDS = (curve.KIND, dynamics.KIND, spectrum.KIND, counts.KIND, steps.KIND)
STEPWISE = (dynamics.KIND, spectrum.KIND, steps.KIND)  # The others scatter around a mean curve.
