"""log p(x | z) = Σ_t Σ_c log p(x_tc | z, the steps before t, the channels before c).

Each term is the mixture of `density.py`. Each of its five outputs is a sparse sum of products,

    output = Σ_j w_j ψ_j(z) u_j,

of a term of z from `terms.py` and an input u. The inputs are those of `inputs.py`, the features
of `network.py` and, for the location, the model's own errors at z from `feedback.py`. The
density is normalised, in the data's own units.
"""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from sbi_signature.data.batch import SeriesBatch
from sbi_signature.models.autoregressive import feedback
from sbi_signature.models.autoregressive.density import (
    NUM_OUTPUTS,
    Outputs,
    log_density,
    log_probability,
)
from sbi_signature.models.autoregressive.inputs import InputReader, Steps
from sbi_signature.models.autoregressive.network import FeatureNetwork
from sbi_signature.models.autoregressive.terms import Terms
from sbi_signature.runtime.saving import saved

VALUES_PER_CALL = 40_000  # Keeps the tables of one call in the cache.


def log_terms(outputs: Outputs, steps: Steps) -> Tensor:
    """`(n, m, d, S)` on the model's scale, and 0 for a value that is not scored."""
    if steps.low.numel():
        terms = log_probability(outputs, steps.low[:, None], steps.high[:, None])
    else:
        terms = log_density(outputs, steps.values[:, None])
    return terms * steps.is_scored[:, None]


class Coefficients(NamedTuple):
    """Of the inputs `(n or 1, m, 5 d, U)` and of the feedback `(n or 1, m, d, lags d)`."""

    slopes: Tensor
    matrices: Tensor

    def outputs(self, steps: Steps) -> Tensor:
        """`(5, n, m, d, S)` without the feedback."""
        outputs = self.slopes.flatten(1, 2) @ steps.inputs
        return outputs.unflatten(1, (self.slopes.shape[1], NUM_OUTPUTS, -1)).movedim(2, 0)

    def errors(self, steps: Steps, location: Tensor) -> Tensor:
        """`(n, m, d, S)`, from the location without the feedback."""
        residuals = steps.values[:, None] - location
        matrices = self.matrices.expand(len(location), -1, -1, -1)
        parts = residuals, matrices, steps.is_scored[:, None].expand_as(residuals)
        return feedback.filtered(*(part.flatten(0, 1) for part in parts)).view_as(residuals)

    def with_feedback(self, steps: Steps) -> Outputs:
        location, *others = self.outputs(steps)
        if self.matrices.any():
            location = steps.values[:, None] - self.errors(steps, location)
        return location, *others

    def log_densities(self, steps: Steps) -> Tensor:
        return log_terms(self.with_feedback(steps), steps)


@saved("SparseRegression")
@dataclass(frozen=True)
class SparseRegression:
    """The products and their weights.

    Attributes:
        used: The inputs that any product uses, which are all that it is given.
        rows: Of each product: its output times d, plus its channel.
        columns: Of each product: its place in `used`, or past their end its place in the
            feedback.
    """

    used: Tensor
    rows: Tensor
    columns: Tensor
    terms: Tensor
    weights: Tensor

    def at(self, terms: Tensor, channels: int) -> Coefficients:
        """At terms of z, `(n or 1, m, M)`."""
        width = len(self.used) + feedback.NUM_LAGS * channels
        table = terms.new_zeros(*terms.shape[:-1], NUM_OUTPUTS * channels * width)
        products = terms[..., self.terms] * self.weights
        table = table.index_add_(-1, self.rows * width + self.columns, products)
        slopes, matrices = table.unflatten(-1, (-1, width)).tensor_split([len(self.used)], -1)
        return Coefficients(
            slopes.contiguous(), feedback.stabilised(matrices[..., :channels, :])
        )


@saved("AutoregressiveLikelihood")
@dataclass(frozen=True)
class AutoregressiveLikelihood:
    """A code holds the tables of `Steps`, with only the inputs that are used."""

    reader: InputReader
    network: FeatureNetwork
    terms: Terms
    regression: SparseRegression

    def with_features(self, steps: Steps) -> Steps:
        inputs = torch.cat([steps.inputs, self.network(steps.inputs)], 1)
        return steps._replace(inputs=inputs[:, self.regression.used])

    def encode(self, series: SeriesBatch) -> Tensor:
        return torch.cat(self.with_features(self.reader(series)), 1).flatten(1).double()

    def decode(self, codes: Tensor) -> Steps:
        channels = self.reader.num_channels
        ends = channels * self.reader.scale.has_intervals
        sizes = [len(self.regression.used), channels, ends, ends, channels, channels]
        return Steps(*codes.float().unflatten(1, (sum(sizes), -1)).split(sizes, 1))

    def log_likelihood(self, z: Tensor, codes: Tensor) -> Tensor:
        steps, terms = self.decode(codes), self.terms(z)
        num_z = min(max(VALUES_PER_CALL // steps.values[0].numel(), 1), z.shape[1])
        num_series = max(VALUES_PER_CALL // (steps.values[0].numel() * num_z), 1)
        blocks = [slice(i, i + num_series) for i in range(0, len(codes), num_series)]
        columns = []
        for part in terms.split(num_z, 1):
            every, rows = self.regression.at(part, self.reader.num_channels), []
            for own in blocks:
                at = every if len(part) == 1 else Coefficients(*(one[own] for one in every))
                rows.append(at.log_densities(steps.rows(own)).sum(3).double().sum(2))
            columns.append(torch.cat(rows))
        log_jacobian = (steps.log_jacobian * steps.is_scored).double().sum((1, 2))
        return torch.cat(columns, 1) + log_jacobian[:, None]
