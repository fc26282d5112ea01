"""Signatures of a channel's recent past, in which older steps fade.

The path is (time, value), straight between the steps. Linear maps of its signature approximate
any continuous function of the path. Chen's identity adds one step at a time, and each level is
then multiplied by a rate below 1, which forgets the distant past.
"""

import numpy as np

from sbi_signature.runtime.compiling import compiled

TIME_STEP = 1 / 3  # Beside values of unit spread.


def recent_signatures(values: np.ndarray, rate: float, steps: np.ndarray) -> np.ndarray:
    """Levels 2 and 3 just before some rising steps of `(n, T, d)`, as `(n, S, 10 d)`.

    The words that hold time alone are left out.
    """
    found = np.empty((len(values), len(steps), 10, values.shape[2]), np.float32)
    _accumulate(np.ascontiguousarray(values, np.float64), rate, steps.astype(np.int64), found)
    return np.arcsinh(found * np.float32(1 - rate)).reshape(*found.shape[:2], -1)


@compiled
def _accumulate(values: np.ndarray, rate: float, steps: np.ndarray, found: np.ndarray) -> None:
    for i in range(len(values)):
        for c in range(values.shape[2]):
            first, second, third = np.zeros(2), np.zeros(4), np.zeros(8)
            place = 0
            for t in range(steps[-1] + 1):
                if t == steps[place]:
                    for word in range(10):
                        found[i, place, word, c] = (
                            second[word + 1] if word < 3 else third[word - 2]
                        )
                    place += 1
                move = TIME_STEP, values[i, t, c] - values[i, max(t - 1, 0), c]
                for word in range(8):
                    a, b = word // 4, word // 2 % 2
                    before = (
                        rate * second[word // 2] + (rate * first[a] + move[a] / 3) * move[b] / 2
                    )
                    third[word] = rate * third[word] + before * move[word % 2]
                for word in range(4):
                    before = rate * first[word // 2] + move[word // 2] / 2
                    second[word] = rate * second[word] + before * move[word % 2]
                for word in range(2):
                    first[word] = rate * first[word] + move[word]
