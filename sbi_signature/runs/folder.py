"""The `runs` folder: one atomic file for each proposed theta, and one for each result.

A file is an `.npz` archive of plain arrays, with a JSON header. Each says its own
version and parameters, so no file depends on another. docs/reference.md has the format.
"""

import io
import json
import os
import warnings
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

import numpy as np

from sbi_signature.data.theta import Names
from sbi_signature.runs.locks import Locks
from sbi_signature.runs.record import Record
from sbi_signature.runtime.files import write_atomically
from sbi_signature.runtime.saving import from_tree, opener_of, to_tree

FORMAT_NAME, FORMAT_VERSION = "sbi_signature runs", 3
ARRAYS = "theta", "belief", "box"
HEADER_FIELDS = [one.name for one in fields(Record) if one.name not in (*ARRAYS, "series")]


class RunsFolder:
    """Several processes may read it and add to it at once.

    If it has held a record, here or before as `was_used` says, it is never made anew.
    """

    def __init__(
        self, path: str | os.PathLike[str], size: int, names: Names, was_used: bool = False
    ) -> None:
        self.was_used = was_used
        self.path, self.size, self.names = Path(path).expanduser().absolute(), size, names
        self.locks = Locks(self.path / "locks")
        self.seen: set[str] = set()
        self._listed: dict[str, int] = {}  # When each subfolder last changed, as far as known.
        if self.path.exists() and not self.path.is_dir():
            raise ValueError(
                f"runs={os.fspath(path)!r} is a file. Expected a folder, or a new name."
            )

    @property
    def has_moved(self) -> bool:
        return (self.was_used or bool(self.seen)) and not os.path.exists(self.path)

    def moved_message(self) -> str:
        return (
            f"The folder {self.path} has moved, or cannot be reached. This trainer still holds "
            "its runs, but saves no new ones. Move the folder back, or build a trainer with "
            "runs= its new path."
        )

    def file_of(self, record: Record) -> Path:
        kind = "proposed" if record.series is None else "results"
        return self.path / kind / f"{record.key}.npz"

    def report_of(self, result: Record) -> Path:
        """A failure as text, for people. Nothing reads it back."""
        return self.path / "failures" / f"{result.key}.txt"

    def write(self, record: Record) -> None:
        header: dict[str, Any] = {
            "format": FORMAT_NAME,
            "version": FORMAT_VERSION,
            "parameters": self.names,
        }
        header |= {name: getattr(record, name) for name in HEADER_FIELDS}
        arrays = {name: a for name in ARRAYS if (a := getattr(record, name)) is not None}

        def put(array: np.ndarray) -> str:
            arrays[name := f"x {len(arrays)}"] = array
            return name

        header["series"] = to_tree(record.series, put)
        path, data = self.file_of(record), io.BytesIO()
        np.savez(data, header=np.array(json.dumps(header | {"arrays": list(arrays)})), **arrays)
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
        try:
            for kind in ("proposed", "results"):
                listed[kind] = _changed_at(self.path / kind)
                is_known = trust_clock and listed[kind] == self._listed.get(kind)
                if listed[kind] and not is_known:
                    # `glob` would take a folder that it may not read for an empty one.
                    for path in sorted((self.path / kind).iterdir()):
                        if path.match("[!.]*.npz") and str(path) not in self.seen:
                            records[str(path)] = self._read(path)
        except OSError as error:
            raise OSError(
                error.errno,
                f"Cannot read {error.filename}: {error.strerror}. Keep it, since it may be "
                "whole. Get permission to read it, or mend the disk, and call again",
            ) from error
        self.seen.update(records)  # Only now: a refused file must be refused again.
        self._listed = listed
        return [record for record in records.values() if record is not None]

    def read_again(self) -> None:
        self.seen, self._listed = set(), {}

    def _read(self, path: Path) -> Record | None:
        try:
            content = path.read_bytes()
        except FileNotFoundError:  # Another process has just made that run pending again.
            return None
        try:
            header, record = _parse(path, content)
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


def _parse(path: Path, content: bytes) -> tuple[dict[str, Any], Record | None]:
    """The header, and the record unless its version is too new."""
    with np.load(io.BytesIO(content), allow_pickle=False) as archive:
        if member := archive.zip.testzip():
            raise ValueError(f"the checksum of {member} is wrong")
        arrays = dict(archive)
    header = json.loads(str(arrays["header"]))
    if header["version"] > FORMAT_VERSION:
        return header, None
    if not set(header.get("arrays", ())) <= set(arrays) or "parameters" not in header:
        raise ValueError("a part is missing")
    labels = {name: header[name] for name in HEADER_FIELDS if name in header}
    if header["version"] == FORMAT_VERSION:
        labels["series"] = from_tree(header["series"], arrays.__getitem__)
    elif "x" in arrays:
        labels["series"] = opener_of("runs folder 2")(header, arrays)
    if (labels.get("series") is None) == (path.parent.name == "results"):
        raise ValueError("its series is missing, or it is in the wrong folder")
    return header, Record(**labels, **{name: arrays.get(name) for name in ARRAYS})  # type: ignore[arg-type]
