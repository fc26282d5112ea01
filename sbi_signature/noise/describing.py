"""Say what the unknown noise of a block turned out to be."""

from collections import Counter

import numpy as np
import torch
from torch import Tensor

from sbi_signature.noise.blocks import Choice
from sbi_signature.noise.cumulative import CumulativeLaw
from sbi_signature.noise.laws import Law
from sbi_signature.noise.sizes import FAR_STEP

MIN_AT_BOUND = 0.8  # Of the draws. A posterior that only reaches a bound puts fewer beside it.


def unknown_sizes(
    laws: tuple[Law, ...],
    names: tuple[str, ...] | None,
    choice: Choice,
    mean: Tensor,
    rng: np.random.Generator,
) -> dict[str, np.ndarray]:
    """Draws `(m,)` of each, by name. Without names there is one, in the data's units."""
    sizes: dict[str, np.ndarray] = {}
    for index in np.unique(choice.laws):
        law, rows = laws[index], choice.laws == index
        factors = law.factors[choice.sizes[rows]] * _jitter(law, int(rows.sum()), rng)
        if names is None:
            own = mean[rows]
            own = law.increments(own) if isinstance(law, CumulativeLaw) else own
            spread = law.spread(own, factors) * (own if law.form == "lognormal" else 1)
            found = {"sd": spread.square().mean(1).sqrt().numpy()}
        else:
            found = {name: _named(factors, name) for name in names}
        for name, values in found.items():
            sizes.setdefault(name, np.empty(len(rows)))[rows] = values
    return sizes


def _named(factors: Tensor, name: str) -> np.ndarray:
    """One size, in the terms of its form."""
    absolute, relative = factors.T.numpy()
    if name == "dispersion":
        return relative**-2
    return relative if name == "relative" else absolute


def pushed_bounds(
    law: Law, bounds: dict[str, tuple[float, float]], choice: Choice
) -> tuple[tuple[str, str, float], ...]:
    """The bounds for which most draws lie on the value of the grid that is next to them."""
    pushed = []
    for name, pair in bounds.items():
        grid = np.unique(_named(law.factors, name))
        draws = _named(law.factors[choice.sizes], name)
        step = np.diff(np.log(grid)).max(initial=0) or FAR_STEP
        for side, bound, last in zip(("lower", "upper"), pair, grid[[0, -1]], strict=True):
            is_next = 0 < bound < np.inf and abs(np.log(last / bound)) <= step
            if is_next and (draws == last).mean() > MIN_AT_BOUND:
                pushed.append((name, side, bound))
    return tuple(pushed)


def _jitter(law: Law, count: int, rng: np.random.Generator) -> Tensor:
    """Spreads each value of the grid over its cell."""
    steps = [np.diff(np.log(np.unique(column))).tolist() or [0] for column in law.factors.T]
    return torch.from_numpy(
        np.exp(rng.uniform(-0.5, 0.5, (count, 2)) * [min(s) for s in steps])
    )


def form_in_words(laws: tuple[Law, ...], choice: Choice) -> str:
    """The likeliest one."""
    words, count = Counter(_words(laws[index]) for index in choice.laws).most_common(1)[0]
    return f"{words} (probability {count / len(choice.laws):.2f})"


def _words(law: Law) -> str:
    if isinstance(law, CumulativeLaw):
        return f"that of a running total{' of counts' * (law.form == 'counts')}"
    if law.form == "counts":
        return "that of negative binomial counts"
    is_proportional = law.form == "lognormal" or bool(law.sizes[1].any())
    traits = {
        "proportional to the signal": is_proportional,
        "correlated in time": law.clock is not None,
        "heavy-tailed, with outliers": bool(law.df),
    }
    return (
        " and ".join(trait for trait, holds in traits.items() if holds) or "normal, of one size"
    )
