"""Add to predicted outputs what separates them from measurements."""

import numpy as np
from torch import Tensor

from sbi_signature.noise.blocks import Choice, Timeline
from sbi_signature.noise.model import Noise
from sbi_signature.study.prediction.canvas import Canvas


def add_noise(
    samples: Tensor,
    canvas: Canvas,
    noise: Noise,
    choices: list[Choice],
    x_o: Tensor | None,
    rng: np.random.Generator,
) -> Tensor:
    """To outputs `(n, T, d)`.

    Errors with a memory go on from the last one of `x_o` `(T_o, d_o)`.
    """
    times, measured = canvas.time.in_days(canvas.counts), canvas.time.in_days(canvas.observed)
    timeline = Timeline(times, measured, canvas.steps, canvas.sources)
    return noise.measure(samples, timeline, choices, x_o, rng)
