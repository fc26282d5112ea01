"""The paper's two samplers, for the potential of any sbi posterior.

Example:
    potential = lambda theta: posterior.potential(theta, x=x_o)
    samples = metropolis_hastings(potential, prior, 1000)
    samples, effective_sample_size = importance_resample(potential, prior, 1000)
"""

from sbi_signature.samplers.importance import Resampled, importance_resample
from sbi_signature.samplers.metropolis import metropolis_hastings

__all__ = ["Resampled", "importance_resample", "metropolis_hastings"]
