"""The likelihoods as they were fitted without each fold of the runs, which show their error."""

from typing import NamedTuple

from sbi_signature.models.likelihood import CrossFit, Runs


class Refit(NamedTuple):
    """A likelihood's fits, with its weight in the pool and the one that it would have alone."""

    fit: CrossFit
    weight: float
    weight_alone: float


class Refits(NamedTuple):
    """They serve the checks of a new fit, and no file holds them."""

    runs: Runs
    by_name: dict[str, Refit]
