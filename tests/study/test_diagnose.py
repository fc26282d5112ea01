import dataclasses

import numpy as np
import pytest
import torch
from helpers import OU, fit, gain_and_coverage, noisy_level, simulate
from sbi.utils import BoxUniform

from sbi_signature import K2RE, SignatuRE
from sbi_signature.data.format import SeriesFormat
from sbi_signature.models.typicality import Typicality
from sbi_signature.study.diagnostics.metrics import gains_and_ranks
from sbi_signature.tasks import get_task


@pytest.fixture(scope="module")
def report(ou_inference):
    return ou_inference.diagnose(OU.observation)


def test_measures_match_a_gaussian_in_closed_form():
    theta, draws = torch.randn(1500, 1), torch.randn(1, 3000)
    x = theta + 0.5 * torch.randn(1500, 1)

    def scores(sd):
        return gains_and_ranks(
            -(((x - theta) / sd) ** 2)[:, 0] / 2, -(((x - draws) / sd) ** 2) / 2
        )

    gains, ranks = scores(0.5)
    assert gains.mean() == pytest.approx(np.log(5) / 2, abs=0.06)
    assert (ranks < 0.9).double().mean() == pytest.approx(0.9, abs=0.025)
    assert (scores(0.25)[1] < 0.9).double().mean() < 0.7
    assert (scores(np.inf)[1] < 0.9).double().mean() == pytest.approx(0.9, abs=0.025)


def test_the_report_predicts_fresh_simulations(report, ou_estimator):
    gain, coverage = gain_and_coverage(ou_estimator, OU.prior, *simulate(OU, 200, seed=12))
    # The report's fits see two thirds of the runs, and it scores only 200.
    assert report.information_gain == pytest.approx(gain, abs=0.1 + 4 * report.standard_error)
    # The shares of two sets of 200 pairs differ with a standard error of 0.03.
    assert report.coverage(0.9) == pytest.approx(coverage, abs=0.1)
    assert list(report.learning_curve) == [34, 67, 133]
    assert report.learning_curve[34] < report.learning_curve[133] - 0.2
    assert report.x_o_is_typical


def test_the_report_reads_in_words_and_plots(report):
    assert "looks like the simulations" in str(report)
    assert f"{report.information_gain:.2f}" in report._repr_html_()
    assert "overconfident" in str(dataclasses.replace(report, _ranks=report._ranks**0.2))
    curve = report.plot().axes[2].lines[0]
    assert list(curve.get_ydata()) == list(report.learning_curve.values())


@pytest.mark.parametrize("trainer", [SignatuRE, K2RE])
def test_it_names_the_identified_parameter_and_a_foreign_observation(trainer):
    prior = BoxUniform(-3 * torch.ones(2), 3 * torch.ones(2))
    theta = prior.sample((80,))
    inference, _ = fit(prior, theta, noisy_level(theta[:, 1:]), trainer)
    report = inference.diagnose(5 * torch.randn(12))
    exact = np.log(6) - np.log(2 * np.pi * np.e / 12) / 2
    assert report.parameter_gains == pytest.approx((0, exact), abs=0.3)
    assert "not identified" in str(report)
    assert report.x_o_is_typical is False


def test_selection_does_not_leak_on_pure_noise():
    inference, _ = fit(OU.prior, OU.prior.sample((60,)), torch.randn(60, 30))
    report = inference.diagnose()
    assert report.information_gain < 0.05
    assert report.x_o_is_typical is None
    assert "no better than the prior" in str(report)


def test_the_models_own_series_are_rarely_flagged():
    def p_value(simulated, observed):
        runs, x_o = (SeriesFormat().to_batch(x.numpy()) for x in (simulated, observed))
        return Typicality.of(runs, np.arange(len(runs))).p_value(x_o)

    own = [p_value(*simulate(OU, 61, seed)[1].split(60)) for seed in range(60)]
    assert np.mean(np.array(own) < 0.04) <= 0.1
    assert np.mean(own) == pytest.approx(0.5, abs=0.15)
    assert p_value(simulate(OU, 200, 0)[1], get_task("ou", noise_sd=0.224).observation) < 0.04
