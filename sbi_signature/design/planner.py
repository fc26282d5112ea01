"""Turn what the ledger holds into the next round's proposals."""

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution

from sbi_signature.design.filling import space_filling
from sbi_signature.design.targeting import around_posterior, scattered
from sbi_signature.estimators.ratio import KernelRatioEstimator
from sbi_signature.fitting.failures import ModelWithFailures
from sbi_signature.parameters.priors import snap
from sbi_signature.posteriors.potential import KernelPotential
from sbi_signature.runtime.seeding import seeded
from sbi_signature.series.reading import digest
from sbi_signature.simulations.folder import Record
from sbi_signature.simulations.ledger import Ledger
from sbi_signature.simulations.store import SimulationStore

MIN_RECENT, RECENT_PER_PARAMETER = 20, 5  # Enough to outline an ellipsoid.


def target_of(store: SimulationStore, x_o: object) -> str:
    """A name for the observation that does not depend on its container. Empty if unknown."""
    tally = store.tally
    if x_o is None or not tally.num_channels:
        return ""
    return digest(store.format.read_observations(x_o, tally.num_channels, tally.min_steps))


def recent_theta(ledger: Ledger, target: str) -> np.ndarray | None:
    """The finished runs of the last rounds that were chosen for this observation."""
    mine = sorted(
        (r for r in ledger.results.values() if target and r.target == target),
        key=lambda r: r.key,
    )
    if not mine or len(mine) < (
        count := max(MIN_RECENT, RECENT_PER_PARAMETER * len(mine[0].theta))
    ):
        return None
    return np.array([r.theta for r in mine if r.round >= mine[-count].round], np.float64)


def plan_round(
    ledger: Ledger,
    prior: Distribution,
    count: int,
    seed: int,
    estimator: KernelRatioEstimator | None,
    x_o: object,
) -> list[Record]:
    """Proposals for `x_o`, or without an estimator ones that fill the prior's space."""
    # Counting from the ledger makes the same call give new theta while others are pending.
    earlier = [*ledger.proposals, *(result.proposal for result in ledger.results.values())]
    first = 1 + max((int(key.partition("-")[0]) for key in earlier if key), default=-1)
    belief, round_, target = None, 0, ""
    with (
        seeded(int(np.random.SeedSequence([seed, first]).generate_state(1)[0])),
        torch.no_grad(),
    ):
        if estimator is None:
            theta = space_filling(prior, count, first, seed)
        else:
            model = estimator.model

            def log_valid(theta: Tensor) -> Tensor:
                return (
                    model.log_valid(snap(prior, theta))
                    if isinstance(model, ModelWithFailures)
                    else 0 * theta[:, 0]
                )

            potential = KernelPotential(estimator, prior).bind(x_o)
            theta, belief = around_posterior(
                potential, log_valid, prior, count, ledger.store.num_valid
            )
            every = ledger.store.since(0).theta
            recent = recent_theta(ledger, estimator.caveats.target)
            before = torch.from_numpy(every if recent is None else recent).float()
            theta = scattered(theta, before, torch.from_numpy(every[:100]), prior)
            rounds = [
                ledger.store.last_round,
                *(one.round for one in ledger.proposals.values()),
            ]
            round_, target = 1 + max(rounds), estimator.caveats.target
    start, known = int(np.random.SeedSequence(seed).generate_state(1)[0]), ledger.store.num_runs
    return [
        Record(
            f"{index:07d}-{digest(row)[:6]}",
            row,
            round_,
            "",
            target,
            (start + index) % 2**31,
            belief,
            known,
            f"{first:07d}",
        )
        for index, row in enumerate(snap(prior, theta).numpy(), first)
    ]
