"""The half of an estimator that sees the series."""

import hashlib
from collections import ChainMap
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from sbi_signature.data.arrays import narrowed
from sbi_signature.data.envelope import Envelope
from sbi_signature.data.format import SeriesFormat
from sbi_signature.models.interface import RatioModel
from sbi_signature.models.model import Model
from sbi_signature.plugin.estimators.repeats import collapse_repeats
from sbi_signature.runtime.threads import single_threaded

CACHED_VALUES = 5_000_000  # 40 MB of codes.


def key_of(series: np.ndarray) -> bytes:
    series = np.ascontiguousarray(narrowed(series))
    return hashlib.sha256(series.data).digest() + str(series.shape).encode()


class SeriesEncoder(nn.Module):
    """Checks series and encodes them, remembering each by value."""

    accepts_nan_input = True  # Tells sbi to leave NaN to our own checks.

    def __init__(
        self, model: RatioModel, series_format: SeriesFormat, envelope: Envelope
    ) -> None:
        super().__init__()
        self.model, self.format, self.envelope = model, series_format, envelope
        self._cache: dict[bytes, np.ndarray] = {}
        self._pinned: dict[bytes, np.ndarray] = {}

    def pin(self, x: Tensor, codes: Tensor) -> None:
        """Answer these series with these codes, for good."""
        self._pinned = dict(zip(map(key_of, x.numpy()), codes.numpy(), strict=True))

    @property
    def fitted(self) -> Model:
        return Model(self.model, self.format, self.envelope)

    def with_batch_axis(self, x: Any) -> Tensor:
        """Any form of observation, as a tensor with 3 axes in the user's order.

        It is float64 only if float32 would lose something.
        """
        if torch.is_tensor(x) and x.ndim == 3 and x.dtype == torch.float32:
            return x.detach().cpu()
        series = torch.from_numpy(self.fitted.read(x))
        return series.mT if self.format.channels_first else series

    @single_threaded()
    def forward(self, x: Any) -> Tensor:
        distinct, place = collapse_repeats(self.with_batch_axis(x))
        rows = distinct.numpy()
        keys, known = list(map(key_of, rows)), ChainMap(self._pinned, self._cache)
        codes = {key: known[key] for key in keys if key in known}
        if new := {key: row for row, key in enumerate(keys) if key not in codes}:
            encoded = self.fitted.encode(self.fitted.read(rows[list(new.values())])).numpy()
            codes.update(zip(new, encoded, strict=True))
            if len(self._cache) * encoded.shape[1] > CACHED_VALUES:
                self._cache = {}
            self._cache.update(codes)
        return torch.from_numpy(np.stack([codes[key] for key in keys]))[place]

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_cache": {}}
