"""Report draws of the noise channel by channel."""

import numpy as np
from torch import Tensor

from sbi_signature.models.likelihood import ChannelNoise
from sbi_signature.noise.blocks import Choice, Description
from sbi_signature.noise.model import Noise


def by_channel(
    noise: Noise,
    outputs: Tensor,
    choices: list[Choice],
    times: np.ndarray,
    rng: np.random.Generator,
) -> dict[int, ChannelNoise]:
    """For outputs `(m, D)`, with errors at `times`. A block's first channel has its sizes."""
    errors = noise.sample(outputs, choices, rng) - outputs
    errors, report = errors.unflatten(1, (len(noise.grid), -1)), {}
    for block, choice in zip(noise.blocks, choices, strict=True):
        described = block.describe(choice, outputs[:, block.cells], rng)
        steps, channels = np.divmod(block.cells.numpy(), noise.num_channels)
        for place, c in enumerate(np.unique(channels).tolist()):
            # Steps that a block leaves out take the error of the next that it has.
            own = steps[channels == c]
            nearest = own[np.searchsorted(noise.grid[own], times).clip(max=len(own) - 1)]
            said = Description({}) if place else described
            report[c] = ChannelNoise(said.sizes, errors[:, nearest, c].numpy(), *said[1:])
    return dict(sorted(report.items()))
