"""SOAP (Vyas and others, 2024): Adam's steps, along the principal axes of the gradients."""

import torch
from torch import Tensor

from sbi_signature.runtime import linalg

MOMENTUM, MEMORY, UPDATES_PER_BASIS = 0.9, 0.97, 20


class Soap:
    """It updates one tensor in place, and keeps a basis for each of its axes."""

    def __init__(self, weights: Tensor) -> None:
        self.weights, self.done = weights, 0
        self.mean, self.square = torch.zeros_like(weights), torch.zeros_like(weights)
        self.grams = [torch.zeros(size, size) for size in weights.shape]
        self.bases = [torch.eye(size) for size in weights.shape]

    @torch.no_grad()
    def step(self, gradient: Tensor, rate: float) -> None:
        for axis, gram in enumerate(self.grams):
            rows = gradient.transpose(0, axis).flatten(1)
            gram.addmm_(rows, rows.T, beta=MEMORY)
        if self.done % UPDATES_PER_BASIS == 0 or self.done in (3, 8):
            self._update_bases()
        self.done += 1
        self.mean.lerp_(gradient, 1 - MOMENTUM)
        self.square.lerp_(_rotated(gradient, self.bases).square(), 1 - MEMORY)
        spread = (self.square / (1 - MEMORY**self.done)).sqrt_()
        move = _rotated(self.mean, self.bases) / (spread + 0.1 * spread.mean() + 1e-12)
        move = _rotated(move, [basis.T for basis in self.bases])
        self.weights.sub_(move, alpha=rate / (1 - MOMENTUM**self.done))

    def _update_bases(self) -> None:
        bases = [linalg.eigh(gram + 1e-12 * torch.eye(len(gram)))[1] for gram in self.grams]
        overlaps = [(old.T @ new).square() for old, new in zip(self.bases, bases, strict=True)]
        self.square, self.bases = _rotated(self.square, overlaps), bases


def _rotated(tensor: Tensor, matrices: list[Tensor]) -> Tensor:
    """Each axis times its own matrix."""
    rotated = tensor
    for matrix in matrices:
        rotated = rotated.reshape(len(matrix), -1).T @ matrix
    return rotated.view(tensor.shape)
