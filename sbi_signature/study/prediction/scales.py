"""The scale on which a channel's errors are steady: linear, square root or logarithmic.

These are John and Draper's modulus transformations, which take zeros and negative values too:

    g(y) = sign(y) ((1 + |y| / w)^p - 1) / p,    p = 1, 1/2 or, in the limit, 0.

The power is chosen as Box and Cox do, by the normal likelihood of the errors with its Jacobian.
"""

from dataclasses import dataclass

import numpy as np

from sbi_signature.models.curve.spaces import MIN_LOG_ADVANTAGE

MAX_EXPONENT = 100.0  # Keeps an exponential finite.


@dataclass(frozen=True)
class Power:
    """`power` is p and `width` is w."""

    power: float = 1.0
    width: float = 1.0

    @classmethod
    def steadiest(cls, values: np.ndarray, expected: np.ndarray) -> "Power":
        """For the errors g(values) - g(expected). Values of both signs stay as they are."""
        is_telling = (values != 0) | (expected != 0)
        values, expected = values[is_telling], expected[is_telling]
        if not values.any() or values.min() < 0 < values.max():
            return cls()
        width = float(np.quantile(np.abs(values[values != 0]), 0.02)) / 2

        def score(scale: Power) -> float:
            errors = scale(values) - scale(expected)
            log_slope = np.log(scale.slope(values)).mean()
            handicap = MIN_LOG_ADVANTAGE * (scale.power < 1)
            return log_slope - np.log(np.square(errors).mean() + 1e-300) / 2 - handicap

        return max((cls(power, width) for power in (1.0, 0.5, 0.0)), key=score)

    @classmethod
    def of_series(cls, values: np.ndarray) -> "Power":
        """For series `(N, T)`, by how far each value lies from its two neighbours."""
        return cls.steadiest(values[:, 1:-1], (values[:, :-2] + values[:, 2:]) / 2)

    def __call__(self, values: np.ndarray) -> np.ndarray:
        if self.power == 1:
            return values / self.width
        logs = np.log1p(np.abs(values) / self.width)
        return np.sign(values) * (
            np.expm1(self.power * logs) / self.power if self.power else logs
        )

    def slope(self, values: np.ndarray) -> np.ndarray:
        return (1 + np.abs(values) / self.width) ** (self.power - 1) / self.width

    def inverse(self, mapped: np.ndarray) -> np.ndarray:
        if self.power == 1:
            return mapped * self.width
        sizes = np.abs(mapped)
        logs = np.log1p(self.power * sizes) / self.power if self.power else sizes
        return np.sign(mapped) * self.width * np.expm1(logs.clip(max=MAX_EXPONENT))
