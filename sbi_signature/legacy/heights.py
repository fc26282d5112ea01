"""The height of an emulator's error in deterministic fits that earlier releases saved."""

from dataclasses import dataclass

from torch import Tensor

from sbi_signature.runtime.saving import saved


@saved("CautiousHeight")
@dataclass(frozen=True)
class CautiousHeight:
    """Beyond `reach`, each unit of uncertainty costs `price` nats.

    As more noise, it would send the posterior to wherever the emulator knows nothing.
    """

    reach: float
    price: float

    def __call__(self, z: Tensor, uncertainty: Tensor) -> tuple[Tensor, Tensor]:
        return uncertainty.clamp(max=self.reach), self.price * (uncertainty - self.reach).clamp(
            0
        )
