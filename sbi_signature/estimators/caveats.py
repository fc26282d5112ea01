"""What a fit knows of its own limits, and says where its posterior is used."""

from dataclasses import dataclass

from torch import Tensor

from sbi_signature.estimators.encoder import SeriesEncoder
from sbi_signature.features.typicality import Typicality
from sbi_signature.fitting.decisions import Decisions
from sbi_signature.fitting.failures import ModelWithFailures
from sbi_signature.fitting.focus import FocusedModel
from sbi_signature.likelihoods.interface import NoiseModel
from sbi_signature.parameters.scores import NormalScores
from sbi_signature.runtime.saving import saved
from sbi_signature.series.reading import digest
from sbi_signature.simulations.theta import Names

UNLIKE = (
    "x_o is unlike the simulations, so do not trust its posterior: {}. Check its units, "
    "the order of its channels and any code for missing values, such as -999. If it is "
    'right, widen the prior, or train with SignatuRE(prior, x_o=x_o, noise="infer").'
)
ELSEWHERE = (
    "This fit's runs were chosen for one observation, and its posterior holds for that "
    "one alone. This x lies far from it{}. Calibrate again for it: the same `runs` "
    "folder will serve."
)


@saved("Caveats")
@dataclass(frozen=True)
class Caveats:
    """Fits from format 1 have none of these, and those from format 2 no `decisions`.

    Attributes:
        target: The digest of the observation that the runs were chosen for.
        noise_model: Tells the noise of a series, if that was inferred. `scores` give its z.
    """

    parameter_names: Names = None
    typicality: Typicality | None = None
    target: str = ""
    noise_model: NoiseModel | None = None
    scores: NormalScores | None = None
    decisions: Decisions | None = None

    def about(self, x: Tensor, encoder: SeriesEncoder) -> str | None:
        """A warning about these trials, if they call for one."""
        if self.typicality is None:
            return None
        series, model = encoder.admit(x), encoder.model
        complaint = self.typicality.complaint(series, encoder.format.label)
        model = model.valid_model if isinstance(model, ModelWithFailures) else model
        is_another = self.target and self.target != digest(encoder.read(x))
        if (
            is_another
            and isinstance(model, FocusedModel)
            and (complaint or model.is_at_edge(encoder(x)))
        ):
            return ELSEWHERE.format(f": {complaint}" if complaint else "")
        return complaint and UNLIKE.format(complaint)
