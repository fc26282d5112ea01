"""Whether to believe a calibration. Each concern is one sentence that says what to do."""

import numpy as np
import torch
from torch import Tensor

from sbi_signature.data.theta import label_parameters
from sbi_signature.noise.stating import Measured
from sbi_signature.study.checks.bands import worst_steps
from sbi_signature.study.checks.edges import pushed_bounds
from sbi_signature.study.fits.fit import Fit, Misses

MISFIT = (
    "No theta that was found explains x_o under its noise, most of all in {}: check the data "
    "and the size of the noise, and then the model and the prior."
)
OTHER_DYNAMICS = (
    "The model does not move as x_o does. The errors of predicting each value from the past "
    "show it: {}. Check the data, and then what the model leaves out."
)
NOISE_ADDED = (
    'The runs alone do not explain x_o, most of all in {}, so noise="auto" added noise of '
    "unknown size: if the measurement has such error, say so with noise=, and otherwise check "
    "the data, the model and the prior."
)
NUM_NOISE_DRAWS = 300
MORE = "spend more runs, or narrow the prior."


def find_concerns(fit: Fit, samples: Tensor) -> dict[str, str]:
    unfinished, misses = fit.unfinished(), fit.misses(samples)
    concerns = {"unfinished": unfinished and f"{unfinished}: {MORE}"}
    if fit.model.caveats.added_noise:
        where = _where(fit, misses or worst_steps(fit.nearest.series, fit.x_o))
        concerns["misfit"] = NOISE_ADDED.format(where)
    elif odd := list(fit.odd_residuals().items())[:2]:
        said = (f"in {fit.model.format.label(c)}, they {trait}" for c, trait in odd)
        concerns["misfit"] = OTHER_DYNAMICS.format("; ".join(said))
    else:
        concerns["misfit"] = MISFIT.format(_where(fit, misses)) if misses else fit.complaint()
    if bounds := _pushed(fit, samples):
        pushes = " and ".join(
            f"{name} against its {side} bound of {bound:.4g}" for name, side, bound in bounds
        )
        concerns["prior_edge"] = (
            f"The data push {pushes}: widen the prior there, unless that bound is certain."
        )
    return {key: sentence for key, sentence in concerns.items() if sentence}


def _pushed(fit: Fit, samples: Tensor) -> list[tuple[str, str, float]]:
    """The bounds that the data push against: of theta's prior, and of the noise's priors."""
    names = label_parameters(fit.setting.store.parameter_names, samples.shape[1])
    bounds = pushed_bounds(fit.setting.required_prior, samples)
    found = [(names[p], side, bound) for p, side, bound in bounds]
    if not fit.has_unknown_noise:
        return found
    for c, noise in fit.noise_of(samples[:NUM_NOISE_DRAWS]).items():
        for name, prior in noise.priors.items():
            bounds = pushed_bounds(prior, torch.from_numpy(noise.sizes[name]).float()[:, None])
            found += [(f"the noise's {name}", side, bound) for _, side, bound in bounds]
        where = fit.model.format.label(c)
        found += [
            (f"the noise's {name} in {where}", side, bound)
            for name, side, bound in noise.pushed
        ]
    return found


def _where(fit: Fit, misses: Misses) -> str:
    observation, grid = fit.setting.match.observation, Measured.of_match(fit.setting.match).grid
    said = []
    for c, times in list(misses.items())[:2]:
        steps = np.searchsorted(grid, np.unique(times)).clip(max=len(grid) - 1)
        words = [observation.clock.in_words(time) for time in observation.times[steps]]
        listed = f" at {', '.join(words)}"
        if len(words) > 4:
            listed = f" at {len(words)} times from {words[0]} to {words[-1]}"
        said.append(
            fit.model.format.label(c) + listed * (observation.channels[c].entry is None)
        )
    return " and ".join(said)
