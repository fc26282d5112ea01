"""The autoregressive likelihood run forwards, against laws that are known exactly."""

import numpy as np
import pytest
import torch
from scipy import signal, stats

from sbi_signature.data.format import SeriesFormat
from sbi_signature.models.autoregressive.forwards import run_forwards
from sbi_signature.models.likelihood import Runs


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def forwards(z, series, start, rng):
    """1,000 draws at z = 1."""
    batch = SeriesFormat().to_batch(series)
    runs = Runs(z, batch, batch, np.arange(len(z)))
    return run_forwards(runs, start, torch.ones(1000, 1).double(), rng).numpy()


def test_a_hidden_state_goes_on_as_kalmans_filter_says(rng):
    z = rng.normal(size=(201, 1))
    z[0] = 1
    states = signal.lfilter([1], [1, -0.9], rng.normal(0.1 * z, 0.5, (201, 50)))
    series = rng.normal(states, 1.0)[..., None]
    start = series[0, :40].copy()
    start[-1] += 3  # The filter believes only a third of such a jump.
    drawn = forwards(z[1:], series[1:], start, rng)[..., 0]
    assert np.allclose(drawn[:, :40], start.T)
    mean = variance = 0.0
    for step in range(50):
        mean, variance = 0.1 + 0.9 * mean, 0.81 * variance + 0.25
        if step < 40:
            gain = variance / (variance + 1)
            mean, variance = mean + gain * (start[step, 0] - mean), (1 - gain) * variance
        else:
            sd = (variance + 1) ** 0.5
            assert abs(drawn[:, step].mean() - mean) < 0.3 * sd
            assert drawn[:, step].std() == pytest.approx(sd, rel=0.15)


def test_volatility_follows_the_last_value(rng):
    z, x = rng.normal(size=(300, 1)), np.zeros((300, 40, 1))
    for step in range(1, 40):
        x[:, step] = z / 3 + rng.normal(0, np.sqrt(0.5 + 0.5 * x[:, step - 1] ** 2))
    for last in (0.0, 3.0):
        drawn = forwards(z, x, np.r_[np.zeros(37), last, last][:, None], rng)
        sd = np.sqrt(0.5 + 0.5 * last**2)
        assert stats.kstest(drawn[:, -1, 0], stats.norm(1 / 3, sd).cdf).statistic < 0.12


def test_a_runs_level_and_a_shared_input_stay_and_drive_the_rest(rng):
    z, level, forcing = (
        rng.normal(size=(100, 1)),
        rng.normal(size=(100, 1)),
        rng.normal(size=30),
    )
    series = np.dstack(np.broadcast_arrays(level, forcing, rng.normal(level + forcing, 0.3)))
    row = np.abs(level - level[0] - 1).argmin()
    drawn = forwards(z, series, series[row, :20], rng)[:, 20:]
    np.testing.assert_allclose(drawn[..., :2] - series[row, 20:, :2], 0, atol=1e-6)
    np.testing.assert_allclose(drawn[..., 2].mean(0), level[row] + forcing[20:], atol=0.2)
