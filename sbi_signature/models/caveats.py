"""What a fit knows of its own limits, and says where its posterior is used."""

from dataclasses import dataclass

from sbi_signature.data.theta import Names
from sbi_signature.models.curve.judging import Verdict
from sbi_signature.models.decisions import Decisions
from sbi_signature.models.likelihood import NoiseModel
from sbi_signature.models.ratio.summaries import Summaries
from sbi_signature.models.typicality import Typicality
from sbi_signature.parameters.maps import NormalScores
from sbi_signature.runtime.saving import saved

UNLIKE = (
    "x_o is unlike the simulations, so do not trust its posterior: {}. Check its units, "
    "the order of its channels and any code for missing values, such as -999. If it is "
    'right, widen the prior, or train with SignatuRE(prior, x_o=x_o, noise="infer").'
)
TEXTURE = (
    "x_o is unlike the simulations, so do not trust its posterior. It is only {}. "
    'If the instrument adds noise, say so with noise=, as a size or as "infer". If it or '
    "your analysis filters the signal, put the same filter in the simulator."
)
MAX_NAMED = 30
ELSEWHERE = (
    "This fit's runs were chosen for one observation, and its posterior holds for that "
    "one alone. This x is another. Calibrate again for it: the same `runs` folder will serve."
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
    summaries: Summaries | None = None
    verdict: Verdict | None = None

    @property
    def is_deterministic(self) -> bool:
        return bool(self.decisions and self.decisions.is_deterministic)

    @property
    def added_noise(self) -> bool:
        """Whether `noise="auto"` had to infer some."""
        return bool(self.decisions and self.decisions.inferred_because)


def about_batch(messages: dict[int, str], count: int) -> str:
    """One warning, from those for the odd rows of a batch."""
    rows = ", ".join(map(str, list(messages)[:MAX_NAMED])) + " and more" * (
        len(messages) > MAX_NAMED
    )
    row, first = next(iter(messages.items()))
    if first.startswith(ELSEWHERE):
        return f"For row(s) {rows} of these {count} observations: {ELSEWHERE}"
    return (
        f"{len(messages)} of these {count} observations are unlike the simulations: row(s) "
        f"{rows}. About one in 70 of a simulator's own series is. For row {row}: {first}"
    )
