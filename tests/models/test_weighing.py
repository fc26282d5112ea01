"""How the parts of a fit are weighted, and trusted less far from the runs."""

import numpy as np
import pytest
import torch

from sbi_signature.models.contrasts import Contrasts
from sbi_signature.models.pool.sparsity import Sparsity, UsualDistances
from sbi_signature.models.pool.weighing import Scores, weigh


def weighed(sharpness=1.0, num_wild=0, ratio_sd=None):
    """x = z + noise of sd 0.1, with a likelihood that is this much too sharp.

    It misreads the wild runs, which are also the isolated ones. The ratio is flat, or else
    exact for a second measurement of z, with noise of `ratio_sd`.
    """
    rng, count = np.random.default_rng(0), 1500
    z, others = (torch.tensor(rng.normal(size=(n, 1))) for n in (count, 400))
    x = z + torch.tensor(rng.normal(0, 0.1, (count, 1)))
    x[:num_wild] += 1.5
    scatter = torch.tensor(rng.normal(0, 0.15, (count, 9)))

    def logits_of(measured, precision):
        places = z + scatter - scatter[:, :1], others.T
        near, far = (-precision / 2 * (measured - at) ** 2 for at in places)
        return near, far - near[:, :1]

    second = z + torch.tensor(rng.normal(0, ratio_sd or 0, (count, 1)))
    logits = [logits_of(second, ratio_sd**-2 if ratio_sd else 0), logits_of(x, 100 * sharpness)]
    scores = Scores.of(logits, Contrasts(z, others, False, np.arange(count)), 1)
    isolation = np.where(np.arange(count) < num_wild, 4.0, 0.5)
    return weigh(scores, Sparsity(None, 1.0, 0.0), isolation, count, count)


@pytest.mark.parametrize("sharpness", [1, 4])
def test_a_likelihood_is_tempered_to_its_true_width(sharpness):
    assert weighed(sharpness).weights[1] == pytest.approx(1 / sharpness, rel=0.2)


@pytest.mark.parametrize(("ratio_sd", "is_explained"), [(None, True), (0.1, False)])
def test_a_light_likelihood_explains_the_runs_only_if_the_ratio_adds_little(
    ratio_sd, is_explained
):
    chosen = weighed(sharpness=4, ratio_sd=ratio_sd)
    assert chosen.weights[1] < 0.35
    assert chosen.is_explained == is_explained


def test_a_few_isolated_runs_do_not_set_the_weight_for_all():
    """With one weight for all runs, their errors would bring it down to about 0.1."""
    chosen = weighed(num_wild=50)
    assert chosen.weights[1] > 0.5
    assert chosen.sparsity.trust(np.array([0.5, 4.0])).tolist() == [1, 1 / 16]


def test_the_ratio_is_trusted_in_full_amid_the_runs_and_less_beyond_them():
    runs = np.random.default_rng(0).normal(size=300)

    def likeness(points):
        return np.exp(-np.square(points[:, None] - runs) / 2)

    usual = UsualDistances.of(likeness(runs))
    fresh = usual.trust(likeness(np.random.default_rng(1).normal(size=1000)))
    assert (fresh == 1).double().mean() > 0.7
    trust = usual.trust(likeness(np.array([0.0, 2.8, 5.0])))
    assert trust[0] == 1 > trust[1] > trust[2] and trust[2] < 0.3
