"""The record of what a fit decided, and what is read from it."""

import numpy as np
import pytest
from helpers import OU, STANDARD_NORMAL, fit, noisy_level

from sbi_signature import load


def test_it_names_the_likelihood_that_fits(ou_estimator, tmp_path):
    ou_estimator.save(tmp_path / "fit")
    decisions = load(tmp_path / "fit").caveats.decisions
    assert decisions.weights["autoregression"] > 0.2
    explained, fitted = decisions.lines()
    assert "a model of each value given the past (weight 0." in explained
    assert fitted == "Fitted to all 200 valid runs, with no error of measurement added."
    assert not decisions.warnings()


def test_the_warnings_are_those_of_the_record(ou_data):
    theta, x = ou_data[0][:25], ou_data[1][:25]
    with pytest.warns(UserWarning) as caught:
        decisions = fit(OU.prior, theta, x, x_o=1000 * x[0, :30])[1].caveats.decisions
    assert [str(one.message) for one in caught] == decisions.warnings()
    assert (
        len(caught) == 3
        and "step 0 to step 29" in decisions.matched
        and decisions.noise == "inferred"
    )


def test_the_training_loss_is_measured(monkeypatch):
    """Twelve steps of unit noise tell log(13) / 2 nats about a standard normal level."""
    monkeypatch.setattr("sbi_signature.models.problem.NUM_SCORED", 32)
    theta = STANDARD_NORMAL.sample((150,))
    summary = fit(STANDARD_NORMAL, theta, noisy_level(theta))[0].summary
    assert summary["training_loss"][0] == pytest.approx(-np.log(13) / 2, abs=0.4)
    assert summary["training_loss"] != summary["validation_loss"]
