"""What a pickled study holds. The keys below are a format, and its attributes are not.

To change a key, raise `VERSION`, and bring older states up to date in `legacy/`.
"""

import pickle
from dataclasses import fields, replace
from typing import TYPE_CHECKING, Any

import cloudpickle

from sbi_signature.models.interface import Recipe
from sbi_signature.models.paper.recipe import PaperRecipe
from sbi_signature.models.pool.recipe import DefaultRecipe
from sbi_signature.models.ratio.summaries import Summaries
from sbi_signature.runs.folder import RunsFolder
from sbi_signature.runs.ledger import Ledger
from sbi_signature.runs.selecting import SelectingStore
from sbi_signature.runs.store import Simulations, SimulationStore
from sbi_signature.runtime.saving import from_tree, to_tree

if TYPE_CHECKING:
    from sbi_signature.study.study import Study

VERSION = 1
PAPER_OPTIONS = ("x_o", "num_negatives", "num_components", "num_trials")


def state_of(study: "Study") -> dict[str, Any]:
    ledger, store = study.ledger, study.store
    content = {
        "prior": study.prior,
        "recipe": recipe_state(study.recipe),
        "x_o": study.x_o,
        "noise": study.noise,
        "seed": study.seed,
        "first_round": study.first_round,
        "observed_like": study.observed_like,
        "parameter_names": store.parameter_names,
        "format": store.format,
        "proposals": list(ledger.proposals.values()),
        "results": list(ledger.results.values()),
        "unsaved": ledger.unsaved,
        "folder": ledger.folder and str(ledger.folder.path),
    }
    if isinstance(store, SelectingStore):
        content["runs"] = store.runs
    else:
        content["batches"] = [tuple(batch) for batch in store.batches]
        content["has_channel_axis"] = store.has_channel_axis
    return {"version": VERSION, "content": to_tree(content)}


def fields_of(state: dict[str, Any]) -> dict[str, Any]:
    """The arguments that build the study again."""
    if state["version"] > VERSION:
        raise ValueError(
            f"This trainer was pickled in version {state['version']}, and this release reads "
            f"up to {VERSION}. Upgrade sbi_signature."
        )
    content = from_tree(state["content"])
    names = content["parameter_names"]
    store: SimulationStore | SelectingStore
    if content["x_o"] is not None:
        store = SelectingStore(content["format"], content["x_o"], content["runs"], names)
    else:
        batches = [Simulations(*one) for one in content["batches"]]
        store = SimulationStore(content["format"], batches, content["has_channel_axis"], names)
    ledger = Ledger(store, unsaved=content["unsaved"])
    ledger.proposals = {one.key: one for one in content["proposals"]}
    ledger.results = {one.key: one for one in content["results"]}
    if content["folder"]:
        ledger.folder = RunsFolder(
            content["folder"], content["prior"].event_shape.numel(), names
        )
    plain = ("prior", "noise", "seed", "first_round", "observed_like")
    return {key: content[key] for key in plain} | {
        "recipe": _recipe(**content["recipe"]),
        "ledger": ledger,
    }


def recipe_state(recipe: Recipe) -> dict[str, Any]:
    """The default has no other options, so a study that is read back gets today's parts."""
    kernel, is_paper = recipe.kernel, isinstance(recipe, PaperRecipe)
    summaries = getattr(recipe, "summaries", None)
    solver = [field.name for field in fields(kernel) if field.name in ("backend", "device")]
    return {
        "kernel": kernel,
        "solver": {name: getattr(kernel, name) for name in solver},
        "paper": {name: getattr(recipe, name) for name in PAPER_OPTIONS} if is_paper else None,
        "summaries": summaries and cloudpickle.dumps(summaries.function),
    }


def _recipe(
    kernel: Any,
    solver: dict[str, str],
    paper: dict[str, Any] | None,
    summaries: bytes | None = None,
) -> Recipe:
    kernel = replace(kernel, **solver)
    own = Summaries.of(pickle.loads(summaries)) if summaries else None
    return (
        DefaultRecipe(kernel, summaries=own) if paper is None else PaperRecipe(kernel, **paper)
    )
