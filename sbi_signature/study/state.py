"""What a pickled study holds. The keys below are a format, and its attributes are not.

To change a key, raise `VERSION`, and bring older states up to date in `legacy/`.
"""

import pickle
from dataclasses import fields, replace
from typing import TYPE_CHECKING, Any

import cloudpickle

from sbi_signature.data.selecting import ObservedPart, Selector, WholeRuns
from sbi_signature.models.interface import Recipe
from sbi_signature.models.paper.recipe import PaperRecipe
from sbi_signature.models.pool.recipe import DefaultRecipe
from sbi_signature.models.ratio.summaries import Summaries
from sbi_signature.runs.folder import RunsFolder
from sbi_signature.runs.store import RunStore
from sbi_signature.runtime.saving import from_tree, opener_of, to_tree
from sbi_signature.runtime.warning import warn_user

if TYPE_CHECKING:
    from sbi_signature.study.study import Study

VERSION = 2
PAPER_OPTIONS = ("x_o", "num_negatives", "num_components", "num_trials")
PLAIN = ("prior", "noise", "seed", "first_round", "observed_like")


def state_of(study: "Study") -> dict[str, Any]:
    store, selector = study.store, study.store.selector
    content = {key: getattr(study, key) for key in PLAIN} | {
        "recipe": recipe_state(study.recipe),
        "options": selector.options,
        "x_o": study.x_o,
        "whole": (selector.format, selector.shape) if isinstance(selector, WholeRuns) else None,
        "parameter_names": store.parameter_names,
        "proposals": list(store.proposals.values()),
        "results": list(store.results.values()),
        "unsaved": store.unsaved,
        "folder": store.folder and str(store.folder.path),
    }
    return {"version": VERSION, "content": to_tree(content)}


def fields_of(state: dict[str, Any]) -> dict[str, Any]:
    """The arguments that build the study again."""
    if state["version"] > VERSION:
        raise ValueError(
            f"This trainer was pickled in version {state['version']}, and this release reads "
            f"up to {VERSION}. Upgrade sbi_signature."
        )
    content = from_tree(state["content"])
    if state["version"] < VERSION:
        content = opener_of("study 1")(content)
    selector: Selector = ObservedPart(content["options"], content["x_o"])
    if content["x_o"] is None:
        selector = WholeRuns(content["options"], *content["whole"])
    names = content["parameter_names"]
    store = RunStore(selector, names, content["proposals"], content["results"])
    store.unsaved = content["unsaved"]
    if content["folder"]:
        is_in_use = bool(store.proposals) or store.num_runs > len(store.unsaved)
        size = content["prior"].event_shape.numel()
        store.folder = RunsFolder(content["folder"], size, names, is_in_use)
        if store.folder.has_moved:
            warn_user(store.folder.moved_message())
    return {key: content[key] for key in PLAIN} | {
        "recipe": _recipe(**content["recipe"]),
        "store": store,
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
