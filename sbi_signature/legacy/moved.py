"""Where the classes went that pickles of the release 22157bd name.

`pickle` imports this package before it looks up a module in it, so stand-ins for the
old modules are in place by then. They are entered under this package's name alone.
"""

import importlib
import sys
from types import ModuleType

# Old module, new module, and the names that moved from the one to the other.
MOVED = (
    (
        "baselines",
        "plugin.trainers.baselines",
        "PaperNRE ClampTheta GRUEmbedding SummaryEmbedding",
    ),
    ("baselines", "plugin.trainers.baselines", "_BuildGRU _BuildBespoke _build_clamped"),
    ("baselines", "plugin.trainers.baselines", "gru_resnet bespoke_resnet"),
    ("estimator", "plugin.estimators.encoder", "SeriesEncoder"),
    ("estimator", "plugin.estimators.ratio", "KernelRatioEstimator"),
    ("features.scores", "parameters.maps", "NormalScores"),
    ("parameters.scores", "parameters.maps", "NormalScores"),
    ("parameters.transforms", "parameters.maps", "_Blocks"),
    ("fitting.all_pairs", "models.ratio.all_pairs", "Correction"),
    ("fitting.default", "models.ratio.model", "DefaultModel"),
    ("fitting.default", "models.pool.recipe", "DefaultRecipe"),
    ("fitting.forward", "models.ratio.forward", "ForwardModel"),
    ("fitting.locator", "models.ratio.locator", "Locator Conditional"),
    ("fitting.marginal", "models.ratio.marginal", "Marginal"),
    ("fitting.paper", "models.paper.recipe", "PaperModel PaperRecipe RangeScaling"),
    ("fitting.regression", "models.ratio.regression", "Regression"),
    ("fitting.student", "models.ratio.student", "StudentRatio"),
    ("plugins", "plugin.trainers.plugins", "SignatureClassifierConfig K2ClassifierConfig"),
    ("plugins", "plugin.trainers.plugins", "SignatureEmbedding"),
    ("plugins", "models.ratio.location_features", "_LocationFeatures"),
    ("posteriors", "plugin.posteriors.classes", "PooledImportancePosterior"),
    ("potential", "plugin.posteriors.potential", "KernelPotential NetworkPotential"),
    ("priors", "parameters.wrappers", "ScipyPrior"),
    ("simulations", "runs.store", "SimulationStore Simulations"),
    ("tracking", "plugin.trainers.tracking", "SilentTracker"),
    ("trainers", "plugin.trainers.kernel", "SignatuRE K2RE"),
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
