"""Which simulator made the stored runs, and whether it is the one at hand."""

import hashlib
from collections import Counter
from typing import Any

from sbi_signature.simulations.ledger import Ledger
from sbi_signature.workers.fingerprint import differences, fingerprint


class SimulatorVersion:
    """Each result in the folder names the fingerprint of its simulator."""

    def __init__(self, function: Any, ledger: Ledger) -> None:
        self.function, self.ledger = function, ledger
        self.entries = {} if ledger.folder is None else fingerprint(function)
        self.name = hashlib.sha256(repr(self.entries).encode()).hexdigest()[:12]

    def save(self) -> None:
        """Leave out whatever the runs themselves have changed, such as a counter."""
        if self.ledger.folder is not None:
            now = fingerprint(self.function)
            self.entries = {k: v for k, v in self.entries.items() if now.get(k) == v}
            self.ledger.folder.write_fingerprint(self.name, self.entries)

    def warning(self) -> str | None:
        folder, count, changed = self.ledger.folder, 0, list[str]()
        if folder is None:
            return None
        for name, runs in Counter(
            one.simulator for one in self.ledger.results.values()
        ).items():
            if name and (paths := differences(self.entries, folder.read_fingerprint(name))):
                count, changed = count + runs, [*changed, *paths]
        if not count:
            return None
        where = ", ".join(list(dict.fromkeys(changed))[:3])
        return (
            f"The simulator has changed since it made {count} of the runs in {folder.path} "
            f"(in {where}). If its output changed, the posterior would mix two models, so use "
            "a new folder. If the edit was harmless, go on: the old runs still count."
        )
