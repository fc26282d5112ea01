import numpy as np
import pytest
import torch

import sbi_signature
from sbi_signature.tasks import sbibm_odes
from sbi_signature.tasks.sbibm_series import as_series, get_simulator

pytestmark = pytest.mark.filterwarnings("ignore:JULIA")
sbibm = pytest.importorskip("sbibm", reason="`make test` installs it")


def shipped(name):
    task = sbibm.get_task(name)
    parts = task.get_true_parameters, task.get_observation
    return [torch.cat([get(i) for i in range(1, 11)]).double().numpy() for get in parts]


def test_lotka_volterra_explains_sbibms_observations():
    theta, x = shipped("lotka_volterra")
    residuals = (np.log(x) - sbibm_odes.lotka_volterra_log_counts(theta)) / 0.1
    assert residuals.std() == pytest.approx(1.05, abs=0.05)
    assert np.abs(residuals).max() < 4


def test_sir_explains_sbibms_observations():
    theta, x = shipped("sir")
    share = sbibm_odes.sir_infected_share(theta)
    residuals = (x - 1000 * share) / np.sqrt(1000 * share * (1 - share))
    assert residuals[share > 0.002].std() == pytest.approx(1, abs=0.2)
    assert x[share < 1e-5].max() == 0


def test_flat_rows_become_prey_and_predators():
    task = sbibm.get_task("lotka_volterra")
    x = as_series(task, get_simulator(task, 200)(task.get_prior_dist().sample((200,))))
    torch.testing.assert_close(x[:, 0].mean(0), torch.tensor([30.0, 1.0]), atol=0, rtol=0.03)


@pytest.mark.parametrize("method", sbi_signature.METHODS)
def test_every_method_spends_exactly_its_budget(method):
    task = sbibm.get_task("sir")
    options = {"num_trials": 5} if method.endswith("_paper") else {}
    samples, calls, log_prob = sbi_signature.sbibm.run(
        task, 50, 40, 1, method=method, **options
    )
    assert (samples.shape, calls, log_prob) == ((50, 2), 40, None)
    assert task.get_prior_dist().log_prob(samples).isfinite().all()


@pytest.mark.parametrize("name", ["sir", "lotka_volterra", "bernoulli_glm_raw"])
def test_the_posterior_lies_near_the_reference(name):
    task = sbibm.get_task(name)
    samples, _, _ = sbi_signature.sbibm.run(task, 500, 150, observation=task.get_observation(1))
    reference = task.get_reference_posterior_samples(1)
    draws = task.get_prior_dist().sample((500,))
    error, prior_error = (
        (s - reference.mean(0)).norm(dim=1).median() for s in (samples, draws)
    )
    assert error < 0.55 * prior_error


def test_exactly_one_observation_is_required():
    with pytest.raises(ValueError, match="exactly one"):
        sbi_signature.sbibm.run(sbibm.get_task("sir"), 10, 10)


def test_rounds_spend_the_same_budget_and_come_nearer():
    task = sbibm.get_task("sir")
    samples, calls, _ = sbi_signature.sbibm.run(task, 500, 83, 1, num_rounds=8)
    reference = task.get_reference_posterior_samples(1)
    assert calls == 83
    assert ((samples.mean(0) - reference.mean(0)).abs() < reference.std(0)).all()
    assert (samples.std(0) < 1.6 * reference.std(0)).all()


@pytest.mark.parametrize("name", sbibm.get_available_tasks())
def test_every_task_simulates_series_like_its_observation(name):
    task, allowed = sbibm.get_task(name), set(torch.serialization.get_safe_globals())
    simulator = get_simulator(task, 100)
    x = as_series(task, simulator(task.get_true_parameters(1).repeat(100, 1)))
    x_o = as_series(task, task.get_observation(1))
    assert simulator.num_simulations == 100
    assert ((x.amin(0) <= x_o) & (x_o <= x.amax(0))).float().mean() > 0.7
    assert set(torch.serialization.get_safe_globals()) == allowed


@pytest.mark.parametrize(
    "budget, options",
    [
        (100_000, {}),
        (100_000, {"num_rounds": 10}),
        (50_000, {"method": "signature_paper", "num_negatives": 20}),
    ],
)
def test_a_budget_over_the_limit_is_refused_before_any_run(budget, options, monkeypatch):
    task = sbibm.get_task("two_moons")
    monkeypatch.setattr(task, "get_simulator", lambda **_: pytest.fail("It simulated."))
    with pytest.raises(ValueError, match="the limit is"):
        sbi_signature.sbibm.run(task, 10, budget, 1, **options)
