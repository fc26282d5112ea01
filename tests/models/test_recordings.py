"""Long series, rare regimes, the user's own summaries, and the warnings of sampling."""

import pickle
import warnings
from dataclasses import replace

import numpy as np
import pytest
import torch
from helpers import OU, draw, fit, simulate
from sbi.utils import BoxUniform

import sbi_signature
from benchmarks.helpers.probes import task_or_probe
from sbi_signature import K2RE, SignatuRE, calibrate
from sbi_signature.data.grid import GridSeries
from sbi_signature.models.ratio.dynamics import stretches
from sbi_signature.plugin.trainers.kernel import study_of

BOX = BoxUniform(-torch.ones(2), torch.ones(2))


def test_a_quiet_stretch_shows_its_noise_however_loud_the_rest_is():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(1, 6000, 1)) * np.where(np.arange(6000) < 500, 1e-3, 5)[:, None]
    first_bend = stretches(GridSeries(x, np.ones_like(x)))[0, 36]
    # The second difference of white noise has the sd √6, and the median size 0.6745 of that.
    assert np.exp(first_bend) == pytest.approx(0.6745 * 6**0.5 * 1e-3, rel=0.12)
    task = task_or_probe("quiet")
    inference, _ = fit(task.prior, *simulate(task, 120, 0))
    x, study = task.simulator(torch.tensor([0.3, 0.0]).expand(9, -1)), study_of(inference)

    def error_and_width():
        """Medians over the series, since one series' error is about as large as its width."""
        samples = inference.build_posterior().sample_batched((200,), x=x)[..., 0]
        return (samples.mean(0) - 0.3).abs().median(), samples.std(0).median()

    pooled = error_and_width()
    study.recipe = replace(study.recipe, likelihoods=())
    inference.train()
    alone = error_and_width()
    assert alone[0] < 0.25 and alone[1] < 0.25
    # Only the ratio sees the stretch, and it shares its weight. The prior's sd is 0.58.
    assert pooled[0] < 0.25 and pooled[1] < 0.3


@pytest.mark.filterwarnings("ignore")
def test_a_rare_regime_is_covered():
    task = task_or_probe("rare")
    inference, _ = fit(task.prior, *simulate(task, 200, 0))
    theta, x = simulate(task, 1500, 1)
    is_rare = theta.sum(1) < -1.4
    samples = inference.build_posterior().sample_batched((200,), x=x[is_rare])
    low, high = samples.quantile(torch.tensor([0.05, 0.95]), 0)
    assert ((low < theta[is_rare]) & (theta[is_rare] < high)).float().mean(0).min() > 0.78


def hidden(theta):
    """The second parameter is the gap between two far-apart steps."""
    x = theta[:, :1] + 2 * torch.randn(len(theta), 100)
    x[:, 80] = x[:, 17] + theta[:, 1] + 0.02 * torch.randn(len(theta))
    return x


def gap(x):
    return torch.stack([x[:, 80] - x[:, 17], x[:, 3].sin()], 1)


def test_own_summaries_join_ours_and_are_asked_for_again(tmp_path):
    theta = BOX.sample((100,))
    inference, estimator = fit(BOX, theta, hidden(theta), summaries=gap)
    x_o = hidden(torch.tensor([[0.2, -0.4]]))
    samples = draw(inference, x_o)
    # The first has the exact sd 0.2, and the prior's sd is 0.58.
    assert samples[:, 0].std() < 0.35 and samples[:, 1].std() < 0.06
    assert samples[:, 1].mean() == pytest.approx(-0.4, abs=0.1)
    estimator.save(tmp_path / "fit")
    expected = estimator(theta, x_o.expand(100, -1))
    for copy in (
        sbi_signature.load(tmp_path / "fit", summaries=gap),
        pickle.loads(pickle.dumps(estimator)),
    ):
        assert torch.equal(copy(theta, x_o.expand(100, -1)), expected)
    with pytest.raises(ValueError, match="summaries=gap"):
        sbi_signature.load(tmp_path / "fit")
    with pytest.raises(ValueError, match="other values than gap"):
        sbi_signature.load(tmp_path / "fit", summaries=lambda x: x[:, :2])


@pytest.mark.parametrize(
    "function, message",
    [
        (lambda x: x["level"], "<lambda>.*failed.*Error"),
        (lambda x: x[:, :2].log().log().log(), r"<lambda>.*NaN or Inf in column"),
        (lambda x: x.mean(0), r"<lambda>.*shape \(100,\)"),
    ],
)
def test_a_faulty_summary_is_named_and_costs_one_run(function, message):
    theta, calls = BOX.sample((30,)), []
    with pytest.raises(ValueError, match=message):
        fit(BOX, theta, hidden(theta), summaries=function)

    def simulator(theta):
        calls.append(theta)
        return hidden(torch.tensor(theta)[None])[0]

    with pytest.raises(ValueError, match="<lambda>"):
        calibrate(
            simulator,
            BOX,
            hidden(theta[:1])[0],
            40,
            summaries=function,
            show_progress_bars=False,
        )
    assert len(calls) <= 2


@pytest.mark.parametrize("sample_with", ["mcmc", "importance"])
def test_a_batch_gets_one_warning_at_the_users_line(ou_estimator, sample_with):
    x = OU.simulator(OU.true_theta.expand(6, -1))
    x[[1, 4]] *= 1000 if sample_with == "mcmc" else 2000
    posterior = SignatuRE(OU.prior).build_posterior(ou_estimator, sample_with=sample_with)
    with pytest.warns(UserWarning) as caught:
        posterior.sample_batched((20,), x=x, show_progress_bars=False)
    (warning,) = (one for one in caught if "unlike" in str(one.message))
    assert "row(s) 1, 4." in str(warning.message) and warning.filename == __file__


def test_sampling_warns_exactly_where_diagnose_does_not_trust():
    inference, _ = fit(OU.prior, *simulate(OU, 30, 0), K2RE)  # Its refits are the quickest.
    verdicts = []
    for size in (0, 0.4):
        x_o = OU.observation + size * torch.randn_like(OU.observation)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            draw(inference, x_o, 10)
        said = " ".join(str(one.message) for one in caught)
        verdicts.append(inference.diagnose(x_o).x_o_is_typical)
        assert verdicts[-1] == ("do not trust" not in said)
    assert verdicts == [True, False]
    assert "only rougher" in said and "noise=" in said and "units" not in said


def test_fewer_steps_may_be_another_rate(ou_inference):
    with pytest.raises(ValueError, match="observed_like.*another rate.*resample"):
        draw(ou_inference, OU.observation[:, ::2])


def test_the_default_sampler_and_sbis_chains_agree(ou_inference):
    posterior = ou_inference.build_posterior().set_default_x(OU.observation)
    quick = posterior.sample((1000,))
    sliced = posterior.sample((600,), init_strategy="latest_sample", show_progress_bars=False)
    assert len(quick.unique(dim=0)) > 950
    assert ((quick.mean(0) - sliced.mean(0)).abs() < 0.25 * sliced.std(0)).all()
    torch.testing.assert_close(quick.std(0), sliced.std(0), rtol=0.2, atol=0)
