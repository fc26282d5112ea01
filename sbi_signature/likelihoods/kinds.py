"""The likelihoods that the default fit tries. Nothing outside this folder names one."""

from sbi_signature.likelihoods import counts, curve, dynamics, noisy_curve, spectrum

KINDS = (curve.KIND, noisy_curve.KIND, dynamics.KIND, spectrum.KIND, counts.KIND)
