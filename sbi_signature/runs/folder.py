"""The `runs` folder: one atomic file for each proposed theta, and one for each result.

A file is an `.npz` archive of plain arrays, with a JSON header. Each says its own
version and parameters, so no file depends on another. docs/calibrate.md has the format.
"""

import io
import json
import os
import re
import warnings
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from sbi_signature.data.reading import Extra, RawSeries
from sbi_signature.data.theta import Names
from sbi_signature.runs.locks import Locks
from sbi_signature.runtime.files import write_atomically
from sbi_signature.runtime.saving import saved

FORMAT_NAME, FORMAT_VERSION = "sbi_signature runs", 2
HEADER_FIELDS = (
    *("key", "round", "proposal", "target", "seed", "num_known", "batch", "error"),
    *("cause", "is_valid", "options", "simulator"),  # Since version 2.
    "fingerprint",
)
TRACEBACK_OUTLINE = r'^  (File ".*", line \d+, in .*)$|^([\w.]+(?:Error|Exit|Expired))\b'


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
        error: Where a failed run failed, or what else is known of it. It holds no secret.
        box: `(2, P)` the bounds of the prior that theta was to fill, if it was.
        cause: Why the run failed, in a few words.
        is_valid: Whether the call that stored or read it could use it. None if unknown.
        options: Those for reading series, of the call that stored it.
        simulator: What stood for its simulator in earlier releases.
        fingerprint: Of the simulator that made it, if known.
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
    box: np.ndarray | None = None
    cause: str = ""
    is_valid: bool | None = None
    options: str = ""
    simulator: str = ""
    fingerprint: str = ""

    def __post_init__(self) -> None:
        """Earlier releases stored whole tracebacks, whose messages may hold a secret."""
        if "Traceback (most recent call last)" in self.error:
            kept = re.findall(TRACEBACK_OUTLINE, self.error, re.MULTILINE)
            object.__setattr__(self, "error", "\n".join(map("".join, kept)))

    @property
    def has_data(self) -> bool:
        return self.series is not None and self.series.has_data


class RunsFolder:
    """Several processes may read it and add to it at once."""

    def __init__(self, path: str | os.PathLike[str], size: int, names: Names) -> None:
        self.path, self.size, self.names = Path(path).expanduser().absolute(), size, names
        self.locks = Locks(self.path / "locks")
        self.seen: set[str] = set()
        self._listed: dict[str, int] = {}  # When each subfolder last changed, as far as known.
        if self.path.exists() and not self.path.is_dir():
            raise ValueError(
                f"runs={os.fspath(path)!r} is a file. Expected a folder, or a new name."
            )

    def file_of(self, record: Record) -> Path:
        kind = "proposed" if record.series is None else "results"
        return self.path / kind / f"{record.key}.npz"

    def report_of(self, result: Record) -> Path:
        """A failure as text, for people. Nothing reads it back."""
        return self.path / "failures" / f"{result.key}.txt"

    def write(self, record: Record) -> None:
        header = {"format": FORMAT_NAME, "version": FORMAT_VERSION, "parameters": self.names}
        header |= {name: getattr(record, name) for name in HEADER_FIELDS}
        arrays = {"theta": record.theta, "belief": record.belief, "box": record.box}
        if (series := record.series) is not None:
            header |= {"channels": series.names, "date_column": series.date_column}
            header["title"] = series.title
            header["extras"] = [[one.name, one.is_key, one.place] for one in series.extras]
            arrays |= {"x": series.values, "times": series.times}
            arrays |= {f"extra {i}": one.values for i, one in enumerate(series.extras)}
        path, data = self.file_of(record), io.BytesIO()
        kept: dict[str, Any] = {name: a for name, a in arrays.items() if a is not None}
        np.savez(data, header=np.array(json.dumps(header | {"arrays": list(kept)})), **kept)
        was_known = self._listed.get(path.parent.name) == _changed_at(path.parent)
        self._write(path, data.getvalue())
        self.seen.add(str(path))
        if was_known:
            self._listed[path.parent.name] = _changed_at(path.parent)

    def write_report(self, result: Record, text: str) -> None:
        """Only its owner can read the file. On Windows, it is the folder's mode that counts."""
        values = result.theta.tolist()
        theta = dict(zip(self.names, values, strict=True)) if self.names else values
        text = f"theta = {theta}\nseed = {result.seed}\n\n{text}\n"
        path = self.report_of(result)
        path.parent.mkdir(0o700 if os.name == "nt" else 0o777, exist_ok=True)
        self._write(path, b"", 0o600)
        # Some file systems, such as FAT, let everyone read whatever the mode.
        if os.name == "nt" or not path.stat().st_mode & 0o077:
            self._write(path, text.encode(errors="backslashreplace"), 0o600)
        else:
            path.unlink()

    def _write(self, path: Path, data: bytes, mode: int = 0o666) -> None:
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            write_atomically(path, data, mode)
        except OSError as error:
            raise OSError(
                error.errno,
                f"Cannot write {path}: {error.strerror or error}. The runs saved before are "
                "safe. Free some space or mend the folder, and call again",
            ) from error

    def remove(self, record: Record) -> None:
        for path in (self.file_of(record), self.report_of(record)):
            path.unlink(missing_ok=True)
            self.seen.discard(str(path))

    def read_new(self, trust_clock: bool = False) -> list[Record]:
        """The records that other processes, or earlier ones, have written.

        With `trust_clock`, a subfolder is listed only if its time has changed. That costs
        nothing as it grows, but may miss a file until the next full listing.
        """
        records, listed = {}, {}
        for kind in ("proposed", "results"):
            listed[kind] = _changed_at(self.path / kind)
            if not (trust_clock and listed[kind] == self._listed.get(kind)):
                for path in sorted((self.path / kind).glob("[!.]*.npz")):
                    if str(path) not in self.seen:
                        records[str(path)] = self._read(path)
        self.seen.update(records)  # Only now: a refused file must be refused again.
        self._listed = listed
        return [record for record in records.values() if record is not None]

    def read_again(self) -> None:
        self.seen, self._listed = set(), {}

    def _read(self, path: Path) -> Record | None:
        try:
            header, record = _parse(path)
        except Exception as error:  # zipfile, zlib and NumPy each fail in several ways.
            warnings.warn(
                f"{path} is damaged ({error!r}) and is left out. No other run is lost. "
                "Delete it to end this warning.",
                stacklevel=2,
            )
            return None
        if record is None:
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
        belief, box = (None if a is None else a[:, order] for a in (record.belief, record.box))
        return replace(record, theta=record.theta[order], belief=belief, box=box)

    def in_flight(self) -> set[str]:
        """The keys of the runs that were going in a caller's own process when it died."""
        return {path.name for path in (self.path / "started").glob("*")}

    def mark_in_flight(self, key: str, is_going: bool) -> None:
        path = self.path / "started" / key
        if is_going:
            path.parent.mkdir(exist_ok=True)
            path.touch()
        else:
            path.unlink(missing_ok=True)


def _changed_at(folder: Path) -> int:
    return folder.stat().st_mtime_ns if folder.exists() else 0


def _parse(path: Path) -> tuple[dict[str, Any], Record | None]:
    """The header, and the record unless its version is too new."""
    with path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
        if member := archive.zip.testzip():
            raise ValueError(f"the checksum of {member} is wrong")
        arrays = dict(archive)
    header = json.loads(str(arrays["header"]))
    if header["version"] > FORMAT_VERSION:
        return header, None
    if not set(header.get("arrays", ())) <= set(arrays) or "parameters" not in header:
        raise ValueError("a part is missing")
    fields = {name: header[name] for name in HEADER_FIELDS if name in header}
    fields |= {name: arrays.get(name) for name in ("belief", "box")}
    if path.parent.name == "results":
        channels = None if header["channels"] is None else tuple(header["channels"])
        times, place = arrays.get("times"), header["date_column"]
        extras = tuple(
            Extra(name, arrays[f"extra {i}"], *rest)
            for i, (name, *rest) in enumerate(header.get("extras", ()))
        )
        fields["series"] = RawSeries(
            arrays["x"], channels, times, place, extras, header.get("title")
        )
    return header, Record(theta=arrays["theta"], **fields)
