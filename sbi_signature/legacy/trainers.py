"""Trainers of 22157bd and 1f8b3a1 held the parts of their study as attributes."""

from typing import Any

from sbi_signature.runs.store import SimulationStore
from sbi_signature.runtime.saving import to_tree
from sbi_signature.study.state import recipe_state
from sbi_signature.study.study import Study


def with_study(state: dict[str, Any]) -> dict[str, Any]:
    """A trainer's state, with those attributes turned into version 1 of a study's."""
    if "_study" in state:
        return state
    state = dict(state)
    state.pop("_planning_fit", None)
    store, options = vars(state.pop("_store")), state.pop("_train_options")
    # 22157bd had no ledger, observation or noise, and no names for theta.
    ledger = vars(state.pop("_ledger")) if "_ledger" in state else {}
    content = {
        "prior": state.pop("_checked_prior"),
        "recipe": recipe_state(state.pop("_recipe")),
        "x_o": state.pop("_x_o", None),
        "noise": state.pop("_noise", None),
        "seed": state.pop("_seed"),
        "first_round": options["first_round"],
        "observed_like": options["observed_like"],
        "parameter_names": store.get("parameter_names"),
        "format": store["format"],
        "has_channel_axis": store["has_channel_axis"],
        "batches": [tuple(batch) for batch in store["batches"]],
        "proposals": list(ledger.get("proposals", {}).values()),
        "results": list(ledger.get("results", {}).values()),
        "unsaved": ledger.get("unsaved", []),
        "folder": ledger.get("folder") and str(vars(ledger["folder"])["path"]),
    }
    if (
        content["x_o"] is not None
    ):  # Its runs were kept as arrays, and x_o now selects from them.
        arrays = SimulationStore(store["format"], store["batches"], store["has_channel_axis"])
        content["format"], content["runs"] = arrays.returned()
    study = Study.__new__(Study)
    study.__setstate__({"version": 1, "content": to_tree(content)})
    return state | {"_study": study}
