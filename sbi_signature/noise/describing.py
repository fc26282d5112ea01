"""Say what the unknown noise of a block turned out to be."""

from collections import Counter

import numpy as np
import torch
from torch import Tensor

from sbi_signature.noise.blocks import Choice
from sbi_signature.noise.laws import Law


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
            spread = law.spread(mean[rows], factors) * (
                mean[rows] if law.form == "lognormal" else 1
            )
            found = {"sd": spread.square().mean(1).sqrt().numpy()}
        else:
            absolute, relative = factors.T.numpy()
            terms = {"sd": absolute, "scale": absolute, "relative": relative}
            found = {name: terms.get(name, relative**-2) for name in names}
        for name, values in found.items():
            sizes.setdefault(name, np.empty(len(rows)))[rows] = values
    return sizes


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
