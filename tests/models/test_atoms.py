"""Series that many theta give exactly."""

import numpy as np
import pytest
import torch
from sbi.utils import BoxUniform

import sbi_signature
from sbi_signature import SignatuRE
from sbi_signature.models.pool.atoms import ModelWithAtoms

PRIOR = BoxUniform(torch.zeros(2), torch.ones(2))


@pytest.fixture(scope="module")
def estimator():
    """Nothing happens where the two parameters sum to under 1."""
    rng = np.random.default_rng(0)
    theta = rng.random((150, 2))
    level = (theta.sum(1, keepdims=True) - 1).clip(0)
    x = 0.1 + level * rng.lognormal(-theta[:, 1:] * np.linspace(0, 2, 15), 0.2)
    inference = SignatuRE(PRIOR, seed=0, show_progress_bars=False)
    return inference.append_simulations(theta, x).train()


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_the_posterior_is_the_prior_on_the_theta_that_give_it(estimator, dtype):
    theta = PRIOR.sample((4000,))
    ratio = estimator(theta, torch.full((4000, 15), 0.1, dtype=dtype)).exp()
    exact = 2.0 * (theta.sum(1) < 1)
    assert (ratio - exact).abs().mean() / 2 < 0.08
    assert ratio[theta.sum(1) < 0.8].min() > 1.7


def test_other_series_in_a_batch_keep_their_values_through_a_file(estimator, tmp_path):
    theta = torch.tensor([[0.2, 0.2], [0.9, 0.6]])
    x = torch.stack([torch.full((15,), 0.1), 0.1 + 0.5 * torch.linspace(0, -1.2, 15).exp()])
    estimator.save(tmp_path / "fit")
    together = sbi_signature.load(tmp_path / "fit")(theta, x)
    alone = torch.cat([estimator(theta[row, None], x[row, None]) for row in range(2)])
    torch.testing.assert_close(together, alone, atol=1e-3, rtol=0)
    assert together[0] == pytest.approx(np.log(2), abs=0.2) and together[1] > 2


def test_series_that_differ_only_in_float64_are_no_atom():
    rng = np.random.default_rng(0)
    theta = rng.random((60, 2))
    x = 1e10 + 2000 * (theta[:, :1] > 0.5) + rng.normal(theta[:, 1:], 0.01, (60, 8))
    inference = SignatuRE(PRIOR, seed=0, show_progress_bars=False)
    assert not isinstance(inference.append_simulations(theta, x).train().model, ModelWithAtoms)
