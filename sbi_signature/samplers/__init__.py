"""The paper's two samplers. They take any log density, such as an sbi posterior's potential."""

from sbi_signature.samplers.importance import Resampled, importance_resample
from sbi_signature.samplers.metropolis import metropolis_hastings

__all__ = ["Resampled", "importance_resample", "metropolis_hastings"]
