import pickle

import pytest
from scipy import stats

from sbi_signature.runs.workers.streams import pickled


@pytest.mark.skipif(not hasattr(stats, "poisson_binom"), reason="It came with scipy 1.15.")
def test_a_simulator_keeps_its_poisson_binomial():
    law = stats.poisson_binom([0.2, 0.5, 0.7], loc=1)
    assert pickle.loads(pickled(lambda: law.mean()))() == pytest.approx(2.4)
