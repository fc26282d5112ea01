"""How the parts of a fit are weighted, and trusted less far from the runs."""

import numpy as np
import pytest
import torch

from sbi_signature.models.contrasts import Contrasts
from sbi_signature.models.pool.sparsity import UsualDistances
from sbi_signature.models.pool.weighing import Scores, caution, pruned


def scores_of(sharpnesses, sources, count=1500):
    """Each part sees one measurement of z, whose sd is 0.1, and is so much too sharp."""
    rng = np.random.default_rng(0)
    z, others = (torch.tensor(rng.normal(size=(n, 1))) for n in (count, 400))
    x = z + torch.tensor(rng.normal(0, 0.1, (1 + max(sources), count, 1)))
    scatter = torch.tensor(rng.normal(0, 0.15, (count, 9)))
    places, logits = (z + scatter - scatter[:, :1], others.T), []
    for sharpness, source in zip(sharpnesses, sources, strict=True):
        near, far = (-50 * sharpness * (x[source] - at) ** 2 for at in places)
        logits.append((near, far - near[:, :1]))
    return Scores.of(logits, Contrasts(z, others, False, np.arange(count)), 1)


def weights_of(sharpnesses, sources):
    return pruned(scores_of(sharpnesses, sources), np.full(len(sources), 0.1), 1500).weights


@pytest.mark.parametrize("sharpness", [1, 4])
def test_a_likelihood_is_tempered_to_its_true_width(sharpness):
    assert weights_of([sharpness], [0])[0] == pytest.approx(1 / sharpness, rel=0.15)


def test_parts_that_see_the_same_data_do_not_count_them_twice():
    weights = weights_of([1, 1], [0, 0])
    assert weights.sum() == pytest.approx(1, rel=0.15) and weights.min() == 0


def test_parts_that_see_other_data_each_count_in_full():
    np.testing.assert_allclose(weights_of([1, 4], [0, 1]), [1, 0.25], rtol=0.2)


def test_few_runs_lower_the_weights_by_their_standard_error():
    """A precision that is estimated from n values has a relative error of √(2 / n) at least."""
    few, many = (caution(scores_of([1], [0], n), np.ones(1), np.arange(n)) for n in (20, 1500))
    assert 0.4 < few < 0.8 and 0.9 < many < 0.99


def test_the_ratio_is_trusted_in_full_amid_the_runs_and_less_beyond_them():
    runs = np.random.default_rng(0).normal(size=300)

    def likeness(points):
        return np.exp(-np.square(points[:, None] - runs) / 2)

    usual = UsualDistances.of(likeness(runs))
    fresh = usual.trust(likeness(np.random.default_rng(1).normal(size=1000)))
    assert (fresh == 1).double().mean() > 0.7
    trust = usual.trust(likeness(np.array([0.0, 2.8, 5.0])))
    assert trust[0] == 1 > trust[1] > trust[2] and trust[2] < 0.3
