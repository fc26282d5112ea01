"""The verdict of `diagnose`, as numbers, as a table and as a figure."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import stats

from sbi_signature.data.theta import Names, label_parameters
from sbi_signature.study.diagnostics.tables import ShowsAsTable, as_label

ATYPICAL_BELOW = 0.04  # Under 5%, and within reach of 25 simulations.
LEAST_TYPICAL, MIN_LEAST_TYPICAL = 0.1, 10  # The share of runs, and their number.
# In nats: a posterior 0.7 and 0.9 times as wide as the prior.
IDENTIFIED_ABOVE, WEAKLY_IDENTIFIED_ABOVE = 0.35, 0.1


@dataclass(frozen=True, repr=False, eq=False)
class Report(ShowsAsTable):
    """What `diagnose` returns: a fit's cross-validated figures. Gains are in nats.

    Attributes:
        information_gain: The mean log posterior-to-prior ratio at the true theta. The prior
            itself scores 0.
        standard_error: Of `information_gain`.
        parameter_gains: The same gain, for each parameter alone.
        learning_curve: The gain by the number of simulations trained on.
        x_o_p_value: The share of simulations as unusual as `x_o`, if one was given.
    """

    information_gain: float
    standard_error: float
    parameter_gains: tuple[float, ...]
    learning_curve: dict[int, float]
    x_o_p_value: float | None
    _ranks: np.ndarray
    _against_prior: bool
    _names: Names = None
    _is_local: bool = False
    _is_typical: bool | None = None
    _oddness: np.ndarray | None = None

    def coverage(self, level: float = 0.9) -> float:
        """How often the region of highest ratio with mass `level` held the true theta."""
        if not 0 <= level <= 1:
            raise ValueError(f"level must lie between 0 and 1, such as 0.9; got {level}.")
        return float(np.mean(self._ranks <= level))

    @property
    def x_o_is_typical(self) -> bool | None:
        """Whether `x_o` looks like the simulations. None if there was no `x_o`."""
        if self.x_o_p_value is None or self._is_typical is not None:
            return self._is_typical
        return self.x_o_p_value >= ATYPICAL_BELOW  # A report in the format of 1f8b3a1.

    def plot(self) -> Any:
        """Return a matplotlib figure: gain per parameter, coverage, learning curve."""
        import matplotlib.pyplot as plt

        figure, (bars, coverage, curve) = plt.subplots(
            1, 3, figsize=(11, 3.3), layout="constrained"
        )
        names = label_parameters(self._names, len(self.parameter_gains))
        bars.bar(list(map(as_label, names)), self.parameter_gains)
        bars.tick_params("x", labelrotation=45 * (len(self.parameter_gains) > 3))
        bars.set(title="Information per parameter", ylabel="nats")
        levels, count = np.linspace(0, 1, 51), len(self._ranks)
        band = np.array(stats.binom.interval(0.95, count, levels)) / count
        coverage.fill_between(levels, *band, color="0.85", label="calibrated, 95% band")
        coverage.plot(levels, [self.coverage(level) for level in levels], label="held out")
        coverage.set(title="Coverage", xlabel="credible level", ylabel="share covered")
        coverage.legend()
        curve.plot(list(self.learning_curve), list(self.learning_curve.values()), "o-")
        curve.set(title="Learning curve", xlabel="simulations", ylabel="gain, nats")
        curve.set_xlim(left=0)
        return figure

    def _rows(self) -> list[tuple[str, str, str]]:
        gain, error = self.information_gain, self.standard_error
        baseline = "the prior" if self._against_prior else "the spread of the simulated θ"
        baseline = "the runs near x_o" if self._is_local else baseline
        verdict = f"no better than {baseline}"
        if gain > max(2 * error, 0.05):
            verdict = f"about {math.exp(gain):,.1f} times as concentrated as {baseline}"
        rows = [("Information gained", f"{gain:.2f} ± {error:.2f} nats", verdict)]
        names = label_parameters(self._names, len(self.parameter_gains))
        for name, value in zip(names, self.parameter_gains, strict=True):
            verdict = (
                "weakly identified" if value > WEAKLY_IDENTIFIED_ABOVE else "not identified"
            )
            verdict = "identified" if value > IDENTIFIED_ABOVE else verdict
            rows.append((f"  about {name}", f"{value:.2f} nats", verdict))

        covered, margin = self.coverage(0.9), 2 * 0.3 / math.sqrt(len(self._ranks))
        verdict = "calibrated"
        if covered < 0.9 - margin:
            verdict = "overconfident: the posterior is too narrow"
        elif covered > 0.9 + margin:
            verdict = "cautious: the posterior is a little wide"
        rows.append(("90% region holds the truth", f"{covered:.0%}", verdict))

        if self._oddness is not None:
            count = max(round(LEAST_TYPICAL * len(self._ranks)), MIN_LEAST_TYPICAL)
            covered = float(np.mean(self._ranks[np.argsort(-self._oddness)[:count]] <= 0.9))
            is_low = stats.binom.cdf(round(covered * count), count, 0.9) < 0.05
            verdict = "overconfident where runs are sparse" if is_low else "no sign of trouble"
            rows.append((f"  in the {count} least typical runs", f"{covered:.0%}", verdict))

        sizes, gains = zip(*self.learning_curve.items(), strict=True)
        slope = np.polyfit(np.log2(sizes), gains, 1)[0]
        # No advice: this is an average over theta, and `summary` judges one observation.
        narrowing = 1 - math.exp(-max(slope, 0) / len(self.parameter_gains))
        verdict = f"would narrow an average interval by {narrowing:.0%}"
        rows.append(("Doubling the simulations", f"{slope:+.2f} nats", verdict))

        if self.x_o_p_value is not None:
            verdict = "looks like the simulations"
            if not self.x_o_is_typical:
                verdict = "unlike the simulations: do not trust its posterior"
            elif (len(self._ranks) + 1) * ATYPICAL_BELOW <= 1:
                verdict = "too few simulations to tell"
            rows.append(("Observation", f"p = {self.x_o_p_value:.3f}", verdict))
        return rows
