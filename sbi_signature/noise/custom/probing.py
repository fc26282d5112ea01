"""Try the user's function before any run, on outputs that a simulator might give."""

from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from sbi_signature.noise.custom.density import CustomError, Density
from sbi_signature.noise.custom.form import Custom
from sbi_signature.parameters.support import support_of
from sbi_signature.runtime.saving import parts_of_kind
from sbi_signature.runtime.seeding import seeded

MAX_MIXED_VALUES = 3000  # Their Fisher information is a dense matrix.
MAX_INVALID_SHARE = 0.01  # Of a parameter's prior, on either side.
SPREADS = (0.0, -1.5, 1.5)  # In the sd of the parameters' priors.


def probed(custom: Custom, values: Tensor, where: str) -> Density:
    """With its structure, found at an output that it takes. `values` `(n, V)` hint at one."""
    label = f"The function {custom.name}, given as the noise of {where},"
    density = Density(label, tuple(custom.parameters), width=values.shape[1], custom=custom)
    errors, usable = [], []
    for outputs in _candidates(values):
        try:
            usable.append(_at_example(density, outputs))
        except CustomError as error:
            errors.append(error)
            continue
        if usable[-1][0] == 1:
            break
    if not usable:
        raise errors[0]
    density = max(usable, key=lambda pair: pair[0])[1]
    _check_rows_and_slopes(density)
    density = replace(density, is_separable=_is_separable(density))
    if not density.is_separable and values.shape[1] > MAX_MIXED_VALUES:
        raise CustomError(
            f"{label} ties {values.shape[1]} values together, and at most {MAX_MIXED_VALUES} "
            "may be. Average x_o over longer steps, or give each channel its own Custom."
        )
    return density


def _candidates(values: Tensor) -> Tensor:
    """`(S, V)`: the data, and outputs of the sizes of chances, rates and logarithms."""
    x = values.nanmean(0)
    ramp = torch.linspace(0.3, 0.6, len(x), dtype=torch.float64)
    return torch.stack(
        [x, x.abs() + ramp, ramp, ramp / ramp.sum(), 1e2 * ramp, 1e6 * ramp, -ramp]
    )


def _at_example(density: Density, outputs: Tensor) -> tuple[float, Density]:
    """With the share of its terms that respond to the outputs there, as a clamp's would not."""
    rows = torch.stack([outputs, outputs * torch.linspace(0.97, 0.99, len(outputs))])
    u = rows.new_zeros(2, len(density.names))
    with density.calling(rows), seeded(0):
        distribution = density.distribution(rows, u)
        x = distribution.sample()[0].double().flatten()
    terms = density.log_terms(x[None, None], rows, u, mend=False)
    if not terms[0].isfinite().all():
        raise CustomError(
            f"{density.label} gives no valid distribution for any output that was tried. Check "
            "that its scales and rates are positive, and that its chances lie between 0 and 1."
        )
    matrix = getattr(distribution, "scale_tril", None)
    width = len(x) if matrix is None or not matrix.stride(0) else matrix[0].numel()
    found = replace(density, is_joint=terms.shape[1] != len(x), width=width)
    return float((terms[0] != terms[1]).double().mean()), found.with_example(outputs, x)


def _check_rows_and_slopes(density: Density) -> None:
    outputs, x = density.example[:2]
    rows = outputs * torch.tensor([[1], [0.98], [0.95]], dtype=torch.float64)
    u = torch.tensor([[0], [0.1], [0.2]], dtype=torch.float64).expand(3, len(density.names))
    with torch.enable_grad():
        together = density.log_terms(x[None, None], rows.requires_grad_(), u)
    if not together.requires_grad:
        raise CustomError(
            f"{density.label} gives a density that torch cannot trace back to the output. "
            "Compute it from the output with torch's operations, and not with NumPy's."
        )
    alone = density.log_terms(x[None, None], rows[1:2].detach(), u[1:2])
    if not torch.allclose(together[1], alone[0], 1e-4, 1e-6):
        raise CustomError(
            f"{density.label} mixes the rows of the output, which are different runs. Work "
            "along the last axis alone, as in output.sum(-1, keepdim=True) or output[..., 0]."
        )


def _is_separable(density: Density) -> bool:
    """Any two places differ in some bit, so masks by bit show every dependence."""
    if density.is_joint:
        return False
    outputs, x = density.example[:2]
    bits = torch.arange(len(x)) >> torch.arange(len(x).bit_length())[:, None] & 1
    is_moved = torch.cat([0 * bits[:1], bits, 1 - bits]).bool()
    rows = outputs.where(~is_moved, 0.98 * outputs + 1e-3 * (outputs == 0))
    terms = density.log_terms(
        x[None, None], rows, rows.new_zeros(len(rows), len(density.names))
    )
    return bool((torch.isclose(terms, terms[0], 1e-10, 1e-12) | is_moved).all())


def check_values(density: Density, x: Tensor, rows: np.ndarray) -> None:
    """Refuse values `(n, V)` that no output could give. `rows` are theirs in `x_o`."""
    if density.is_joint and x.isnan().any():
        raise CustomError(
            f"{density.label} treats the values jointly, so every trial of x_o needs the same "
            "gaps. Put NaN at the same places in all, or use a distribution of single values."
        )
    for trial, own in zip(x, rows, strict=True):
        is_possible, bounds = _possible(density, trial, _candidates(x))
        is_fixed = all(torch.equal(one, bounds[0]) for one in bounds)
        if is_fixed and not is_possible.all():
            wrong = (~is_possible).numpy()
            which = "the values of x_o"
            if not density.is_joint:
                listed = np.unique(own[wrong])[:8].tolist()
                which = f"the value {float(trial[wrong][0]):g} of x_o, in row(s) {listed},"
            raise CustomError(
                f"{density.label} gives {which} no probability, whatever the output. Mend or "
                "drop such values, or choose a distribution that can give them."
            )


def check_priors(density: Density, values: Tensor) -> None:
    """Refuse a prior that reaches values under which no output has a valid distribution."""
    for place, (name, parameter) in enumerate(density.parameters.items()):
        for level in (MAX_INVALID_SHARE, 1 - MAX_INVALID_SHARE):
            u = values.new_zeros(1, len(density.names))
            u[0, place] = parameter.draws.quantile(level)
            if not any(_is_valid(density, one, u) for one in _candidates(values)):
                raise CustomError(
                    f"{density.label} gives no valid distribution for {name} = "
                    f"{float(density.values(u)[name]):.3g}, which its prior allows. Give a "
                    "scale a prior of positive values, such as scipy.stats.halfnorm, and a "
                    "chance one between 0 and 1."
                )


def _is_valid(density: Density, outputs: Tensor, u: Tensor) -> bool:
    try:
        return bool(density.sample(outputs[None], u, seed=0).isfinite().all())
    except CustomError:
        return False


def _possible(density: Density, x: Tensor, candidates: Tensor) -> tuple[Tensor, list[Tensor]]:
    """Whether any candidate can give each term, and the bounds of the support under each."""
    found, bounds = list[Tensor](), []
    u = torch.tensor(SPREADS, dtype=torch.float64)[:, None].expand(-1, len(density.names))
    for outputs in candidates:
        rows = outputs.expand(len(u), -1)
        try:
            found += density.log_terms(x[None, None], rows, u, mend=False).isfinite()
            with density.calling(rows):
                bounds.append(_bounds(support_of(density.distribution(rows, u))))
        except CustomError:
            continue  # The function may itself refuse outputs that no run gives.
    return torch.stack(found).any(0), bounds


def _bounds(support: Any) -> Tensor:
    while hasattr(support, "base_constraint"):
        support = support.base_constraint
    sides = (getattr(support, side, 0) for side in ("lower_bound", "upper_bound"))
    return torch.cat([torch.as_tensor(one).double().flatten() for one in sides])


def attach(density: Density, noise: Any) -> None:
    """Give a density that was read from a file its `Custom`, which is among `noise`."""
    if not (customs := parts_of_kind(noise, Custom)):
        raise CustomError(
            f"{density.label} is needed again, since a file holds no code. Pass the noise that "
            "this fit was made with: load(path, noise=...)."
        )
    for custom in customs:
        with suppress(CustomError):  # It may be another channel's.
            has_names = set(custom.parameters) == set(density.names)
            if has_names and replace(density, custom=custom).fits_example():
                density.custom = custom
                return
    raise CustomError(
        f"{density.label} gave other densities than this noise does. Pass the function and the "
        "priors that this fit was made with, or train again."
    )
