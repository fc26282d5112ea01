"""One versioned file for a fitted estimator: JSON and plain arrays in a zip archive.

The JSON is a tree of tagged classes, as `runtime/saving.py` builds it. All versions are read
alike, since `legacy/` turns each retired tag into what has replaced it.
"""

import io
import json
import os
import zipfile
import zlib
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, BinaryIO, TypeVar

import numpy as np

from sbi_signature.runtime.files import write_atomically
from sbi_signature.runtime.saving import from_tree, to_tree

FORMAT_NAME, FORMAT_VERSION = "sbi_signature", 4
DAMAGE = (
    *(zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError),
    *(ValueError, LookupError, TypeError, AttributeError),
)

Built = TypeVar("Built")


def write_parts(parts: dict[str, Any], path: str | os.PathLike[str]) -> None:
    path = Path(path)
    if not path.parent.is_dir():
        raise FileNotFoundError(f"Cannot save to {path}: create {path.parent} first.")
    write_atomically(path, to_bytes(parts))


def read_parts(path: str | os.PathLike[str], build: Callable[..., Built]) -> Built:
    with open(path, "rb") as file:
        return _read(file, build, os.fspath(path))


def to_bytes(parts: dict[str, Any]) -> bytes:
    arrays, file = list[np.ndarray](), io.BytesIO()

    def put(array: np.ndarray) -> int:
        arrays.append(array)
        return len(arrays) - 1

    header = {"format": FORMAT_NAME, "version": FORMAT_VERSION, "parts": to_tree(parts, put)}
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        archive.writestr("header.json", json.dumps(header))
        for index, array in enumerate(arrays):
            with archive.open(f"{index}.npy", "w", force_zip64=True) as member:
                np.save(member, array, allow_pickle=False)
    return file.getvalue()


def from_bytes(data: bytes, build: Callable[..., Built]) -> Built:
    return _read(io.BytesIO(data), build, "The pickled estimator")


def _read(file: BinaryIO, build: Callable[..., Built], name: str) -> Built:
    """Return `build(**parts)`, or say what is wrong with the file."""
    is_zip = file.read(2) == b"PK"
    fault = "was not written by estimator.save. For sbi's pickles, use sbi's own load"
    try:
        with zipfile.ZipFile(file) as archive:
            is_ours = "header.json" in archive.namelist()
            header = json.loads(archive.read("header.json")) if is_ours else {}
            if header.get("format") == FORMAT_NAME:
                if header["version"] <= FORMAT_VERSION:
                    return build(**from_tree(header["parts"], partial(_array, archive)))
                fault = (
                    f"has format version {header['version']}, and this release reads "
                    f"up to {FORMAT_VERSION}. Upgrade sbi_signature"
                )
    except DAMAGE as error:
        if is_zip:
            fault = f"is truncated or damaged ({error!r}). Copy or save it again"
    raise ValueError(f"{name} {fault}.")


def _array(archive: zipfile.ZipFile, index: int) -> np.ndarray:
    with archive.open(f"{index}.npy") as member:
        array = np.lib.format.read_array(member, allow_pickle=False)
        member.read()  # The checksum is verified only at the end.
    return array
