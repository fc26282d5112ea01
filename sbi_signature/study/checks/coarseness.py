"""Refuse runs whose steps are too far apart to be interpolated to the times of the data.

A deterministic fit takes each run's values as exact. The error of interpolation is much the
same in all near runs, so it would shift the posterior and never widen it.
"""

import numpy as np

from sbi_signature.data.observation import Taken
from sbi_signature.data.reporting import FIX
from sbi_signature.models.curve.recipe import is_among
from sbi_signature.runs.selection import usable_runs
from sbi_signature.study.fits.setting import Setting

MAX_ERROR = 1.0  # Of the noise. Under it, the reader warns.


def refuse_coarse_runs(setting: Setting) -> None:
    """Only if every one of the nearest quarter of the runs is too coarse."""
    runs = usable_runs(setting.store)
    verdicts = [setting.store.verdicts[one.key] for one in runs]
    errors = np.array([one.errors for one in verdicts if isinstance(one, Taken)])
    if not errors.any():
        return
    comparison = setting.comparison
    rows = comparison.misfits(False).argsort()[: max(len(runs) // 4, 3)]
    is_near = is_among(
        np.array([one.theta for one in runs], float), comparison.theta[rows].numpy()
    )
    each = comparison.local.sd.view(-1, comparison.noise.num_channels)
    sd = each.where(each.isfinite(), np.nan).nanmedian(0).values.numpy()
    least = errors[is_near].min(0)
    for c in np.flatnonzero(least > MAX_ERROR * sd):
        name = setting.match.observation.channels[c].name
        raise ValueError(
            "The simulator's steps are too coarse to be interpolated to the times of x_o. In "
            f"{name!r} the error is about {least[c]:.2g}, "
            f"beside noise of about {sd[c]:.2g}, which would shift the posterior. {FIX}"
        )
