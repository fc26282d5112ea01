"""log p(x | z) = Σ_t Σ_c log p(x_tc | z, the steps before t, the channels before c).

`network.py` gives each term, from what `pasts.py` reads of the series.
"""

from dataclasses import dataclass
from operator import itemgetter

import numpy as np
import torch
from torch import Tensor

from sbi_signature.data.batch import SeriesBatch
from sbi_signature.models.autoregressive.steps.network import StepNetwork
from sbi_signature.models.autoregressive.steps.pasts import PastReader, Pasts, fit_reader
from sbi_signature.models.autoregressive.steps.training import BROAD, FOCUSED, Schedule, train
from sbi_signature.models.basis import decorrelation
from sbi_signature.models.likelihood import CrossFit, Kind, Likelihood, Runs, Unsuited
from sbi_signature.runtime.saving import saved

MAX_CHANNELS, MIN_STEPS = 6, 12  # Fewer steps show no memory that the mean curve would miss.
NUM_FOLDS = 3  # Each is a member to train.
MAX_UPDATES = 1000  # Half as many serve a long series, of which only some steps are scored.
VALUES_PER_CALL = 60_000  # Keeps the tables of one call in the cache.


@saved("StepLikelihood")
@dataclass(frozen=True)
class StepLikelihood:
    """The network sees (z - `centre`) `rotation`.

    A code holds φ, and the targets' three tables.
    """

    reader: PastReader
    network: StepNetwork
    centre: Tensor
    rotation: Tensor

    def encode(self, series: SeriesBatch) -> Tensor:
        pasts = self.reader(series)
        return (
            torch.cat([self.network.features(pasts)[0], *pasts[2:]], 2).mT.flatten(1).double()
        )

    def weights(self, z: Tensor) -> Tensor:
        flat = ((z - self.centre) @ self.rotation).float().flatten(0, -2)
        return self.network.weights(flat)[0].unflatten(0, z.shape[:-1])

    def log_likelihood(self, z: Tensor, codes: Tensor) -> Tensor:
        steps, channels = self.reader.num_steps, len(self.reader.unit)
        table, weights = codes.float().unflatten(1, (-1, steps)), self.weights(z)
        num_z = min(max(VALUES_PER_CALL // (steps * channels), 1), z.shape[1])
        num_series, rows = max(VALUES_PER_CALL // (steps * channels * num_z), 1), []
        for first in range(0, len(table), num_series):
            own = table[first : first + num_series]
            features = own[:, : -3 * channels]
            (targets, floors, seen) = own[:, None, -3 * channels :].chunk(3, 2)
            parts = []
            for part in (
                weights if len(weights) == 1 else weights[first : first + num_series]
            ).split(num_z, 1):
                outputs = (part.flatten(1, 2) @ features).unflatten(1, part.shape[1:3])
                terms = self.network.log_densities(
                    outputs[None], targets[:, :, None], floors[:, :, None]
                )[0]
                parts.append((terms * seen).sum((2, 3), dtype=torch.float64))
            rows.append(torch.cat(parts, 1))
        return torch.cat(rows)


def fit_steps(runs: Runs) -> CrossFit | Unsuited:
    if runs.series.values.shape[2] > MAX_CHANNELS or np.median(runs.series.lengths) < MIN_STEPS:
        return Unsuited(f"there are over {MAX_CHANNELS} channels, or under {MIN_STEPS} steps")
    folds = runs.split(NUM_FOLDS)
    left_out, schedule = [runs.groups < 0, *folds], BROAD if runs.far is None else FOCUSED
    models: list[Likelihood] = list(fit_members(runs, left_out, MAX_UPDATES, schedule))
    return CrossFit(models[0], models[1:], folds)


def fit_members(
    runs: Runs, left_out: list[np.ndarray], max_updates: int, schedule: Schedule
) -> list[StepLikelihood]:
    reader, z = fit_reader(runs.series), torch.from_numpy(runs.z)
    centre, rotation = z.mean(0), torch.from_numpy(decorrelation(runs.z))
    pasts, inputs, kept = reader(runs.series), (z - centre) @ rotation, ~np.array(left_out)
    if (far := runs.far_within_reach()) is not None:
        pasts = Pasts(*map(torch.cat, zip(pasts, reader(far.series), strict=True)))
        inputs = torch.cat([inputs, (torch.from_numpy(far.z) - centre) @ rotation])
        kept = np.c_[kept, np.ones((len(kept), len(far.z)), bool)]
        again = torch.from_numpy(decorrelation(inputs.numpy()))
        inputs, rotation = inputs @ again, rotation @ again
    num_updates = max_updates // min(reader.stride, 2)
    members = train(pasts, inputs.float(), torch.from_numpy(kept), num_updates, schedule)
    networks = (members.mapped(itemgetter([k])) for k in range(len(kept)))
    return [StepLikelihood(reader, network, centre, rotation) for network in networks]


KIND = Kind("steps", "a model of each step given the past", fit_steps, is_costly=True)
