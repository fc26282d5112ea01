"""Refuse a folder whose runs were made by another model than the simulator at hand."""

from collections import defaultdict
from dataclasses import replace

import numpy as np

from sbi_signature.data.observation import Observation, Taken
from sbi_signature.data.selecting import UNREADABLE
from sbi_signature.data.table import Table
from sbi_signature.runs.record import Record
from sbi_signature.runs.simulators import SameModels
from sbi_signature.runs.workers.fingerprint import fingerprint
from sbi_signature.runs.workers.pool import Outcome, Workers
from sbi_signature.study.study import Study

NUM_NEAR = 5  # Of these runs, the most varied is replayed, since zeros would prove little.
TOLERANCE = 1e-6  # Relative. Processors and libraries round differently.


class SimulatorVersion:
    """Each result names the fingerprint of its simulator. A replay tests any other one.

    Attributes:
        name: The fingerprint before any run. Empty if there will be no folder.
        remarks: What the summary is to say of it.
    """

    def __init__(
        self, study: Study, workers: Workers, is_vouched: bool, may_keep: bool
    ) -> None:
        self.study, self.workers, self.is_vouched = study, workers, is_vouched
        is_needed = may_keep or study.store.folder is not None
        self.name = fingerprint(workers.simulator.function) if is_needed else ""
        self.remarks: list[str] = []
        self._accepted = {"", self.name}

    @property
    def same(self) -> SameModels | None:
        folder = self.study.store.folder
        return None if folder is None else SameModels(folder.path)

    def may_mend_mismatch(self) -> bool:
        """Whether no stored run ever suited an observation, and none is this simulator's."""
        stored = self.study.store.results.values()
        is_new = not any(one.is_valid or one.fingerprint == self.name for one in stored)
        return is_new and all(one.fingerprint for one in stored)

    def _is_used(self, result: Record) -> bool:
        return isinstance(self.study.store.verdicts[result.key], Taken)

    def check(self) -> None:
        """Raise a ValueError if any valid run is another model's, and then write nothing."""
        made: dict[str, list[Record]] = defaultdict(list)
        for _, one in sorted(self.study.store.results.items()):
            made[one.fingerprint or one.simulator].append(one)
        others = [
            name
            for name, runs in made.items()
            if name not in self._accepted and any(map(self._is_used, runs))
        ]
        if self.same is None or not others:
            return
        known, links = self.same.group_of(self.name), []
        for name in others:
            if name not in known and (self.is_vouched or self._replay(made[name])):
                known |= self.same.group_of(name)
                links.append(name)
        for name in links:
            self.same.add(self.name, name)
        self._accepted |= {*known, *others}

    def note_own_changes(self) -> None:
        """What the runs themselves changed, such as a counter or a cache, is no edit."""
        results = self.study.store.results.values()
        if self.same is not None and any(map(self._is_used, results)):
            self.same.add(fingerprint(self.workers.simulator.function), self.name)

    def _replay(self, results: list[Record]) -> bool:
        """Whether the folder is to remember that these are this simulator's runs."""
        observation = self.study.store.selector.required_match.observation  # type: ignore[union-attr]
        near = _near(list(filter(self._is_used, results)))[:NUM_NEAR]
        chosen = max(near, key=lambda one: len(np.unique(one.table.packed())))
        call = [chosen]
        if self.workers.simulator.batched:  # Its random numbers depend on the whole batch.
            call = [r for r in results if (r.batch, r.seed) == (chosen.batch, chosen.seed)]

        def again(seed: int) -> Outcome:
            outcomes = self.workers.replay([replace(one, seed=seed) for one in call])
            return next(one for one in outcomes if one.proposal.key == chosen.key)

        first = again(chosen.seed)
        if _agree(chosen.table, first.series, observation):
            return True
        if not chosen.fingerprint:
            # Earlier releases stored no comparable fingerprint, so only a simulator that
            # repeats itself is known to have changed. Their batches' seeds are not known.
            is_seeded = not (self.workers.simulator.batched or self.workers.shares_generators)
            seed, has_run = chosen.seed + (not is_seeded), first.series.has_data
            if not (has_run and _agree(first.series, again(seed).series, observation)):
                self.remarks.append(
                    f"{len(results)} runs of an earlier release cannot be replayed, and are "
                    "taken to be this simulator's."
                )
                return has_run
        values = zip(self.study.parameter_names, chosen.theta.tolist(), strict=True)
        theta = ", ".join(f"{name}={value:.7g}" for name, value in values)
        assert self.same is not None
        raise ValueError(
            f"The simulator has changed since it made {len(results)} of the runs in "
            f"{self.same.folder}. Run again at {theta} with the seed {chosen.seed}, it "
            f"{first.cause or 'gave other values'}. One posterior must not mix two models, so "
            "use a new folder. If the distribution of its output is unchanged, as when it only "
            "draws other random numbers, pass same_model=True. The folder is as it was."
        )


def _near(valid: list[Record]) -> list[Record]:
    """By their distance from the median of the latest posterior."""
    theta = np.array([one.theta for one in valid], np.float64)
    beliefs = [one.belief[1] for one in valid if one.belief is not None]
    centre = beliefs[-1] if beliefs else np.median(theta, 0)
    distances = np.square((theta - centre) / (theta.std(0) + 1e-30)).sum(1)
    return [valid[row] for row in np.argsort(distances, kind="stable")]


def _agree(old: Table, new: Table, observation: Observation) -> bool:
    """Where both have values: at what was measured, and in any other column that they share."""
    if not new.has_data:
        return False
    pairs = []
    if old.is_named and new.is_named:
        shared = [(one, new.get(one.name)) for one in old.fields if one.is_numeric]
        # They are sorted, since the rows may come in another order.
        pairs = [
            [np.sort(column.numbers(""), None) for column in (ours, theirs)]
            for ours, theirs in shared
            if theirs and theirs.is_numeric and theirs.shape == ours.shape
        ]
    elif old.packed().shape == new.packed().shape:
        pairs = [[old.packed(), new.packed()]]
    try:
        pairs.append([observation.take(run, "a run", True, False).values for run in (old, new)])
    except UNREADABLE:
        return False
    for before, after in pairs:
        both = np.isfinite(before) & np.isfinite(after)
        floor = TOLERANCE * np.median(np.abs(before[both])) if both.any() else 0
        if not np.allclose(before[both], after[both], TOLERANCE, floor):
            return False
    return bool(both.any())
