"""The ratio that the locator and its refinements give.

    log r_0(z, x) = α(x) [(1 - s) base(z, x) + s log p(c(x) | z) + φ(x)' W ψ(z)] - log Z(x)

z is θ standardised, and c(x) is the centre that `locator.py` gives its posterior. The base is
in `student.py`, p and its share s in `forward.py`, and the third term in `all_pairs.py`.
α is 1 unless few runs are like x, as `sparsity.py` tells. Z(x) is the mean of the rest over the
design's z.
"""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from sbi_signature.data.batch import SeriesBatch
from sbi_signature.models.pool.sparsity import UsualDistances
from sbi_signature.models.ratio.all_pairs import Correction
from sbi_signature.models.ratio.bank import KernelBank
from sbi_signature.models.ratio.forward import ForwardModel
from sbi_signature.models.ratio.locator import Location, Locator
from sbi_signature.models.ratio.marginal import Marginal
from sbi_signature.models.ratio.student import StudentRatio
from sbi_signature.models.ratio.trials import TrialModel, pool_trials
from sbi_signature.parameters.maps import NormalScores
from sbi_signature.runtime.saving import saved
from sbi_signature.runtime.threads import run_tasks

SERIES_PER_CHUNK = 128  # Bounds the memory of the tables.
SHARED_ERROR = 0.25  # The share of the ratio's error that is common to trials, at the most.
RATIOS_SHARE = 0.3  # For several trials, the ratios' weight beside the model of their centres.


@saved("DefaultModel")
@dataclass(frozen=True)
class DefaultModel:
    """log r = blend of base and forward + correction, normalised over `contrasts`.

    A series' code holds the normalising constant, its centre, its whitening matrix, the
    correction's coefficients and α. Fits before format 3 have no α.
    """

    bank: KernelBank
    scores: NormalScores
    locator: Locator
    base: StudentRatio
    forward: ForwardModel | None
    correction: Correction | None
    contrasts: Tensor
    marginal: Marginal
    trials: TrialModel | None = None
    distances: UsualDistances | None = None

    def encode(self, series: SeriesBatch) -> Tensor:
        def encode_chunk(row: int) -> Tensor:
            return self._encode(self.locator(self.bank(series[row : row + SERIES_PER_CHUNK])))

        return torch.cat(run_tasks(encode_chunk, range(0, len(series), SERIES_PER_CHUNK)))

    def log_ratio(self, theta: Tensor, codes: Tensor) -> Tensor:
        return self.log_ratio_of_scores(self.scores(theta), codes)

    def log_ratio_of_trials(self, theta: Tensor, codes: Tensor) -> Tensor:
        z = self.scores(theta)[:, self.locator.informed]
        each = self._log_ratio(z[None], codes)
        if self.trials is None:  # A fit from format 1.
            return each.sum(0)
        # The centres say nothing of several modes, so the ratios keep a share.
        of_centres = self.trials(z, codes[:, 1 : 1 + z.shape[1]])
        return of_centres.lerp(pool_trials(each, SHARED_ERROR), RATIOS_SHARE)

    def log_ratio_of_scores(self, z: Tensor, codes: Tensor) -> Tensor:
        return self._log_ratio(z[..., self.locator.informed], codes)

    def location(self, codes: Tensor) -> tuple[Tensor, Tensor]:
        """The centre and the whitening matrix of each series' Student-t, widened by α."""
        size = len(self.locator.informed)
        whitening = codes[:, 1 + size : 1 + size + size**2].unflatten(1, (size, size))
        return codes[:, 1 : 1 + size], whitening * codes[:, -1, None, None].sqrt()

    def _log_ratio(self, z: Tensor, codes: Tensor) -> Tensor:
        size, trust = z.shape[-1], torch.ones(())
        if self.distances is not None:
            codes, trust = codes[:, :-1], codes[:, -1:]
        constant, centre, whitening, coefficients = codes.tensor_split(
            (1, 1 + size, 1 + size + size**2), 1
        )
        log_ratio = self.base(z, centre, whitening.unflatten(1, (size, size)))
        if self.forward is not None:
            log_ratio = log_ratio.lerp(self.forward(z, centre), self.forward.share)
        if self.correction is not None:
            log_ratio = log_ratio + self.correction(z, coefficients)
        return trust * log_ratio + constant

    def _encode(self, location: Location) -> Tensor:
        centre = torch.from_numpy(location.centre)
        whitening = self.base.whitening(location)
        log_peak = self.base.log_peak(whitening)
        parts = [log_peak[:, None], centre, whitening.flatten(1)]
        if self.correction is not None:
            parts.append(self.correction.coefficients(location.similarity))
        trust = torch.ones_like(log_peak)
        if self.distances is not None:
            trust = self.distances.trust(location.likeness)
            parts.append(trust[:, None])
        codes = torch.cat(parts, 1)
        log_sums = [
            self._log_ratio(z[None].double(), codes).logsumexp(1)
            for z in self.contrasts.split(512)
        ]
        sampled = torch.stack(log_sums).logsumexp(0) - np.log(len(self.contrasts))
        # A posterior too sharp to hold many contrasts is integrated at its centre.
        log_volume = (
            self.marginal.log_prob(centre) - log_peak - trust.log() * centre.shape[1] / 2
        )
        analytic = self._log_ratio(centre[:, None], codes)[:, 0] + log_volume
        plenty = log_volume + np.log(len(self.contrasts) / 3)
        logsigmoid = torch.nn.functional.logsigmoid
        codes[:, 0] -= (sampled + logsigmoid(2 * plenty)).logaddexp(
            analytic + logsigmoid(-2 * plenty)
        )
        return codes
