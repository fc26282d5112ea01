"""Tell which proposal a returning run answers, and whether it has come back before."""

import warnings
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import islice

import numpy as np

from sbi_signature.data.arrays import digest
from sbi_signature.runs.record import Record
from sbi_signature.runtime.warning import warn_user

SIX_DECIMALS = 6e-7
TOO_FEW_DIGITS = (
    "Six digits cannot tell some proposals apart, so a rounded theta may be taken to answer "
    "the wrong one. Write theta with nine digits, or subtract an offset from the parameter."
)


def are_alike_in_six_digits(theta: np.ndarray) -> bool:
    return len(np.unique(np.char.mod("%.6g", theta), axis=0)) < len(np.unique(theta, axis=0))


class ProposalMatcher:
    """A text file may have rounded theta.

    It takes in only what is new, so a match costs little however many runs there are.
    """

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


class Repeats:
    """Tell a run that is sent again from a replicate that came out the same.

    Equal runs within one batch are all replicates. A run that equals a stored one is sent
    again, unless other theta give that outcome too, and its batch has plainly run known theta
    anew.
    """

    def __init__(self, results: Iterable[Record] = ()) -> None:
        self.outcomes: dict[str, Counter[str]] = defaultdict(Counter)  # By `_source`.
        self.sources: dict[str, set[str]] = defaultdict(set)  # By outcome.
        for result in results:
            self.add(result)

    def add(self, result: Record) -> None:
        if not result.key.startswith("!"):
            self.outcomes[_source(result)][result.table.digest] += 1
            self.sources[result.table.digest].add(_source(result))

    def new_among(
        self, runs: list[Record], proposals: list[Record | None]
    ) -> dict[int, Record]:
        """By their rows, those that are new, under keys that any process would give them."""
        runs = [
            replace(run, key=f"given-{digest(run.theta, run.table.packed())}")
            if proposal is None
            else replace(proposal.answered(run.table), theta=run.theta)
            for run, proposal in zip(runs, proposals, strict=True)
        ]
        sent: dict[str, Counter[str]] = defaultdict(Counter)
        for run in runs:
            sent[_source(run)][run.table.digest] += 1
        is_rerun = any(
            new - self.outcomes[s] and self.outcomes[s] - new for s, new in sent.items()
        )
        found, counts, num_unsure = {}, Counter[str](), 0
        for row, run in enumerate(runs):
            counts[run.key] += 1
            stored, number = self.outcomes[_source(run)][run.table.digest], counts[run.key]
            is_common = len(self.sources[run.table.digest]) > 1
            number += stored * (is_rerun and is_common)
            if number > stored:
                suffix = f"-{number}" * (number > 1 or not run.proposal)
                found[row] = replace(run, key=run.key + suffix)
            num_unsure += number <= stored and is_common
        if num_unsure == len(runs) == 1:
            warn_user(
                "This run equals a stored one at the same theta, and counts once. Other theta "
                "give that outcome too, so it may be a replicate: append replicates together."
            )
        return found


def _source(result: Record) -> str:
    return result.proposal or digest(result.theta)
