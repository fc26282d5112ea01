"""Series that many theta give exactly, such as an outbreak that never starts.

The likelihood of such a point mass a is the chance of that very outcome, so

    r(θ, a) = P(x = a | θ) / P(x = a),

which a classifier of θ learns. A regression of θ on the series would only give all those θ
one bell. Any other series keeps the usual model's ratio.
"""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from sbi_signature.data.arrays import rounded_digest
from sbi_signature.data.batch import SeriesBatch
from sbi_signature.models.failures import FlatModel, ModelWithFailures, with_failures
from sbi_signature.models.interface import RatioModel, TrainingSet
from sbi_signature.models.problem import all_identical
from sbi_signature.runtime.saving import saved

MIN_THETA, MIN_SHARE = 10, 0.1  # Fewer would not outline where the outcome is likely.
MAX_ATOMS = 3  # Each costs a classifier.


@saved("ModelWithAtoms")
@dataclass(frozen=True)
class ModelWithAtoms:
    """A code begins with the series' place among `atoms`, from 1, or else with 0.

    Attributes:
        atoms: By its digest, each series' chance given theta, over its share of the runs.
    """

    usual_model: RatioModel
    atoms: dict[str, ModelWithFailures]

    def encode(self, series: SeriesBatch) -> Tensor:
        places = {name: place for place, name in enumerate(self.atoms, 1)}
        found = torch.tensor([[places.get(name, 0)] for name in _digests(series)])
        return torch.cat([found, self.usual_model.encode(series)], 1)

    def log_ratio(self, theta: Tensor, codes: Tensor) -> Tensor:
        values = self.usual_model.log_ratio(theta, codes[:, 1:])
        for place, chance in enumerate(self.atoms.values(), 1):
            if (is_atom := codes[:, :1] == place).any():
                values = torch.where(is_atom, chance.log_valid(theta), values)
        return values

    def log_ratio_of_trials(self, theta: Tensor, codes: Tensor) -> Tensor:
        """Only the usual model allows for the error that trials share."""
        return self.usual_model.log_ratio_of_trials(theta, codes[:, 1:])


def with_atoms(model: RatioModel, data: TrainingSet, rng: np.random.Generator) -> RatioModel:
    names, atoms = np.array(_digests(data.series)), {}
    distinct, counts = np.unique(names, return_counts=True)
    needed = max(MIN_THETA, MIN_SHARE * (data.groups.max() + 1))
    for name in distinct[np.argsort(-counts, kind="stable")[:MAX_ATOMS]]:
        same = names == name
        is_common = len(set(data.groups[same])) >= needed and not same.all()
        # Digests alone would join series that differ only beyond float32.
        if is_common and all_identical(data.series[same]):
            atoms[str(name)] = with_failures(
                FlatModel(), data.theta[same], data.theta[~same], rng
            )
    return ModelWithAtoms(model, atoms) if atoms else model


def _digests(series: SeriesBatch) -> list[str]:
    """The same however a series was padded."""
    return [
        rounded_digest(*(part[:length] for part in pair))
        for *pair, length in zip(series.values, series.times, series.lengths, strict=True)
    ]
