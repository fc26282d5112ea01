"""The `runs` folder: one atomic file for each proposed theta, and one for each result.

A file is an `.npz` archive of plain arrays, with a JSON header. Each says its own
version and parameters, so no file depends on another. docs/calibrate.md has the format.
"""

import io
import json
import os
import warnings
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import filelock
import numpy as np

from sbi_signature.runtime.files import write_atomically
from sbi_signature.runtime.saving import saved
from sbi_signature.series.reading import RawSeries
from sbi_signature.simulations.theta import Names

FORMAT_NAME, FORMAT_VERSION = "sbi_signature runs", 1
DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, OSError, ValueError, LookupError, TypeError)


@saved("Record")
@dataclass(frozen=True)
class Record:
    """A proposed run, or with `series` a finished one.

    Attributes:
        key: Unique, and the file's name. A result's begins with its proposal's.
        proposal: The key of the proposal that a result answers, if any.
        target: The digest of the observation that theta was chosen for, if any.
        seed: For the simulator.
        belief: `(3, P)` the 5%, 50% and 95% quantiles of the posterior that chose theta.
        num_known: The finished runs behind that posterior.
        batch: Shared by the theta that were proposed together.
        error: Why the run failed, if it raised.
    """

    key: str
    theta: np.ndarray
    round: int = 0
    proposal: str = ""
    target: str = ""
    seed: int = 0
    belief: np.ndarray | None = None
    num_known: int = 0
    batch: str = ""
    series: RawSeries | None = None
    error: str = ""

    @property
    def has_data(self) -> bool:
        return self.series is not None and bool(np.isfinite(self.series.values).any())


class RunsFolder:
    """Several processes may read it and add to it at once."""

    def __init__(self, path: str | os.PathLike[str], size: int, names: Names) -> None:
        self.path, self.size, self.names = Path(path).expanduser().absolute(), size, names
        self.seen: set[str] = set()
        if self.path.exists() and not self.path.is_dir():
            raise ValueError(
                f"runs={os.fspath(path)!r} is a file. Expected a folder, or a new name."
            )

    def file_of(self, record: Record) -> Path:
        return (
            self.path
            / ("proposed" if record.series is None else "results")
            / f"{record.key}.npz"
        )

    def write(self, record: Record) -> None:
        header = {"format": FORMAT_NAME, "version": FORMAT_VERSION, "parameters": self.names}
        header |= {name: getattr(record, name) for name in _PLAIN_FIELDS}
        arrays = {"theta": record.theta, "belief": record.belief}
        if (series := record.series) is not None:
            header |= {"channels": series.names, "date_column": series.date_column}
            arrays |= {"x": series.values, "times": series.times}
        path, data = self.file_of(record), io.BytesIO()
        kept: dict[str, Any] = {
            name: array for name, array in arrays.items() if array is not None
        }
        np.savez(data, header=np.array(json.dumps(header)), **kept)
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            write_atomically(path, data.getvalue())
        except OSError as error:
            raise OSError(
                error.errno,
                f"Cannot write {path}: {error.strerror or error}. The runs saved before are "
                "safe. Free some space or mend the folder, and call again",
            ) from error
        self.seen.add(str(path))

    def remove(self, record: Record) -> None:
        self.file_of(record).unlink(missing_ok=True)
        self.seen.discard(str(self.file_of(record)))

    def read_new(self) -> list[Record]:
        """The records that other processes, or earlier ones, have written."""
        records = {}
        for kind in ("proposed", "results"):
            for path in sorted((self.path / kind).glob("[!.]*.npz")):
                if str(path) not in self.seen:
                    records[str(path)] = self._read(path)
        self.seen.update(records)  # Only now: a refused file must be refused again.
        return [record for record in records.values() if record is not None]

    def _read(self, path: Path) -> Record | None:
        try:
            with path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
                arrays = dict(archive)
            header = json.loads(str(arrays["header"]))
            if is_known := header["version"] <= FORMAT_VERSION:
                fields = {name: header[name] for name in _PLAIN_FIELDS}
                record = Record(theta=arrays["theta"], belief=arrays.get("belief"), **fields)
                if "x" in arrays:
                    channels = header["channels"] and tuple(header["channels"])
                    series = RawSeries(
                        arrays["x"], channels, arrays.get("times"), header["date_column"]
                    )
                    record = replace(record, series=series)
        except DAMAGE as error:
            warnings.warn(
                f"{path} is damaged ({error!r}) and is left out. No other run is lost. "
                "Delete it to end this warning.",
                stacklevel=2,
            )
            return None
        if not is_known:
            raise ValueError(
                f"{path} has format version {header['version']}, and this release reads "
                f"up to {FORMAT_VERSION}. Upgrade sbi_signature."
            )
        names = header["parameters"]
        if len(record.theta) != self.size or (
            names and self.names and set(names) != set(self.names)
        ):
            raise ValueError(
                f"The folder {self.path} was made for the parameters "
                f"{names or len(record.theta)}, "
                f"but this prior has {list(self.names or ()) or self.size}. Use another folder."
            )
        if not (names and self.names):
            return record
        order = [names.index(name) for name in self.names]
        belief = None if record.belief is None else record.belief[:, order]
        return replace(record, theta=record.theta[order], belief=belief)

    @contextmanager
    def lock(self, name: str, wait: bool) -> Iterator[bool]:
        """Whether this process holds the lock. The system frees it if the process dies."""
        (self.path / "locks").mkdir(parents=True, exist_ok=True)
        with ExitStack() as stack:
            is_held = True
            try:
                stack.enter_context(
                    filelock.FileLock(self.path / "locks" / name, -1 if wait else 0)
                )
            except filelock.Timeout:
                is_held = False
            except NotImplementedError:
                pass  # A file system without locks: at worst, a run is done twice.
            yield is_held


_PLAIN_FIELDS = ("key", "round", "proposal", "target", "seed", "num_known", "batch", "error")
