"""All that a fit decided by itself. Warnings, summaries and benchmarks read it here."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from sbi_signature.models.ratio.trials import worth
from sbi_signature.runtime.saving import saved

MIN_RELIABLE = 30  # With fewer runs, too few are held out to temper a fit.


@saved("Part")
class Part(NamedTuple):
    """The ratio, or one of the likelihoods that may be pooled with it.

    Attributes:
        model: What it takes the series to be, in words for the user.
        weight: Its exponent in the pool. It is 0 if held-out runs did not favour it.
        obstacle: Why it could not be tried on these runs, if it could not.
    """

    name: str
    model: str
    weight: float = 0.0
    obstacle: str = ""


@saved("Decisions")
@dataclass(frozen=True)
class Decisions:
    """Filled in as the runs are prepared, and then by the recipe.

    Attributes:
        num_valid: The runs that did not fail.
        num_used: Those of them that are left once far ones are dropped.
        matched: A sentence on what was used of the observation, if one selected from the runs.
        doubts: What about that match may mislead.
        noise: "none", "given" or "inferred".
        inferred_because: What the runs left unexplained, if `noise="auto"` chose to infer.
        are_identical: Whether all runs gave the same series.
        unexplored_share: Of a prior that changed, the part that no runs were sent to.
        parts: What the recipe tried or passed over. The paper's recipe has none.
        is_deterministic: Whether the simulator's randomness is negligible beside the noise.
        design: The distinct theta of all runs, to hold against the prior of a posterior.
        num_first: How many of those are from round 0, and so were meant to cover the prior.
        shared_error: The share of one trial's error that is the fit's own, and so is common to
            all trials.
    """

    num_valid: int
    num_used: int
    matched: str = ""
    doubts: tuple[str, ...] = ()
    noise: str = "none"
    inferred_because: str = ""
    are_identical: bool = False
    unexplored_share: float = 0.0
    parts: tuple[Part, ...] = ()
    is_deterministic: bool = False
    design: np.ndarray | None = field(default=None, repr=False, compare=False)
    num_first: int = 0
    shared_error: float = 0.0

    @property
    def weights(self) -> dict[str, float]:
        """Of the parts that were kept."""
        return {part.name: part.weight for part in self.parts if part.weight}

    def too_many_trials(self, count: int) -> str:
        """Why more trials would not help, once the fit's own error is half of the variance."""
        if (inflation := 1 / worth(count, self.shared_error)) < 2:
            return ""
        return (
            f"The fit's own error is the same in all {count} trials, and makes the posterior "
            f"about {inflation**0.5:.1f} times too wide, so more trials can no longer help"
        )

    def warnings(self) -> list[str]:
        said = []
        if self.num_valid < MIN_RELIABLE:
            said.append(
                f"Only {self.num_valid} valid simulations: so few give only a rough "
                "posterior. Take it as a first look, and add simulations: 50 or more is "
                "advisable."
            )
        if self.unexplored_share:
            said.append(
                f"{self.unexplored_share:.0%} of the prior lies outside the one that the runs "
                "were chosen under, so the posterior knows nothing there. Spend more runs: the "
                "next go to that part."
            )
        said += self.doubts
        if self.are_identical:
            said.append(
                f"All {self.num_used} series are identical, so they say nothing about theta "
                "and the posterior is the prior. Check that the simulator uses theta."
            )
        if self.inferred_because:
            said.append(
                f'The runs do not explain x_o: {self.inferred_because}. So noise="auto" fits '
                'with noise="infer", which allows for error of unknown size. Check x_o\'s '
                "units and values first, and pass noise yourself to end this warning."
            )
        return said

    def lines(self) -> tuple[str, str]:
        """What explained the data, and from which runs."""
        kept = sorted((part for part in self.parts if part.weight), key=lambda p: -p.weight)
        models = " and ".join(f"{part.model} (weight {part.weight:.2f})" for part in kept)
        runs = f"all {self.num_valid} valid runs"
        if self.num_used < self.num_valid and not self.is_deterministic:
            runs = f"the {self.num_used} of {self.num_valid} valid runs nearest the posterior"
        noise = {
            "none": "no error of measurement added",
            "given": "the noise that was given",
            "inferred": "noise of unknown size",
        }[self.noise]
        return (
            f"Explained by {models}." if kept else "Nothing in the series tells of theta.",
            f"Fitted to {runs}, with {noise}.",
        )
