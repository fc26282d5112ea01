"""Which fingerprints of a simulator a `runs` folder takes for one model.

An empty file `simulators/<one>=<other>` says that two are. No file is ever changed, so
several processes can add to them at once.
"""

from pathlib import Path


class SameModels:
    def __init__(self, folder: Path) -> None:
        self.folder, self._links = folder, folder / "simulators"

    def add(self, one: str, other: str) -> None:
        if one != other and one.isalnum() and other.isalnum():
            self._links.mkdir(exist_ok=True)
            (self._links / f"{one}={other}").touch()

    def group_of(self, name: str) -> set[str]:
        """All that are linked to this one, directly or through others."""
        links = [set(path.name.split("=")) for path in self._links.glob("*=*")]
        found = {name}
        while joined := [link for link in links if link & found and not link <= found]:
            found.update(*joined)
        return found
