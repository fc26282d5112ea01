"""A calibration as ArviZ data."""

from typing import Any

import numpy as np
import pandas as pd

from sbi_signature.data.clock import finite
from sbi_signature.data.observation import Observation

RESERVED = ("chain", "draw")


def require_arviz(names: tuple[str, ...]) -> Any:
    """The module, if it is installed and can hold parameters of these names."""
    try:
        import arviz
    except ImportError as error:
        raise ImportError("to_arviz needs ArviZ: run `pip install arviz`.") from error
    if taken := [name for name in names if name in RESERVED or "/" in name]:
        raise ValueError(
            f"ArviZ cannot hold a parameter named {taken[0]!r}, since it keeps 'chain', "
            "'draw' and '/' for itself. Rename it in the prior, or use `samples`."
        )
    return arviz


def as_arviz(
    arviz: Any,
    draws: dict[str, pd.DataFrame],
    observation: Observation,
    channels: list[str],
    replicates: np.ndarray,
    attributes: dict[str, Any],
) -> Any:
    """`draws` are those of theta by group, and `replicates` `(n, trials, T, d)` those of x_o.

    Each channel is a variable of its measured values alone, since ArviZ's plots take no gaps.
    """
    groups = {
        group: {name: column.to_numpy()[None] for name, column in table.items()}
        for group, table in draws.items()
    }
    groups |= {"observed_data": {}, "posterior_predictive": {}}
    times = _plain(observation.clock.as_given(finite(observation.times)))
    is_measured = ~np.isnan(observation.values)
    are_alike = (is_measured == is_measured[..., :1]).all()
    coords, dims = {}, dict[str, list[str]]()
    for c, channel in enumerate(channels):
        name = channel.replace(" / ", ", ").replace("/", " per ")
        while name in (*RESERVED, "time", *groups["posterior"], *dims):
            name += "_"
        dims[name] = ["time" if are_alike else f"{name} time"]
        trials, steps = np.nonzero(is_measured[..., c])
        coords[dims[name][0]] = times[steps]
        groups["observed_data"][name] = observation.values[trials, steps, c]
        groups["posterior_predictive"][name] = replicates[None, :, trials, steps, c]
    if arviz.__version__.startswith("0."):
        data = arviz.from_dict(**groups, coords=coords, dims=dims)
    else:
        data = arviz.from_dict(groups, coords=coords, dims=dims)
    data.attrs.update(attributes)
    data.posterior.attrs.update(attributes)
    return data


def _plain(times: pd.Index) -> np.ndarray:
    """As a netCDF file can hold them: a period by its start, and a date on its local clock."""
    if isinstance(times, pd.PeriodIndex):
        return times.to_timestamp().to_numpy()
    return (
        times.tz_localize(None) if isinstance(times, pd.DatetimeIndex) else times
    ).to_numpy()
