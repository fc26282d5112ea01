"""One step of Fisher scoring on the sparse regression, with a new selection of its products.

The curvature is the outer product of each value's score (Berndt, Hall, Hall and Hausman, 1974),
taken for one output of one channel at a time. That leaves out how these trade off, so each
selection is followed by a few steps of L-BFGS on the exact likelihood.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.optimize
import torch
from torch import Tensor

from sbi_signature.models.autoregressive import feedback
from sbi_signature.models.autoregressive.density import LOCATION, LOG_SCALE, NUM_OUTPUTS
from sbi_signature.models.autoregressive.inputs import Steps
from sbi_signature.models.autoregressive.likelihood import SparseRegression, log_terms
from sbi_signature.models.autoregressive.selection import RIDGE, Equations, Selected, select
from sbi_signature.runtime import linalg
from sbi_signature.runtime.compiling import compiled
from sbi_signature.runtime.threads import stop_if_abandoned

NUM_LEVEL_TERMS = 50  # Of z alone, with which the first selection of a location starts.
DAMPING = 0.1  # A value that is predicted all but surely has no score, and must still count.
CONSTANT = Selected(torch.zeros(1).long(), torch.zeros(1), torch.ones(1, 1))

Blocks = dict[int, Selected]
"""By row of the regression, which is one output of one channel."""


class Curvatures(NamedTuple):
    """What each row's normal equations are formed from.

    Attributes:
        inputs: `(N, U, S)`, with the feedback's last.
        tables: By row, the last four arguments of `_normal_equations`.
    """

    inputs: np.ndarray
    tables: dict[int, tuple[np.ndarray, ...]]


class Solution(NamedTuple):
    """`loss` is minus the log posterior of the weights."""

    blocks: Blocks
    regression: SparseRegression
    loss: float


class Scoring:
    """The runs, with the inputs that each row may use.

    Args:
        steps: With all inputs.
        terms: `(N, M)` of each run's z, and `orders` `(M,)` as `Terms.of` gives them.
        uses: `(d, U)` how many outputs of each channel may use each input.
    """

    def __init__(self, steps: Steps, terms: Tensor, orders: Tensor, uses: np.ndarray) -> None:
        self.steps, self.terms, self.orders = steps, terms, orders
        _, channels, length = steps.values.shape
        is_modelled = steps.is_scored.sum((0, 2)).numpy() > 0
        is_live = (steps.inputs[:50].abs().amax((0, 2)) > 1e-6).numpy()
        earlier = np.full((channels, (feedback.NUM_LAGS - 1) * channels), length > 1)
        errors = np.c_[np.tri(channels, k=-1), earlier] * np.tile(
            is_modelled, feedback.NUM_LAGS
        )
        uses = np.c_[uses * is_live, errors]
        self.allowed = {
            output * channels + c: torch.from_numpy(np.flatnonzero(uses[c] > output))
            for output in range(NUM_OUTPUTS)
            for c in np.flatnonzero(is_modelled & (uses[:, 0] > output)).tolist()
        }
        # One row's Gram matrices at a time: those of 20 channels together would take gigabytes.
        self.space = np.empty(len(terms) * max(map(len, self.allowed.values())) ** 2)

    def first_curvatures(self, outputs: Tensor) -> Curvatures:
        """At the outputs `(5, N, d, S)` of another model."""
        start = self._regression(dict.fromkeys(self.allowed, CONSTANT))
        return self.curvatures(start, outputs[:, :, None])

    def first(self, curvatures: Curvatures, weights: Tensor, num_calls: int) -> Solution:
        # The past is a noisy stand-in for z, and would be chosen first and then never leave.
        level = torch.arange(min(len(self.orders), NUM_LEVEL_TERMS))
        start = {
            row: CONSTANT._replace(chosen=level * len(allowed))
            if row < self.steps.values.shape[1]
            else CONSTANT
            for row, allowed in self.allowed.items()
        }
        blocks = self._selected(curvatures, weights, start, is_first=True)
        return self._polished(blocks, weights, num_calls)

    def step(self, start: Solution, weights: Tensor, num_calls: int) -> Solution:
        """Each run counts by its weight. A selection that does harm is not kept."""
        blocks = self._selected(self.curvatures(start.regression), weights, start.blocks)
        found = self._polished(blocks, weights, num_calls)
        before = self._polished(start.blocks, weights, 0)
        if found.loss < before.loss + len(start.regression.weights):
            return found
        return self._polished(start.blocks, weights, num_calls)

    @torch.enable_grad()
    def curvatures(
        self, regression: SparseRegression, outputs: Tensor | None = None
    ) -> Curvatures:
        steps = self._used(regression)
        at = regression.at(self.terms[:, None], steps.values.shape[1])
        direct = at.outputs(steps) if outputs is None else outputs
        direct = direct.detach().requires_grad_()
        errors = at.errors(steps, direct[LOCATION])
        final = torch.cat([(steps.values[:, None] - errors)[None], direct[1:]])
        slopes = torch.autograd.grad(log_terms(final, steps).sum(), [final, direct])
        own, scores = (one[:, :, 0].nan_to_num(0, 0, 0).double() for one in slopes)
        final, channels = final.detach()[:, :, 0], steps.values.shape[1]
        floors = torch.ones_like(final)
        floors[LOCATION] = (-2 * final[LOG_SCALE].clamp(-12, 8)).exp()
        # A run whose filter is unstable has vast scores, and must not set the step.
        gains = scores.square().sum(3, True) / (own.square().sum(3, True) + 1e-9)
        roots = (
            (own.square() + DAMPING * floors) * (gains / 2).clamp(1) * steps.is_scored
        ).sqrt()
        inputs = torch.cat([self.steps.inputs, feedback.as_inputs(errors.detach()[:, 0])], 1)
        matrices, found = at.matrices[:, 0], {}
        for row in self.allowed:
            output, c = divmod(row, channels)
            memory = matrices[:, c, channels + c :: channels] * (output == LOCATION)
            tables = final[output, :, c], scores[output, :, c], roots[output, :, c], memory
            found[row] = tuple(np.ascontiguousarray(one.numpy()) for one in tables)
        return Curvatures(np.ascontiguousarray(inputs.numpy()), found)

    def _selected(
        self, curvatures: Curvatures, weights: Tensor, start: Blocks, is_first: bool = False
    ) -> Blocks:
        runs = weights.nonzero()[:, 0]
        roots = weights[runs, None].double().sqrt()
        terms, blocks = self.terms[runs] * roots, {}
        for row, allowed in self.allowed.items():
            stop_if_abandoned()
            size = len(allowed)
            grams = self.space[: len(runs) * size**2].reshape(-1, size, size)
            moments = _normal_equations(
                grams, runs.numpy(), curvatures.inputs, allowed.numpy(), *curvatures.tables[row]
            )
            equations = Equations(terms, torch.from_numpy(grams), torch.tensor(moments) * roots)
            blocks[row] = select(equations, self.orders, start[row].chosen, is_first)
        return blocks

    def _regression(self, blocks: Blocks) -> SparseRegression:
        rows, terms, inputs = [], [], []
        for row, (chosen, _, _) in blocks.items():
            rows.append(torch.full_like(chosen, row))
            terms.append(chosen // len(self.allowed[row]))
            inputs.append(self.allowed[row][chosen % len(self.allowed[row])])
        every, count = torch.cat(inputs), self.steps.inputs.shape[1]
        used = every[every < count].unique()
        columns = torch.searchsorted(used, every) + (every - count).clamp(0)
        weights = torch.cat([one.weights for one in blocks.values()]).float()
        return SparseRegression(used, torch.cat(rows), columns, torch.cat(terms), weights)

    def _used(self, regression: SparseRegression) -> Steps:
        return self.steps._replace(inputs=self.steps.inputs[:, regression.used])

    @torch.enable_grad()
    def _polished(self, blocks: Blocks, weights: Tensor, num_calls: int) -> Solution:
        """L-BFGS, in coordinates in which the selection's curvature is the identity."""
        start, rows = self._regression(blocks), weights.nonzero()[:, 0].numpy()
        steps, terms = self._used(start).rows(rows), self.terms[rows, None]
        roots = [linalg.inverse(one.factor).T for one in blocks.values()]
        sizes = [len(root) for root in roots]

        def moved(point: Tensor) -> SparseRegression:
            moves = [root @ part for root, part in zip(roots, point.split(sizes), strict=True)]
            return replace(start, weights=start.weights + torch.cat(moves).float())

        def loss(point: Tensor) -> Tensor:
            regression = moved(point)
            at = regression.at(terms, steps.values.shape[1])
            each = at.log_densities(steps).sum((1, 2, 3)).double()
            return RIDGE * regression.weights.square().sum() / 2 - each @ weights[rows].double()

        point, value = _minimise(loss, sum(sizes), num_calls)
        regression = moved(point)
        parts = zip(blocks.items(), regression.weights.split(sizes), strict=True)
        blocks = {row: one._replace(weights=own) for (row, one), own in parts}
        return Solution(blocks, regression, value)


def _minimise(
    loss: Callable[[Tensor], Tensor], size: int, num_calls: int
) -> tuple[Tensor, float]:
    """From 0, with at most so many further calls. The best point, and its loss."""
    tried: list[tuple[float, Tensor]] = []

    def evaluate(point: np.ndarray) -> tuple[float, np.ndarray]:
        stop_if_abandoned()
        if len(tried) > num_calls:
            raise StopIteration
        at = torch.tensor(point, requires_grad=num_calls > 0)
        value = loss(at).nan_to_num(1e30)
        tried.append((value.item(), at.detach()))
        if not num_calls:
            raise StopIteration
        return value.item(), torch.autograd.grad(value, at)[0].nan_to_num(0, 0, 0).numpy()

    with suppress(StopIteration):
        value, slope = evaluate(np.zeros(size))
        # scipy's first step has unit length. In these units that is Newton's step.
        unit = np.linalg.norm(slope) + 1e-9

        def rescaled(point: np.ndarray) -> tuple[float, np.ndarray]:
            found, gradient = evaluate(unit * point) if point.any() else (value, slope)
            return found, unit * gradient

        options = {"ftol": 0.3 / (abs(value) + 1), "gtol": 0}
        scipy.optimize.minimize(
            rescaled, 0 * slope, jac=True, method="L-BFGS-B", options=options
        )
    value, point = min(tried, key=lambda pair: pair[0])
    return point, value


@compiled
def _normal_equations(
    grams: np.ndarray,
    runs: np.ndarray,
    inputs: np.ndarray,
    allowed: np.ndarray,
    outputs: np.ndarray,
    scores: np.ndarray,
    roots: np.ndarray,
    memory: np.ndarray,
) -> np.ndarray:
    """Fill `grams` for some runs, and return their moments.

    An input reaches the output through the channel's own feedback, `memory`.
    """
    size, length = len(allowed), inputs.shape[2]
    moments, design = np.empty((len(runs), size)), np.empty((size + 1, length))
    for place, i in enumerate(runs):
        slopes, has_memory = scores[i].astype(np.float64), memory[i].any()
        for k in range(size + 1):
            row, source = design[k], inputs[i, allowed[k]] if k < size else outputs[i]
            for t in range(length):
                row[t] = source[t]
        np.dot(design[:size], slopes, moments[place])
        for row in design:
            for t in range(2, length if has_memory else 0):
                fed = memory[i, 0] * row[t - 1] + memory[i, 1] * row[t - 2]
                row[t] -= min(max(fed, -1e3), 1e3) * (roots[i, t - 1] > 0)
            for t in range(length):
                row[t] *= roots[i, t]
        np.dot(design[:size], design[:size].T, grams[place])
        moments[place] += design[:size] @ design[size]
    return moments
