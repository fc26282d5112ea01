"""The locator's output as summaries, for a network that takes an embedding."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from sbi_signature.data.batch import SeriesBatch
from sbi_signature.models.ratio.bank import KernelBank
from sbi_signature.models.ratio.locator import Location, Locator
from sbi_signature.runtime.saving import saved
from sbi_signature.runtime.threads import single_threaded


@saved("LocationFeatures")
@dataclass(frozen=True)
class LocationFeatures:
    """Each informed parameter's posterior centre and log spread."""

    bank: KernelBank
    locator: Locator
    mean: np.ndarray
    sd: np.ndarray

    @staticmethod
    def raw(location: Location) -> np.ndarray:
        return np.hstack([location.centre, np.log(location.whitening.diagonal(0, 1, 2))])

    def standardised(self, location: Location) -> Tensor:
        return torch.from_numpy((self.raw(location) - self.mean) / self.sd)

    def encode(self, series: SeriesBatch) -> Tensor:
        with single_threaded():
            return self.standardised(self.locator(self.bank(series)))
