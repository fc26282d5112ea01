"""Tell which proposal a returning theta answers, though a text file may have rounded it."""

import warnings
from collections.abc import Iterator
from itertools import islice

import numpy as np

from sbi_signature.runs.folder import Record

SIX_DECIMALS = 6e-7
TOO_FEW_DIGITS = (
    "Six digits cannot tell some proposals apart, so a rounded theta may be taken to answer "
    "the wrong one. Write theta with nine digits, or subtract an offset from the parameter."
)


def are_alike_in_six_digits(theta: np.ndarray) -> bool:
    return len(np.unique(np.char.mod("%.6g", theta), axis=0)) < len(np.unique(theta, axis=0))


class ProposalMatcher:
    """It takes in only what is new, so a match costs little however many runs there are."""

    def __init__(self) -> None:
        self.keys: list[str] = []
        self.theta = np.empty((0, 0))
        self.answered: set[str] = set()
        self.num_results = 0

    def match(
        self, theta: np.ndarray, proposals: dict[str, Record], results: dict[str, Record]
    ) -> Iterator[Record | None]:
        if new := _latest(proposals, len(self.keys)):
            self.keys += [one.key for one in new]
            self.theta = np.vstack(
                [self.theta.reshape(-1, theta.shape[1]), *(one.theta for one in new)]
            )
        self.answered |= {one.proposal for one in _latest(results, self.num_results)}
        self.num_results = len(results)
        for row in theta:
            places = self._candidates(row.astype(np.float64)) if self.keys else []
            # Whole-number parameters can be proposed more than once.
            keys = sorted((self.keys[i] for i in places), key=self.answered.__contains__)
            self.answered.update(keys[:1])
            yield proposals[keys[0]] if keys else None

    def _candidates(self, row: np.ndarray) -> list[int]:
        """The proposals that equal this row, or else those that round to it, nearest first."""
        sixth_digit = 10 ** (np.floor(np.log10(np.abs(row) + 1e-38)) - 5)
        slack = 0.51 * sixth_digit + 1.2e-7 * np.abs(row) + SIX_DECIMALS
        near = np.flatnonzero(np.abs(self.theta[:, 0] - row[0]) <= slack[0])
        near = near[(np.abs(self.theta[near] - row) <= slack).all(1)]
        if exact := [int(i) for i in near if (self.theta[i] == row).all()]:
            return exact
        if len(near):  # Six decimals say nothing of a parameter whose whole range is as small.
            slack -= (SIX_DECIMALS - 0.01 * np.ptp(self.theta, axis=0)).clip(0)
        misses = (np.abs(self.theta[near] - row) / slack).max(1)
        near = near[np.argsort(misses)][: (misses <= 1).sum()]
        if len(np.unique(self.theta[near], axis=0)) > 1:
            warnings.warn(TOO_FEW_DIGITS, stacklevel=2)
        return near.tolist()


def _latest(records: dict[str, Record], num_known: int) -> list[Record]:
    return list(islice(reversed(records.values()), len(records) - num_known))[::-1]
