"""One versioned file for a fitted estimator: JSON and plain arrays in a zip archive.

The JSON describes a tree of the dataclasses in `SAVED_TYPES`, by their names there and
their field names. Those names are the format: to change one, raise `FORMAT_VERSION`
and migrate the older trees in `_read`.
"""

import dataclasses
import io
import json
import os
import zipfile
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, BinaryIO, TypeVar

import numpy as np
import torch

from sbi_signature.estimators.caveats import Caveats
from sbi_signature.features.bank import KernelBank, Member
from sbi_signature.features.describers import BagDescriber, PathDescriber
from sbi_signature.features.lifts import Lift, LiftSettings
from sbi_signature.features.typicality import Typicality
from sbi_signature.fitting.default.all_pairs import Correction
from sbi_signature.fitting.default.atoms import ModelWithAtoms
from sbi_signature.fitting.default.forward import ForwardModel
from sbi_signature.fitting.default.locator import Conditional, Locator
from sbi_signature.fitting.default.marginal import Marginal
from sbi_signature.fitting.default.model import DefaultModel
from sbi_signature.fitting.default.regression import Regression
from sbi_signature.fitting.default.stack import StackedModel
from sbi_signature.fitting.default.student import StudentRatio
from sbi_signature.fitting.default.summaries import LocationFeatures
from sbi_signature.fitting.default.trials import TrialModel
from sbi_signature.fitting.failures import FlatModel, ModelWithFailures
from sbi_signature.fitting.focus import FocusedModel, Region
from sbi_signature.fitting.paper.recipe import PaperModel, RangeScaling
from sbi_signature.kernels import K2Kernel, SignatureKernel
from sbi_signature.likelihoods.basis import SmoothBasis
from sbi_signature.likelihoods.counts import CountLikelihood
from sbi_signature.likelihoods.curve import CurveErrors, CurveLikelihood, CurveReader, MeanCurve
from sbi_signature.likelihoods.dynamics import DynamicLikelihood
from sbi_signature.likelihoods.emulator import Emulator, Kernel
from sbi_signature.likelihoods.lags import LagReader
from sbi_signature.likelihoods.noisy_curve import NoisyCurveLikelihood, NoisyErrors
from sbi_signature.likelihoods.scale import Scale
from sbi_signature.likelihoods.spaces import Space
from sbi_signature.likelihoods.spectrum import SpectrumLikelihood
from sbi_signature.parameters.scores import NormalScores
from sbi_signature.runtime.files import write_atomically
from sbi_signature.series.calendar import Calendar
from sbi_signature.series.envelope import Envelope
from sbi_signature.series.format import SeriesFormat
from sbi_signature.series.scaling import ChannelScaling

FORMAT_NAME, FORMAT_VERSION = "sbi_signature", 2
SAVED_TYPES: dict[str, type] = {
    kind.__name__: kind
    for kind in (
        *(SeriesFormat, Envelope, ChannelScaling, SignatureKernel, K2Kernel),
        *(KernelBank, Member, PathDescriber, BagDescriber, Lift, LiftSettings),
        *(DefaultModel, NormalScores, Locator, Conditional, Regression),
        *(StudentRatio, Marginal, ForwardModel, Correction, FlatModel, ModelWithFailures),
        *(PaperModel, RangeScaling),
        # Since format 2, which also gave some of the above new fields with defaults.
        *(Calendar, Caveats, Typicality, FocusedModel, Region, TrialModel, LocationFeatures),
        *(StackedModel, SmoothBasis, Scale, Space, Kernel, Emulator, CurveReader, MeanCurve),
        *(CurveLikelihood, CurveErrors, NoisyCurveLikelihood, NoisyErrors),
        *(DynamicLikelihood, LagReader, CountLikelihood, SpectrumLikelihood, ModelWithAtoms),
    )
}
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
    header = {"format": FORMAT_NAME, "version": FORMAT_VERSION, "parts": _pack(parts, arrays)}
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
                    return build(**_unpack(header["parts"], archive))
                fault = (
                    f"has format version {header['version']}, and this release reads "
                    f"up to {FORMAT_VERSION}. Upgrade sbi_signature"
                )
    except DAMAGE as error:
        if is_zip:
            fault = f"is truncated or damaged ({error!r}). Copy or save it again"
    raise ValueError(f"{name} {fault}.")


def _pack(value: Any, arrays: list[np.ndarray]) -> Any:
    if isinstance(value, SignatureKernel):  # The file must open on any machine.
        value = dataclasses.replace(value, backend="numba", device="cpu")
    if isinstance(value, np.ndarray | torch.Tensor):
        arrays.append(value.numpy() if isinstance(value, torch.Tensor) else value)
        return ["tensor" if torch.is_tensor(value) else "array", len(arrays) - 1]
    if isinstance(value, tuple):
        return ["tuple", [_pack(item, arrays) for item in value]]
    if isinstance(value, dict):
        return ["dict", {key: _pack(item, arrays) for key, item in value.items()}]
    if type(value) in SAVED_TYPES.values():
        names = [field.name for field in dataclasses.fields(value)]
        return [
            type(value).__name__,
            {n: _pack(getattr(value, n), arrays) for n in names},
        ]
    return value.item() if isinstance(value, np.generic) else value


def _unpack(node: Any, archive: zipfile.ZipFile) -> Any:
    if not isinstance(node, list):
        return node
    kind, content = node
    if kind in ("array", "tensor"):
        with archive.open(f"{content}.npy") as member:
            array = np.lib.format.read_array(member, allow_pickle=False)
            member.read()  # The checksum is verified only at the end.
        return torch.from_numpy(array) if kind == "tensor" else array
    if kind == "tuple":
        return tuple(_unpack(item, archive) for item in content)
    fields = {key: _unpack(item, archive) for key, item in content.items()}
    return fields if kind == "dict" else SAVED_TYPES[kind](**fields)
