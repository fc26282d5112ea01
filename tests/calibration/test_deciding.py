"""The evidence against exact integrals, the comparison of models, and stopping early."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats
from simulators import DESIGN, EXACT_MEAN, EXACT_SD, PRIOR, SD, STEPS, X_O, run

from sbi_signature import compare, constrained
from sbi_signature.noise import Normal

pytestmark = pytest.mark.filterwarnings("ignore")
MIDDLES = np.linspace(-2, 2, 401)[1:] - 0.005  # Of equal cells of the prior.
GRID = np.stack(np.meshgrid(MIDDLES, MIDDLES), -1).reshape(-1, 2)
SECOND = X_O + SD * np.random.default_rng(1).normal(size=10)


def clean(theta):
    return DESIGN @ [theta["start"], theta["end"]]


def log_likelihood(theta, x=X_O, sd=SD):
    return stats.norm.logpdf(x, theta @ DESIGN.T, sd).sum(-1)


def log_mean(values):
    return special.logsumexp(values) - np.log(np.size(values))


def calibrated(simulator=clean, count=30, **options):
    return run(simulator, count, **{"noise": SD, "batch_size": 10} | options)


@pytest.fixture(scope="module")
def straight():
    return calibrated()


def test_the_evidence_of_a_line_is_exact_and_survives_a_pickle(straight):
    value, error = straight.summary().log_evidence
    assert abs(value - log_mean(log_likelihood(GRID))) < 4 * error < 0.2
    assert f"{value:.2f} ±" in str(straight)
    assert pickle.loads(pickle.dumps(straight)).summary().log_evidence == (value, error)


def _trials():
    exact = log_mean(log_likelihood(GRID) + log_likelihood(GRID, SECOND))
    return {"x_o": [X_O, SECOND]}, exact


def _unknown_size():
    sizes, near = np.geomspace(0.03, 1, 40), np.abs(GRID - EXACT_MEAN).max(1) < 0.6
    exact = log_mean([log_likelihood(GRID[near], sd=sd) for sd in sizes]) + np.log(near.mean())
    return {"noise": Normal(stats.loguniform(0.03, 1))}, exact


def _whole_number():
    theta = np.stack(np.meshgrid(MIDDLES, np.arange(-3, 3)), -1).reshape(-1, 2)
    return {"prior": PRIOR | {"end": stats.randint(-3, 3)}}, log_mean(log_likelihood(theta))


def _constraint():
    prior = constrained(PRIOR, lambda theta: theta["start"] > theta["end"])
    return {"prior": prior}, log_mean(log_likelihood(GRID[GRID[:, 0] > GRID[:, 1]]))


def _failures():
    """Unlike a constraint, they leave the prior as it is."""

    def simulator(theta):
        return clean(theta) if theta["start"] > theta["end"] else None

    return {"simulator": simulator, "count": 50}, log_mean(log_likelihood(GRID))


@pytest.mark.parametrize(
    "case", [_trials, _unknown_size, _whole_number, _constraint, _failures]
)
def test_the_evidence_is_normalised_for_every_kind_of_prior_and_data(case):
    options, exact = case()
    assert calibrated(**options).summary().log_evidence.value == pytest.approx(exact, abs=0.1)


def test_the_odds_are_the_exact_bayes_factor_whatever_holds_the_data(straight):
    wide = PRIOR | {"start": stats.uniform(-6, 12)}
    other = calibrated(prior=wide, x_o=pd.Series(X_O.astype(np.float32)))
    ranking = compare({"wide": other, "narrow": straight})
    assert ranking.probabilities == pytest.approx({"wide": 0.25, "narrow": 0.75}, abs=0.02)
    assert str(ranking).index("narrow") < str(ranking).index("wide")
    assert "open" not in str(ranking) and "CONCERN" not in str(ranking)
    assert "leave it open" in str(compare({"one": straight, "the same": straight}))


def test_a_comparison_passes_on_concerns(straight):
    bent = calibrated(lambda theta: clean(theta) + 5 * STEPS * (1 - STEPS))
    with pytest.warns(UserWarning, match="'bent', misfit"):
        ranking = compare({"straight": straight, "bent": bent})
    assert ranking.probabilities["straight"] > 0.999 and list(ranking.concerns) == ["bent"]


def test_only_named_results_for_the_same_data_are_compared(straight):
    with pytest.raises(ValueError, match="same data.*different values"):
        compare({"one": straight, "two": calibrated(count=20, x_o=SECOND)})
    with pytest.raises(ValueError, match="at least two"):
        compare({"one": straight})
    with pytest.raises(TypeError, match="by name"):
        compare([straight, straight])


def test_stopping_early_gives_the_exact_posterior_and_a_second_call_spends_nothing(tmp_path):
    options = {"count": 1000, "batch_size": None, "stop_early": True, "runs": tmp_path}
    result = calibrated(**options)
    assert (spent := result.summary().num_simulations) <= 100 and "early" in str(result)
    assert (np.abs(result.samples.numpy().mean(0) - EXACT_MEAN) < 0.15 * EXACT_SD).all()
    np.testing.assert_allclose(result.samples.std(0), EXACT_SD, rtol=0.1)
    assert calibrated(**options).summary().num_simulations == spent


def test_the_loop_does_not_stop_while_no_curve_fits():
    result = calibrated(count=75, x_o=X_O + 5 * STEPS * (1 - STEPS), stop_early=True)
    assert result.summary().num_simulations == 75 and "early" not in str(result)
