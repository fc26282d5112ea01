"""Where the classes went that pickles of earlier releases name.

`pickle` imports this package before it looks up a module in it, so stand-ins for the
old modules are in place by then. They are entered under this package's name alone.
"""

import importlib
import sys
from types import ModuleType

# Old module, new module, and the names that moved from the one to the other.
MOVED = (
    ("baselines", "trainers.baselines", "PaperNRE ClampTheta GRUEmbedding SummaryEmbedding"),
    ("baselines", "trainers.baselines", "_BuildGRU _BuildBespoke _build_clamped"),
    ("baselines", "trainers.baselines", "gru_resnet bespoke_resnet"),
    ("estimator", "estimators.encoder", "SeriesEncoder"),
    ("estimator", "estimators.ratio", "KernelRatioEstimator"),
    ("features.scores", "parameters.maps", "NormalScores"),
    ("fitting.all_pairs", "fitting.default.all_pairs", "Correction"),
    ("fitting.default", "fitting.default.model", "DefaultModel"),
    ("fitting.default", "fitting.default.recipe", "DefaultRecipe"),
    ("fitting.forward", "fitting.default.forward", "ForwardModel"),
    ("fitting.locator", "fitting.default.locator", "Locator Conditional"),
    ("fitting.marginal", "fitting.default.marginal", "Marginal"),
    ("fitting.paper", "fitting.paper.recipe", "PaperModel PaperRecipe RangeScaling"),
    ("fitting.regression", "fitting.default.regression", "Regression"),
    ("fitting.student", "fitting.default.student", "StudentRatio"),
    ("parameters.scores", "parameters.maps", "NormalScores"),
    ("parameters.transforms", "parameters.maps", "_Blocks"),
    ("plugins", "trainers.plugins", "SignatureClassifierConfig K2ClassifierConfig"),
    ("plugins", "trainers.plugins", "SignatureEmbedding"),
    ("plugins", "fitting.default.summaries", "_LocationFeatures"),
    ("posteriors", "posteriors.classes", "PooledImportancePosterior"),
    ("potential", "posteriors.potential", "KernelPotential NetworkPotential"),
    ("priors", "parameters.wrappers", "ScipyPrior"),
    ("simulations", "simulations.store", "SimulationStore Simulations"),
    ("tracking", "trainers.tracking", "SilentTracker"),
    ("trainers", "trainers.kernel", "SignatuRE K2RE"),
)
RETIRED = ("emulator", "noisy_curve")
RENAMED = {"_LocationFeatures": "LocationFeatures"}


def offer_old_names() -> None:
    for name in RETIRED:
        importlib.import_module(f"sbi_signature.legacy.{name}")
    for old, new, names in MOVED:
        source, path = importlib.import_module(f"sbi_signature.{new}"), f"sbi_signature.{old}"
        module = sys.modules.setdefault(path, ModuleType(path))
        for name in names.split():
            setattr(module, name, getattr(source, RENAMED.get(name, name)))
