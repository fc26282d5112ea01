"""A noisy integrate-and-fire neuron with adaptation, seen through its voltage."""

import numpy as np
import torch
from sbi.utils import BoxUniform

from sbi_signature.tasks.summaries import generic_summaries
from sbi_signature.tasks.task import Task

NUM_STEPS, THRESHOLD, SPIKE, ADAPTATION_DECAY, READING_SD = 100, 1.0, 3.0, 0.95, 0.03


def build() -> Task:
    return Task(
        "spiking_neuron",
        ("input", "leak", "adaptation", "noise"),
        BoxUniform(torch.tensor([0.05, 0.05, 0.0, 0.02]), torch.tensor([0.5, 0.3, 0.15, 0.2])),
        torch.tensor([0.3, 0.15, 0.05, 0.08]),
        generic_summaries,
        simulate,
    )


def simulate(theta: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    current, leak, adaptation, noise_sd = theta.T
    voltage, fatigue = np.zeros((2, len(theta)))
    x = np.empty((len(theta), NUM_STEPS))
    for step in range(NUM_STEPS):
        voltage = rng.normal((1 - leak) * voltage + current - fatigue, noise_sd)
        fired = voltage > THRESHOLD
        x[:, step] = np.where(fired, SPIKE, voltage)
        voltage[fired] = 0
        fatigue = ADAPTATION_DECAY * fatigue + adaptation * fired
    return rng.normal(x, READING_SD)
