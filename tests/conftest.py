import signal
from unittest import mock

import matplotlib
import numpy as np
import pytest
import torch
from helpers import OU, fit, simulate

from sbi_signature.models.autoregressive import fitting

matplotlib.use("Agg")


@pytest.fixture(autouse=True)
def _seed():
    torch.manual_seed(0)
    np.random.seed(0)


@pytest.fixture(autouse=True, scope="session")
def _less_effort():
    """In the slowest steps. test_likelihoods.py still trains the network in full."""
    with (
        mock.patch.object(fitting, "FINAL", fitting.FINAL._replace(num_updates=120)),
        mock.patch("benchmarks.helpers.measures.NUM_PRIOR_DRAWS", 3000),
        mock.patch("sbi_signature.models.problem.NUM_SCORED", 4),
    ):
        yield


@pytest.fixture(scope="module")
def rough_fits():
    """For a file that tests what goes into a fit, and needs only its simplest answers."""
    effort = fitting.Effort(num_values=60_000, num_updates=5, num_steps=0, num_calls=4)
    with mock.patch.multiple(fitting, FINAL=effort, PLANNING=effort):
        yield


@pytest.fixture(scope="session")
def ou_data():
    return simulate(OU, 200, seed=11)


@pytest.fixture(scope="session")
def ou_inference(ou_data):
    """Shared: tests must not append to it or train it again."""
    return fit(OU.prior, *ou_data)[0]


@pytest.fixture(scope="session")
def ou_estimator(ou_inference):
    return ou_inference.build_posterior().potential_fn.ratio_estimator


@pytest.fixture(autouse=True, scope="session")
def ctrl_c_interrupts():
    """A shell starts its background jobs with Ctrl-C ignored, and some tests press it."""
    signal.signal(signal.SIGINT, signal.default_int_handler)
