"""Leave each ingredient of the default fit out in turn: gain at 150 simulations.

It runs on development seeds and tasks, with probes for traits that those lack.
"""

import argparse
import itertools
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import pandas as pd

from benchmarks.helpers.agents import AGENTS
from benchmarks.helpers.common import fresh_pairs, simulate
from benchmarks.helpers.grid import RESULTS, run_grid
from benchmarks.helpers.measures import gain_and_coverage
from benchmarks.helpers.probes import task_or_probe
from sbi_signature import K2RE, SignatuRE
from sbi_signature.models.kinds import KINDS
from sbi_signature.models.pool.recipe import DefaultRecipe
from sbi_signature.models.ratio.bank import Inputs, fit_describer
from sbi_signature.models.ratio.draft import (
    blend_forward_model,
    correct_on_all_pairs,
)
from sbi_signature.models.ratio.locator import fit_locator
from sbi_signature.models.ratio.regression import regress
from sbi_signature.plugin.trainers.kernel import study_of
from sbi_signature.runtime.seeding import seeded


@dataclass(frozen=True)
class FewerViews:
    """A describer that leaves out the views whose name holds a word."""

    describer: Callable
    word: str

    def __call__(self, series) -> dict:
        return {name: v for name, v in self.describer(series).items() if self.word not in name}


def without_view(word: str) -> dict:
    return {"fit_describer": lambda *args: FewerViews(fit_describer(*args), word)}


def without_refinement(part: Callable) -> dict:
    return {"refinements": tuple(r for r in DefaultRecipe.refinements if r is not part)}


def without_likelihood(name: str) -> dict:
    return {"likelihoods": tuple(kind for kind in KINDS if kind.name != name)}


def locate_without_columns(inputs: Inputs, *args):
    return fit_locator(replace(inputs, columns=0 * inputs.columns), *args)


def regress_unweighted(inputs, target, start, relative_noise=None, *args):
    return regress(inputs, target, start, None, *args)


VIEWS = ["signature", "values", "autoregression", "variation", "spectrum", "stretches"]
# The parts of the recipe that are exchanged, to leave each ingredient out.
INGREDIENTS = {
    "nothing": {},
    **{view: without_view(view) for view in VIEWS},
    "log scale": without_view("/log"),
    "columns": {"fit_locator": locate_without_columns},
    "weighting": {"fit_locator": partial(fit_locator, regress=regress_unweighted)},
    "cross-fitting": {
        "fit_locator": partial(fit_locator, regress=partial(regress, cross_fit=False))
    },
    **{f"{kind.name} likelihood": without_likelihood(kind.name) for kind in KINDS},
    "atoms": {"with_atoms": lambda model, *_: model},
    "forward": without_refinement(blend_forward_model),
    "all-pairs": without_refinement(correct_on_all_pairs),
}
RATIO_ALONE = {"likelihoods": ()}
# Where each ingredient has its best chance. To be kept, it must earn 0.1 nats in one.
# "ratio" is the fit with no likelihood, which the embedding and series of many channels get.
PLACES = {
    "signature": [("default", task) for task in ("switching", "predator_prey", *AGENTS)]
    + [("ratio", task) for task in ("switching", *AGENTS)],
    "values": [("ratio", "stimulus")],
    "autoregression": [("ratio", "forced_var")],
    "variation": [("default", "volatility"), ("ratio", "volatility")],
    "spectrum": [("ratio", "ma2")],
    "stretches": [("default", "quiet")],
    "log scale": [("default", "predator_prey")],
    "columns": [("ratio", "needle"), ("ratio", "forced_var")],
    "weighting": [("default", "threshold")],
    "cross-fitting": [("default", "predator_prey"), ("default", "order_book")],
    "curve likelihood": [("default", "mirrored")],
    "autoregression likelihood": [("default", "forced_var"), ("default", "predator_prey")],
    "atoms": [("default", "threshold")],
    "forward": [("k2", task) for task in ("ou", "gse", "mirrored")]
    + [("ratio", task) for task in ("ou", "ma2", "mirrored", "gse")],
    "all-pairs": [("k2", "mirrored"), ("ratio", "mirrored")],
}


def measure(fit: str, task: str, without: str, seed: int) -> dict:
    problem, trainer = task_or_probe(task), K2RE if fit == "k2" else SignatuRE
    options = {"time_channel": 0} if task in AGENTS else {}
    inference = trainer(problem.prior, seed=seed, show_progress_bars=False, **options)
    study = study_of(inference)
    study.recipe = replace(
        study.recipe, **(RATIO_ALONE if fit == "ratio" else {}) | INGREDIENTS[without]
    )
    estimator = inference.append_simulations(*simulate(problem, 150, seed)).train()
    with seeded(seed + 3 * 10**6):
        scores = gain_and_coverage(estimator, problem.prior, *fresh_pairs(problem, seed, 150))
    return dict(zip(["information_gain", "coverage"], scores, strict=True))


def table() -> pd.DataFrame:
    """The full fit's gain in each place, and what the ingredient earns there.

    Means over seeds.
    """
    rows = pd.read_csv(RESULTS / "ablation.csv")
    gains = rows.groupby(["without", "fit", "task"]).information_gain.mean()
    places = [(name, *place) for name in INGREDIENTS for place in PLACES.get(name, [])]
    full = [gains["nothing", fit, task] for _, fit, task in places]
    return pd.DataFrame({"gain": full, "earned": full - gains[places]}, gains[places].index)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--workers", type=int)
    grid = {
        (seed, *place, without): None
        for seed, (name, places) in itertools.product(range(2), PLACES.items())
        for place, without in itertools.product(places, ("nothing", name))
    }
    jobs = [
        {"fit": fit, "task": task, "without": name, "seed": seed}
        for seed, fit, task, name in grid
    ]
    run_grid(measure, jobs, RESULTS / "ablation.csv", parser.parse_args().workers)
    print(table().round(2).to_string())
