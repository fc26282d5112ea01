"""Read a user's first guesses of theta."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch.distributions import Distribution

from sbi_signature.data.arrays import name_rows
from sbi_signature.data.theta import Names, read_theta
from sbi_signature.parameters.priors import snap
from sbi_signature.study.design.coverage import is_inside


def read_start(start: Any, prior: Distribution, names: Names) -> tuple[np.ndarray, ...]:
    """The distinct theta, each float32 `(P,)`. `start` is one theta or several."""
    if start is None:
        return ()
    size = prior.event_shape.numel()
    try:
        theta = read_theta([start] if _is_single(start, size) else start, names, size)[0]
    except (TypeError, ValueError) as error:
        raise ValueError(f"Cannot read start as one theta or several. {error}") from error
    if (is_outside := ~is_inside(prior, theta)).any():
        raise ValueError(
            f"start lies outside the prior, in row(s) {name_rows(is_outside)}, such as "
            f"{theta[is_outside][0].tolist()}. Move it inside, or widen the prior."
        )
    theta = snap(prior, torch.tensor(theta)).numpy()
    return tuple(theta[np.sort(np.unique(theta, return_index=True, axis=0)[1])])


def _is_single(start: Any, size: int) -> bool:
    if isinstance(start, Mapping):
        return sum(np.size(value) for value in start.values()) <= size
    if isinstance(start, pd.Series):
        return size > 1 or isinstance(start.index[0], str)
    if isinstance(start, list | tuple):
        return hasattr(start, "_asdict") or (size > 1 and all(map(_is_number, start)))
    if getattr(getattr(start, "dtype", None), "names", None):
        return start.ndim == 0
    return _is_number(start) or (size > 1 and getattr(start, "ndim", 0) == 1)


def _is_number(value: Any) -> bool:
    return np.isscalar(value) or getattr(value, "shape", None) == ()
