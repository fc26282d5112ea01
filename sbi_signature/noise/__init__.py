"""The error of measurement, which separates the data from the simulator's output.

Pass one of these forms as `noise`, or a dict of them by channel. A size is a number, error bars
in the shape of `x_o`, a distribution that is its prior, or None for a broad prior. Each channel
has its own unknown size, which is integrated out. `Custom` takes any other distribution.
"""

from sbi_signature.noise.custom.form import Custom
from sbi_signature.noise.forms import LogNormal, NegativeBinomial, Normal, Poisson, StudentT

__all__ = ["Custom", "LogNormal", "NegativeBinomial", "Normal", "Poisson", "StudentT"]
