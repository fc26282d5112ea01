"""The default fit against exact posteriors."""

import numpy as np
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
    log_ratio,
    noisy_level,
    simulate,
    wasserstein,
)
from sbi.utils import BoxUniform
from torch.distributions import Normal

from sbi_signature import K2RE, SignatuRE
from sbi_signature.data.format import SeriesFormat
from sbi_signature.kernels import K2Kernel, SignatureKernel
from sbi_signature.models.design import follows_prior
from sbi_signature.models.ratio.all_pairs import AllPairs
from sbi_signature.models.ratio.bank import Inputs, KernelBank, fit_describer, lift_spectrum
from sbi_signature.models.ratio.nystrom import rbf
from sbi_signature.models.ratio.regression import Variances, regress


def conjugate_errors(trainer):
    """Of one fit's mean, sd and log ratio, for each of ten series."""
    theta = STANDARD_NORMAL.sample((400,))
    inference, estimator = fit(STANDARD_NORMAL, theta, noisy_level(theta), trainer)
    errors = []
    for x_o in noisy_level(torch.linspace(-1, 1, 10)[:, None]):
        mean, sd = conjugate_posterior(x_o)
        samples = draw(inference, x_o)
        points = mean + sd * torch.linspace(-1, 1, 5)[:, None]
        exact = Normal(mean, sd).log_prob(points[:, 0]) - STANDARD_NORMAL.log_prob(points)
        ratio_error = (log_ratio(estimator, points, x_o) - exact).abs().max()
        errors.append([(samples.mean() - mean) / sd, samples.std() / sd - 1, ratio_error])
    return torch.tensor(errors)


@pytest.mark.parametrize("trainer", [SignatuRE, K2RE])
def test_conjugate_gaussian_posterior_and_ratio(trainer):
    """A fit's series share most of its error, so two fits are pooled."""
    errors = torch.cat([conjugate_errors(trainer) for _ in range(2)])
    mean_error, sd_error, ratio_error = errors.square().mean(0).sqrt()
    assert mean_error < 0.3
    assert sd_error < 0.2
    assert ratio_error < 0.4


def test_ou_is_sharp_calibrated_and_near_the_exact_posterior(ou_inference, ou_estimator):
    gain, coverage = gain_and_coverage(ou_estimator, OU.prior, *simulate(OU, 300, seed=12))
    assert gain > 3.1
    assert 0.845 < coverage < 0.97  # The share of 300 pairs has a standard error of 0.017.
    assert wasserstein(draw(ou_inference, OU.observation), OU.reference_samples(1000)) < 0.15


def test_the_ratio_averages_to_one_over_the_prior(ou_estimator):
    """Each constant is a mean over ten or more effective draws, so its sd is under 0.32."""
    draws = OU.prior.sample((1, 10_000))
    codes = ou_estimator.encode(simulate(OU, 50, seed=13)[1])
    means = (
        torch.cat(
            [ou_estimator.model.log_ratio(part, codes) for part in draws.split(500, 1)], 1
        )
        .exp()
        .mean(1)
    )
    assert means.log().mean().abs() < 0.2
    assert means.log().std() < 0.35


def test_the_gradient_in_theta_matches_finite_differences(ou_inference, ou_estimator):
    codes = ou_estimator.encode(OU.observation)
    theta = draw(ou_inference, OU.observation, 4)[None].double().requires_grad_()
    # The likelihood is in float32, so the step must be large.
    assert torch.autograd.gradcheck(
        lambda t: ou_estimator.model.log_ratio(t, codes), theta, eps=5e-3, atol=2, rtol=0.05
    )


@pytest.mark.parametrize("trainer", [SignatuRE, K2RE])
@pytest.mark.parametrize("count", [50, 200])
def test_pure_noise_gives_the_prior_back(trainer, count):
    _, estimator = fit(OU.prior, OU.prior.sample((count,)), torch.randn(count, 30), trainer)
    theta, x = OU.prior.sample((200,)), torch.randn(200, 30)
    assert estimator(theta, x).abs().mean() < 0.1


@pytest.fixture(scope="module")
def eight_idle_parameters():
    torch.manual_seed(0)
    prior = BoxUniform(-3 * torch.ones(10), 3 * torch.ones(10))
    theta = prior.sample((150,))
    inference, _ = fit(prior, theta, noisy_level(theta[:, :2]))
    return prior, draw(inference, noisy_level(torch.zeros(1, 2)), 2000)


def test_unidentifiable_parameters_come_back_as_the_prior(eight_idle_parameters):
    prior, samples = eight_idle_parameters
    assert samples[:, :2].std(0).mean() < 0.4  # The exact sd is 0.29.
    torch.testing.assert_close(samples[:, 2:].std(0), prior.stddev[2:], atol=0, rtol=0.1)
    shifts = samples[:, 2:].mean(0).abs() / prior.stddev[2:]
    assert shifts.mean() < 0.08 and shifts.max() < 0.4


@known_fault("About one fit in 14 moves an idle parameter by a quarter of its sd.")
def test_no_unidentifiable_parameter_is_moved(eight_idle_parameters):
    assert eight_idle_parameters[1][:, 2:].mean(0).abs().max() < 0.3


def test_two_mirrored_modes_are_both_found():
    prior = BoxUniform(-torch.ones(1), torch.ones(1))
    theta = prior.sample((300,))
    inference, _ = fit(prior, theta, noisy_level(4 * theta.abs()))
    samples = draw(inference, noisy_level(torch.tensor([[4 * 0.6]])))
    assert (samples > 0).float().mean() == pytest.approx(0.5, abs=0.2)
    assert ((samples.abs() - 0.6).abs() < 0.25).float().mean() > 0.85


@pytest.fixture(scope="module", params=["grid", "sobol", "second round"])
def errors_under_a_design(request):
    """Of the posterior's median in the exact sd, and of its sd as a share."""
    torch.manual_seed(0)
    design = request.param
    theta = {
        "grid": torch.linspace(-1, 3, 20).repeat(15)[:, None],
        "sobol": 4 * torch.quasirandom.SobolEngine(1).draw(300) - 1,
        "second round": 1.3 + 0.5 * torch.randn(300, 1),
    }[design]
    inference = SignatuRE(STANDARD_NORMAL, seed=0, show_progress_bars=False)
    inference.append_simulations(
        theta, noisy_level(theta), from_round=int(design == "second round")
    )
    inference.train()
    # Ten series with one mean share one exact posterior, so their samples are pooled.
    observations = noisy_level(torch.ones(10, 1))
    observations += 1 - observations.mean(1, keepdim=True)
    samples = torch.cat([draw(inference, x_o) for x_o in observations])
    mean, sd = conjugate_posterior(observations[0])
    return (samples.median() - mean) / sd, samples.std() / sd - 1


def test_designs_that_ignore_the_prior_give_about_the_right_posterior(errors_under_a_design):
    shift, excess_width = errors_under_a_design
    # With the second round's design in place of the prior, the shift would be 0.55.
    assert abs(shift) < 0.45 and -0.3 < excess_width < 0.6


@known_fault("Under a design, a posterior can be a third of its sd off, or a third too wide.")
def test_designs_that_ignore_the_prior_give_the_right_posterior(errors_under_a_design):
    shift, excess_width = errors_under_a_design
    assert abs(shift) < 0.3 and abs(excess_width) < 0.3


def test_a_design_is_told_from_the_prior():
    draws = torch.rand(5000, 2).numpy()
    theta = torch.rand(100, 2).numpy()
    assert follows_prior(theta, draws)
    assert not follows_prior(0.2 + 0.6 * theta, draws)
    assert not follows_prior(theta[:, [0, 0]], draws)


def two_rounds():
    """The trainer, exact draws, and the draws after the first round."""
    inference, _ = fit(OU.prior, *simulate(OU, 100, seed=14))
    reference = OU.reference_samples(1000)
    proposal = draw(inference, OU.observation)
    theta = proposal[:100]
    inference.append_simulations(theta, OU.simulator(theta), from_round=1).train()
    return inference, reference, proposal


@known_fault("A second round does not always improve on a first that was already near.")
def test_a_second_round_comes_nearer():
    inference, reference, proposal = two_rounds()
    assert wasserstein(draw(inference, OU.observation), reference) < wasserstein(
        proposal, reference
    )


def test_rounds_accumulate_and_prior_samples_can_be_discarded():
    inference, reference, proposal = two_rounds()
    theta = proposal[:100]
    assert wasserstein(draw(inference, OU.observation), reference) < reference.std(0).max()
    assert inference.get_simulations()[2].sum() == 100
    assert torch.equal(inference.get_simulations(1)[0], theta)

    later_only = SignatuRE(OU.prior, seed=0, show_progress_bars=False)
    later_only.append_simulations(*inference.get_simulations(1)[:2], from_round=1)
    x = OU.simulator(theta)
    assert torch.equal(
        inference.train(discard_prior_samples=True)(theta, x),
        later_only.train()(theta, x),
    )
    assert wasserstein(draw(inference, OU.observation), reference) < 0.15


def test_many_simulations_use_landmarks_and_stay_accurate(monkeypatch, ou_data):
    monkeypatch.setattr("sbi_signature.models.ratio.bank.MAX_LANDMARKS", 80)
    gain, coverage = gain_and_coverage(
        fit(OU.prior, *ou_data)[1], OU.prior, *simulate(OU, 300, 12)
    )
    assert gain > 3.0
    assert coverage > 0.845


def test_all_pairs_finds_the_optimum_of_its_loss():
    problem = AllPairs(*map(torch.randn, [(40, 3), (40, 2), (25, 2), (40,), (40, 25)]))
    matrix = problem.minimise(0.5, torch.zeros(3, 2), max_steps=200).requires_grad_()
    own, others = problem.logits(matrix)
    logits = torch.cat([own[:, None], others], 1)
    labels = torch.zeros(40, dtype=torch.long)
    loss = torch.nn.functional.cross_entropy(logits, labels, reduction="sum")
    (loss + 0.25 * matrix.square().sum()).backward()
    assert matrix.abs().max() > 0.05
    assert matrix.grad.abs().max() < 0.1


@pytest.mark.parametrize("weight", [0.7, 0.999, 1.001])
def test_an_indefinite_kernel_cannot_cancel_the_noise(weight):
    noise, y = 0.01, np.tile([1.0, -1.0], 30)
    table = (-noise * np.outer(y, y) / len(y)).astype(np.float32)  # One eigenvalue, -noise.
    lift_spectrum(table)
    variances = Variances(np.array([weight]), np.zeros(0), noise)
    inputs = Inputs([table], np.zeros((60, 0)))
    dual = regress(inputs, y, variances, num_steps=0, cross_fit=False).regression.dual
    np.testing.assert_allclose(dual, y / noise, rtol=0.01)


@pytest.mark.parametrize("kernel", [SignatureKernel(), K2Kernel()])
def test_the_banks_tables_are_positive_semidefinite(kernel, ou_data):
    series = SeriesFormat().to_batch(ou_data[1].numpy())
    describer = fit_describer(series, kernel, np.random.default_rng(0))
    for table in KernelBank.fit(series, describer, kernel)[1].tables:
        assert np.linalg.eigvalsh(table.astype(float))[0] > -1e-4


@pytest.mark.parametrize("cross_fit", [False, True])
def test_held_out_predictions_equal_refits_without_the_row(cross_fit):
    rng = np.random.default_rng(0)
    points, y = rng.normal(size=(130, 2)), rng.normal(size=130)
    table, y = rbf(points, points).astype(np.float32), y - y.mean()
    variances = Variances(np.ones(1), np.zeros(0), 0.3)
    fitted = regress(Inputs([table], points[:, :0]), y, variances, None, 0, cross_fit)
    covariance = table + 1 + 0.3 * np.eye(130)
    for row in (0, 7, 129):
        rest = np.arange(130) != row
        dual = np.linalg.solve(covariance[rest][:, rest], y[rest])
        assert fitted.held_out[row] == pytest.approx(covariance[row, rest] @ dual, abs=1e-4)
