from functools import partialmethod

import matplotlib
import numpy as np
import pytest
import torch
from helpers import OU, fit, simulate
from sbi.inference import MCMCPosterior

matplotlib.use("Agg")


@pytest.fixture(autouse=True)
def _seed():
    torch.manual_seed(0)
    np.random.seed(0)


@pytest.fixture
def wide_slices(monkeypatch):
    """For short chains, which spend most of their time widening sbi's first slice of 0.01."""
    wide = partialmethod(MCMCPosterior._slice_np_mcmc, init_width=1.0)
    monkeypatch.setattr(MCMCPosterior, "_slice_np_mcmc", wide)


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
