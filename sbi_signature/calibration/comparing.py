"""Which of several models do the data favour? With equal prior chances, by their evidence Z:

P(model k | x_o) = Z_k / Σ_j Z_j.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy.special import softmax

from sbi_signature.calibration.result import Calibration
from sbi_signature.plugin.trainers.kernel import study_of
from sbi_signature.runtime.warning import warn_user
from sbi_signature.samplers.bridge import Estimate
from sbi_signature.study.diagnostics.tables import ShowsAsTable

STANDARD_ERRORS = 2  # By which one log evidence must lead another, for the order to stand.


@dataclass(frozen=True, repr=False)
class Ranking(ShowsAsTable):
    """What `compare` returns. It prints as a table, with the likeliest model first.

    Attributes:
        log_evidences: By name, each `(value, error)` with its standard error.
        concerns: By name, those of the models' own summaries. Models with none are left out.
    """

    log_evidences: dict[str, Estimate]
    concerns: dict[str, dict[str, str]]

    @property
    def probabilities(self) -> dict[str, float]:
        """By name, the chance of each model, if all were equally likely before the data."""
        chances = softmax([one.value for one in self.log_evidences.values()])
        return dict(zip(self.log_evidences, chances.tolist(), strict=True))

    def _rows(self) -> list[tuple[str, ...]]:
        ranked = sorted(self.log_evidences.items(), key=lambda pair: -pair[1].value)
        chances, (leader, best) = self.probabilities, ranked[0]
        rows: list[tuple[str, ...]] = [("", "probability", "log evidence")]
        rows += [
            (str(name), f"{chances[name]:.3g}", f"{one.value:.2f} ± {one.error:.2g}")
            for name, one in ranked
        ]
        rows += [
            (f"The errors leave it open whether {leader!r} or {name!r} is ahead.",)
            for name, one in ranked[1:]
            if best.value - one.value < STANDARD_ERRORS * np.hypot(best.error, one.error)
        ]
        rows += [(f"CONCERN of {said}",) for said in self._sentences()]
        return [*rows, ("The evidence depends on each prior's width: a wider one lowers it.",)]

    def _sentences(self) -> list[str]:
        return [
            f"{name!r}, {key}: {sentence}"
            for name, concerns in self.concerns.items()
            for key, sentence in concerns.items()
        ]


def compare(results: Mapping[str, Calibration]) -> Ranking:
    """The probability of each of several models for the same data. It makes no new runs.

    The evidence is the likelihood's mean over the prior, so it falls as a prior widens. Give
    each model a prior that you believe. Any concern of a result is passed on as a warning.

    Args:
        results: What `calibrate` returned for each model, by a name of your choice.

    Returns:
        A `Ranking`, which has `probabilities` by name and prints as a table.

    Raises:
        ValueError: If the results are for different data, or one has no log evidence.

    Example:
        >>> import numpy as np
        >>> from scipy import stats
        >>> from sbi_signature import calibrate, compare
        >>> t, x_o, prior = np.arange(5), [0.1, 0.9, 2.1, 2.9, 4.0], {"a": stats.uniform(0, 2)}
        >>> line = calibrate(lambda theta: theta["a"] * t, prior, x_o, 20, noise=0.1)
        >>> curve = calibrate(lambda theta: theta["a"] * t**2, prior, x_o, 20, noise=0.1)
        >>> compare({"line": line, "curve": curve}).probabilities["line"] > 0.99
        True
    """
    is_named = isinstance(results, Mapping)
    if not (is_named and all(isinstance(one, Calibration) for one in results.values())):
        raise TypeError(
            'compare takes results of calibrate by name, as in compare({"one": result, "two": '
            "other})."
        )
    if len(results) < 2:
        raise ValueError(f"compare needs at least two results, got {len(results)}.")
    _require_same_data({name: _measured(one) for name, one in results.items()})
    evidences = {}
    for name, result in results.items():
        if isinstance(evidence := result._log_evidence, str):
            raise ValueError(f"{name!r} has no log evidence to compare, since {evidence}.")
        evidences[name] = evidence
    concerns = {name: dict(one._concerns) for name, one in results.items() if one._concerns}
    ranking = Ranking(evidences, concerns)
    for sentence in ranking._sentences():
        warn_user(f"The comparison rests on {sentence}")
    return ranking


def _measured(result: Calibration) -> np.ndarray:
    """The values that were used, in an order that does not depend on their container."""
    observation = study_of(result.inference).setting().match.observation
    return np.sort(observation.values[observation.is_measured])


def _require_same_data(values: dict[str, np.ndarray]) -> None:
    (first, used), *others = values.items()
    for name, own in others:
        if len(own) != len(used):
            cause = f"{first!r} used {len(used)} values of x_o, and {name!r} used {len(own)}"
        elif not np.allclose(own, used, rtol=1e-6, atol=0):  # float32 has seven digits.
            cause = f"{first!r} and {name!r} have different values of x_o"
        else:
            continue
        raise ValueError(
            f"Only results for the same data can be compared, but {cause}. Calibrate each "
            "model to one x_o, in the same units, with an output for every measured channel."
        )
