"""A calibration says when it is wrong, and is silent when it is not."""

import warnings

import numpy as np
import pandas as pd
import pytest
import torch
from sbi.utils import BoxUniform
from scipy import stats
from simulators import DESIGN, PRIOR, X_O, line, run

from benchmarks.helpers.deterministic import DETERMINISTIC
from sbi_signature.parameters.priors import prepare_prior
from sbi_signature.study.checks.edges import pushed_bounds


def clean(theta):
    return DESIGN @ [theta["start"], theta["end"]]


def test_there_is_none_when_all_is_well():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert run(clean, 80, noise=0.1, batch_size=10).summary().concerns == {}


def test_a_sound_stochastic_fit_raises_no_alarm_and_states_its_error():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        summary = run(line, 120, batch_size=40).summary()
    assert summary.concerns == {} and "Other runs would move the medians" in str(summary)


def test_a_misfit_names_its_channel_and_dates_wherever_the_result_is_shown():
    days = pd.date_range("2024-05-01", periods=10, name="date")

    def both(theta):
        return pd.DataFrame({"right": clean(theta), "wrong": 2 * clean(theta)}, days)

    x_o = pd.DataFrame({"right": X_O, "wrong": 2 * X_O + 3 * (np.arange(10) == 6)}, days)
    with pytest.warns(UserWarning, match="misfit: .*'wrong' at .*2024-05-07") as caught:
        result = run(both, 40, x_o, noise={"right": 0.1, "wrong": 0.2}, batch_size=10)
    assert caught[0].filename.endswith("simulators.py")
    sentence = result.summary().concerns["misfit"]
    assert sentence in str(result.summary()) and "CONCERN" in result._repr_html_()
    assert "misfit" in result.plot().get_suptitle()


@pytest.mark.filterwarnings("ignore")
def test_too_few_runs_for_a_hard_problem_are_unfinished():
    problem = DETERMINISTIC["wide"]
    result = run(
        problem.simulator, 30, problem.observe(), problem.prior, noise=problem.sd, batch_size=6
    )
    assert "more runs" in result.summary().concerns["unfinished"]


@pytest.mark.filterwarnings("ignore")
def test_a_truth_beyond_the_prior_names_the_parameter_and_the_side():
    prior = PRIOR | {"end": stats.uniform(-0.7, 2)}
    concerns = run(clean, 40, prior=prior, noise=0.1, batch_size=10).summary().concerns
    assert "end against its lower bound of -0.7" in concerns["prior_edge"]


def test_only_a_peak_beyond_the_bound_is_a_push():
    def cut(mean, sd):
        return stats.truncnorm.rvs(-mean / sd, (1 - mean) / sd, mean, sd, 2000, random_state=0)

    columns = [cut(1.1, 0.03), cut(0.5, 100), cut(0.97, 0.03), cut(0.5, 0.01), cut(-0.1, 0.03)]
    found = pushed_bounds(
        BoxUniform(torch.zeros(5), torch.ones(5)), torch.tensor(np.array(columns).T).float()
    )
    assert found == [(0, "upper", pytest.approx(1, abs=1e-4)), (4, "lower", 0)]
    whole = prepare_prior([stats.randint(1, 10)] * 2)
    assert pushed_bounds(whole, torch.tensor([[9.0, 5]]).expand(2000, -1)) == [(0, "upper", 9)]
