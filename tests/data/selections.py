"""Read an observation against a few runs, with no training."""

import numpy as np
import pandas as pd
from scipy import stats

from sbi_signature import SignatuRE
from sbi_signature.plugin.trainers.kernel import study_of

PRIOR = {"level": stats.uniform(1, 1)}
TIME = np.arange(12.0)
DAYS = pd.date_range("2024-03-25", periods=12)
LEVELS = (1, 1.3, 1.7)


def selection(x_o, *runs, **options):
    inference = SignatuRE(PRIOR, x_o=x_o, **options)
    inference.append_simulations(np.linspace(1, 2, len(runs)), list(runs))
    return study_of(inference).setting().selection


def against(x_o, simulator, **options):
    return selection(x_o, *map(simulator, LEVELS), **options)


def assert_is_first_run(found, count):
    """For an `x_o` that holds `count` values of the run at level 1, without error."""
    observation = found.match.observation
    assert observation.is_measured.sum() == count
    run = (found.x if found.unmasked is None else found.unmasked)[0]
    for trial in observation.stamped(observation.values):
        np.testing.assert_allclose(np.where(np.isnan(trial), np.nan, run), trial, rtol=1e-6)


def curve(level, time=TIME, speed=1):
    """It neither rises nor falls throughout, and takes no value twice."""
    return level * (3 + np.sin(0.9 * speed * np.asarray(time)) + 0.01 * speed)


def wide(level, name="time", time=TIME):
    return pd.DataFrame({name: time, "y": curve(level), "z": curve(level, speed=2)})


def long(level, label="site", entries=("north", "south"), name="time", time=TIME):
    parts = [
        pd.DataFrame({label: entry, name: time, "y": curve(level, speed=1 + place)})
        for place, entry in enumerate(entries)
    ]
    return pd.concat(parts, ignore_index=True)
