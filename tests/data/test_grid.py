import numpy as np
import pytest

from sbi_signature.data.grid import pool


@pytest.mark.parametrize("steps", [60, 6000])
def test_pooling_gives_the_means_of_equal_segments(steps):
    values = np.random.default_rng(0).normal(size=(3, steps, 2))
    np.testing.assert_allclose(
        pool(values, 12), values.reshape(3, 12, -1, 2).mean(2), atol=1e-9
    )
