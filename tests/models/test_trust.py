"""Never confidently wrong: odd observations, noise, replicates, trials and modes."""

import warnings

import numpy as np
import pandas as pd
import pytest
import torch
from helpers import (
    OU,
    STANDARD_NORMAL,
    conjugate_posterior,
    draw,
    fit,
    gain_and_coverage,
    known_fault,
    noisy_level,
    simulate,
)
from sbi.inference import NRE_A
from sbi.inference.posteriors import MCMCPosteriorParameters
from sbi.utils import BoxUniform
from torch.distributions import Normal

import sbi_signature
from benchmarks.accuracy.calibration import mirrored
from benchmarks.helpers.curves import CURVES
from benchmarks.helpers.measures import exact_gain
from sbi_signature import K2RE, SignatuRE
from sbi_signature.plugin.trainers.tracking import SilentTracker

NAMES = ["level", "echo"]
DECAYS = CURVES["two_decays"]


def warnings_of(call):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        call()
    return [str(warning.message) for warning in caught]


def echoed(theta):
    level = noisy_level(theta, 30)
    return torch.cat([level, 3 * level + torch.randn_like(level)], 2)


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    torch.manual_seed(0)
    theta, path = STANDARD_NORMAL.sample((150,)), tmp_path_factory.mktemp("fit") / "fit"
    frames = [pd.DataFrame(one, columns=NAMES) for one in echoed(theta).numpy()]
    fit(STANDARD_NORMAL, theta, frames)[1].save(path)
    return sbi_signature.load(path)


@pytest.mark.parametrize(
    "spoil, words",
    [
        (lambda x: 1000 * x, "value is too"),
        (lambda x: x.flip(1), "channel '"),
        (
            lambda x: x.index_put((torch.tensor(11), torch.tensor(1)), torch.tensor(-999.0)),
            "'echo', the",
        ),
        (
            lambda x: x.index_put((torch.tensor(7), torch.tensor(0)), torch.tensor(25.0)),
            "step(s) 7 stand",
        ),
    ],
)
def test_a_saved_fit_warns_once_about_an_odd_observation(saved, spoil, words):
    posterior = SignatuRE(STANDARD_NORMAL).build_posterior(saved, sample_with="importance")
    x_o = spoil(echoed(torch.zeros(1, 1))[0])
    (said,) = warnings_of(lambda: [posterior.sample((10,), x=x_o) for _ in range(2)])
    assert words in said and 'noise="infer"' in said


def test_sbis_own_posterior_warns_too(saved):
    posterior = NRE_A(STANDARD_NORMAL, tracker=SilentTracker()).build_posterior(
        saved, sample_with="importance"
    )
    with pytest.warns(UserWarning, match="unlike the simulations"):
        posterior.sample((10,), x=1000 * echoed(torch.zeros(1, 1)))


def test_a_vector_of_equal_round_numbers_gets_no_warning():
    prior = BoxUniform(torch.zeros(2), torch.ones(2))
    theta = prior.sample((100,))
    _, estimator = fit(prior, theta, theta + 0.1 * torch.randn(100, 2))
    assert not warnings_of(lambda: estimator.warn_about(torch.full((1, 2, 1), 0.5)))


def test_the_simulators_own_series_rarely_get_a_warning(saved):
    series = echoed(STANDARD_NORMAL.sample((400,)))
    assert len(warnings_of(lambda: [saved.warn_about(one) for one in series.split(1)])) <= 8


@pytest.mark.parametrize("noise, lowest, highest", [([0.02], 0.75, 1.4), ("infer", 0.8, 2.5)])
def test_a_simulator_without_noise_gets_the_exact_width(noise, lowest, highest):
    clean, noisy = DECAYS.task(0), DECAYS.task(0.02)
    inference, _ = fit(clean.prior, *simulate(clean, 120, 0), noise=noise)
    samples, exact = draw(inference, noisy.observation), noisy.reference_samples(1000)
    assert ((samples.mean(0) - exact.mean(0)).abs() < 0.7 * exact.std(0)).all()
    assert lowest < (samples.std(0) / exact.std(0)).mean() < highest


@pytest.mark.parametrize("trainer", [SignatuRE, K2RE])
def test_known_noise_gives_the_conjugate_width(trainer):
    theta = STANDARD_NORMAL.sample((200,))
    inference, _ = fit(STANDARD_NORMAL, theta, theta.expand(-1, 12), trainer, noise=1.0)
    widths = [draw(inference, x_o).std() for x_o in noisy_level(torch.zeros(5, 1))]
    assert np.mean(widths) == pytest.approx(13**-0.5, rel=0.25)


def test_auto_changes_nothing_where_the_runs_explain_the_observation(ou_data, ou_estimator):
    theta, x = ou_data
    assert torch.equal(
        fit(OU.prior, theta, x, x_o=x[0])[1](theta[:9], x[:9]), ou_estimator(theta[:9], x[:9])
    )


def test_noise_by_name_follows_the_channels():
    theta = STANDARD_NORMAL.sample((30,))
    x = dict(zip(NAMES, echoed(theta).permute(2, 0, 1), strict=True))
    named, plain = (
        fit(STANDARD_NORMAL, theta, x, noise=n)[1] for n in ({"echo": 2, "level": 0}, [0, 2])
    )
    assert torch.equal(named.encode(x), plain.encode(x))


@pytest.mark.parametrize("name", ["sine", "ridge"])
def test_curves_come_near_their_exact_likelihood(name):
    task = CURVES[name].task()
    pairs = simulate(task, 60, 1)
    gain, coverage = gain_and_coverage(
        fit(task.prior, *simulate(task, 200, 0))[1], task.prior, *pairs
    )
    assert gain > exact_gain(task, *pairs) - 0.7 and coverage > 0.8


FEW_THETA = known_fault("Fitted at 20 different theta, some posteriors are confidently wrong.")


@pytest.mark.parametrize("count", [pytest.param(20, marks=FEW_THETA), 50])
@pytest.mark.parametrize("trainer, lowest", [(SignatuRE, 1.8), (K2RE, 1.0)])
def test_replicates_in_any_order_stay_calibrated(trainer, lowest, count):
    theta = OU.prior.sample((count,)).repeat(200 // count, 1)[torch.randperm(200)]
    _, estimator = fit(OU.prior, theta, OU.simulator(theta), trainer)
    gain, coverage = gain_and_coverage(estimator, OU.prior, *simulate(OU, 300, 12))
    assert gain > lowest and coverage > 0.82


def test_too_few_different_theta_are_refused():
    theta = OU.prior.sample((3,)).repeat(10, 1)
    with pytest.raises(ValueError, match="only 3 different theta"):
        fit(OU.prior, theta, OU.simulator(theta))


@pytest.fixture(scope="module", params=[SignatuRE, K2RE])
def by_trials(request):
    """The posterior's sd, and the coverage of its 90% interval, for 1, 5 and 40 trials."""
    torch.manual_seed(0)
    trainer = request.param
    theta, grid = STANDARD_NORMAL.sample((200,)), torch.linspace(-4, 4, 1500)[:, None]
    posterior = fit(STANDARD_NORMAL, theta, noisy_level(theta), trainer)[0].build_posterior()
    widths, coverages = [], []
    for count in (1, 5, 40):
        truths = STANDARD_NORMAL.sample((20,))
        trials = [noisy_level(truth.expand(count, 1)) for truth in truths]
        mass = torch.stack([posterior.potential(grid, x=x) for x in trials]).softmax(1)
        mean = mass @ grid
        sd = (mass @ grid**2 - mean**2).sqrt()
        # The exact posterior's mass in each interval scatters far less than a count of hits.
        exact = Normal(*torch.tensor([conjugate_posterior(x) for x in trials]).split(1, 1))
        coverages.append((exact.cdf(mean + 1.645 * sd) - exact.cdf(mean - 1.645 * sd)).mean())
        widths.append(sd.median())
    return widths, coverages


def test_trials_narrow_the_posterior_and_stay_calibrated(by_trials):
    widths, coverages = by_trials
    assert min(coverages) > 0.75
    assert widths[1] < 0.7 * widths[0] and widths[2] < 0.95 * widths[1]


@known_fault("The correction for shared errors can leave 40 trials three times too wide.")
def test_many_trials_narrow_the_posterior_further(by_trials):
    widths, _ = by_trials
    assert widths[2] < 0.8 * widths[1]


@pytest.fixture(scope="module")
def two_modes():
    torch.manual_seed(0)
    prior = BoxUniform(-torch.ones(2), torch.ones(2))
    theta = prior.sample((200,))
    return fit(prior, theta, mirrored(theta), x_o=mirrored(torch.tensor([[0.7, 0.3]])))[0]


def assert_weights_both_modes(first, within=0.15):
    assert (first > 0).float().mean() == pytest.approx(0.5, abs=within)
    assert (first.abs() < 0.4).float().mean() < 0.03


@pytest.mark.parametrize("sampler", ["importance", "rejection", "vi"])
def test_every_sampler_weights_two_modes(two_modes, sampler):
    posterior = two_modes.build_posterior(sample_with=sampler)
    if sampler == "vi":
        posterior.train(max_num_iters=60, show_progress_bar=False, quality_control=False)
    assert_weights_both_modes(posterior.sample((1000,), show_progress_bars=False)[:, 0])


@pytest.fixture(scope="module")
def one_chain(two_modes):
    """One chain stays in one mode, so the jumps alone must weight them."""
    torch.manual_seed(0)
    np.random.seed(0)
    options = MCMCPosteriorParameters(num_chains=1, warmup_steps=5)
    posterior = two_modes.build_posterior(sample_with="mcmc", posterior_parameters=options)
    return posterior.sample((300,), show_progress_bars=False)[:, 0]


def test_jumps_take_one_chain_to_both_modes(one_chain):
    assert_weights_both_modes(one_chain, within=0.4)


@known_fault("The jumps can leave a chain's own mode with 70% of the draws, and not half.")
def test_jumps_weight_the_modes_of_one_chain(one_chain):
    assert_weights_both_modes(one_chain)
