"""The seeds, methods and simulations that the benchmarks share."""

from pathlib import Path

from torch import Tensor

from benchmarks.helpers.npe import NPE_METHODS
from sbi_signature import METHODS
from sbi_signature.runtime.seeding import seeded
from sbi_signature.tasks import TASK_NAMES, Task

QUIET = {"show_progress_bars": False}
REPORT_SEEDS = [100, 101, 102, 103, 104]
AMORTISED_TASKS = TASK_NAMES[:7]  # The others serve for one observation.
PAPER_METHODS = ["gru_resnet", "bespoke_resnet", "k2_paper", "signature_paper"]
FIVE_NEGATIVES = ["k2_paper-5", "signature_paper-5"]
ALL_METHODS = [*METHODS, *FIVE_NEGATIVES, *NPE_METHODS, "signature_classifier"]
# The paper sizes its Nystroem basis by the smallest budget of each experiment.
PAPER_BUDGETS = {
    "ou": list(range(100, 1001, 100)),
    "ma2": list(range(100, 1001, 100)),
    "gse": [50, 100, 200, 500, 1000],
}


def simulate(task: Task, count: int, seed: int) -> tuple[Tensor, Tensor]:
    with seeded(seed):
        theta = task.prior.sample((count,))
        return theta, task.simulator(theta)


def fresh_pairs(task: Task, seed: int, count: int = 500) -> tuple[Tensor, Tensor]:
    return simulate(task, count, seed + 10**6)


def samples_path(out: Path, *labels) -> Path:
    return out.with_name(f"{out.stem}_samples") / f"{'_'.join(map(str, labels))}.npy"
